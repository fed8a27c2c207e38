import pickle

import numpy as np
import pyro.distributions as dist
import pytest
import torch

from pyro_me import baselines, datasets, errors
from pyro_me.baselines import autoencoder
from pyro_me.infer import TraceGraph_DReG
from pyro_me.model.rows import Rows
from pyro_me.priors import StudentT
from pyro_me.training.adam import Adam

DATA = datasets.experiment2(60)
ALL = ["nn", "mjl", "vae", "ga", "nnme"]


def run(method, w=DATA.w, y=DATA.y, error=0.1, **options):
    quick = {"epochs": 4, "depth": 1, "batch_size": 40, "learning_rate": 0.01}
    if method != "nn":
        quick |= {"encoder_depth": 1, "pretraining": 2}
    return getattr(baselines, method)(w, y, error, **quick | options)


def curve(method, **options):
    return run(method, **options).curve(DATA.x)


def slope(fit):
    return np.diff(fit.curve([0.0, 1.0])).item()


@pytest.fixture(scope="module")
def line():
    """Linear and normal, so that the estimates have closed forms."""
    x, u, noise = np.random.default_rng(0).normal(size=(3, 400))
    return x + 0.7 * u, 2 * x + noise


def test_a_network_without_hidden_layers_is_ridge_regression(line):
    w, y = line
    fit = run("nn", w, y, depth=0, penalty=0.5, epochs=150, batch_size=400, learning_rate=0.05)
    assert slope(fit) == pytest.approx(np.polyfit(w, y, 1)[0] / 1.5, rel=0.01)


@pytest.mark.parametrize("method", ["nnme", "ga", "vae"])
def test_the_bounds_find_the_maximum_likelihood_slope_of_a_line(line, method):
    w, y = line
    variance = w.var() - 0.49
    options = {"draws" if method == "vae" else "particles": 8, "depth": 0, "encoder_depth": 0}
    options |= {"epochs": 200, "batch_size": 400, "learning_rate": 0.03}
    fit = run(method, w, y, 0.7, prior=dist.Normal(w.mean(), variance**0.5), **options)
    # Ignoring the error would give a third less.
    assert slope(fit) == pytest.approx(np.cov(w, y, ddof=0)[0, 1] / variance, rel=0.05)


@pytest.mark.parametrize("objective", ["nnme", "vae", "mjl"])
def test_an_epoch_sets_the_variance_to_the_weighted_mean_squared_residual(objective):
    w, y = torch.randn(30, 1), torch.randn(30)
    rows = Rows(w, y, w[:, :0], errors.Normal(0.5).conform(30, 1).to(torch.float32, "cpu"))
    model = autoencoder.Decoder(1, 1, StudentT(1, 3, 2))
    guide = autoencoder.NormalEncoder(1, 1, model.prior)
    model.likelihood.assign(torch.tensor(0.3))
    estimator = TraceGraph_DReG(5, alpha=float(objective == "vae"))
    loss = autoencoder.joint if objective == "mjl" else autoencoder.bound(estimator)
    loss(model, guide, rows)  # the estimator's first look at a model may use random numbers
    adam = Adam([(guide.parameters(), 0.0)], 1)
    learner = autoencoder.NoiseLearner(
        lambda batch, index: loss(model, guide, batch), rows, 30, adam, model.likelihood
    )
    torch.manual_seed(1)
    learner.step(0)

    torch.manual_seed(1)
    proposal = dist.Normal(*guide.moments(w, y))
    x = proposal.mean[None] if objective == "mjl" else proposal.sample((5,))
    residuals = y - model.network(x)[..., 0]
    of_x = dist.StudentT(3, 0, 2).log_prob(x) + dist.Normal(x, 0.5).log_prob(w)
    log_weights = (of_x - proposal.log_prob(x))[..., 0] - residuals**2 / 0.6
    weights = (log_weights * (objective == "nnme")).softmax(0)
    expected = (weights * residuals**2).sum() / 30
    torch.testing.assert_close((2 * model.likelihood.log_sigma).exp(), expected)


def test_the_bounds_coincide_only_at_one_draw_and_the_plain_gradient():
    np.testing.assert_allclose(curve("vae", draws=1), curve("ga", particles=1), atol=1e-6)
    assert abs(curve("vae", draws=5) - curve("ga", particles=5)).max() > 1e-4
    assert abs(curve("nnme", particles=5) - curve("ga", particles=5)).max() > 1e-4


@pytest.mark.parametrize("method", ALL)
def test_the_settings_repeat_a_pickled_fit_in_other_units(method):
    state = torch.get_rng_state()
    fit = pickle.loads(pickle.dumps(run(method, seed=3)))
    assert torch.equal(state, torch.get_rng_state())
    again = getattr(baselines, method)(1e6 + 1e3 * DATA.w, 5 + 1e-4 * DATA.y, 100, **fit.settings)
    rescaled = (again.curve(1e6 + 1e3 * DATA.x) - 5) / 1e-4
    np.testing.assert_allclose(rescaled, fit.curve(DATA.x), atol=1e-4)


@pytest.mark.parametrize(
    "option",
    [
        "depth",
        "encoder_depth",
        "penalty",
        "encoder_penalty",
        "prior_penalty",
        "pretraining",
        "seed",
    ],
)
def test_each_option_changes_the_fit(option):
    common = {"prior": "mixture", "particles": 3}
    assert abs(curve("nnme", **common, **{option: 3}) - curve("nnme", **common)).max() > 1e-5


@pytest.mark.parametrize("prior", ["adaptive", "nice", "gamma", dist.Uniform(1.0, 3.0)])
def test_any_prior_will_do_though_w_strays_outside_its_support(prior):
    fit = run("vae", DATA.w + 2, prior=prior, draws=3)
    assert np.isfinite(fit.curve(DATA.x + 2)).all()


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("nn", {"particles": 5}, "option of nn"),
        ("mjl", {"prior": "nice"}, "option of mjl"),
        ("nnme", {"epoch": 5}, "Did you mean 'epochs'"),
        ("nnme", {"particles": 0}, "particles"),
        ("vae", {"draws": 2.5}, "draws"),
        ("ga", {"penalty": -1}, "penalty"),
        ("nn", {"learning_rate": 0}, "learning_rate"),
        ("nnme", {"prior": "cauchy"}, "prior"),
        ("nnme", {"error": None}, "error"),
        ("nnme", {"error": [0.1, 0.1, 0]}, "zero in places"),
        ("mjl", {"error": dist.Uniform(-0.1, 0.1)}, "bounds"),
        ("mjl", {"error": errors.Berkson(0.1)}, "Berkson"),
    ],
)
def test_what_a_method_cannot_take_is_refused(method, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(method, **arguments)
