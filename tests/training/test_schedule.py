import math
from itertools import pairwise

import numpy as np
import pytest

from pyro_me.training.adam import FINAL_RATE
from pyro_me.training.batches import Batches
from pyro_me.training.plan import TOLERANCE, Plan
from pyro_me.training.schedule import Schedule

ROWS, EASY = 100, 200


def fresh(steps=2000, batch_size=ROWS):
    return Schedule(Plan(steps, 2, batch_size, min(EASY, steps)), ROWS)


def steps_of(schedule, distance, index=0):
    """Drive a schedule as a learner does. A window that ends at step i has moved `distance(i)`."""

    def close(end):
        schedule.close_window(end, distance(end) ** 2 if schedule.may_agree(end) else math.inf)

    while index < schedule.stop:
        if schedule.window_ends(index):
            close(index)
        yield index
        index += 1
        if index == schedule.stop:
            close(index)


def outcome(distance, **sizes):
    schedule = fresh(**sizes)
    return len(list(steps_of(schedule, distance))), schedule.converged


def test_a_run_whose_windows_agree_stops_after_about_an_easy_run():
    taken, converged = outcome(lambda end: 0.9 * TOLERANCE)
    assert converged and taken == pytest.approx(EASY, rel=0.2)


@pytest.mark.parametrize("until", [300, 700])
def test_a_run_goes_on_while_its_windows_drift_and_stops_once_they_agree(until):
    taken, converged = outcome(lambda end: 1.0 if end <= until else 0.0)
    assert converged and until < taken < 2 * until


@pytest.mark.parametrize("steps", [1, 2, 7, 50, 200, 2000])
def test_steps_caps_a_run_that_keeps_drifting_and_it_has_not_converged(steps):
    assert outcome(lambda end: 1.1 * TOLERANCE, steps=steps) == (steps, False)


def test_one_agreement_at_the_cap_is_not_convergence():
    assert outcome(lambda end: 0.0 if end == 2000 else 1.0) == (2000, False)


def test_a_last_window_that_disagrees_reopens_the_search():
    first_stop, _ = outcome(lambda end: 0.0)
    taken, converged = outcome(lambda end: float(end == first_stop))
    assert converged and 1.3 * first_stop < taken < 2000


def test_a_run_too_short_to_see_every_row_has_not_converged():
    assert outcome(lambda end: 0.0, steps=200, batch_size=1) == (200, False)


@pytest.mark.parametrize("steps", [3, 10, 14, 25])
def test_the_noise_of_a_window_is_that_of_a_mean_over_its_batches(steps):
    # The mean weights row i by cᵢ, so its variance about the mean of all is Σ (cᵢ - 1 / n)².
    batches = Batches(ROWS, 10)
    counts = np.bincount(np.concatenate([batches.take(i) for i in range(steps)]), minlength=ROWS)
    variance = np.square(counts / counts.sum() - 1 / ROWS).sum()
    assert fresh(batch_size=10).noise(steps) == pytest.approx(variance * ROWS)


@pytest.mark.parametrize("distance", [0.0, 1.0])
def test_the_rates_come_down_at_the_end_whether_or_not_the_run_converges(distance):
    schedule = fresh()
    steps = steps_of(schedule, lambda end: distance)
    adam = [schedule.adam_rate(i) for i in steps]
    assert all(later < earlier for earlier, later in pairwise(adam[-EASY // 5 :]))
    assert adam[-1] == pytest.approx(FINAL_RATE, abs=0.01)


@pytest.mark.parametrize("at", [60, 450, 550])
def test_a_loaded_state_goes_on_as_the_original_does(at):
    def trace(schedule, steps):
        return [(i, schedule.adam_rate(i), schedule.batch(i)) for i in steps]

    def distance(end):
        return float(end < 400)

    original, copy = fresh(batch_size=25), fresh(batch_size=25)
    steps = steps_of(original, distance)
    while next(steps) < at:
        pass
    copy.load_state_dict(original.state_dict())
    assert trace(copy, steps_of(copy, distance, at + 1)) == trace(original, steps)
    assert copy.converged
