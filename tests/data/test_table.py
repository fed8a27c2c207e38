import datetime
import io
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pyro_me.data import MAX_COVARIATES, read_table

N = 12
W = np.array([3.0, 1, 4, 15, 9, 2, 6, 5, 35, 8, 7, 10])
Y = np.arange(N) % 5.0
SEX = list("mffmmfmfffmm")
few = settings(derandomize=True, max_examples=25, deadline=None, database=None)


def changed(values, row, value):
    values = list(values)
    values[row] = value
    return values


CONTAINERS = {
    "list": lambda v: v.tolist(),
    "tuple of rows": lambda v: tuple((cell,) for cell in v),
    "decimals": lambda v: [Decimal(cell) for cell in v],
    "integers": lambda v: v.astype(np.int16),
    "float32": lambda v: v.astype(np.float32),
    "big-endian": lambda v: v.astype(">f8"),
    "read-only": lambda v: np.broadcast_to(v, v.shape),
    "reversed strides": lambda v: v[::-1].copy()[::-1],
    "masked": np.ma.array,
    "column": lambda v: v[:, None],
    "structured": lambda v: np.rec.fromarrays([v], names="a"),
    "tensor": lambda v: torch.tensor(v, requires_grad=True),
    "bfloat16": lambda v: torch.tensor(v).bfloat16(),
    "series": lambda v: pd.Series(v, index=np.arange(len(v))[::-1]),
    "nullable": lambda v: pd.Series(v).astype("Int64"),
    "objects": lambda v: pd.Series(v, dtype=object),
    "categorical": lambda v: pd.Series(v).astype("category"),
    "frame": lambda v: pd.DataFrame({"a": v}),
    "polars": lambda v: pl.Series("a", v),
    "polars frame": lambda v: pl.DataFrame({"a": v}).cast(pl.Int32),
    "polars decimal": lambda v: pl.Series("a", v).cast(pl.Decimal(10, 2)),
    "dict": lambda v: {"a": v},
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same_table(container):
    wrap = CONTAINERS[container]
    table = read_table(wrap(W), wrap(Y), known={"y_sd": wrap(W)})
    assert_array_equal(table.w, W[:, None], strict=True)
    assert_array_equal(table.y, Y, strict=True)
    assert_array_equal(table.known["y_sd"], W, strict=True)
    assert table.z.shape == (N, 0)


@pytest.mark.parametrize(
    "w",
    [
        changed(W, 4, None),
        changed(W, 4, np.inf),
        changed(W, 4, pd.NA),
        np.ma.array(W, mask=np.arange(N) == 4),
        pd.Series(changed(W, 4, None), dtype="Int64"),
        pd.Series(changed(W, 4, None), dtype="category"),
        pl.Series(changed(W.astype(int).tolist(), 4, None)),
    ],
)
def test_every_kind_of_gap_is_refused_or_dropped(w):
    with pytest.raises(ValueError, match=r'w has missing .* row 4\..*missing="drop"'):
        read_table(w, Y)
    table = read_table(w, Y, missing="drop")
    assert table.dropped == 1
    assert_array_equal(table.w[:, 0], np.delete(W, 4))
    assert_array_equal(table.y, np.delete(Y, 4))


@few
@given(st.lists(st.sets(st.integers(0, 39), max_size=4), min_size=5, max_size=5))
def test_dropping_keeps_exactly_the_rows_complete_in_every_input(gaps):
    values = np.random.default_rng(0).uniform(1, 2, (40, 5))
    frame = pd.DataFrame(values, index=[f"r{i}" for i in range(40)], columns=list("wyzse"))
    for column, rows in enumerate(gaps):
        frame.iloc[sorted(rows), column] = np.nan
    table = read_table(
        frame.w, frame.y, z=frame.z, known={"y_sd": frame.s}, aligned={"e": frame.e}, missing="drop"
    )
    expected = frame.dropna()
    read = np.column_stack([table.w, table.y, table.z, table.known["y_sd"]])
    assert_array_equal(read, expected[list("wyzs")])
    assert_array_equal(table.index, expected.index)
    assert_array_equal(frame.index[table.kept], expected.index)
    assert table.dropped == 40 - len(expected)


cells = st.one_of(
    st.floats(),
    st.integers(-(2**70), 2**70),
    st.none(),
    st.booleans(),
    st.text("1,.<a ", max_size=3),
    st.sampled_from([1j, datetime.date(2020, 1, 1), b"1", [1], {}, np.datetime64("NaT")]),
)


@settings(few, max_examples=120)
@given(st.sampled_from("wyz"), st.integers(0, N - 1), cells, st.sampled_from(["raise", "drop"]))
def test_any_cell_is_read_faithfully_or_refused_by_name(argument, row, cell, missing):
    inputs = {"w": W, "y": Y, "z": np.sqrt(W)}
    inputs[argument] = changed(inputs[argument], row, cell)
    try:
        table = read_table(**inputs, missing=missing)
    except (ValueError, TypeError) as refusal:
        assert str(refusal).startswith(f"{argument} ")
    else:
        expected = [float(inputs[argument][position]) for position in table.kept]
        assert_array_equal(getattr(table, argument).ravel(), expected)
        assert np.isfinite(expected).all()


def test_the_table_shares_no_memory_with_the_input():
    w, y, z = W.copy(), Y.copy(), np.sqrt(W)
    table = read_table(w, y, z=z, known={"y_sd": z})
    for array in (table.w, table.y, table.z, table.known["y_sd"]):
        assert not any(np.shares_memory(array, source) for source in (w, y, z))


def test_plain_arrays_import_no_frame_library():
    code = (
        "import sys; from pyro_me.data import read_table;"
        "read_table(range(12), [1.5, 2] * 6, z=list('abb') * 4);"
        "print({'pandas', 'narwhals', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@few
@given(st.lists(st.sampled_from("abcd"), min_size=20, max_size=20))
def test_categories_are_coded_as_pandas_codes_them(labels):
    z = pd.DataFrame({"age": np.arange(28.0) ** 2, "site": [*labels, *"abcdabcd"]})
    w = np.sin(np.arange(28))
    expected = pd.get_dummies(z, drop_first=True).to_numpy(float)
    for form in (z, pl.from_pandas(z), z.astype({"site": "category"}), z.to_numpy().tolist()):
        assert_array_equal(read_table(w, w, z=form).z, expected)


@pytest.mark.parametrize(
    "sex",
    [
        pd.Series(pd.Categorical(SEX, categories=["x", "m", "f"]), name="sex"),
        pl.Series("sex", SEX, dtype=pl.Enum(["x", "m", "f"])),
    ],
)
def test_the_first_declared_category_that_occurs_is_the_reference(sex):
    table = read_table(W, Y, z=sex)
    assert table.schema.z_names == ("sex[f]",)
    assert_array_equal(table.z[:, 0], np.array(SEX) == "f")


def test_a_category_seen_only_in_dropped_rows_gets_no_column():
    table = read_table(changed(W, 0, None), Y, z=changed(SEX, 0, "x"), missing="drop")
    assert table.schema.z_names == ("z0[m]",)


def test_unnamed_input_gets_default_names():
    schema = read_table(np.c_[W, W**2], Y, z=np.c_[W**3, Y]).schema
    assert (schema.w_names, schema.y_name, schema.z_names) == (("x0", "x1"), "y", ("z0", "z1"))
    assert read_table(W, Y).schema.w_names == ("x",)


@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("no", "yes"), (-1, 1), (2, 10)])
@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, pl.Series])
def test_a_binary_response_may_be_any_two_labels(labels, wrap):
    table = read_table(W, wrap([labels[int(big)] for big in W > 5]), response="binary")
    assert_array_equal(table.y, W > 5)
    assert repr(table.schema.labels) == repr(labels)


