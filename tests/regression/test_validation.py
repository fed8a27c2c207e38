import numpy as np
import pandas as pd
import polars as pl
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pyro_me import errors
from pyro_me.regression.validation import admit, admit_new

N = 20
RNG = np.random.default_rng(0)
W = pd.DataFrame(RNG.normal(10, 2, (N, 2)), columns=["a", "b"], index=RNG.permutation(N) + 100)
Y = W.a + W.b
SD = W / 50
COV = pd.DataFrame([[0.04, 0.01], [0.01, 0.09]], index=["a", "b"], columns=["a", "b"])


def sd_of(w, error, **options):
    table, law = admit(w, Y, error=error, **options)
    return law.sd(torch.from_numpy(table.w)).numpy()


@pytest.mark.parametrize(
    "error",
    [
        [0.2, 0.3],
        [[0.2, 0.3]],
        torch.tensor([0.2, 0.3]),
        {"b": 0.3, "a": 0.2},
        pd.Series({"b": 0.3, "a": 0.2}),
        pd.Series({f"other{i}": 1.0 for i in range(30)} | {"b": 0.3, "a": 0.2}),
        pl.DataFrame({"b": [0.3], "a": [0.2]}),
        errors.Berkson(errors.Laplace(pd.Series({"b": 0.3, "a": 0.2}))),
        errors.MultivariateNormal(COV.iloc[::-1, ::-1]),
        errors.MultivariateNormal(COV.iloc[::-1]),
        errors.MultivariateNormal(pl.from_pandas(COV.iloc[::-1, ::-1])),
        errors.Normal([0.2, 0.3]).conform(N, 2),
        dist.Normal(0, torch.tensor([0.2, 0.3])),
    ],
)
def test_an_error_for_each_column_finds_its_column(error):
    assert_allclose(sd_of(W, error), np.tile([0.2, 0.3], (N, 1)), rtol=1e-6)


def test_an_error_for_each_entry_is_matched_by_name():
    assert_array_equal(sd_of(W, SD[["b", "a"]]), SD)
    assert_array_equal(sd_of(W.a, SD.b), SD[["b"]])
    assert_array_equal(sd_of(W.b, SD), SD[["b"]])
    assert_array_equal(sd_of(W.b, SD.mean()), np.full((N, 1), SD.b.mean()))


def test_dropping_takes_the_same_rows_from_the_error():
    w, sd = W.copy(), SD.copy()
    w.iloc[3, 0], sd.iloc[3, 1], sd.iloc[7, 1] = np.nan, -999, np.nan
    covs = sd.to_numpy()[:, :, None] ** 2 * np.eye(2)
    for error in (sd, errors.StudentT(sd, np.full((N, 1), 1e12)), errors.MultivariateNormal(covs)):
        assert_allclose(sd_of(w, error, missing="drop"), np.delete(SD, [3, 7], axis=0))
    noise = dist.Normal(0, torch.tensor(SD.to_numpy()))
    assert_allclose(sd_of(w, noise, missing="drop"), np.delete(SD, 3, axis=0))


def test_the_law_keeps_no_link_to_the_users_array():
    sd = SD.to_numpy().copy()
    table, law = admit(W, Y, error=sd)
    sd[:] = 0
    assert_array_equal(law.sd(torch.from_numpy(table.w)), SD)


def test_large_errors_are_accepted_in_a_few_rows_or_when_berkson():
    assert sd_of(W.a, np.r_[1e3, 1e3, SD.a.iloc[2:]]).max() == 1e3
    assert sd_of(W.a, errors.Berkson(50)).min() == 50


def test_a_tiny_error_on_julian_dates_survives_standardising():
    table, law = admit(2.46e6 + W.a / 100, Y, error=errors.Laplace(1e-3))
    standard = law.standardized(table.w.mean(0), table.w.std(0)).to(dtype=torch.float32)
    assert_allclose(standard.sd(torch.zeros(1, 1)), 0.1 / W.a.std(ddof=0), rtol=1e-6)


