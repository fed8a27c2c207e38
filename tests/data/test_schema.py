import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from pyro_me.data import MAX_POINTS, Schema, read_table

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["a", "b", "age"])
FRAME["site"] = list("pqr") * 10
FRAME["band"] = pd.cut(np.arange(30), 2)
TWO = read_table(FRAME[["a", "b"]], FRAME.a > 0, z=FRAME[["age", "site"]], response="binary").schema
ONE = read_table(FRAME.a, FRAME.b).schema


@pytest.mark.parametrize(
    "point",
    [
        [1, 2],
        [[1, 2]],
        {"b": 2, "a": 1},
        pd.Series({"b": 2, "a": 1, "note": "text"}),
        pd.DataFrame({"note": ["text"], "b": [2], "a": [1]}),
        pl.DataFrame({"b": [2], "a": [1]}),
    ],
)
def test_a_point_is_matched_by_name_where_it_has_names(point):
    assert_array_equal(TWO.read_x(point), [[1.0, 2.0]], strict=True)


def test_one_covariate_takes_a_scalar_a_vector_or_a_column():
    assert ONE.read_x(2).tolist() == [[2]]
    for x in ([1, 2], [[1], [2]], pd.Series([1, 2], name="grid")):
        assert ONE.read_x(x).tolist() == [[1], [2]]


def test_no_points_give_an_empty_table():
    assert TWO.read_x([]).shape == TWO.read_x(FRAME[:0]).shape == (0, 2)
    assert TWO.read_z(FRAME[:0], 0).shape == TWO.read_z([1, "p"], 0).shape == (0, 3)
    assert ONE.read_z(None, 4).shape == (4, 0)


def test_a_fit_to_arrays_reads_frames_by_position():
    schema = read_table(FRAME[["a", "b"]].to_numpy(), FRAME.age).schema
    assert_array_equal(schema.read_x(FRAME[["b", "a"]]), FRAME[["b", "a"]])


def test_one_row_of_z_serves_every_point():
    assert TWO.z_names == ("age", "site[q]", "site[r]")
    for z in ({"site": "r", "age": 50}, [50, "r"], pd.Series({"site": "r", "age": 50})):
        assert TWO.read_z(z, 2).tolist() == [[50, 0, 1]] * 2


def test_a_schema_survives_json_with_its_categories():
    table = read_table(FRAME.a, FRAME.b > 0, z=FRAME[["site", "band"]], response="binary")
    again = Schema.from_json(json.loads(json.dumps(table.schema.to_json())))
    assert again == table.schema
    assert_array_equal(again.read_z(FRAME, 30), table.z)


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda: TWO.read_x(FRAME[["a", "age"]]), "x is matched by name and lacks 'b'"),
        (lambda: ONE.read_x(FRAME[["b"]], "w"), "w is matched by name and lacks 'a'"),
        (lambda: TWO.read_x([1, 2, 3]), r"x has shape \(3,\).*\(m, 2\)"),
        (lambda: TWO.read_x(1.0), r"x has shape \(\)"),
        (lambda: ONE.read_x([[1, 2]]), r"x has shape \(1, 2\)"),
        (lambda: ONE.read_x([1, np.nan]), "x has missing .* row 1"),
        (lambda: ONE.read_x(["1,5"]), "x must hold numbers"),
        (lambda: ONE.read_x(np.broadcast_to(0.0, MAX_POINTS * 1000)), "limit for one call"),
        (lambda: ONE.read_z([1], 1), "the fit has no exact covariates"),
        (lambda: TWO.read_z(None, 1), "z is needed"),
        (lambda: TWO.read_z(FRAME, 4), "z has 30 rows for 4 points"),
        (lambda: TWO.read_z([1, "s"], 1), "never saw.*'s'. Use one of 'p', 'q', 'r'"),
    ],
)
def test_bad_points_are_refused_with_their_cause(read, message):
    with pytest.raises(ValueError, match=message):
        read()
