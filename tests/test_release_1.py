"""Release 1's files. The fixtures stand for users' own: never regenerate them."""

import json
import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import pyro_me as me

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
FOLDER = Path(__file__).parent / "fixtures" / "release_1"
EXPECTED, ANSWERS, LABELLED = (
    json.loads((FOLDER / f"{name}.json").read_text())
    for name in ("expected", "answers", "labelled")
)
answers = runpy.run_path(FOLDER.parent / "answers.py")["answers"]
# These rest on simulated responses, so they are held to a share of their width.
INTERVALS = ("band", "prediction_interval")


@cache
def load(name):
    """Shared, as a fit from this format takes seconds to find its posterior."""
    return me.load(FOLDER / f"{name}.safetensors")


def assert_same_interval(found, expected):
    lower, upper = np.asarray(expected)
    assert (np.abs(np.asarray(found) - expected) <= 0.06 * (upper - lower)).all()


def assert_same_band(fit, found, expected):
    """A fit with its rows gets a checked or averaged posterior, in place of a widened normal."""
    if fit._state.table is None:
        return assert_same_interval(found, expected)
    moves = np.abs(np.asarray(found) - expected) / np.diff(expected, axis=0)
    assert moves.mean() < 0.2 and moves.max() < 0.5


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_gives_its_curve_and_band(name):
    fit, expected = load(name), EXPECTED[name]
    x = expected["x"]
    np.testing.assert_allclose(fit.curve(x), expected["curve"], atol=1e-4)
    np.testing.assert_allclose(fit.derivative(x), expected["derivative"], atol=1e-4)
    np.testing.assert_allclose(fit.coefficients["estimate"], expected["coefficients"], atol=1e-6)
    assert_same_band(fit, fit.band(x), [expected["lower"], expected["upper"]])


@pytest.mark.parametrize("name", ANSWERS)
def test_a_saved_fit_gives_all_its_numbers_and_again_once_saved_anew(name, tmp_path):
    x, known, expected = ANSWERS[name].values()
    fit = load(name)
    found = answers(fit, x, known)
    assert found.keys() == expected.keys()
    assert_same_band(fit, found["band"], expected["band"])
    assert_same_interval(found["prediction_interval"], expected["prediction_interval"])
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.08)
    for key in found.keys() - {*INTERVALS, "se"}:
        np.testing.assert_allclose(found[key], expected[key], atol=2e-4, err_msg=key)
    fit.save(tmp_path / "again")
    assert answers(me.load(tmp_path / "again"), x, known) == found


def test_a_saved_fit_keeps_its_labels_and_categories():
    fit, x, z = load("labelled"), [-1.0, 0.0, 1.5], {"group": "b"}
    np.testing.assert_allclose(fit.curve(x, z), LABELLED["curve"], atol=1e-4)
    np.testing.assert_allclose(fit.density(x, z), LABELLED["density"], atol=1e-4)
    np.testing.assert_allclose(fit.predict(x, 0.3, z), LABELLED["predict"], atol=1e-4)
    np.testing.assert_allclose(fit.band(x, z=z), LABELLED["band"], atol=0.02)
    assert list(fit.diagnostics().rows.index[:2]) == ["r0", "r1"]


def test_a_saved_fit_can_be_reported_exported_and_refitted():
    fit, x = load("per_row_with_z"), EXPECTED["per_row_with_z"]["x"]
    assert "Coefficients" in fit.summary().tables
    drawn = fit.to_arviz(draws=40, grid=x).posterior["curve"].mean(("chain", "draw"))
    refits = fit.bootstrap(2, progress=False).curves(x), fit.sensitivity([0.9]).curves(x)
    for curves in drawn, *refits:
        assert np.abs(np.asarray(curves) - fit.curve(x)).max() < 0.25
