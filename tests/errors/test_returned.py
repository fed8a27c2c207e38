"""The w of `from_validation`, passed back as new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyro_me as me
from pyro_me.errors.saving import from_state
from pyro_me.regression.validation import admit, admit_new

rng = np.random.default_rng(0)
X = rng.normal(5, 1, 100)
RAW, Y, KNOWN = rng.normal(X + 1, 0.5), rng.normal(X, 0.5), np.arange(100) % 5 < 2


def study(wrap=np.asarray, train=slice(None)):
    """The w that is returned, its law, and the schema and the law of a fit to some of it."""
    w, error = me.errors.from_validation(wrap(RAW), wrap(np.where(KNOWN, X, np.nan)))
    table, law = admit(w[train], Y[train], error=error[train])
    return w, error, table.schema, law


def calibrated(raw, x=X):
    slope, intercept = np.polyfit(x[KNOWN], raw[KNOWN], 1)
    return (raw - intercept) / slope


def test_its_references_are_exact_and_its_readings_calibrated_even_after_saving():
    w, _, schema, law = study()
    for each in (law, from_state(*law.state())):
        values, new, _ = admit_new(schema, w, each.shared())
        assert_allclose(values[:, 0], np.where(KNOWN, X, calibrated(RAW)))
        assert new.exact[:, 0].tolist() == KNOWN.tolist()


def test_held_out_rows_are_known_by_their_labels_though_the_values_are_rounded():
    w, _, schema, law = study(lambda values: pd.Series(values.round(1)), slice(60))
    expected = np.where(KNOWN, X.round(1), calibrated(RAW.round(1), X.round(1)))
    assert_allclose(admit_new(schema, w[:59:-1], law.shared())[0][:, 0], expected[:59:-1])


def test_rows_without_labels_are_refused_until_their_error_comes_with_them():
    w, error, schema, law = study(train=slice(60))
    with pytest.raises(ValueError, match=r"references and not readings in rows 0, 1, 5.*\[rows\]"):
        admit_new(schema, w[60:], law.shared())
    expected = np.where(KNOWN, X, calibrated(RAW))
    assert_allclose(admit_new(schema, w[60:], error[60:])[0][:, 0], expected[60:])


@pytest.mark.parametrize("digits", [0, 1, 2, 15])
def test_readings_are_not_mistaken_for_it(digits):
    *_, schema, law = study(lambda values: values.round(digits))
    for new in (RAW.round(digits), np.arange(3.0, 9), *RAW.round(digits).reshape(20, 5)):
        assert admit_new(schema, new, law.shared())[1].exact is None


def test_the_law_that_a_file_without_rows_keeps_holds_none_of_it():
    assert max(each.numel() for each in study()[3].shared().state()[1].values()) == 1
