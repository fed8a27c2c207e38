import json

import numpy as np
import pyro
import pytest
import torch
from scipy import special, stats
from torch.func import functional_call, grad, vmap

from pyro_me import likelihoods

SIZES = torch.tensor([1.0, 2.0, 3.0, 5.0, 8.0, 13.0]).double()
ETA = torch.linspace(-1, 1.5, 6).double()
X = ETA[:, None] * torch.tensor([1.0, -2.0])
KNOWN = {
    "normal": {"y_sd": SIZES / 10},
    "censored": {"censored": torch.tensor([-1.0, 0, 1, 0, 1, -1]).double()},
    "heteroscedastic": {"y_sd": SIZES / 10},
    "student_t": {"y_sd": SIZES / 10},
    "bernoulli": {},
    "binomial": {"trials": SIZES},
    "poisson": {"exposure": SIZES},
    "negative_binomial": {"exposure": SIZES},
}
TIMED = ("weibull", "proportional_hazards")
KNOWN |= {name: {"event": (SIZES.min() < SIZES).double(), "entry": SIZES / 2} for name in TIMED}
# "categorical" takes a predictor for each category, and has tests of its own.
UNUSUAL = {"gamma": SIZES, "ordinal": torch.tensor([0.0, 1, 2, 0, 1, 2]).double()}
KNOWN |= {name: {} for name in UNUSUAL}
every_likelihood = pytest.mark.parametrize("name", sorted({*likelihoods.NAMED} - {"categorical"}))


def prepared(name):
    """A likelihood moved off its starting values, and a response it could have given."""
    likelihood, y = likelihoods.resolve(name).double(), torch.tensor([0.0, 1, 1, 0, 1, 1]).double()
    y = y if name == "bernoulli" else SIZES if name in TIMED else y * SIZES
    likelihood.prepare(y := UNUSUAL.get(name, y), 2, **KNOWN[name])
    with torch.no_grad():
        for parameter in likelihood.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    return likelihood, y


def scipy_law(name, likelihood):
    mean = SIZES * ETA.exp()
    if name == "negative_binomial":
        return stats.nbinom(1 / likelihood.dispersion, 1 / (1 + likelihood.dispersion * mean))
    if likelihood.response == "real":
        scale = likelihood.sigma(X).detach().hypot(SIZES / 10)
        return stats.t(4, ETA, scale) if name == "student_t" else stats.norm(ETA, scale)
    return {
        "bernoulli": stats.bernoulli(special.expit(ETA.numpy())),
        "binomial": stats.binom(SIZES, special.expit(ETA.numpy())),
        "poisson": stats.poisson(mean),
    }[name]


@pytest.mark.parametrize(
    "name", [name for name in KNOWN if name not in ("censored", *TIMED, *UNUSUAL)]
)
def test_density_mean_and_simulation_match_scipy(name):
    likelihood, y = prepared(name)
    reference, real = scipy_law(name, likelihood), likelihood.response == "real"
    log_density = likelihood(ETA, X, **KNOWN[name]).log_prob(y).detach().numpy()
    assert log_density == pytest.approx(reference.logpdf(y) if real else reference.logpmf(y))
    per = SIZES if likelihood.response == "count" else 1
    assert (per * likelihood.mean(ETA)).numpy() == pytest.approx(reference.mean())
    draws, known = likelihood.simulate(ETA.expand(3000, 6), X, y, **KNOWN[name])
    assert known.keys() == KNOWN[name].keys()
    cut = reference.ppf(0.7)
    assert (draws.numpy() <= cut).mean(0) == pytest.approx(reference.cdf(cut), abs=0.035)
    assert (likelihood.sigma(X) is None) != real


@every_likelihood
def test_options_and_state_rebuild_it_exactly(name):
    likelihood, y = prepared(name)
    rebuilt = type(likelihood)(**json.loads(json.dumps(likelihood.options()))).double()
    rebuilt.load_state_dict(likelihood.state_dict())
    assert torch.equal(*(each(ETA, X, **KNOWN[name]).log_prob(y) for each in (rebuilt, likelihood)))


@every_likelihood
@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("branchless_validation")
def test_vmap_gives_the_gradient_of_each_row(name):
    likelihood, y = prepared(name)

    def score(parameters, eta, x, y, known):
        return functional_call(likelihood, parameters, (eta, x), known).log_prob(y).sum()

    parameters, eta = (
        dict(likelihood.requires_grad_().named_parameters()),
        ETA.clone().requires_grad_(),
    )
    rows = vmap(grad(score, (0, 1)), (None, 0, 0, 0, 0))(parameters, ETA, X, y, KNOWN[name])
    whole = torch.autograd.grad(
        score(parameters, eta, X, y, KNOWN[name]), [*parameters.values(), eta]
    )
    torch.testing.assert_close([*(each.sum(0) for each in rows[0].values()), rows[1]], list(whole))


