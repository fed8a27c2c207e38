"""The benchmark beside other packages. Those are an extra, and their tests skip without it."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from benchmarks import peers


@pytest.mark.parametrize("method", ["default", "odr"])
def test_a_line_has_the_slope_of_demings_closed_form(method):
    if method == "odr":
        pytest.importorskip("odrpack")
    data = peers.PROBLEMS["line"].simulate(np.random.default_rng(0))
    (ww, wy), (_, yy) = np.cov(data.w, data.y)
    ratio = (data.options["y_sd"] / data.error) ** 2
    slope = (yy - ratio * ww + np.hypot(yy - ratio * ww, 2 * ratio**0.5 * wy)) / (2 * wy)
    found = peers.measure("line", method, 0)
    assert found["estimate"] == pytest.approx(slope, abs=0.02)
    assert found["squared_error"] == pytest.approx((found["estimate"] - 2) ** 2)


def test_simex_is_scored_on_the_link_scale():
    # The log odds ratio is 0.7, and ignoring the error would give about 0.5.
    assert peers.measure("cohort", "simex", 0)["estimate"] == pytest.approx(0.7, abs=0.12)


def test_only_chains_that_have_mixed_count_towards_the_rate():
    runs = {"method": ["sampled"] * 2 + ["nuts"] * 2, "seed": [0, 1] * 2, "seconds": [2, 4, 1, 1]}
    runs |= {"ess": [100, 900, 50, 50], "r_hat": [1.01, 1.2, 1.3, 1.4]}
    lines = pd.DataFrame(runs | {"compiling": [np.nan, np.nan, 5, 7]})
    lines = lines.assign(problem="cohort", estimate=0.7, squared_error=0.04, hardware="a machine")
    ours, theirs = peers.report(lines)[1].splitlines()[2:]
    assert ours.endswith("| 3 | 0.700 (0.000) | 0.200 | 50, in 1 of 2 | 1.20 |")
    assert "| 1, and 6 to compile |" in theirs and theirs.endswith("| not mixed | 1.40 |")


def test_the_samplers_spline_is_scipys():
    pytest.importorskip("numpyro")
    import jax

    from benchmarks import nuts

    coefficients = np.random.default_rng(0).normal(size=nuts.PIECES + 3)
    x, ends = np.linspace(-2, 3, 201), (-1.0, 2.0)
    expected = BSpline(nuts.knots(ends), coefficients, 3)(x.clip(*ends))
    spline = jax.jit(nuts.spline, static_argnums=2)
    np.testing.assert_allclose(spline(coefficients, x, ends), expected, atol=1e-4)
