import pytest
import torch

from pyro_me.training.adam import Adam, one_cycle


def descend(optimizer, parameter, steps):
    for index in steps:
        optimizer.zero_grad()
        (parameter - 3).pow(4).sum().backward()
        optimizer.step(index)


@pytest.mark.parametrize("transposed", [False, True])
def test_steps_are_those_of_torchs_own_adam_with_clipping(transposed):
    start = torch.randn(3, 2).T if transposed else torch.randn(2, 3)
    ours, theirs = (start.clone().requires_grad_() for _ in range(2))
    descend(Adam([([ours], 0.1)], 30, schedule="constant", clip=5.0), ours, range(30))
    reference = torch.optim.Adam([theirs], 0.1)
    for _ in range(30):
        reference.zero_grad()
        (theirs - 3).pow(4).sum().backward()
        torch.nn.utils.clip_grad_norm_([theirs], 5.0)
        reference.step()
    torch.testing.assert_close(ours, theirs)


def test_a_given_fraction_of_the_peak_rate_replaces_the_schedules():
    parameter = torch.zeros(1, requires_grad=True)
    parameter.grad = -torch.ones(1)
    Adam([([parameter], 2.0)], 1000).step(0, 0.25)
    assert parameter.item() == pytest.approx(0.5)


def test_one_cycle_rises_briefly_then_falls_to_two_percent():
    rates = [one_cycle(index, 200) for index in range(200)]
    assert rates[:10] == sorted(rates[:10]) and rates[9] == 1
    assert rates[9:] == sorted(rates[9:], reverse=True)
    assert rates[-1] == pytest.approx(0.02)


def test_one_infinite_gradient_leaves_every_group_alone():
    a, b = (torch.zeros(2, requires_grad=True) for _ in range(2))
    a.grad, b.grad = torch.ones(2), torch.tensor([1.0, torch.inf])
    optimizer = Adam([([a], 0.1), ([b], 0.1)], 10)
    assert not optimizer.step(0)
    assert not any(tensor.any() for tensor in optimizer.state_dict().values())


def test_unused_parameters_stay_and_shared_ones_move_once():
    used, unused = (torch.zeros(1, requires_grad=True) for _ in range(2))
    descend(Adam([([used, unused], 0.1), ([used], 1.0)], 1), used, [0])
    assert (used.item(), unused.item()) == pytest.approx((0.1, 0.0))


def test_slowing_down_outlasts_loading_an_earlier_state():
    parameter = torch.zeros(1, requires_grad=True)
    optimizer = Adam([([parameter], 1.0)], 10, schedule="constant")
    start = {key: value.clone() for key, value in optimizer.state_dict().items()}
    descend(optimizer, parameter, range(3))
    optimizer.slow_down()
    optimizer.load_state_dict(start)
    descend(optimizer, parameter, [0])
    assert parameter.item() == pytest.approx(0.3)
