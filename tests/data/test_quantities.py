"""astropy's tables, masks and units."""

import io
import json
import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.units import imperial
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

import pyro_me as me
from pyro_me.data import Schema, read_table
from pyro_me.data.model_arguments import read_data
from pyro_me.regression.validation import admit, admit_new

pytestmark = pytest.mark.filterwarnings("error::pyro_me.FitWarning")
W, V, Y = np.random.default_rng(0).normal(10, 1, (3, 20))
BLANK = np.arange(20) % 5 == 0
GAPPED = Table({"w": MaskedColumn(W, mask=BLANK, unit="mag")})
TWO = QTable({"a": W * u.m, "b": V * u.s})
SHORT = {"function": "linear", "steps": 1}


def arguments(w, error):
    return {k: v.numpy() for k, (v, _) in admit(w, Y, error=error)[1].arguments().items()}


@pytest.mark.parametrize("w", [GAPPED, GAPPED["w"], QTable(GAPPED), QTable(GAPPED)["w"]])
def test_a_masked_entry_is_a_gap(w):
    with pytest.raises(ValueError, match=r"w has missing .* rows 0, 5, 10, 15"):
        read_table(w, Y)
    assert_array_equal(read_table(w, Y, missing="drop").w[:, 0], W[~BLANK])


def test_a_masked_error_drops_its_row():
    table, law = admit(W * u.m, Y, error=Masked(W * u.cm, BLANK), missing="drop")
    assert table.dropped == 4
    assert_allclose(law.scale[:, 0], W[~BLANK] / 100)


def test_a_fits_table_keeps_its_names_text_and_units():
    file = io.BytesIO()
    Table({"mass": W * u.solMass, "kind": ["disc", "bar"] * 10}).write(file, format="fits")
    file.seek(0)
    read = Table.read(file, format="fits")
    schema = read_table(read[["mass"]], Y, z=read[["kind"]]).schema
    assert (schema.w_names, schema.z_names) == (("mass",), ("kind[disc]",))
    assert schema.read_x(read[3]).tolist() == [[W[3]]]
    assert_allclose(schema.read_x(u.solMass.to(u.kg) * u.kg), 1)
    assert read_table(read["mass"], Y).schema.w_names == ("x",)


@pytest.mark.parametrize(
    ("w", "error", "expected"),
    [
        (W * u.m, 3e-4 * u.km, {"sd": 0.3}),
        (W * u.m, 0.3, {"sd": 0.3}),
        (Column(W, unit="m"), Column([30.0] * 20, unit="cm"), {"sd": 0.3}),
        (W * u.m, [30 * u.cm, 300 * u.mm] * 10, {"sd": 0.3}),
        (W * u.ABmag, 300 * u.mmag, {"sd": 0.3}),
        (W * u.dex(u.cm), 0.5 * u.mag, {"sd": 0.2}),
        (W * u.m, me.errors.Berkson(30 * u.cm), {"sd": 0.3}),
        (W * u.m, me.errors.LogNormal(3 * u.percent), {"sd": 0.03}),
        (W * u.m, me.errors.StudentT(30 * u.cm, 5 * u.one), {"scale": 0.3, "df": 5}),
        (W * u.m, me.errors.Asymmetric(1 * u.cm, 2 * u.mm), {"minus": 0.01, "plus": 0.002}),
        (TWO, {"b": 200 * u.ms, "a": 10 * u.cm}, {"sd": [[0.1, 0.2]]}),
        (TWO, QTable({"b": W * u.ms, "a": V * u.cm}), {"sd": np.c_[V / 100, W / 1000]}),
        ({"a": W * u.m, "b": V * u.cm}, 1 * u.mm, {"sd": [[0.001, 0.1]]}),
        (
            {"a": W * u.m, "b": V * u.cm},
            me.errors.MultivariateNormal([[4, 1], [1, 4]] * u.mm**2),
            {"cov": [[[4e-6, 1e-4], [1e-4, 4e-2]]]},
        ),
    ],
)
def test_an_error_is_converted_to_the_unit_of_its_column(w, error, expected):
    found = arguments(w, error)
    for name, value in expected.items():
        assert_allclose(found[name], value)


def test_each_column_of_a_list_of_laws_has_its_own_unit():
    law = admit(TWO, Y, error=[me.errors.Laplace(10 * u.cm), 200 * u.ms])[1]
    assert_allclose([each.scale.item() for each in law.laws], [0.1, 0.2])


