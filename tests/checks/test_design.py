"""One cause draws one warning, which names it."""

import numpy as np
import pyro.distributions as dist
import pytest

import pyro_me as me
from pyro_me.checks import design
from pyro_me.checks.second_opinion import by_moments
from pyro_me.regression.validation import admit

LINE = {"function": "linear", "posterior": "laplace", "progress": False}


def only_warning(*arguments, **options):
    with pytest.warns(me.FitWarning) as seen:
        me.fit(*arguments, **LINE | options)
    assert len(seen) == 1, [str(each.message) for each in seen]
    return str(seen[0].message)


def failed(check, w, error, **options):
    return [
        each.text for each in check(*admit(w, range(len(w)), error=error, **options)) if each.failed
    ]


def test_replicates_that_differ_by_a_column_of_z_name_it_until_by_is_given():
    rng, male = np.random.default_rng(0), np.arange(600) % 2 == 1
    readings = rng.normal(rng.normal(size=600), np.where(male, 1.3, 0.7), (2, 600))
    z = {"age": rng.normal(size=600), "sex": np.where(male, "m", "f")}
    (text,) = failed(design.replicates, *me.errors.from_replicates(*readings), z=z)
    assert "some values of sex" in text
    assert not failed(design.replicates, *me.errors.from_replicates(*readings, by=male), z=z)


def test_growth_is_not_blamed_on_a_column_that_goes_with_x_and_is_named_if_ruled_out():
    rng = np.random.default_rng(0)
    z = rng.normal(size=1000)
    readings = rng.lognormal(4 + 0.3 * z, 0.3) * rng.gamma(6, 1 / 6, (2, 1000))
    assert not failed(design.replicates, *me.errors.from_replicates(*readings), z=z)
    (text,) = failed(design.replicates, *me.errors.from_replicates(*readings, varying=False))
    assert "varying=True" in text


def test_readings_at_a_limit_draw_one_warning_whether_they_are_a_pile_or_gaps():
    rng = np.random.default_rng(1)
    x = rng.normal(size=500)
    w, y = rng.normal(x, 0.3), rng.normal(1 + x, 0.5)
    assert "lowest value, -0.65" in only_warning(np.where(w < -0.3, -0.65, w), y, 0.3)
    (text,) = failed(design.limits, np.where(w > 0.2, np.nan, w), 0.5, missing="model")
    assert "w_censored" in text and '"right"' in text


def test_rounding_and_random_gaps_are_no_limit():
    rng = np.random.default_rng(0)
    for _ in range(50):
        w = rng.normal(rng.uniform(0, 5, 500), 0.3)
        assert not failed(design.limits, rng.exponential(5, 500).round(), 0.3)
        assert not failed(
            design.limits, np.where(rng.random(500) < 0.3, np.nan, w), 0.3, missing="model"
        )


def test_bars_that_are_all_too_small_draw_the_chi_square_alone():
    x = np.linspace(1, 10, 8)
    with pytest.warns(me.FitWarning) as seen:
        for rng in map(np.random.default_rng, range(4)):
            w, y = rng.normal(x, 0.03), rng.normal(2 * x, 0.09)
            me.fit(w, y, 0.01, y_sd=0.03, sigma=0, **LINE)
    assert len(seen) >= 3  # 8 rows may scatter little by chance
    assert all("chi-square" in str(each.message) for each in seen)


def test_moments_are_unbiased_under_any_error_and_know_their_spread():
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        x = rng.lognormal(0, 0.4, 500)
        w, law = me.errors.from_replicates(*x * rng.gamma(8, 1 / 8, (2, 500)), varying=False)
        found.append(by_moments(*admit(w, rng.normal(x, 0.5), error=law)))
    estimates, errors = np.array(found)[..., 0].T
    assert estimates.mean() == pytest.approx(1, abs=0.025)
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.15)


def test_a_likelihood_that_moments_contradict_says_so_and_gives_both():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    w, y = rng.normal(x, 0.7), rng.normal(x, 0.5)
    with pytest.warns(me.FitWarning) as seen:
        fit = me.fit(w, y, 0.7, prior=dist.Normal(0.0, 0.6), **LINE)
    moments, slope = np.cov(w, y, bias=True), fit.parameters.loc["x", "estimate"]
    both = f"{slope:.3g} ±", f"{moments[0, 1] / (moments[0, 0] - 0.49):.3g} ±"
    assert any(all(each in str(warning.message) for each in both) for warning in seen)
