import numpy as np
import pandas as pd
import pytest
import torch

import pyro_me as me
from pyro_me.networks.varying import VaryingGaussianProcess

rng = np.random.default_rng(0)
X, G = rng.normal(size=1500), rng.integers(0, 2, 1500)
W, Y = rng.normal(X, 0.6), rng.normal(0.5 * X + 0.5 * X * G, 0.5)


def line(w, y, error, **options):
    return me.fit(w, y, error, **{"function": "linear", "progress": False} | options)


def test_each_group_gets_its_own_corrected_slope():
    fit = line(W, Y, 0.6, z={"g": G}, by="g")
    slopes = [fit.derivative([0.0], z={"g": g}).item() for g in (0, 1)]
    assert slopes == pytest.approx([0.5, 1.0], abs=0.07)
    assert fit.parameters.estimate[["x", "x:g"]].cumsum().tolist() == pytest.approx(slopes)


def test_with_no_error_the_table_is_that_of_least_squares_with_products(tmp_path):
    rng = np.random.default_rng(1)
    w = pd.DataFrame(rng.normal([50, -3], [5, 0.1], (300, 2)), columns=["a", "b"])
    z = pd.DataFrame({"age": rng.normal(40, 9, 300), "site": rng.choice([*"pqr"], 300)})
    q, r = z.site == "q", z.site == "r"
    design = np.c_[np.ones(300), w, z.age, q, r, w.a * q, w.a * r, w.b * q, w.b * r]
    y = rng.normal(design @ rng.normal(size=10), 2)
    expected, (squares,), *_ = np.linalg.lstsq(design, y, rcond=None)
    covariance = squares / 290 * np.linalg.inv(design.T @ design)
    fit, se = line(w, y, 0.0, z=z, by="site"), np.sqrt(covariance.diagonal())
    table = fit.parameters.drop("sigma")
    products = [f"{name}:site[{level}]" for name in "ab" for level in "qr"]
    assert list(table.index) == ["intercept", "a", "b", "age", "site[q]", "site[r]", *products]
    assert (abs(table.estimate - expected) < 0.2 * se).all()
    np.testing.assert_allclose(table.se, se, rtol=0.12)
    assert fit.coefficients.equals(table[3:6])
    slope, pick = fit.summary().tables["Slopes"].loc["a at site[r]"], np.eye(10)[[1, 7]].sum(0)
    assert slope.se == pytest.approx(np.sqrt(pick @ covariance @ pick), rel=0.12)
    assert slope.estimate == pytest.approx(pick @ expected, abs=0.2 * slope.se)
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(me.load(tmp_path / "fit").curve(w, z), fit.curve(w, z), rtol=1e-6)


def test_a_gaussian_process_finds_a_curve_for_each_level(tmp_path):
    rng, x, sex = np.random.default_rng(2), X[:600], np.array(["f", "m"])[G[:600]]
    truths = {"f": lambda x: np.sin(2 * x), "m": lambda x: 1 + x**2 / 2}
    y = rng.normal(np.where(sex == "f", truths["f"](x), truths["m"](x)), 0.3)
    fit = me.fit(rng.normal(x, 0.3), y, 0.3, z={"sex": sex}, by="sex", progress=False)
    fit.save(tmp_path / "fit")
    grid, again = np.linspace(-1.3, 1.3, 27), me.load(tmp_path / "fit")
    for level, truth in truths.items():
        curve = fit.curve(grid, z={"sex": level})
        assert np.sqrt(np.mean((curve - truth(grid)) ** 2)) < 0.12
        np.testing.assert_allclose(again.curve(grid, z={"sex": level}), curve, atol=1e-5)
    gap = fit.parameters.loc["sex[m]"]  # at the mean of w, which is near zero
    assert abs(gap.estimate - 1) < 3 * gap.se < 0.45


@torch.no_grad()
def test_levels_have_one_prior_and_the_fast_paths_match_the_features():
    levels = torch.eye(3)[[0] * 150 + [1] * 40 + [2] * 10, 1:]
    points = torch.cat([torch.randn(200, 1), (levels - levels.mean(0)) / levels.std(0)], 1)
    curves = VaryingGaussianProcess(1, 24, by=2)
    curves.prepare(points, torch.zeros(200, 3), torch.zeros(3))
    curves.weights.normal_()
    root, features = curves.root(), curves.features(points)
    torch.testing.assert_close(root @ root.T, curves._gram(curves.hyperparameters.double()))
    # The change over one step of x is independent between levels, with the same variance.
    z = points[[0, 150, 190], 1:]
    ends = [curves.features(torch.nn.functional.pad(z, (1, 0), value=x)) for x in (0.0, 1.0)]
    covariance = (ends[1] - ends[0]) @ (ends[1] - ends[0]).T
    torch.testing.assert_close(covariance / covariance[0, 0], torch.eye(3), atol=0.01, rtol=0)
    factors = torch.rand(4, 50)
    expected = (factors[..., None] * features.view(4, 50, -1)).sum(0)
    for on in False, True:
        with curves.approximated(on):
            found = curves(points)[:, 0], curves.weighted_features(points.view(4, 50, 3), factors)
        torch.testing.assert_close(found, (features @ curves.weights, expected), atol=5e-3, rtol=0)


@pytest.mark.filterwarnings("ignore:Training had not converged")
def test_z_inside_a_line_warns_that_it_fits_no_interaction():
    with pytest.warns(me.FitWarning, match="fits no interaction.*by="):
        line(W[:50], Y[:50], 0.6, z={"g": G[:50]}, z_inside=True, steps=1)


@pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
def test_scikit_learn_names_by_among_the_columns_of_x():
    frame = pd.DataFrame({"w": W, "other": X**2, "g": G})[:60]
    options = {"exact": ["other", "g"], "by": "g", "sigma": 0.5, "function": "linear", "steps": 1}
    fit = me.MeasurementErrorRegressor(0.6, **options).fit(frame, Y[:60]).fit_
    assert fit.model.by == (1,) and fit.sigma == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "G"}, "Did you mean 'g'"),
        ({"by": 1}, "A position in by"),
        ({"by": ["g", 0]}, "repeats a column"),
        ({"by": G}, "must name columns of z"),
        ({"by": "g", "z": None}, "there is no z"),
        ({"by": "g", "z_inside": True}, "give one"),
        ({"by": "g", "function": "mlp"}, "pass z_inside=True"),
    ],
)
def test_an_unusable_by_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        line(W, Y, 0.6, **{"z": {"g": G}} | options)
