import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyro_me as me
from pyro_me.core.isolation import isolated


def draws():
    return random.random(), np.random.rand(), torch.rand(()).item()


def settings():
    denormal = (torch.tensor(1e-38) / 100).item()
    validation = dist.is_validation_enabled(), torch.distributions.Distribution._validate_args
    return torch.get_num_threads(), torch.is_grad_enabled(), denormal > 0, *validation


def test_draws_inside_follow_the_seed_and_those_outside_are_undisturbed():
    expected = draws(), draws()
    pyro.set_rng_seed(0)
    seen, inside = [], []
    for _ in range(2):
        with isolated(5):
            inside.append(draws())
        seen.append(draws())
    assert tuple(seen) == expected
    assert inside[0] == inside[1] != expected[0]


def test_settings_are_restored_even_after_an_error():
    torch.set_num_threads(2)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        with torch.no_grad():
            with pytest.raises(KeyError), isolated(0):
                assert settings() == (1, True, False, False, False)
                raise KeyError
            assert settings() == (2, False, True, True, False)
    finally:
        torch.set_num_threads(1)
        pyro.enable_validation(True)


def test_gradients_work_under_inference_mode():
    with torch.inference_mode(), isolated(0):
        leaf = torch.ones(1, requires_grad=True)
        (2 * leaf).backward()
    assert leaf.grad == 2


def test_outer_handlers_and_plates_see_nothing_and_carry_on():
    with poutine.trace() as outer, pyro.plate("rows", 3):
        with isolated(0), isolated(1), pyro.plate("rows", 5):
            assert pyro.sample("inner", dist.Normal(0, 1)).shape == (5,)
        assert pyro.sample("after", dist.Normal(0, 1)).shape == (3,)
    assert "inner" not in outer.trace and "after" in outer.trace


def test_threads_get_the_draws_they_would_get_alone():
    def work(seed):
        with isolated(seed), pyro.plate("rows", 2):
            time.sleep(0.01)
            return pyro.sample("x", dist.Normal(0, 1)).tolist()

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(work, range(3)))
    assert together == [work(seed) for seed in range(3)]


@pytest.mark.parametrize("seed", [None, 1.5, "1"])
def test_a_seed_must_be_a_whole_number(seed):
    with pytest.raises(TypeError, match="seed"), isolated(seed):
        pass


def test_a_device_that_has_started_is_seeded_inside_and_left_as_it_was(monkeypatch):
    device = torch.Generator().manual_seed(12345)
    monkeypatch.setattr(torch.cuda, "default_generators", (device,))
    torch.rand(3, generator=device)
    before = device.get_state()
    with isolated(7):
        assert device.initial_seed() == 7
        torch.rand(3, generator=device)
    assert torch.equal(device.get_state(), before)


def test_no_seed_is_queued_for_a_device_that_has_not_started(monkeypatch):
    queued = []
    for device in (torch.cuda.random, torch.xpu.random):
        monkeypatch.setattr(device, "_lazy_call", lambda call, **_: queued.append(call))
    with isolated(7):
        assert not queued
    torch.manual_seed(7)
    assert queued


def test_autocast_stops_at_the_door_and_goes_on_afterwards():
    square = torch.ones(2, 2)
    with torch.autocast("cpu"):
        with isolated(0):
            assert (square @ square).dtype == torch.float32
        assert (square @ square).dtype == torch.bfloat16


@pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
def test_a_fit_made_under_autocast_answers_there_as_it_does_outside():
    w, y, z = np.random.default_rng(0).normal(size=(3, 12))
    options = {"function": "linear", "steps": 1, "posterior": "laplace", "progress": False}

    def answers():
        return [*fit.parameters["estimate"], *fit.predict(w[:2], z=z[:2]), *fit.density(w[:2])]

    with torch.autocast("cpu"):
        fit = me.fit(w, y, 0.3, z=z, groups=np.arange(12) // 3, **options)
        inside = answers()
    assert inside == answers()