def test_censoring_reads_words_as_it_reads_signs():
    for censored in (["left", "none", "Right "] * 4, [-1, 0, 1] * 4):
        table = read_table(W, Y, known={"censored": censored, "y_sd": 0.5, "trials": None})
        assert {name: values.tolist() for name, values in table.known.items()} == {
            "censored": [-1, 0, 1] * 4,
            "y_sd": [0.5] * N,
        }


def test_equal_counts_are_accepted_when_exposures_differ():
    assert read_table(W, np.ones(N), known={"exposure": W}, response="count").y.sum() == N


LABELLED = pd.Series(W, index=list("abcdefghijkl"), name="dose")
DAYS = pd.date_range("2020-01-01", periods=N)
REFUSALS = [
    ({"y": Y[:-1]}, "y has 11 rows but w has 12"),
    ({"y": np.c_[Y, Y]}, r"y has shape \(12, 2\)"),
    ({"w": 3.0}, r"w has shape \(\)"),
    ({"w": None}, "w must be a number, a list"),
    ({"w": (value for value in W)}, "w must be .* not generator"),
    ({"w": [[1, 2], [3]]}, "w cannot be read as an array"),
    ({"w": pd.Series([[1]] * N)}, "w has lists or arrays inside"),
    ({"w": pl.LazyFrame({"a": W})}, "w is a lazy frame"),
    ({"w": np.broadcast_to(0.0, (10**9, MAX_COVARIATES + 1))}, "from 1 to 1,000 columns"),
    ({"z": np.broadcast_to(0.0, (N, 10**9))}, "z has 1,000,000,000 columns"),
    ({"w": pd.DataFrame(np.c_[W, Y], columns=["a", "a"])}, "two columns named 'a'"),
    ({"w": LABELLED.where(W != 4)}, "w has missing .* column 'dose', row 'c'"),
    ({"w": LABELLED, "y": LABELLED[::-1]}, "indexes of y .* and w .* disagree"),
    ({"y": LABELLED, "known": {"y_sd": LABELLED[::-1]}}, "indexes of y_sd .* and y"),
    ({"w": changed(W.astype(str), 3, "1,5")}, "w must hold numbers, .* text in row 3: '1,5'"),
    ({"y": changed(Y, 7, "<0.2")}, "y must hold numbers, .* row 7: '<0.2'"),
    ({"y": SEX}, 'likelihood="bernoulli"'),
    ({"z": changed(Y.astype(str), 2, "?")}, r"z must hold numbers, .* row 2: '\?'.*category"),
    ({"z": ["1,5", "2,5"] * 6}, "z must hold numbers"),
    ({"z": ["2020-01-01", "2020-02-01"] * 6}, "z must hold numbers"),
    ({"w": DAYS.to_numpy().astype("M8[ns]")}, "w must hold numbers, but has dates"),
    ({"w": pd.Series(DAYS - DAYS[0])}, "dates or durations"),
    ({"z": pl.Series(DAYS.to_numpy())}, "z must hold numbers, but has dates"),
    ({"w": W + 1j}, "complex values"),
    ({"w": pd.DataFrame({"a": W, "b": 7})}, r"w \(column 'b'\) is constant"),
    ({"y": np.ones(N)}, "y is constant"),
    ({"z": np.ones(N)}, r"z \(column 'z0'\) is constant"),
    ({"z": ["a"] * N}, "z is constant"),
    ({"z": {"a": Y, "b": Y**2, "c": 1 - 2 * Y}}, r"'c'\) is collinear with 'a', so"),
    ({"z": 2 * W}, "collinear with 'x'"),
    ({"z": list("abcdefghijkl")}, "z has 12 categories in 12 rows"),
    ({"z": changed(SEX, 0, "M ")}, "differ only in case"),
    ({"z": changed(SEX, 0, "m.")}, "categories 'm' and 'm.'"),
    ({"z": ["\u00e9", "e\u0301", "a"] * 4}, "Unicode form"),
    ({"z": changed(SEX, 1, " ")}, "z has missing .* row 1"),
    ({"w": W[:9], "y": Y[:9]}, "Too few rows: w and y have 9"),
    ({"w": [], "y": []}, "Too few rows: w and y have 0"),
    ({"w": np.where(W > 8, np.nan, W), "missing": "drop"}, "8 once 4 incomplete"),
    ({"z": np.eye(N)[:, :10]}, "needs at least 13"),
    ({"missing": "Drop"}, "missing must be one of 'raise', 'drop'.*Did you mean 'drop'"),
    ({"response": "binary"}, "y must be binary"),
    ({"y": [0.2, 0.7] * 6, "response": "binary"}, "y must be binary"),
    ({"y": [True] * N, "response": "binary"}, "one class"),
    ({"y": changed(Y, 2, -1), "response": "count"}, "y must hold counts.* -1.0 in row 2"),
    ({"y": changed(Y, 2, 0.5), "response": "count"}, "y must hold counts.* 0.5 in row 2"),
    ({"known": {"trials": 3}, "response": "count"}, "y cannot exceed trials.* rows 4, 9"),
    ({"known": {"trials": 4.5}}, "trials must be a whole number"),
    ({"known": {"exposure": Y}}, "exposure must be positive.* rows 0, 5, 10"),
    ({"known": {"y_sd": -1}}, "y_sd cannot be negative"),
    ({"known": {"y_sd": np.nan}, "missing": "drop"}, "y_sd has missing"),
    ({"known": {"censored": W > 5}}, "censored holds booleans.*np.where"),
    ({"known": {"censored": Y}}, "censored must name a side"),
    ({"known": {"censored": "left"}}, "every row as the same kind of limit"),
    (
        {"w": changed(W, 0, None), "y": changed(Y, 5, "a"), "missing": "drop"},
        "y must hold numbers, .* row 5",
    ),
]


@pytest.mark.parametrize(("change", "message"), REFUSALS, ids=[case[1] for case in REFUSALS])
def test_bad_input_is_refused_with_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_table(**{"w": W, "y": Y} | change)


def test_a_csv_with_decimal_commas_is_refused_until_read_as_such():
    text = pd.DataFrame({"w": W / 4, "y": Y}).to_csv(sep=";", decimal=",")
    frame = pd.read_csv(io.StringIO(text), sep=";")
    with pytest.raises(ValueError, match=r"column 'w'.*'0,75'.*decimal"):
        read_table(frame.w, frame.y)
    frame = pd.read_csv(io.StringIO(text), sep=";", decimal=",")
    assert_array_equal(read_table(frame.w, frame.y).w[:, 0], W / 4)
