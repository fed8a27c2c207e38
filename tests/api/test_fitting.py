"""What `me.fit` promises whatever the data: repeatability, good manners and clear refusals."""

import random
import signal
import subprocess
import sys
import time
from copy import deepcopy

import numpy as np
import pandas as pd
import polars as pl
import pyro
import pytest
import torch
from pyro.infer import SVI, RenyiELBO, Trace_ELBO
from scipy import stats

import pyro_me as me
from pyro_me.marginal.density import Density
from pyro_me.marginal.kernels import Kernels
from pyro_me.training.learner import Learner

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")

RNG = np.random.default_rng(3)
X = RNG.normal(size=200)
W, Y = X + 0.4 * RNG.normal(size=200), np.sin(1.5 * X) + 0.3 * RNG.normal(size=200)
GRID = np.linspace(-1.5, 1.5, 7)


def fit(w=W, y=Y, error=0.4, **options):
    return me.fit(
        w, y, error, **{"steps": 20, "posterior": "laplace", "progress": False, **options}
    )


@pytest.fixture(scope="module")
def fitted():
    return fit()


@pytest.fixture(scope="module")
def line():
    return fit(W, 2 * X + Y, function="linear", prior=pyro.distributions.Normal(0.0, 1.0), steps=80)


def test_the_seed_decides_the_fit(fitted):
    assert np.array_equal(fit().curve(GRID), fitted.curve(GRID))
    assert not np.array_equal(fit(seed=1).curve(GRID), fitted.curve(GRID))


def test_global_state_is_left_as_found(capsys):
    def snapshot():
        return (
            list(pyro.get_param_store().keys()),
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            pyro.infer.is_validation_enabled(),
            pyro.distributions.is_validation_enabled(),
            torch.get_num_threads(),
        )

    pyro.param("mine", torch.ones(2))
    torch.set_num_threads(2)
    try:
        before, result = snapshot(), fit()
        result.band(GRID), result.predict(GRID), result.true_values(), result.density(GRID)
        assert snapshot() == before
    finally:
        torch.set_num_threads(1)
    assert capsys.readouterr() == ("", "")


def test_every_container_gives_the_same_fit(fitted):
    index = RNG.permutation(200)
    read_only = W[::-1].copy()[::-1]
    read_only.flags.writeable = False
    for w, y in [
        (W.tolist(), Y[:, None]),
        (read_only, torch.tensor(Y)),
        (pd.Series(W, index, dtype="Float64"), pd.Series(Y, index)),
        (pl.DataFrame({"dose": W}), pl.Series(Y)),
    ]:
        assert np.array_equal(fit(w, y).curve(GRID), fitted.curve(GRID))


@pytest.mark.parametrize(("shift", "scale"), [(2.46e6, 2.5e-3), (0, 1e-9), (1900, 50)])
def test_a_change_of_units_changes_only_the_units(fitted, shift, scale):
    moved, at = fit(shift + scale * W, 5e4 + 1e3 * Y, 0.4 * scale), shift + scale * GRID
    close = {"rtol": 0.02, "atol": 2e-3}
    np.testing.assert_allclose((moved.curve(at) - 5e4) / 1e3, fitted.curve(GRID), **close)
    np.testing.assert_allclose(moved.derivative(at) * scale / 1e3, fitted.derivative(GRID), **close)
    np.testing.assert_allclose(moved.density(at) * scale, fitted.density(GRID), **close)
    np.testing.assert_allclose(moved.true_values().sd / scale, fitted.true_values().sd, **close)
    assert moved.sigma / 1e3 == pytest.approx(fitted.sigma, rel=0.01)


def test_the_derivative_is_the_slope_of_the_curve(fitted):
    slope = (fitted.curve(GRID + 1e-4) - fitted.curve(GRID - 1e-4)) / 2e-4
    np.testing.assert_allclose(fitted.derivative(GRID), slope, atol=1e-5)


def test_predictions_of_a_line_match_the_closed_form(line):
    reliability = 1 / (1 + 0.4**2)
    np.testing.assert_allclose(line.predict(GRID), line.curve(reliability * GRID), atol=2e-3)
    np.testing.assert_allclose(line.predict(GRID, error=1.0), line.curve(GRID / 2), atol=2e-3)
    np.testing.assert_allclose(line.predict(GRID, prior="flat"), line.curve(GRID), atol=2e-3)
    np.testing.assert_allclose(line.predict(GRID, error=0), line.curve(GRID), atol=1e-5)


