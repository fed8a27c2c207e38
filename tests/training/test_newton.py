"""The Newton steps against the closed-form posterior of a line under a Berkson error."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me
from pyro_me.marginal.curvature import Pattern
from pyro_me.marginal.program import Program
from pyro_me.marginal.target import Target
from pyro_me.training import loop
from pyro_me.training.learner import Learner
from pyro_me.training.newton import TRUST, NewtonSteps
from pyro_me.training.plan import Plan
from pyro_me.training.schedule import Schedule

N, ERROR, SD, PRIOR_SD = 200, 0.3, 0.4, 3.0


def problem(unit=1.0):
    """y = x + design · b + noise, where x ~ N(w, ERROR²); and the mean and the precision of b."""

    def model(w, design, y):
        b = pyro.sample("b", dist.Normal(w.new_zeros(2), PRIOR_SD / units).to_event(1))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, error=me.errors.Berkson(ERROR))
            pyro.sample("y", dist.Normal(x + (design * b).sum(-1), SD), obs=y)

    units, w = torch.tensor([1.0, unit]).double(), torch.randn(N).double()
    design = torch.stack([torch.ones(N), 1 + torch.randn(N)], 1).double()
    variance = ERROR**2 + SD**2
    y = w + design @ w.new_tensor([0.3, -0.2]) + variance**0.5 * torch.randn(N)
    design = design * units
    precision = design.T @ design / variance + (units / PRIOR_SD).square().diag()
    data, guide = {"w": w, "design": design, "y": y}, me.guides.AutoEncoder.default(model)
    guide(**data)
    target = Target(Program(model, data, "rows", N), guide)
    return target, torch.linalg.solve(precision, (y - w) @ design / variance), precision


def steps_of(target, precision):
    return NewtonSteps(target, Schedule(Plan(60, 32, N, 60), N), Pattern(2), precision)


@pytest.mark.parametrize(("unit", "batch_size"), [(1.0, N), (1e4, N), (1.0, N // 4)])
def test_training_reaches_the_posterior_whatever_the_units_and_the_batch_size(unit, batch_size):
    target, mean, precision = problem(unit)
    with target.running():
        guess = 5 * precision.diagonal().diag()
        learner = Learner(target, Plan(120, 16, batch_size, 120), (Pattern(2), guess))
    with learner.running():
        loop.run(learner, 120)
    error, root = target.sites.centre().detach() - mean, target.sites.tril().detach()
    assert (error @ precision @ error).sqrt() < 0.25
    torch.testing.assert_close(root @ root.T, precision.inverse(), rtol=0.05, atol=0)
    assert learner.newton.sound


@pytest.mark.parametrize("distance", [2.0, 100.0])
def test_a_step_goes_to_the_minimum_of_a_quadratic_but_no_further_than_is_trusted(distance):
    target, _, precision = problem()
    steps, direction = steps_of(target, precision), precision.new_tensor([1.0, -2.0])
    direction /= (direction @ precision @ direction).sqrt()
    start = steps.mean.clone()
    target.sites.origin.grad = -distance * precision @ direction / N
    steps.move(1.0)
    steps.apply()
    expected = start + min(distance, (TRUST * N) ** 0.5) * direction
    torch.testing.assert_close(target.sites.centre(), expected)


def test_a_change_is_measured_in_marginal_standard_errors():
    target, _, precision = problem(100.0)
    change = precision.inverse().diagonal().sqrt() * precision.new_tensor([1.0, -3.0])
    assert steps_of(target, precision).squared_distance(change) == pytest.approx(5)


def test_a_saddle_is_reported_and_still_gives_a_positive_precision():
    def model(w):
        b = pyro.sample("b", dist.Normal(w.new_zeros(2), 1.0).to_event(1))
        pyro.factor("saddle", N * b.prod(-1))  # the Hessian's eigenvalues are 1 ± N
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, error=me.errors.Berkson(ERROR))
            pyro.sample("y", dist.Normal(x, SD), obs=w)

    w, guide = torch.randn(N).double(), me.guides.AutoEncoder.default(model)
    guide(w)
    target = Target(Program(model, {"w": w}, "rows", N), guide)
    with target.running():
        steps = steps_of(target, N * torch.eye(2).double())
        steps.finish()
    assert not steps.sound
    assert torch.linalg.eigvalsh(steps.precision).tolist() == pytest.approx([N - 1, N + 1])
