"""Newton's method on densities with known modes."""

import math

import pytest
import torch

from pyro_me.training.newton import Ascent, Newton


class Closed:
    epsilon = 2e-16

    def __init__(self, function):
        self.function, self.calls = function, 0

    def gradient(self, point):
        self.calls += 1
        slope, level = torch.func.grad_and_value(self.function)(point)
        return float(level), slope

    def curvature(self, point, guess):
        return -torch.autograd.functional.hessian(self.function, point)

    def maximise(self, start, steps=200, exact=True, **options):
        start = torch.tensor(start, dtype=torch.float64)
        newton = Newton(self, self.curvature if exact else None, **options)
        return newton.maximise(Ascent(start, torch.eye(len(start)).double()), steps)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e8])
def test_a_normal_takes_one_step_in_any_units(unit):
    units = torch.tensor([1.0, unit, 1 / unit]).double()
    precision = (0.9 + 0.1 * torch.eye(3)).double() / units.outer(units)
    normal = Closed(lambda p: -(p - 40 * units) @ precision @ (p - 40 * units) / 2)
    found = normal.maximise([0.0, 0.0, 0.0])
    assert found.converged
    assert normal.calls == 2
    torch.testing.assert_close(
        found.point / units, torch.full((3,), 40.0).double(), atol=0.01, rtol=0
    )
    torch.testing.assert_close(found.precision, precision, rtol=1e-4, atol=0)


@pytest.mark.parametrize("exact", [True, False])
def test_it_follows_rosenbrocks_valley(exact):
    valley = Closed(lambda p: -1e4 * ((1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2))
    found = valley.maximise([-1.2, 1.0], exact=exact)
    assert found.converged
    assert found.point.tolist() == pytest.approx([1, 1], abs=2e-3)


def test_a_log_scale_is_found_from_far_on_either_side():
    scale = Closed(lambda p: -50 * p[0] - 25 * (-2 * p[0]).exp())
    for start in (-15.0, 15.0):
        found = scale.maximise([start], steps=25)
        assert found.converged
        assert found.point.item() == pytest.approx(0, abs=0.005)


def test_it_steps_back_from_where_there_is_no_density():
    found = Closed(lambda p: 30 * p[0].log() - 300 * p[0]).maximise([5.0])
    assert found.point.item() == pytest.approx(0.1, rel=0.01)


def test_a_start_with_no_density_is_given_back_as_such():
    found = Closed(lambda p: p[0].log()).maximise([-1.0])
    assert found.level == -math.inf
    assert not found.converged


def test_it_comes_to_rest_at_a_kink():
    found = Closed(lambda p: -(p[0] - 2).abs() / 2 - p.square().sum() / 20).maximise([7.0, 3.0])
    assert found.point[0].item() == pytest.approx(2, abs=0.05)


def test_held_entries_stay_and_the_others_reach_their_conditional_mode():
    tied = Closed(lambda p: -50 * (p[0] - p[1]) ** 2 - p.square().sum() / 2)
    found = tied.maximise([0.0, 3.0], free=torch.tensor([True, False]))
    assert found.point.tolist() == pytest.approx([300 / 101, 3], abs=1e-4)


def test_too_few_steps_are_not_called_convergence():
    valley = Closed(lambda p: -1e4 * ((1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2))
    assert not valley.maximise([-1.2, 1.0], steps=3).converged


def test_gradients_find_the_mode_where_rounding_hides_it_from_the_values():
    rounded = Closed(lambda p: -1e6 - p.square().sum() / 2)
    exact, rounded.epsilon = rounded.gradient, 1e-7
    rounded.gradient = lambda p: (float(torch.tensor(exact(p)[0]).float()), exact(p)[1])
    assert rounded.maximise([0.1]).point.item() == pytest.approx(0, abs=1e-4)


def valley_beside_a_normal(p):
    return -1e4 * ((1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2) - (p[2] - 5) ** 2 / 2


def test_it_leaves_a_long_valley_that_bears_on_nothing_watched():
    whole, watched = Closed(valley_beside_a_normal), Closed(valley_beside_a_normal)
    assert not whole.maximise([-1.2, 1.0, 0.0]).idle
    found = watched.maximise([-1.2, 1.0, 0.0], watched=torch.tensor([2]), window=4)
    assert found.idle
    assert not found.converged
    assert found.point[2].item() == pytest.approx(5, abs=0.1)
    assert watched.calls < whole.calls / 2


def test_it_follows_that_valley_to_its_end_where_a_watched_entry_moves_along_it():
    valley = Closed(valley_beside_a_normal)
    found = valley.maximise([-1.2, 1.0, 0.0], watched=torch.tensor([0, 2]), window=4)
    assert found.converged
    assert found.point.tolist() == pytest.approx([1, 1, 5], abs=0.01)
