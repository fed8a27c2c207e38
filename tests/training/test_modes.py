"""The search for the mode, against closed-form posteriors."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, stats

import pyro_me as me
from pyro_me import likelihoods
from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import assign
from pyro_me.errors import Berkson
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.kernels import Kernels
from pyro_me.marginal.program import Program
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.networks import Linear
from pyro_me.networks.basis import COEFFICIENT_SD
from pyro_me.networks.gaussian_process import GaussianProcess
from pyro_me.networks.kernel import Kernel
from pyro_me.regression.state import program_of
from pyro_me.training import engine, modes
from pyro_me.training.plan import Plan

N, SD = 120, 0.5


@pytest.fixture(autouse=True)
def seeded():
    with isolated(0):
        yield


class FixedKernel(GaussianProcess):
    def adapt(self, information, natural, early):
        """Keep the prior, so that the posterior has a closed form."""
        return 0.0


def problem(kind):
    """A model with known noise, rows with all but exact x, and the prior covariance of E[y]."""
    x = 4 * torch.rand(N, 1, dtype=torch.float64) - 2
    z = torch.randn_like(x) + x / 2
    y = (2 * x[:, 0]).sin() + 0.7 * z[:, 0] + SD * torch.randn(N)
    likelihood = likelihoods.Normal().requires_grad_(False)
    likelihood.prepare(torch.tensor([-SD, SD]), 1)
    model = RegressionModel(kind(1), None, likelihood, context=1).double()
    if kind is Linear:
        gram = COEFFICIENT_SD**2 * (x @ x.T + 1)
    else:
        model.network.prepare(x, torch.full_like(x, 0.1))
        layer = model.network._layer(x)
        gram = Kernel(model.network.hyperparameters, 1)(layer, layer)
    model.network.standard = model.network.started = True
    rows = Rows(x, y, z, Berkson(1e-3).conform(N, 1))
    return model, rows, gram + COEFFICIENT_SD**2 * z @ z.T


def posterior(prior, y):
    """The mean and covariance of E[y] at the rows, by Gaussian-process regression."""
    gain = torch.linalg.solve(prior + SD**2 * torch.eye(N), prior).T
    return gain @ y, prior - gain @ prior


@pytest.mark.parametrize(("kind", "batch_size"), [(Linear, N), (Linear, 50), (FixedKernel, N)])
def test_the_mode_is_the_posterior_mean_whatever_the_batch_size(kind, batch_size):
    model, rows, prior = problem(kind)
    plan = Plan.for_newton(N).given(N, None, None, batch_size)
    run = engine.train(program_of(model, rows), AutoEncoder.default(model), plan)
    mean, covariance = posterior(prior, rows.y)
    assert run.history.converged
    assert ((model.predictor(rows.w, rows.z) - mean) / covariance.diag().sqrt()).abs().max() < 0.2


def test_a_kernel_climbs_the_exact_evidence_with_z_integrated_out_and_the_curve_stays():
    model, rows, _ = problem(GaussianProcess)
    curve, tensors = model.network, [model.network.weights, model.effects.weights]

    def evidence():
        design = curve.features(rows.w)
        prior = design @ design.T + COEFFICIENT_SD**2 * rows.z @ rows.z.T + SD**2 * torch.eye(N)
        return stats.multivariate_normal(cov=prior).logpdf(rows.y) - curve.hyperparameter_penalty()

    def exact_precision():
        design = torch.cat([curve.features(rows.w), rows.z], 1)
        prior = torch.cat([torch.ones(64), torch.tensor([COEFFICIENT_SD**-2])]).diag()
        return design, design.T @ design / SD**2 + prior

    with torch.no_grad():
        design, precision = exact_precision()
        assign(tensors, point := torch.linalg.solve(precision, rows.y @ design / SD**2))
        before, values = evidence(), curve.root() @ curve.weights
        slope = rows.y @ design / SD**2 - precision @ point
        (precision,), gain = Kernels([curve], tensors).adapt(precision[None], slope, early=False)
        assert gain > 1
        assert evidence() - before == pytest.approx(gain, abs=0.1)
        torch.testing.assert_close(curve.root() @ curve.weights, values)
        assert (precision - exact_precision()[1]).norm() < 0.01 * precision.norm()


@pytest.mark.parametrize(("unit", "first_rows"), [(1.0, 4000), (1e4, 4000), (1.0, 40)])
def test_sites_reach_their_posterior_in_any_units_and_from_a_sample(unit, first_rows, monkeypatch):
    def model(w, design, y):
        b = pyro.sample("b", dist.Normal(w.new_zeros(2), 3 / units).to_event(1))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, error=Berkson(0.3))
            pyro.sample("y", dist.Normal(x + (design * b).sum(-1), 0.4), obs=y)

    monkeypatch.setattr(modes, "FIRST_ROWS", first_rows)
    units, w = torch.tensor([1.0, unit]).double(), torch.randn(N).double()
    design = torch.stack([torch.ones(N), 1 + torch.randn(N)], 1).double()
    y, design = w + design @ w.new_tensor([0.3, -0.2]) + 0.5 * torch.randn(N), design * units
    precision = design.T @ design / 0.25 + (units / 3).square().diag()
    program, guide = (
        Program(model, {"w": w, "design": design, "y": y}, "rows", N),
        AutoEncoder(model),
    )
    engine.train(program, guide, Plan.for_newton(N))
    error = guide.shared.centre().detach() - torch.linalg.solve(precision, (y - w) @ design / 0.25)
    assert (error @ precision @ error).sqrt() < 0.15
    if first_rows > N:
        root = guide.shared.tril().detach()
        torch.testing.assert_close(root @ root.T, precision.inverse(), rtol=0.05, atol=0)


@pytest.mark.parametrize("centred", [True, False])
def test_the_spread_of_group_effects_is_the_one_of_greatest_evidence(centred):
    """The joint density has no mode if they are centred, and a useless one if they are not."""

    def model(w, group, y):
        spread = pyro.sample("spread", dist.LogNormal(0.0, 10.0))
        u = pyro.sample("u", dist.Normal(torch.zeros(60), spread if centred else 1.0).to_event(1))
        u = u if centred else u * spread[..., None]
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, error=Berkson(0.3))
            effect = u[..., group] if u.dim() == 1 else u[..., 0, group]
            pyro.sample("y", dist.Normal(x + effect, 0.4), obs=y)

    w, group = torch.randn(240), torch.arange(240) // 4
    y = w + 0.6 * torch.randn(60)[group] + 0.5 * torch.randn(240)
    means = (y - w).view(60, 4).mean(1)
    best = optimize.minimize_scalar(
        lambda s: -stats.norm.logpdf(means, 0, (s**2 + 0.25 / 4) ** 0.5).sum(), bounds=(0, 3)
    )
    options = {"posterior": "laplace", "progress": False}
    found = me.train(model, {"w": w, "group": group, "y": y}, **options)
    assert found.converged
    assert found.parameters.loc["spread", "estimate"] == pytest.approx(best.x, rel=0.1)
