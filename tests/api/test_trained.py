"""What a hand-written Gaussian-process model in raw units gives, against `me.fit` and the truth."""

import copy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me
from pyro_me.core.tensors import moved

RNG = np.random.default_rng(3)
X = RNG.normal(1500, 400, 300)
GRID = np.linspace(900, 2100, 25)


def truth(x):
    return -2 + 0.03 * np.sin((x - 1500) / 270)


DATA = {"w": RNG.normal(X, 120), "y": RNG.normal(truth(X), 0.008)}


def written():
    f, prior = me.networks.GaussianProcess(1), me.priors.AdaptiveMixture(1)

    def model(w, y=None):
        sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w[:, None], prior=prior, error=120.0)
            pyro.sample("y", dist.Normal(f(x).squeeze(-1), sigma), obs=y)

    return model, f


@pytest.fixture(scope="module")
def trained():
    model, f = written()
    return me.train(model, DATA, progress=False), f


def test_the_curve_and_its_band_are_those_of_fit(unchecked):
    # Without chains, since a width from short ones has a Monte Carlo error of a tenth or so.
    (model, f), options = written(), {"posterior": "laplace", "progress": False}
    result, fit = me.train(model, DATA, **options), me.fit(DATA["w"], DATA["y"], 120.0, **options)
    (lower, upper), (low, high) = result.band(f, GRID), fit.band(GRID)
    assert (np.abs(result.curve(f, GRID) - fit.curve(GRID)) < (high - low) / 4).all()
    assert np.mean((upper - lower) / (high - low)) == pytest.approx(1, abs=0.15)


def test_the_default_band_holds_the_true_curve(trained):
    result, f = trained
    assert result.converged
    lower, upper = result.band(f, GRID, simultaneous=True)
    assert ((lower < truth(GRID)) & (truth(GRID) < upper)).all()


def test_a_contrast_has_the_quantiles_of_the_curve_under_each_draw(trained):
    result, f = trained
    state, points, gaps = result._state, torch.tensor([[1900.0], [1100.0]]), []
    with torch.no_grad():
        for deviation in state.deviations:
            with moved(result._target.tensors, deviation):
                gaps.append(float(f(points).diff(dim=0)))
    found = result.contrast(f, [1100.0], 1900.0, level=0.8)
    assert found.estimate == pytest.approx(np.diff(result.curve(f, points)), abs=1e-6)
    assert np.ravel(found[1:]) == pytest.approx(np.quantile(gaps, [0.1, 0.9]), abs=1e-5)


def test_the_reports_describe_the_model(trained):
    result, _ = trained
    assert "sigma" in str(result.summary())
    assert len(result.diagnostics().rows) == len(X)
    assert result.draws()["sigma"].mean() == pytest.approx(0.008, rel=0.25)


def test_a_saved_result_opens_in_a_fresh_model_and_a_copy_is_the_same(trained, tmp_path):
    result, f = trained
    result.save(tmp_path / "result")
    model, fresh = written()
    for other, module in (
        (me.load(tmp_path / "result", model=model), fresh),
        (copy.deepcopy(result), f),
    ):
        np.testing.assert_array_equal(other.curve(module, GRID), result.curve(f, GRID))
        np.testing.assert_allclose(other.band(module, GRID), result.band(f, GRID), atol=1e-6)
        np.testing.assert_allclose(other.draws(5)["sigma"], result.draws(5)["sigma"], rtol=1e-4)


def test_a_saved_result_asks_for_its_model(trained, tmp_path):
    trained[0].save(tmp_path / "result")
    with pytest.raises(ValueError, match="model"):
        me.load(tmp_path / "result")


def test_a_curve_of_a_module_that_the_model_does_not_use_is_refused(trained):
    with pytest.raises(ValueError, match="does not call"):
        trained[0].curve(me.networks.GaussianProcess(1), GRID)
