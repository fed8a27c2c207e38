"""The log posterior at many points at once, against closed forms and plain quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me
from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import moved
from pyro_me.marginal.potential import Potential
from pyro_me.marginal.quadrature import FixedParticles
from pyro_me.posterior import sampled
from pyro_me.posterior.integration import Integration, Rule

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")


@pytest.mark.parametrize(("d", "branches"), [(1, False), (1, True), (2, False), (3, False)])
@pytest.mark.usefixtures("branchless_validation")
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
        potential = Integration(target).potential(torch.arange(20), Rule(True, 0))
        level, gradient = potential.gradient(steps)
    at = (slopes.detach() + steps).requires_grad_()
    given_w = dist.Normal(0.8 * at @ w.T, (0.2 * at.square().sum(1, True) + 0.005**2).sqrt())
    exact = given_w.log_prob(y).sum(1) + dist.Normal(0.0, 1.25**0.5).log_prob(w).sum()
    assert potential.together != branches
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
        rng.normal(x, sd), y, error, likelihood=likelihood, steps=10, progress=False
    )._state
    model, rows, target = state.model, state.rows, state.solution.target
    with torch.no_grad():
        with target.running():
            potential = sampled.on_grid(target)
            steps = 0.05 * torch.randn(2, len(potential.origin)).double()
            found = potential.parts(steps)[0]
        at = torch.linspace(-6, 6, 1201)[:, None, None]
        for step, each in zip(steps, found, strict=True):
            with moved(target.tensors, step):
                joint = model.likelihood(model.predictor(at), at).log_prob(rows.y)
                if kind == "berkson":
                    joint = joint + rows.error(rows.w).log_prob(at)
                else:
                    joint = joint + model.prior().log_prob(at) + rows.error(at).log_prob(rows.w)
            gaps = each - (joint.logsumexp(0) + np.log(0.01))
            assert gaps.mean().abs() < 0.01
            assert gaps.std() < 0.1  # from the bins of y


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
        potential = Potential(target, [FixedParticles(marginal)])
        level, gradient = potential.gradient(torch.tensor([[-1.0]]).double())
        of_y = dist.Normal(4 + (at + 1).log() / 9, 1.0, validate_args=False).log_prob(y)
    joint = of_y + dist.Normal(at, 0.5).log_prob(w) + dist.Normal(0.0, 1.0).log_prob(at)
    assert level.item() == pytest.approx((0.002 * joint.exp().nansum(0)).log().sum(), abs=0.5)
    assert gradient.isfinite().all() and potential.integrals[0].has_gaps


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
        assert Integration(target).potential(torch.arange(30), Rule(True, 0)).together
