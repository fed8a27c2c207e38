"""Labels as people type them."""

import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import pyro_me as me
from pyro_me.data import Schema, read_table
from pyro_me.regression.validation import admit, admit_new

W = np.random.default_rng(0).normal(size=24)
TIMES = np.arange(1.0, 25)
ILL = np.arange(24) % 3 == 0  # the first row is an event
RECORD = me.errors.Misclassified(0.9, 0.9)


def as_y(labels):
    table = read_table(W, labels, response="binary")
    return table.y, table.notes


def as_event(labels):
    table = read_table(W, TIMES, known={"event": labels}, response="time")
    return table.known["event"], table.notes


def as_exposure(labels):
    table = admit({"dose": W, "ill": labels}, TIMES, error={"ill": RECORD, "dose": 0.1})[0]
    return table.w[:, 1], table.notes


def through_parquet(labels):
    file = io.BytesIO()
    pd.DataFrame({"y": labels}).to_parquet(file)
    return pd.read_parquet(file, dtype_backend="pyarrow").y


def encoded(labels):
    return pa.chunked_array([labels[:5], labels[5:]]).dictionary_encode()


each_role = pytest.mark.parametrize("read", [as_y, as_event, as_exposure])
UNCHOSEN = [list, pd.Categorical, encoded, lambda v: pl.Series(v, dtype=pl.Categorical)]


@each_role
@pytest.mark.parametrize(
    ("event", "other"),
    [("Yes", "no"), ("TRUE", "false"), ("Positive ", "negative"), ("Dead", "alive"), ("+", "-")],
)
def test_the_usual_pairs_are_read_by_their_meaning(read, event, other):
    for wrap in UNCHOSEN:
        values, notes = read(wrap(np.where(ILL, event, other)))
        assert_array_equal(values, ILL)
        assert not notes


@each_role
def test_a_chosen_order_is_followed_in_every_library_and_against_the_meaning(read):
    for order in (["good", "bad"], ["yes", "no"]):
        labels = np.array(order)[ILL.astype(int)]
        declared = pd.Categorical(labels, order)
        enum = pl.Series(labels, dtype=pl.Enum(order))
        arrow = through_parquet(declared), pa.array(declared), pa.chunked_array([declared])
        for column in (declared, enum, *arrow):
            values, notes = read(column)
            assert_array_equal(values, ILL)
            assert not notes


@each_role
def test_any_other_pair_keeps_its_order_and_the_event_is_named(read):
    labels = np.where(ILL, "case", "control")
    for wrap in UNCHOSEN:
        values, (note,) = read(wrap(labels))
        assert_array_equal(values, ~ILL)
        assert "'control' was taken for the event" in note
        assert "column == 'case'" in note
    assert not read(pd.Categorical(labels, ordered=True))[1]


def test_an_arrow_order_that_may_be_that_of_the_rows_is_followed_with_a_warning():
    labels = through_parquet(pd.Categorical(np.where(ILL, "good", "bad"), ["good", "bad"]))
    values, (note,) = as_y(labels)
    assert_array_equal(values, ~ILL)
    assert "'bad' was taken for the event" in note
    assert read_table(W, TIMES, z={"z": labels}).schema.z_names == ("z[good]",)


@each_role
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["yes", "Yes"], "'Yes' and 'yes', which differ only in case"),
        (["yes", "no", "no "], "'no' and 'no ', which differ only in case"),
        (["Y", "yes"], "two spellings of one word"),
        (["yes", "no", "?"], r"'\?' beside its two labels, in rows 2, 5"),
        (["yes", "no", "maybe"], "must be binary"),
    ],
)
def test_false_classes_are_refused_with_their_cause(read, labels, message):
    with pytest.raises(ValueError, match=message):
        read(np.resize(labels, 24))


def test_one_label_for_every_event_is_read_if_its_meaning_is_plain():
    assert as_event(["Dead"] * 24)[0].all()
    with pytest.raises(ValueError, match="event must be true or false"):
        as_event(["case"] * 24)


