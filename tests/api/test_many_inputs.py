import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me
from pyro_me.networks import WeightPenalty

D, ERROR = 24, 0.5
QUICK = {"steps": 4, "progress": False}


def truth(x):
    return np.sin(1.5 * x[:, 3]) + 0.5 * x[:, 7]


def simulate(n, d=D, seed=0):
    rng = np.random.default_rng(seed)
    x = 0.6 * rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=(n, d))
    return x, rng.normal(x, ERROR), rng.normal(truth(x), 0.2)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Training had not converged")
        return me.fit(*arguments, **QUICK | options)


@pytest.fixture(autouse=True)
def points_may_lie_beyond_the_readings():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far outside")
        yield


def test_the_default_finds_the_curve_its_band_its_effects_and_predictions(tmp_path):
    (x, w, y), (at, new_w, new_y) = simulate(2000), simulate(500, seed=1)
    fit = me.fit(w, y, ERROR, progress=False)
    facts = fit.summary().facts
    assert "neural network" in facts["Function"] and "few inputs" in facts["Penalty"]
    assert "factors: 1" in facts["Law of x"] and fit.converged and fit.guide.is_trained

    # With every input known and unlimited rows, calibration would leave more than this.
    left = 1 / (1 / 0.64 + 1 / ERROR**2)
    floor = np.mean(np.sin(1.5 * at[:, 3]) ** 2) * (1 - np.exp(-(1.5**2) * left / 2)) ** 2
    assert np.mean((fit.curve(at) - truth(at)) ** 2) < floor
    lower, upper = fit.band(at)
    assert np.mean((lower < truth(at)) & (truth(at) < upper)) > 0.9 and np.mean(upper - lower) < 1

    expected, effects = np.zeros(D), fit.average_effects()
    expected[[3, 7]] = np.mean(1.5 * np.cos(1.5 * x[:, 3])), 0.5
    assert (abs(effects["estimate"] - expected) < 4 * effects["se"]).all()
    assert effects["se"].max() < 0.1
    labels = [each.get_text() for each in fit.plot("effects", most=2).get_yticklabels()]
    assert sorted(labels) == sorted(effects.index[[3, 7]])

    lower, upper = fit.prediction_interval(new_w)
    assert np.mean((lower < new_y) & (new_y < upper)) == pytest.approx(0.95, abs=0.035)
    assert np.mean((fit.predict(new_w) - new_y) ** 2) < np.mean((fit.curve(new_w) - new_y) ** 2)

    fit.save(tmp_path / "fit")
    again = me.load(tmp_path / "fit")
    assert again.summary().facts["Penalty"] == facts["Penalty"]
    assert again.predict(new_w[:5]) == pytest.approx(fit.predict(new_w[:5]), abs=1e-5)
    assert np.array(again.band(at[:5])) == pytest.approx(np.array(fit.band(at[:5])), abs=0.02)


def responses(y):
    rng, counts = np.random.default_rng(0), np.random.default_rng(1).poisson(np.exp(y / 2))
    return {
        "bernoulli": {"y": y > 0},
        "negative_binomial": {"y": counts},
        "heteroscedastic": {"y": y},
        "ordinal": {"y": np.digitize(y, [-0.5, 0.5])},
        "categorical": {"y": np.digitize(y, [-0.5, 0.5])},
        "weibull": {"y": rng.exponential(np.exp(-y)), "event": rng.random(len(y)) < 0.8},
    }


@pytest.mark.parametrize("likelihood", responses(np.zeros(1)))
def test_other_likelihoods_take_errors_by_entry_gaps_and_z(likelihood):
    (x, w, y), rng = simulate(300), np.random.default_rng(0)
    sd, z = rng.uniform(0.3, 0.6, w.shape), rng.normal(size=300)
    w, sd[:, 0] = np.where(rng.random(w.shape) < 0.05, np.nan, rng.normal(x, sd)), 0.0
    options = {"z": z, "missing": "model", "likelihood": likelihood, **responses(y)[likelihood]}
    fit = quietly(w, error=sd, function=me.networks.MLP(D, [8]), penalty=3.0, **options)
    found, (lower, upper) = fit.curve(x, z), fit.band(x, z=z)
    assert (lower < upper).all() and WeightPenalty.of(fit.model.network) == (3.0, 0.0, 0.0)
    assert np.corrcoef(found[:, -1] if found.ndim > 1 else found, truth(x))[0, 1] > 0.4


@pytest.mark.filterwarnings("ignore:The law of x")
def test_a_flow_takes_many_columns_and_gives_a_band(unchecked):
    x, w, y = simulate(200)
    fit = quietly(w, y, ERROR, prior="nice", function=me.networks.MLP(D, [12]), penalty=3.0)
    assert np.corrcoef(fit.curve(x), truth(x))[0, 1] > 0.5
    lower, upper = fit.band(x)
    assert np.mean((lower < truth(x)) & (truth(x) < upper)) > 0.7


def test_a_module_in_a_model_of_ones_own_gets_the_same_treatment():
    (_, w, y), at = simulate(1000, 12), simulate(300, 12, 1)[0]
    layers = torch.nn.Linear(12, 16), torch.nn.SiLU(), torch.nn.Linear(16, 1)
    network, prior = torch.nn.Sequential(*layers), me.priors.LowRankMixture(12)

    def model(w, y):
        sigma = pyro.param("sigma", torch.tensor(1.0), constraint=dist.constraints.positive)
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=prior, error=ERROR)
            pyro.sample("y", dist.Normal(network(x)[..., 0], sigma), obs=y)

    result = me.train(model, {"w": w, "y": y}, progress=False)
    lower, upper = result.band(network, at)
    assert WeightPenalty.of(network).sparse > 0 and len(prior.stretch) == 1
    assert np.mean((result.curve(network, at) - truth(at)) ** 2) < 0.05
    assert np.mean((lower < truth(at)) & (truth(at) < upper)) > 0.85


def test_the_default_is_the_gaussian_process_for_few_columns_or_where_it_is_needed():
    from pyro_me.regression.settings import chosen_function
    from pyro_me.regression.validation import admit

    def chosen(d, needed=False):
        _, w, y = simulate(50)
        return chosen_function("auto", *admit(w[:, :d], y, error=ERROR), needed)

    assert [chosen(1), chosen(D), chosen(D, True)] == [
        "gaussian_process",
        "mlp",
        "gaussian_process",
    ]


def test_many_columns_with_errors_that_are_not_normal_are_refused():
    _, w, y = simulate(100)
    with pytest.raises(ValueError, match=r"24 columns.*must be normal.*Laplace.*Give their sd"):
        me.fit(w, y, me.errors.Laplace(ERROR))


def test_a_long_table_is_printed_in_part_and_kept_whole():
    x, w, _ = simulate(400, 70)
    y = np.random.default_rng(0).normal(x[:, 7], 0.5)
    summary = quietly(w, y, ERROR, function="linear", steps=None, posterior="laplace").summary()
    text, names = repr(summary), summary.tables["Slopes"].index
    assert len(names) == 70 and "the 20 clearest of 72" in text and f"\n{names[7]} " in text
    assert len(text.splitlines()) < 80