def test_what_is_known_of_y_is_converted_to_its_unit():
    known = {"y_sd": me.errors.Asymmetric(1 * u.h, 180 * u.min), "entry": 12 * u.h}
    found = admit(W, Y * u.day, error=0.1, known=known)[0].known
    assert_allclose([found[name][0] for name in ("y_sd", "y_skew", "entry")], [1 / 12, 0.5, 0.5])


def test_new_rows_are_converted_to_the_units_that_a_saved_schema_holds():
    schema = admit(W * imperial.ft, Y, error=0.1, z={"age": V * u.yr})[0].schema
    again = Schema.from_json(json.loads(json.dumps(schema.to_json())))
    assert again == schema
    w, law, z = admit_new(again, [3.048] * u.m, 6 * imperial.inch, {"age": 1 * u.kyr})
    assert_allclose([w.item(), law.scale.item(), z.item()], [10, 0.5, 1000])
    assert_allclose(admit_new(again, [10.0], 6 * imperial.inch)[1].scale, 0.5)


def test_replicates_are_averaged_in_the_unit_of_the_first():
    w, law = me.errors.from_replicates(W * u.m, 100 * V * u.cm)
    assert_allclose(w, (W + V) / 2)
    assert_allclose(law.replicate_covariance, np.var(W - V, ddof=1) / 2)


def test_a_reference_may_be_another_kind_of_quantity_than_its_reading():
    reading = W + V / 10
    law = me.errors.from_validation(W * u.m, external=(100 * reading * u.cm, W * u.kg))[1]
    assert_allclose(law.line.coefficients, np.polyfit(W, reading, 1)[::-1])


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda: arguments(W * u.m, 1 * u.s), "sd is in 's', .* converted to 'm', the unit of w"),
        (lambda: arguments(W * u.Jy, 0.1 * u.mag), "cannot be converted to 'Jy'"),
        (lambda: arguments(TWO, 1 * u.cm), r"the unit of w \(column 'b'\)"),
        (lambda: arguments(TWO, [1 * u.cm, 1 * u.ms]), "use a dict by name"),
        (lambda: arguments(W * u.m, me.errors.LogNormal(1 * u.cm)), "to a plain number"),
        (lambda: read_table(W, Y * u.K, known={"y_sd": 1 * u.m}), "y_sd is in 'm'.*unit of y"),
        (lambda: read_table(TWO, Y).schema.read_x([1, 2] * u.m), "the unit of the fit's w"),
        (lambda: read_table(Time(W, format="mjd"), Y), "such as t.mjd"),
    ],
)
def test_units_that_cannot_be_converted_are_refused(read, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read()


@pytest.mark.parametrize(
    "read",
    [
        lambda: arguments(W, 0.3 * u.km),
        lambda: read_table(W, Y).schema.read_x(1 * u.km),
        lambda: me.errors.Normal(0.3 * u.km).scaled(2),
        lambda: read_data(lambda w, sd: None, {"w": W * u.m, "sd": V * u.km}),
    ],
)
def test_a_unit_with_nothing_to_convert_it_to_is_not_dropped_in_silence(read):
    with pytest.warns(me.FitWarning, match="'km'.*as they are"):
        read()


def test_the_regressor_gives_with_units_what_it_gives_with_numbers():
    warnings.simplefilter("ignore", me.FitWarning)  # of the one step
    y = Y + W
    plain = me.MeasurementErrorRegressor(0.3, sigma=0.5, **SHORT).fit(W[:, None], y, y_sd=1.0)
    model = me.MeasurementErrorRegressor("sd", sigma=500 * u.ms, **SHORT)
    table = QTable({"w": W * u.m, "sd": np.full(20, 30) * u.cm})
    model.fit(table, y * u.s, y_sd=1000 * u.ms)
    table["w"] = table["w"].to(u.km)
    assert model.score(table, 1000 * y * u.ms) == pytest.approx(plain.score(W[:, None], y), 1e-2)
    assert_allclose(
        model.fit_.prediction_interval(0.01 * u.km, 0.3, y_sd=2000 * u.ms),
        model.fit_.prediction_interval(10, 0.3, y_sd=2),
    )
    with pytest.raises(ValueError, match="has missing"):
        plain.predict(np.ma.array(W, mask=BLANK)[:, None])
