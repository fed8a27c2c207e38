"""What a density sends to its workers, and what they make of it. They run in this process."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me
from pyro_me.marginal import density as densities
from pyro_me.marginal import integration, parallel
from pyro_me.marginal.curvature import Pattern
from pyro_me.marginal.integration import Integration, Rule

ROWS, PIECES = 6000, 12


def line(w, y):
    slope = pyro.param("slope", torch.ones(()))
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(w)):
        x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.3)
        pyro.sample("y", dist.Normal(level + slope * x, 1.0), obs=y)


@pytest.fixture
def shared(monkeypatch, branchless_validation):
    """From a number of jobs to a density; and the bytes of each task that is sent."""
    sent = []

    def in_copies(function, tasks, jobs):
        sent.extend(len(pickle.dumps((function, task))) for task in tasks)
        return [function(*task) for task in tasks]

    x, u, noise = torch.randn(3, ROWS, generator=torch.Generator().manual_seed(0))
    data = {"w": x + 0.3 * u, "y": x + noise}
    target = me.train(line, data, steps=1, posterior="laplace", progress=False)._target
    monkeypatch.setattr(integration, "SHARED", 0)
    monkeypatch.setattr(parallel, "_in_processes", in_copies)
    monkeypatch.setattr(parallel, "_resident", {})

    def density(jobs):
        torch.manual_seed(0)
        rules = Integration(target, batch_size=ROWS // PIECES, jobs=jobs)
        return rules.density(torch.randperm(ROWS), target.tensors, rule=Rule("fixed", 8))

    with target.running():
        yield density, sent


def test_every_pass_is_the_same_on_any_number_of_workers(shared):
    density, sent = shared
    points = torch.tensor([[0.1, -0.2], [0.0, 0.3]]).double()

    def passes(each):
        hessian = each.curvature(points[0], torch.eye(2).double(), Pattern(2))
        return each.gradient(points[0]), each.levels(points), each.gradients(points), hessian

    alone = passes(density(1))
    assert not sent
    torch.testing.assert_close(passes(density(5)), alone, rtol=0, atol=0)
    assert len(sent) == 4 * 5


def test_a_worker_is_sent_the_rows_once_and_places_their_nodes_once(shared, monkeypatch):
    density, sent = shared
    made, kept = [], densities.Deferred.made
    monkeypatch.setattr(
        densities.Deferred, "made", lambda *given: made.append(kept(*given)) or made[-1]
    )
    two = density(2)
    for _ in range(3):
        two.gradient(two.origin)
    assert len(made) == 3 * PIECES and len(set(map(id, made))) == PIECES
    # A row has two float32 numbers and a position. Its nodes alone would take 64 bytes more.
    assert max(sent) < 40 * ROWS