def test_true_values_match_quadrature(fitted):
    x = np.linspace(-6, 6, 2001)
    with pytest.warns(me.FitWarning, match="far outside"):
        fitted.curve(30)
    joint = fitted.density(x) * stats.norm.pdf(W[:, None], x, 0.4)
    joint *= stats.norm.pdf(Y[:, None], fitted.curve(x), fitted.sigma)
    joint /= joint.sum(1, keepdims=True)
    mean, sd = fitted.true_values()
    gaps = np.abs([mean - joint @ x, sd - np.sqrt(joint @ x**2 - (joint @ x) ** 2)])
    # A row with a faint second mode far off has few of its 128 particles there.
    assert gaps.mean() < 0.002 and (gaps < sd / 10).all()


def test_a_prediction_does_not_depend_on_its_neighbours(fitted):
    w = np.concatenate([[4.5], GRID, np.zeros(2500)])
    np.testing.assert_allclose(fitted.predict(w)[:8], fitted.predict(w[:8]), atol=1e-4)


def test_per_row_errors_must_be_given_again_to_predict():
    with pytest.raises(ValueError, match="error is needed"):
        fit(error=np.linspace(0.2, 0.5, 200)).predict(GRID)


def test_coefficients_carry_the_users_names_and_units():
    z = pd.DataFrame({"age": RNG.uniform(20, 80, 200), "sex": RNG.choice(["f", "m"], 200)})
    y = Y + 0.02 * z["age"] - 1.5 * (z["sex"] == "m")
    result = fit(pd.Series(W, name="dose"), y, z=z, steps=60)
    table = result.coefficients
    assert list(table.index) == ["age", "sex[m]"]
    assert (np.abs(table["estimate"] - [0.02, -1.5]) < 3 * table["se"]).all()
    men, women = (result.curve(0, z={"sex": sex, "age": 50}) for sex in "mf")
    assert men - women == pytest.approx(table.loc["sex[m]", "estimate"])


@pytest.mark.parametrize(
    "elbo",
    [Trace_ELBO(), RenyiELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=1)],
    ids=["Trace_ELBO", "RenyiELBO"],
)
def test_the_model_and_guide_train_under_stock_pyro(elbo):
    start = fit(steps=1)
    with torch.no_grad():
        start.model.network.weights.zero_()
    svi = SVI(start.model, start.guide, pyro.optim.Adam({"lr": 0.02}), elbo)
    losses = [svi.step(**start.data) for _ in range(80)]
    assert np.mean(losses[-10:]) < np.mean(losses[:3]) - 100
    assert np.corrcoef(start.curve(GRID), np.sin(1.5 * GRID))[0, 1] > 0.9


def test_float64_is_honoured():
    result = fit(z=X**2, dtype="float64")
    tensors = [*result.model.state_dict().values(), *result.guide.state_dict().values()]
    assert {tensor.dtype for tensor in [*tensors, result.data["w"]]} == {torch.float64}
    assert np.isfinite(result.band(GRID)).all()


def test_the_users_objects_are_not_changed():
    parts = {
        "function": torch.nn.Linear(1, 1),
        "prior": me.priors.GaussianMixture(),
        "likelihood": me.likelihoods.Normal(),
    }
    before, w = deepcopy(parts), W.copy()
    fit(w, **parts)
    assert np.array_equal(w, W)
    for name, part in parts.items():
        torch.testing.assert_close(part.state_dict(), before[name].state_dict(), rtol=0, atol=0)


def test_dropped_rows_are_reported(fitted):
    with pytest.warns(me.FitWarning, match="Dropped 2 of 202"):
        result = fit(np.append(W, [np.nan, 1]), np.append(Y, [0, np.nan]), missing="drop")
    assert result.dropped == 2
    assert np.array_equal(result.curve(GRID), fitted.curve(GRID))


