"""Models that users write, in their own units, against answers found without the package."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, special, stats

import pyro_me as me

pytestmark = pytest.mark.filterwarnings("error::pyro_me.FitWarning")


def four_parameter_logistic(x, bottom, top, ec50, hill):
    return bottom + (top - bottom) / (1 + (x / ec50) ** hill)


@pytest.fixture(scope="module")
def assay():
    """Doses, responses, and the maximum likelihood estimates by quadrature."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(np.log(300), 1.5, 100)
    w = x * np.exp(rng.normal(0, 0.3, 100))
    y = rng.normal(four_parameter_logistic(x, 2000, 45000, 250, 1.4), 1500)
    log_x = np.log(w)[:, None] + np.linspace(-2, 2, 401)
    given_w = stats.norm.logpdf(log_x, np.log(300), 1.5) + stats.norm.logpdf(
        np.log(w)[:, None], log_x, 0.3
    )
    truth = np.array([2000, 45000, 250, 1.4, 1500])

    def loss(ratios):
        *curve, sigma = ratios * truth
        fits = stats.norm.logpdf(y[:, None], four_parameter_logistic(np.exp(log_x), *curve), sigma)
        return -special.logsumexp(given_w + fits, axis=1).sum()

    best = optimize.minimize(loss, np.ones(5)).x * truth
    return w, y, dict(zip(["bottom", "top", "ec50", "hill", "sigma"], best, strict=True))


@pytest.mark.parametrize(("dose", "response"), [(1e-6, 1e9), (1e9, 1e-6)])
def test_a_dose_response_curve_is_found_in_any_units(assay, dose, response):
    def model(w, y=None):
        bottom = pyro.sample("bottom", dist.Normal(0.0, 1e4 * response))
        top = pyro.sample("top", dist.Normal(0.0, 1e5 * response))
        ec50 = pyro.sample("ec50", dist.LogNormal(5.0 + np.log(dose), 3.0))
        hill = pyro.sample("hill", dist.HalfNormal(3.0))
        sigma = pyro.sample("sigma", dist.HalfNormal(1e4 * response))
        prior = dist.LogNormal(np.log(300 * dose), 1.5)
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=prior, error=me.errors.LogNormal(0.3))
            mean = four_parameter_logistic(x, bottom, top, ec50, hill)
            pyro.sample("y", dist.Normal(mean, sigma), obs=y)

    w, y, best = assay
    result = me.train(model, {"w": w * dose, "y": y * response}, progress=False)
    assert result.converged
    draws = result.draws()
    for name, value in best.items():
        found = draws[name] / {"ec50": dose, "hill": 1}.get(name, response)
        # Sigma's median lies above its maximum likelihood, as four other unknowns are fitted.
        assert abs(np.median(found) - value) < 0.75 * found.std() < 0.5 * value, name


@pytest.mark.parametrize(("groups", "centred"), [(130, False), (450, True)])
def test_random_intercepts_agree_with_the_normal_marginal_likelihood(groups, centred):
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(groups), 4), rng.normal(120, 20, 4 * groups)
    w, y = rng.normal(x, 10), rng.normal(50 + rng.normal(0, 8, groups)[group] + 0.5 * x, 5)

    def model(w, group, y=None):
        a = pyro.sample("a", dist.Normal(0.0, 200.0))
        b = pyro.sample("b", dist.Normal(0.0, 5.0))
        sigma = pyro.sample("sigma", dist.HalfNormal(20.0))
        tau = pyro.sample("tau", dist.HalfNormal(20.0))
        with pyro.plate("groups", groups):
            u = pyro.sample("u", dist.Normal(0.0, tau if centred else 1.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(120.0, 20.0), error=10.0)
            effect = u[group] if centred else tau * u[group]
            pyro.sample("y", dist.Normal(a + effect + b * x, sigma), obs=y)

    def loss(values):  # given w, x is normal with variance 80
        a, b, sigma, tau = values
        residuals = (y - a - b * (120 + 0.8 * (w - 120))).reshape(groups, 4)
        covariance = (sigma**2 + 80 * b**2) * np.eye(4) + tau**2
        squares = np.linalg.solve(covariance, residuals.T @ residuals).trace()
        return (squares + groups * np.linalg.slogdet(covariance)[1]) / 2

    best = optimize.minimize(loss, [50, 0.5, 5, 8], method="Nelder-Mead").x
    steps = np.diag([0.5, 0.003, 0.1, 0.1])
    turns = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * loss(best + i * a + j * b) for i, j in turns) / 4 for a in steps]
        for b in steps
    ]
    near = stats.multivariate_t(best, steps @ np.linalg.inv(hessian) @ steps, df=8, seed=0)
    points = near.rvs(3000)  # importance sampling; the priors are all but flat
    weights = special.softmax([-loss(point) for point in points] - near.logpdf(points))
    means = weights @ points
    sds = np.sqrt(weights @ (points - means) ** 2)
    result = me.train(model, {"w": w, "group": group, "y": y}, progress=False)
    assert result.converged
    draws = result.draws()
    for name, mean, sd in zip(["a", "b", "sigma", "tau"], means, sds, strict=True):
        assert abs(draws[name].mean() - mean) < 0.7 * sd, name
        assert draws[name].std() == pytest.approx(sd, rel=0.3), name


def test_no_hook_is_left_on_torch():
    def model(w):
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(w)):
            me.true_value("x", w, prior=dist.Normal(loc, 1.0), error=0.5)

    me.train(model, {"w": torch.randn(9)}, steps=1, progress=False)
    hooks = {k: v for k, v in vars(torch.nn.modules.module).items() if k.startswith("_global_")}
    assert hooks and not any(hooks.values())