@every_likelihood
def test_it_samples_under_plates_of_particles(name):
    likelihood, _ = prepared(name)
    with pyro.plate("particles", 3, dim=-2), pyro.plate("rows", 6, dim=-1):
        assert pyro.sample("y", likelihood(ETA, X, **KNOWN[name])).shape == (3, 6)


@every_likelihood
def test_wild_predictors_keep_the_gradient_finite_in_float32(name):
    likelihood, y = prepared(name)
    eta = torch.tensor([[-500.0], [500.0]], requires_grad=True)
    known = {key: value.float() for key, value in KNOWN[name].items()}
    log_density = likelihood.float()(eta.expand(2, 6), X.float(), **known).log_prob(y.float())
    assert log_density.isfinite().all()
    assert torch.autograd.grad(log_density.sum(), eta)[0].isfinite().all()


@pytest.mark.parametrize("name", ["bernoulli", "binomial", "poisson", "negative_binomial"])
def test_prepare_starts_at_the_overall_rate_and_is_finite_without_events(name):
    likelihood, known = (
        likelihoods.resolve(name),
        {k: v.repeat(500) for k, v in KNOWN[name].items()},
    )
    y = likelihood(torch.full((3000,), -0.8).double(), **known).sample()
    assert likelihood.prepare(y, 1, **known) == pytest.approx(-0.8, abs=0.1)
    assert np.isfinite(likelihood.prepare(0 * y, 1, **known))


def train(likelihood, y, x, steps=300, **known):
    likelihood.prepare(y, 1, **known)
    optimiser = torch.optim.Rprop(likelihood.parameters(), lr=0.01)
    for _ in range(steps):
        optimiser.zero_grad()
        log_density = likelihood(x[:, 0], x, **known).log_prob(y).sum()
        (likelihood.penalty() - log_density).backward()
        optimiser.step()
    return likelihood


@pytest.mark.parametrize(("scatter", "sigma"), [(0.07, 0.1 / 510**0.5), (0.2, 0.03**0.5)])
def test_sigma_is_the_scatter_beyond_y_sd_or_small_where_there_is_none(scatter, sigma):
    # With none, the mode of log sigma under a flat prior has σ² = y_sd² / n (1 - scatter² / y_sd²).
    x = torch.randn(1000, 1)
    y = x[:, 0] + scatter * torch.randn(1000)
    fitted = train(likelihoods.Normal(), y, x, y_sd=torch.full((1000,), 0.1))
    assert fitted.sigma(x)[0].item() == pytest.approx(sigma, rel=0.08)


def test_noise_free_data_ends_at_the_floor():
    x = torch.randn(50, 1)
    least = 16 * torch.finfo(x.dtype).eps
    assert 0.99 * least < train(likelihoods.Normal(), x[:, 0], x, 400).sigma(x)[0] < 2 * least


@pytest.mark.parametrize("growth", [0.0, 0.5])
def test_sigma_of_x_follows_the_noise_and_is_flat_where_that_is(growth):
    x, grid = torch.randn(1000, 1), torch.tensor([[-1.0], [0.0], [1.0]])
    y = x[:, 0] + 0.3 * (growth * x[:, 0]).exp() * torch.randn(1000)
    sigma = train(likelihoods.Heteroscedastic(), y, x, 200).sigma(grid).detach()
    torch.testing.assert_close(sigma, 0.3 * (growth * grid[:, 0]).exp(), rtol=0.12, atol=0)


def test_the_dispersion_is_learned():
    x = 1 + 0.7 * torch.randn(2000, 1)
    y = stats.nbinom(2.5, 1 / (1 + 0.4 * x[:, 0].exp())).rvs(random_state=0)
    fitted = train(likelihoods.NegativeBinomial(), torch.tensor(y).float(), x, 150)
    assert fitted.dispersion == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize(
    ("name", "known", "message"),
    [
        ("binomial", [], "needs trials: pass trials="),
        ("censored", ["y_sd"], "needs censored"),
        ("normal", ["exposure"], "takes no exposure.*'poisson'"),
        ("poisson", ["censored"], "takes no censored.*'normal'"),
        ("gaussian", [], "'normal', 'censored', 'heteroscedastic'"),
    ],
)
def test_a_wrong_name_or_known_quantity_is_refused_with_the_remedy(name, known, message):
    with pytest.raises(ValueError, match=message):
        likelihoods.resolve(name).check(known)


def test_resolve_copies_the_users_likelihood():
    own = likelihoods.StudentT(df=7)
    fresh = likelihoods.resolve(own)
    fresh.prepare(5 * torch.randn(100), 1)
    assert (fresh.df, own.sigma(X)[0].item()) == pytest.approx((7, 1.0), rel=1e-5)
