import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from matplotlib.figure import Figure

import pyro_me as me
from pyro_me.regression.restarts import refit
from pyro_me.training.newton import Newton

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training had not converged"),
    pytest.mark.usefixtures("unchecked"),
]

N = 300
X, Z, U, NOISE = np.random.default_rng(0).normal(size=(4, N))
W, Y = X + 0.5 * U, 2 * X + 0.5 * Z + 1.5 * NOISE


def line(w, y, error, **options):
    if not isinstance(error, me.errors.Berkson):
        options.setdefault("prior", me.priors.GaussianMixture(np.size(w) // N, components=1))
    usual = {"function": "linear", "steps": 2, "posterior": "laplace", "progress": False}
    return me.fit(w, y, error, **usual | options)


@pytest.fixture(scope="module")
def fit():
    w, z = pd.Series(W, name="dose"), pd.Series(Z, name="age")
    return line(w, Y, 0.5, z=z, steps=60, posterior="auto")


def test_each_multiple_gives_the_moment_estimate_for_that_error(fit):
    result = fit.sensitivity([1.3, 0, 1], progress=False)
    assert result.multiples.tolist() == [1.3, 0, 1]
    assert result.fits[2].model is fit.model
    moments = np.cov([W, Z, Y], ddof=0)
    for (multiple, row), curve in zip(result.table.iterrows(), result.curves([0, 1]), strict=True):
        beta = np.linalg.solve(
            moments[:2, :2] - np.diag([(0.5 * multiple) ** 2, 0]), moments[:2, 2]
        )
        sigma = np.sqrt(moments[2, 2] - beta @ moments[:2, 2])
        found = row[["slope of dose", "effect of age", "sigma"]].tolist()
        assert found == pytest.approx([*beta, sigma], abs=0.08)
        assert curve[1] - curve[0] == pytest.approx(row["slope of dose"], rel=1e-4)


@pytest.mark.parametrize(
    ("w", "error", "options"),
    [
        (W, dist.Uniform(-1.0, 1.0), {}),
        (W, me.errors.Berkson(dist.Laplace(0.0, 0.3)), {}),
        (W, me.errors.Correlated(0.5, 0.5), {"y_sd": 1.0}),
        (W + 10, me.errors.LogNormal(0.05), {}),
        (W, 0.5, {"prior": dist.Uniform(-2.0, 2.0)}),
    ],
)
def test_zero_is_least_squares_whatever_the_law(w, error, options):
    naive = me.Fit(refit(line(w, Y, error, steps=8, **options)._state, 0.0))
    assert naive.derivative(w[:1]) == pytest.approx(np.polyfit(w, Y, 1)[0], rel=0.02)


def test_an_error_as_large_as_w_is_refused_unless_it_is_only_a_default():
    fit = line(W / W.std(), Y, 0.7)
    with pytest.raises(ValueError, match=r"multiples has 2.*From a multiple of 1\.43 up"):
        fit.sensitivity([1, 2])
    with pytest.warns(me.FitWarning, match=r"1\.5 is left out"):
        assert fit.sensitivity(progress=False).multiples.tolist() == [0, 0.5, 1]


def test_the_default_multiples_suit_a_reliability_of_six_tenths():
    result = line(W / W.std(), Y, 0.4**0.5, steps=20).sensitivity(progress=False)
    assert result.multiples.tolist() == [0, 0.5, 1, 1.5]
    assert (np.diff(result.table["slope of x"]) > 0).all()


@pytest.mark.parametrize("multiples", [[], [-1], [1, 1], [np.nan], [[0, 1]], ["half"]])
def test_bad_multiples_are_refused(fit, multiples):
    with pytest.raises(ValueError, match="multiples"):
        fit.sensitivity(multiples)


def test_an_interrupted_refit_is_not_passed_off_as_a_result(fit, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Newton, "_step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.sensitivity([0.5], progress=False)


def test_the_plot_is_a_labelled_slice_of_each_curve():
    w = pd.DataFrame({"dose": W, "age": Z})
    result = line(w, pd.Series(Y, name="score"), [0.5, 0.1]).sensitivity([0.5, 1], progress=False)
    ax = Figure().subplots()
    assert result.plot(ax, column="age") is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "score")
    age = ax.lines[0].get_xdata()
    expected = result.curves(np.column_stack([np.full_like(age, W.mean()), age]))
    np.testing.assert_allclose([each.get_ydata() for each in ax.lines], expected)
    with pytest.raises(ValueError, match="column"):
        result.plot(ax, column="weight")
