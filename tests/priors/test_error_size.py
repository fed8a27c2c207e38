import numpy as np
import pytest
import torch

from pyro_me.priors.error_size import tells_of_x

N = 1000


def tells(w, sd, *z):
    return tells_of_x(*map(torch.tensor, (w, sd, np.array(z).reshape(-1, N).T)))


@pytest.mark.parametrize("bar", [lambda x: 0.25 + 0.25 * x**2, lambda x: 0.4 * np.exp(-x / 3)])
def test_bars_that_follow_x_are_found_and_those_worked_out_from_w_are_not(bar):
    x, u = np.random.default_rng(0).normal(size=(2, N))
    assert tells(x + bar(x) * u, bar(x))
    assert not tells(x + 0.4 * u, bar(x + 0.4 * u))


@pytest.mark.parametrize("law", ["standard_normal", "standard_exponential", "lognormal"])
def test_independent_bars_are_seldom_taken_to_tell_of_x(law):
    rng, found = np.random.default_rng(0), 0
    for _ in range(60):
        sd = rng.uniform(0.2, 1, N)
        found += tells(rng.normal(getattr(rng, law)(size=N), sd), sd)
    assert found <= 1


def test_bars_that_follow_only_z_tell_nothing_more():
    z, e, u = np.random.default_rng(0).normal(size=(3, N))
    sd = 0.4 * np.exp(z / 3)
    assert tells(z + e + sd * u, sd)
    assert not tells(z + e + sd * u, sd, z)
