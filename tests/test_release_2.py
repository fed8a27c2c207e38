"""Release 2's files. The fixtures stand for users' own: never regenerate them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest

import pyro_me as me

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
FOLDER = Path(__file__).parent / "fixtures" / "release_2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
# Their intervals are found again from their rows, so they are held to a share of their width.
WITHOUT_DRAWS = ("curves_by_sex", "surface_mlp_nice")


def own_line(w, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(5.0))
    with pyro.plate("rows", len(w)):
        x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.3)
        pyro.sample("y", dist.Normal(slope * x, sigma), obs=y)


def parts(name):
    if name == "formula":
        saturation = me.Parametric(
            lambda x, top, k: top * x / (k + x), top=5.0, k=dist.LogNormal(0.0, 1.0)
        )
        return {"function": saturation}
    return {"model": own_line} if name == "own_line" else {}


@cache
def load(name):
    return me.load(FOLDER / f"{name}.safetensors", **parts(name))


def assert_same_interval(name, found, expected):
    moves = np.abs(np.asarray(found) - expected) / np.diff(expected, axis=0)
    assert moves.max() < (0.25 if name in WITHOUT_DRAWS else 1e-3)


@pytest.mark.parametrize("name", [name for name in EXPECTED if "curve" in EXPECTED[name]])
def test_a_saved_fit_gives_its_curve_and_band(name):
    fit, expected = load(name), EXPECTED[name]
    x = expected["x"]
    np.testing.assert_allclose(fit.curve(x), expected["curve"], atol=1e-4)
    np.testing.assert_allclose(fit.derivative(x), expected["derivative"], atol=1e-4)
    np.testing.assert_allclose(fit.coefficients["estimate"], expected["coefficients"], atol=1e-6)
    assert_same_interval(name, fit.band(x), [expected["lower"], expected["upper"]])


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_result_gives_its_table_and_again_once_saved_anew(name, tmp_path):
    table, expected = load(name).parameters, pd.DataFrame(EXPECTED[name]["parameters"]).T
    assert list(table.index) == list(expected.index)
    np.testing.assert_allclose(table["estimate"], expected["estimate"], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(
        table["se"], expected["se"], rtol=0.25 if name in WITHOUT_DRAWS else 1e-3
    )
    ends = ["lower", "upper"]
    assert_same_interval(name, table[ends].to_numpy().T, expected[ends].to_numpy().T)
    load(name).save(tmp_path / "again")
    pd.testing.assert_frame_equal(me.load(tmp_path / "again", **parts(name)).parameters, table)
