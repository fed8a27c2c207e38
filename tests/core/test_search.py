import pytest
import torch

from pyro_me.core.search import minimise


def test_a_minimum_within_reach_is_found_and_one_beyond_it_is_approached():
    def bowl(point):
        return (point - torch.tensor([0.5, 9.0])).square().sum()

    point, value = minimise(bowl, torch.zeros(2), evaluations=20, reach=2.0)
    assert point.tolist() == pytest.approx([0.5, 2.0], abs=1e-3)
    assert value == pytest.approx(49.0, abs=1e-3)


def test_a_point_without_a_finite_value_is_never_the_answer():
    def wall(point):  # falls towards 1, and is NaN beyond it
        return (1 - point).sqrt().sum()

    point, value = minimise(wall, torch.zeros(1), evaluations=20, reach=5.0)
    assert point < 1
    assert value == pytest.approx(float(wall(point))) and value <= 1


def test_a_search_that_cannot_reach_its_goal_gives_up_early():
    def counted(goal):
        calls = []

        def valley(point):
            calls.append(None)
            return 5 + (torch.logspace(-3, 0, 12) * point.square()).sum()

        minimise(valley, torch.ones(12), evaluations=40, reach=5.0, goal=goal)
        return len(calls)

    assert counted(0.0) < 10 < counted(5.001)
