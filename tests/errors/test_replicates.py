import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.testing import assert_allclose

from pyro_me import errors
from pyro_me.errors import from_replicates
from pyro_me.errors.saving import from_state
from pyro_me.regression.validation import admit

COV = np.array([[0.04, 0.03], [0.03, 0.09]])


def simulate(n, replicates=2, gaps=0.0):
    """True values (n, 2) and measurements (replicates, n, 2); the first has no gaps."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    values = x + rng.multivariate_normal([0, 0], COV, (replicates, n))
    values[1:][rng.random(values[1:].shape) < gaps] = np.nan
    return x, values


def frames(values):
    index = np.arange(values.shape[1])[::-1]
    return [pd.DataFrame(value, index=index, columns=["a", "b"]) for value in values]


@pytest.mark.filterwarnings("ignore:::rdata")
def test_framingham_gives_the_reference_covariance(real_data):
    rdata = pytest.importorskip("rdata")
    table = rdata.read_rda(real_data / "framingham.rda")["framingham"]
    exams = [
        np.log(np.c_[(table[f"SBP{k}1"] + table[f"SBP{k}2"]) / 2 - 50, table[f"CHOLEST{k}"]])
        for k in (2, 3)
    ]
    found = from_replicates(*exams)[1].replicate_covariance
    assert found.diagonal().round(5).tolist() == [0.01260, 0.00846]
    assert found[0, 1].round(6) == 0.000673


def test_two_replicates_give_half_the_covariance_of_their_difference():
    first, second = simulate(50)[1]
    w, error = from_replicates(first, second + 3)
    assert isinstance(error, errors.MultivariateNormal) and not error.per_row
    assert_allclose(w, (first + second + 3) / 2)
    assert_allclose(error.replicate_covariance, np.cov((first - second).T) / 2)
    assert_allclose(error.cov, error.replicate_covariance / 2)


@pytest.mark.parametrize("shifts", [True, False])
def test_unequal_counts_give_the_residual_variance_of_least_squares(shifts):
    values = simulate(40, 4, gaps=0.4)[1][..., 0]
    occasion, row = np.nonzero(~np.isnan(values))
    design = np.c_[np.eye(40)[row], np.eye(4)[occasion, 1:] if shifts else np.empty((len(row), 0))]
    _, (squares,), rank, _ = np.linalg.lstsq(design, values[occasion, row], rcond=None)
    w, error = from_replicates(*values, shifts=shifts)
    assert isinstance(error, errors.Normal) and error.per_row
    assert_allclose(w, np.nanmean(values, 0))
    assert_allclose(error.scale[:, 0] ** 2, squares / (len(row) - rank) / np.bincount(row))


def test_the_law_whitens_the_errors_when_columns_are_missing_separately():
    x, values = simulate(6000, 3, gaps=0.4)
    w, error = from_replicates(*values)
    white = np.linalg.solve(np.linalg.cholesky(error.cov), (w - x)[..., None])[..., 0]
    assert_allclose(error.replicate_covariance, COV, rtol=0.06)
    assert_allclose(np.cov(white.T), np.eye(2), atol=0.06)


def test_a_column_that_only_shifts_is_exact():
    first, second = simulate(30)[1]
    second[:, 1] = first[:, 1] + 2
    law = from_replicates(first, second)[1].conform(30, 2).resampled(np.random.default_rng(0))
    assert law.exact.tolist() == [[False, True]]


def test_shifts_that_distort_the_means_are_reported():
    first, second = simulate(100, gaps=0.5)[1][..., 0]
    with pytest.warns(UserWarning, match="means are not comparable"):
        from_replicates(first, second + 2)


def test_frames_come_back_as_frames_matched_by_name():
    first, second = frames(simulate(30)[1])
    expected = (first + second) / 2
    pd.testing.assert_frame_equal(from_replicates(first, second[["b", "a"]])[0], expected)
    pd.testing.assert_frame_equal(from_replicates(first, second.add_suffix("2"))[0], expected)
    pd.testing.assert_series_equal(from_replicates(first.a, second.a)[0], expected.a)
    w = from_replicates(pl.from_pandas(first), pl.from_pandas(second[["b", "a"]]))[0]
    assert isinstance(w, pl.DataFrame)
    assert_allclose(w["a", "b"], expected)


def test_validation_holds_the_law_to_the_rows_and_columns_it_came_from():
    values = simulate(30, 3, gaps=0.3)[1]
    values[:, 4] = np.nan
    w, error = from_replicates(*frames(values))
    table, law = admit(w[["b", "a"]], w.a, error=error, missing="drop")
    expected = np.delete(error.cov, 4, axis=0)[:, ::-1, ::-1]
    assert_allclose(law.covariance(torch.from_numpy(table.w)), expected)
    assert_allclose(law.replicate_covariance, error.replicate_covariance[::-1, ::-1])
    with pytest.raises(ValueError, match="disagree"):
        admit(w.sort_index(), range(30), error=error, missing="drop")


@pytest.mark.parametrize("d", [1, 2])
def test_resampling_is_wishart_after_every_transformation(d):
    w, error = from_replicates(*simulate(30, 3, gaps=0.3)[1][..., :d])
    saved, tensors = error.conform(30, d)[5:15].standardized(1.0, 4.0).scaled(2).state()
    law = from_state(json.loads(json.dumps(saved)), tensors)
    assert_allclose(law.replicate_covariance, error.replicate_covariance / 4)
    rng, w = np.random.default_rng(0), torch.tensor(w[5:15])
    ratios = np.array([(law.resampled(rng).sd(w) / law.sd(w)).numpy() ** 2 for _ in range(300)])
    assert_allclose(ratios.mean(0), 1, atol=0.05)
    assert_allclose(ratios.std(0), np.sqrt(2 / error.dof), rtol=0.15)


FIRST, SECOND = frames(simulate(12)[1])


@pytest.mark.parametrize(
    ("measurements", "message"),
    [
        ([FIRST], "two or more measurements"),
        ([FIRST, SECOND.iloc[1:]], "measurement 2 has 11 rows"),
        ([FIRST, SECOND.a], "measurement 2 has 1 column"),
        ([FIRST, SECOND.sort_index()], "disagree"),
        ([FIRST, SECOND.set_axis(["b", "c"], axis=1)], "neither by name nor by position"),
        ([FIRST, SECOND.assign(b=np.nan)], r"Too few rows of w \(column 'b'\)"),
        ([[1, 2, 3], [None, np.inf, 3]], "measurement 2 is infinite in row 1"),
        ([[1, 2, 3], [1, "2,5", 3]], "measurement 2 must hold numbers"),
        ([FIRST.assign(b=FIRST.a), SECOND.assign(b=SECOND.a)], "not positive definite"),
    ],
)
def test_bad_replicates_are_refused_with_their_cause(measurements, message):
    with pytest.raises(ValueError, match=message):
        from_replicates(*measurements)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["sbp1", "sbp2"], "sbp"),
        (["left_iop", "right_iop"], "iop"),
        (["sbp", "sbp"], "sbp"),
        (["first", "second"], "mean of first, second"),
    ],
)
def test_a_mean_is_not_named_after_its_first_reading(names, expected):
    readings = np.random.default_rng(0).normal(np.arange(12), 1, (2, 12))
    series = [pd.Series(values, name=name) for values, name in zip(readings, names, strict=True)]
    assert from_replicates(*series)[0].name == expected
    assert list(from_replicates(*(s.to_frame() for s in series))[0]) == [expected]


@pytest.mark.parametrize("chosen", [True, False])
def test_regression_to_the_mean_is_not_taken_for_a_shift(chosen, recwarn):
    rng = np.random.default_rng(0)
    first, second = rng.normal(rng.normal(size=4000), 1, (2, 4000))
    again = (first if chosen else rng.permutation(first)) > 1.2
    _, error = from_replicates(first, np.where(again, second + 0.5 * (not chosen), np.nan))
    assert ["regression to the mean" in str(each.message) for each in recwarn] == [True] * chosen
    differences = (first - second)[again]
    expected = np.mean(differences**2) if chosen else differences.var(ddof=1)
    assert error.replicate_covariance.item() == pytest.approx(expected / 2)
