import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import zscore

from pyro_me.data import Scaling, choose, fraction, whole_number

VALUES = np.random.default_rng(0).normal(size=(50, 2))


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.integers(-250, 250), st.floats(-2.46e9, 2.46e9))
def test_standard_units_do_not_depend_on_the_users_units(power, shift):
    values = (VALUES + shift) * 10.0**power
    scaling = Scaling.of(values)
    assert_allclose(scaling.forward(values), zscore(VALUES), atol=1e-5)
    assert_allclose(scaling.inverse(scaling.forward(values)), values, rtol=1e-12)


def test_a_constant_or_no_columns_can_be_scaled():
    assert Scaling.of([0.1] * 7).scale == 1
    assert Scaling.of(np.empty((5, 0))).forward(np.empty((2, 0))).shape == (2, 0)


def test_good_options_come_back_as_plain_values():
    assert repr(whole_number("steps", 1e3, 1, 1000)) == "1000"
    assert repr(whole_number("steps", np.int8(1), 1, None)) == "1"
    assert repr(fraction("level", np.float32(0.5))) == "0.5"
    assert choose("prior", None, ["nice", None]) is None


@pytest.mark.parametrize("value", [0, 11, 2.5, np.nan, np.inf, True, "3", None])
def test_a_bad_count_is_refused_with_its_range(value):
    with pytest.raises((ValueError, TypeError), match="steps must be a whole number from 1 to 10"):
        whole_number("steps", value, 1, 10)


@pytest.mark.parametrize("value", [0, 1, np.nan, "0.5", True])
def test_a_bad_fraction_is_refused(value):
    with pytest.raises((ValueError, TypeError), match="level must be a number strictly between"):
        fraction("level", value)


def test_a_percentage_is_shown_as_the_fraction_meant():
    with pytest.raises(ValueError, match=r"give 0\.95"):
        fraction("level", 95)


@pytest.mark.parametrize("value", ["nise", 3, np.array(["nice", "nice"])])
def test_a_bad_choice_lists_the_valid_ones(value):
    with pytest.raises(ValueError, match="prior must be one of 'nice', 'spline'"):
        choose("prior", value, {"nice": 1, "spline": 2})