def test_the_error_may_be_left_out_only_on_request():
    assert admit(W, Y, error=None, need_error=False)[1] is None
    with pytest.raises(TypeError, match="error must be the standard deviation"):
        admit(W, Y, error=None)


ROW = W.index[4]
ONE_BAD = np.where(np.arange(N)[:, None, None] == 4, [[1, 2], [2, 1]], COV)
REFUSALS = [
    (W.a, SD.a.sort_index(), "indexes of error's sd .* and w .* disagree"),
    (W, errors.StudentT(0.1, (SD + 4).sort_index()), "indexes of error's df"),
    (W.a, SD.a.iloc[1:], r"error's sd has shape \(19,\), but w has 20 rows"),
    (W, SD.a, r"\(20, 1\) for one a row"),
    (W, SD.add_suffix("_sd"), "error's sd is matched by name and lacks 'a', 'b'"),
    (W, {"a": 0.2}, "lacks 'b'"),
    (W, {"c": 0.2}, "lacks 'a', 'b'"),
    (W, COV, "A covariance goes in"),
    (W, errors.MultivariateNormal(COV.iloc[:1]), "a row and a column for each"),
    (W, [0.1, np.nan], "error's sd has missing"),
    (W, [0.1, -0.1], r"negative for w \(column 'b'\)"),
    (W.a, SD.a.where(W.index != ROW), f"error's sd has missing .* row {ROW}"),
    (W, SD.assign(b=SD.b.where(W.index != ROW, -1)), f"negative in column 'b', row {ROW}"),
    (W, errors.MultivariateNormal(ONE_BAD), f"not positive definite in row {ROW}"),
    (W.a, SD.a.astype(object).where(W.index != ROW, "<0.2"), f"text in row {ROW}: '<0.2'"),
    (W, [0.1, 4.0], r"spread of w \(column 'b'\).*Was a variance given"),
    (W.a, errors.LogNormal(10), "spread of the logarithm of w"),
    (W.a.where(W.index != ROW, -1), errors.LogNormal(0.05), f"cannot be negative.*row {ROW}"),
    (W.a, errors.Correlated(0.1, 0.5), "needs y_sd"),
]


@pytest.mark.parametrize(("w", "error", "message"), REFUSALS, ids=[case[2] for case in REFUSALS])
def test_a_bad_error_is_refused_with_its_cause(w, error, message):
    with pytest.raises(ValueError, match=message):
        admit(w, Y, error=error)


SCHEMA = admit(W, Y, error=0.1, z=pd.Series(list("pq") * 10, W.index, name="site"))[0].schema


def test_new_rows_are_read_as_the_training_rows_were():
    w, law, z = admit_new(SCHEMA, W[["b", "a"]], SD[["b", "a"]], {"site": "q"})
    assert_array_equal(w, W)
    assert_array_equal(law.sd(torch.from_numpy(w)), SD)
    assert_array_equal(z, np.ones((N, 1)))


@pytest.mark.parametrize("rows", [0, 1, 2, 3])
def test_the_training_law_or_a_named_error_serves_any_number_of_new_rows(rows):
    for error in (admit(W, Y, error=[0.2, 0.3])[1], {"b": 0.3, "a": 0.2}):
        w, law, z = admit_new(SCHEMA, W.iloc[:rows], error)
        assert_array_equal(law.sd(torch.from_numpy(w)), np.tile([0.2, 0.3], (rows, 1)))
        assert z is None


@pytest.mark.parametrize(
    ("w", "error", "z", "message"),
    [
        (W.iloc[:2], [0.2, 0.3], None, "could be read two ways"),
        (W.iloc[:2], COV.to_numpy(), None, "could be read two ways"),
        (W, SD.sort_index(), None, "indexes of error's sd"),
        (W, 0.1, pd.Series(list("pq") * 10), "indexes of z"),
        (W, SD * np.nan, None, "error's sd has missing"),
        (-W, errors.LogNormal(0.1), None, "w cannot be negative"),
    ],
)
def test_bad_new_rows_are_refused_with_their_cause(w, error, z, message):
    with pytest.raises(ValueError, match=message):
        admit_new(SCHEMA, w, error, z)