def test_a_saved_schema_reads_an_exposure_by_the_labels_of_training():
    labels = pd.Categorical(np.where(ILL, "smoker", "tried"), ["tried", "smoker"])
    schema = admit(labels, TIMES, error=RECORD)[0].schema
    again = Schema.from_json(json.loads(json.dumps(schema.to_json())))
    assert again == schema
    assert admit_new(again, ["smoker", "tried"], RECORD)[0].tolist() == [[1], [0]]
    assert again.read_x("smoker").tolist() == again.read_x(1).tolist() == [[1]]
    with pytest.raises(ValueError, match=r"never saw: 'never'\. Use 'tried' or 0"):
        again.read_x(["never"])


@pytest.mark.parametrize("argument", ["subjects", "groups"])
@pytest.mark.parametrize("pair", [("C1", "c1"), ("C1", "C1 "), (1, "1"), (1.0, "1"), (1, "001")])
def test_identifiers_in_two_spellings_are_refused_unless_declared(argument, pair):
    labels = [*pair, *"abcdefghij"] * 2
    with pytest.raises(ValueError, match=f"{argument} has the labels .* differ only in case"):
        read_table(W, TIMES, **{argument: labels})
    assert read_table(W, TIMES, **{argument: pd.Series(labels).astype("category")}).count == 12


@pytest.mark.parametrize(
    "copied",
    ["\x1b[1mLeeds\x1b[0m", "<i>Leeds</i>&nbsp;", "**Leeds**", "Leeds\tmoved", "Leeds\nUK"],
)
def test_what_copying_leaves_in_a_label_makes_no_new_group(copied):
    with pytest.raises(ValueError, match=r"groups has the labels .*Leeds.* and .*Leeds"):
        read_table(W, TIMES, groups=[copied, "Leeds", "York", "Hull"] * 6)


def test_identifiers_that_only_look_alike_stay_apart():
    assert read_table(W, TIMES, groups=["1 12", "11 2", "1.1", "1.10"] * 6).count == 4


@pytest.mark.parametrize("argument", ["z", "groups"])
@pytest.mark.parametrize("mark", ["?", "n/a", "N.A.", "-", ".", "#N/A", "NULL", "#DIV/0!"])
def test_a_mark_for_a_gap_is_no_label_in_silence(argument, mark):
    labels = pd.Series([mark, "North", "South"] * 8)
    (note,) = read_table(W, TIMES, **{argument: labels}).notes
    assert note.startswith(f"{argument} has {mark!r} in rows 0, 3")
    assert not read_table(W, TIMES, **{argument: labels.astype("category")}).notes


@pytest.mark.parametrize(
    "form", ["{} kg", "{}g", "{},5 mmol/L", "{} °C", "{} kg/m²", "0{}:30", "{}:15:00 PM"]
)
def test_amounts_and_times_of_day_are_no_categories_in_silence(form):
    (note,) = read_table(W, TIMES, z=[form.format(k % 4) for k in range(24)]).notes
    assert "each of its 4 values was taken for a category" in note
    with pytest.raises(ValueError, match=r"24 categories.*to plain numbers"):
        read_table(W, TIMES, z=[form.format(k) for k in range(24)])


@pytest.mark.parametrize(
    "levels", ["1st 2nd 3rd", "1a 1b 2a", "18-24 25-34 65+", "none some unknown", "+ -", "T1 T2"]
)
def test_ordinary_categories_draw_no_warning(levels):
    assert not read_table(W, TIMES, z=np.resize(levels.split(), 24)).notes


def test_a_site_of_many_levels_is_pointed_to_groups():
    with pytest.raises(ValueError, match="as groups="):
        read_table(W, TIMES, z=[f"s{k % 20}" for k in range(24)])


def test_a_fit_and_a_baseline_warn_of_the_event_and_a_file_keeps_it(tmp_path):
    y, named = np.where(ILL, "case", "control"), "'control' was taken for the event"
    options = {"function": "linear", "steps": 1, "posterior": "laplace", "progress": False}
    with pytest.warns(me.FitWarning) as caught:
        me.fit(W, y, 0.1, likelihood="bernoulli", **options).save(tmp_path / "fit")
    assert any(named in str(each.message) for each in caught)
    assert any(named in each for each in me.load(tmp_path / "fit").diagnostics().problems)
    with pytest.warns(me.FitWarning, match=named):
        me.baselines.regression_calibration(W, y, 0.1, likelihood="bernoulli")
