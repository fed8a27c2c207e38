"""The log posterior at many points at once, against closed forms and plain quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me
from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import moved
from pyro_me.marginal.density import Density
from pyro_me.marginal.integration import Integration, OnNodes, Rule
from pyro_me.model.grid import Grid

pytestmark = [
    pytest.mark.filterwarnings("ignore::pyro_me.FitWarning"),
    pytest.mark.usefixtures("branchless_validation"),
]


@pytest.mark.parametrize(("d", "branches"), [(1, False), (1, True), (2, False), (3, False)])
def test_adaptive_nodes_integrate_a_tight_line_exactly_far_from_the_estimate(d, branches):
    slopes = torch.ones(d, dtype=torch.float64, requires_grad=True)

    def model(w, y):
        mean = float(slopes.sum() > 1e9) if branches else 0.0
        with pyro.plate("rows", len(w)):
            x = me.true_value(
                "x", w, prior=dist.Normal(torch.tensor(mean).double(), 1.0), error=0.5
            )
            pyro.sample("y", dist.Normal(x @ slopes, 0.005), obs=y)

    x = torch.randn(20, d).double()
    w, y = x + 0.5 * torch.randn_like(x), x.sum(1)
    target = me.train(model, {"w": w, "y": y}, steps=2, progress=False)._target
    steps = 0.3 * torch.randn(4, d).double()
    with target.running(), torch.no_grad():
        density = Integration(target).density(torch.arange(20), [slopes], rule=Rule("parabola", 0))
        level, gradient = density.gradients(steps)
    at = (slopes.detach() + steps).requires_grad_()
    given_w = dist.Normal(0.8 * at @ w.T, (0.2 * at.square().sum(1, True) + 0.005**2).sqrt())
    exact = given_w.log_prob(y).sum(1) + dist.Normal(0.0, 1.25**0.5).log_prob(w).sum()
    assert target.batches != branches
    torch.testing.assert_close(level, exact, atol=1e-3, rtol=0)
    torch.testing.assert_close(
        gradient, torch.autograd.grad(exact.sum(), at)[0], atol=1e-3, rtol=1e-4
    )


@pytest.mark.parametrize("kind", ["by_row", "berkson", "counts"])
def test_the_grid_gives_the_likelihood_of_fine_quadrature(kind):
    rng = np.random.default_rng(0)
    x, sd = rng.normal(size=150), rng.uniform(0.2, 0.6, 150)
    y = rng.poisson(np.exp(1 + np.sin(x))) if kind == "counts" else rng.normal(np.sin(2 * x), 0.3)
    error = {"by_row": sd, "berkson": me.errors.Berkson(0.3), "counts": me.errors.Laplace(0.4)}[
        kind
    ]
    likelihood = "poisson" if kind == "counts" else "normal"
    state = me.fit(
        rng.normal(x, sd), y, error, likelihood=likelihood, posterior="laplace", progress=False
    )._state
    model, rows, target = state.model, state.rows, state.solution.target
    with torch.no_grad():
        with target.running():
            density = Integration(target).density(torch.arange(150), target.tensors)
            steps = 0.05 * torch.randn(2, len(density.origin)).double()
            assert isinstance(density.integrals[0], Grid)
            found = density.levels(steps)
        at = torch.linspace(-6, 6, 1201)[:, None, None]
        for step, each in zip(steps, found, strict=True):
            with moved(target.tensors, step):
                joint = model.likelihood(model.predictor(at), at).log_prob(rows.y)
                if kind == "berkson":
                    joint = joint + rows.error(rows.w).log_prob(at)
                else:
                    joint = joint + model.prior().log_prob(at) + rows.error(at).log_prob(rows.w)
                exact = (joint.logsumexp(0) + np.log(0.01)).sum() - model.penalty()
            assert each == pytest.approx(exact, abs=1.5)  # from the bins of y


@pytest.mark.parametrize("batch", [None, 40])
def test_the_gradient_counts_each_row_once_and_what_is_observed_outside_the_plate(batch):
    curve, anchor = me.networks.GaussianProcess(1), torch.zeros(1, 1)

    def model(w, y):
        pyro.sample("anchor", dist.Normal(curve(anchor).squeeze(), 0.2), obs=torch.tensor(1.0))
        with pyro.plate("rows", len(w), subsample_size=batch) as rows:
            x = me.true_value("x", w[rows], prior=dist.Normal(0.0, 1.0), error=1e-3)
            pyro.sample("y", dist.Normal(curve(x[..., None])[..., 0], 0.3), obs=y[rows])

    w, noise = torch.randn(2, 50, generator=torch.Generator().manual_seed(0))
    y = w.sin() + 0.3 * noise
    result = me.train(model, {"w": w, "y": y}, steps=2, progress=False)
    with result._evaluating(), result._target.running(approximate=False):
        density = Integration(result._target, 8).density(torch.arange(50), [curve.weights])
        slope = density.gradient(density.origin)[1] + curve.weights

    # With so small an error x is w, and each observation has the score of least squares.
    means = curve(torch.cat([anchor, w[:, None]]))[:, 0]
    design = torch.stack([torch.autograd.grad(m, curve.weights, None, True)[0] for m in means])
    pulls = torch.cat([(1 - means[:1]) / 0.2**2, (y - means[1:]) / 0.3**2])
    each = (pulls[:, None] * design).detach().double()
    assert (slope - each.sum(0)).norm() < 0.01 * each.norm()


def test_fixed_particles_count_where_a_domain_opens_up():
    edge = torch.tensor(-20.0, dtype=torch.float64, requires_grad=True)

    def model(w, y):
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.5)
            pyro.sample("y", dist.Normal(4 + (x - edge).log() / 9, 1.0, validate_args=False), obs=y)

    w, y = torch.linspace(-0.5, 2.5, 40).double(), torch.full((40,), 4.3).double()
    target = me.train(model, {"w": w, "y": y}, steps=2, progress=False)._target
    at = torch.linspace(-4, 4, 4001).double()[:, None]
    with target.running(), torch.no_grad():
        edge.zero_()
        (marginal,) = target.nodes(torch.arange(40), 128, blind=True)
        density = Density(target, [OnNodes.of(marginal)], [edge])
        level, gradient = density.gradients(torch.tensor([[-1.0]]).double())
        of_y = dist.Normal(4 + (at + 1).log() / 9, 1.0, validate_args=False).log_prob(y)
    joint = of_y + dist.Normal(at, 0.5).log_prob(w) + dist.Normal(0.0, 1.0).log_prob(at)
    assert level.item() == pytest.approx((0.002 * joint.exp().nansum(0)).log().sum(), abs=0.5)
    assert gradient.isfinite().all()


@pytest.mark.parametrize(
    "options",
    [
        {"function": me.Parametric(lambda x, top: top * x.tanh(), top=1.0)},
        {"prior": "student_t"},
        {"likelihood": "student_t", "censored": np.where(np.arange(30) < 5, "left", "none")},
    ],
    ids=lambda options: next(iter(options)),
)
def test_our_parts_run_at_many_points_at_once(options):
    """One that cannot is run point by point, and only its speed would show it."""
    w, noise = np.random.default_rng(0).normal(size=(2, 30))
    options = {"function": "linear", "steps": 2, "progress": False} | options
    target = me.fit(w, w + noise, 0.3, **options)._state.solution.target
    with isolated(0), target.running(), torch.no_grad():
        density = Integration(target).density(
            torch.arange(30), target.tensors, 1, Rule("parabola", 0)
        )
        assert density.levels(density.origin.expand(2, -1)).isfinite().all()
        assert target.batches