def test_noise_free_data_are_interpolated():
    result = fit(X, np.sin(2 * X), 0, steps=60)
    np.testing.assert_allclose(result.curve(GRID), np.sin(2 * GRID), atol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "poison"}, "'poisson'"),
        ({"prior": "flow"}, "'spline'"),
        ({"function": "gp"}, "'radial'"),
        ({"function": torch.nn.Linear(2, 1)}, r"shape \(points, 1\)"),
        ({"function": torch.nn.Linear(1, 3)}, r"into shape \(23, 3\)"),
        ({"penalty": 1.0}, "leave penalty out"),
        ({"z_inside": True}, "pass z"),
        ({"trials": 3}, "takes no trials"),
        ({"error": me.errors.Berkson(0.4), "prior": "nice"}, "leave prior out"),
        ({"particles": 10**6}, "particles must be"),
        ({"steps": 0}, "steps must be"),
        ({"error": 1e-30}, "error has an sd under"),
        ({"dtype": "float16"}, "'float64'"),
        ({"device": "abacus"}, "device='abacus'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_an_error_too_small_to_compute_with_is_refused_in_a_prediction(fitted):
    with pytest.raises(ValueError, match="error has an sd under"):
        fitted.predict([0.0], error=1e-30)


def test_too_many_draws_in_a_step_are_refused_before_training():
    with pytest.raises(ValueError, match="the limit is 16,777,216"):
        fit(np.tile(W, 10), np.tile(Y, 10), particles=10_000, batch_size=2000)


def spoil(monkeypatch, step, action):
    """Make the loss do `action` the first time that it reaches this step."""
    original, pending = Learner._update, [action]

    def spoilt(self, index):
        return pending.pop()() if index == step and pending else original(self, index)

    monkeypatch.setattr(Learner, "_update", spoilt)


def test_a_step_that_is_not_finite_is_skipped(monkeypatch):
    original, calls = Learner._loss, []

    def loss(self, rows):
        calls.append(value := original(self, rows))
        # A finite loss whose gradient is not.
        return value + (value - value.detach()).sqrt() * 0 if len(calls) == 8 else value

    fitted = fit(function="mlp")
    monkeypatch.setattr(Learner, "_loss", loss)
    result = fit(function="mlp")
    history = result._state.history
    assert history.recovered == 1 and len(history.losses) == len(calls) - 1  # so no rollback
    np.testing.assert_allclose(result.curve(GRID), fitted.curve(GRID), atol=0.15)


@pytest.mark.parametrize("function", ["gaussian_process", "mlp"])
def test_ctrl_c_returns_the_fit_so_far_marked_unfinished(function, monkeypatch):
    spoil(monkeypatch, 70, lambda: signal.default_int_handler(signal.SIGINT, None))
    if function != "mlp":  # once the first round of steps is done
        monkeypatch.setattr(
            Kernels, "adapt", lambda *_: signal.default_int_handler(signal.SIGINT, None)
        )
    with pytest.warns(me.FitWarning, match="interrupted"):
        result = fit(function=function, steps=1000, restarts=3)
    assert not result.finished and not result.converged and "unfinished" in repr(result)
    np.testing.assert_allclose(result.curve(GRID), np.sin(1.5 * GRID), atol=0.35)


def test_a_module_with_buffers_resumes_whole(tmp_path, monkeypatch):
    nn = torch.nn
    module = nn.Sequential(nn.Linear(1, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))
    whole, original, taken = fit(function=module, steps=40), Learner.step, []
    spoil(monkeypatch, 30, lambda: signal.default_int_handler(signal.SIGINT, None))
    with pytest.warns(me.FitWarning, match="interrupted"):
        fit(function=module, steps=40, checkpoint=tmp_path / "run")
    monkeypatch.setattr(Learner, "step", lambda s, i: taken.append(i) or original(s, i))
    resumed = fit(function=module, steps=40, checkpoint=tmp_path / "run")
    assert taken[0] == 20 and np.array_equal(resumed.curve(GRID), whole.curve(GRID))


KILLED = """
import sys, numpy as np, pyro_me as me
from pyro_me.training import checkpoint
checkpoint.SAVE_EVERY = 0
me.fit(*np.load(sys.argv[1]), 0.4, steps=200, checkpoint=sys.argv[2], progress=False)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs the POSIX signal SIGKILL")
def test_a_killed_fit_resumes_to_the_same_result(tmp_path, monkeypatch):
    np.save(tmp_path / "data.npy", [W, Y])
    path, seen = tmp_path / "checkpoint", set()
    with subprocess.Popen([sys.executable, "-c", KILLED, tmp_path / "data.npy", path]) as child:
        while len(seen) < 5 and child.poll() is None:
            seen |= {path.stat().st_mtime_ns} if path.exists() else set()
            time.sleep(0.005)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    usual = {"steps": 200, "posterior": "laplace"}
    original, calls = Density.gradient, []
    monkeypatch.setattr(Density, "gradient", lambda s, at: calls.append(1) or original(s, at))
    whole, unbroken = fit(**usual), len(calls)
    assert np.array_equal(fit(**usual, checkpoint=path).curve(GRID), whole.curve(GRID))
    assert len(calls) < 2 * unbroken
    with pytest.raises(ValueError, match="checkpoint"):
        fit(y=Y[::-1], steps=200, checkpoint=path)
