"""The estimator at work: in SVI, with Pyro's automatic guides, as a module, and under DDP."""

import math
import multiprocessing
import os
import pickle
import subprocess
import sys
from datetime import timedelta

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, autoguide
from torch import distributed, nn

from pyro_me.infer import TraceGraph_DReG


def hierarchy(w):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", len(w)):
        x = pyro.sample("x", dist.Normal(mean, 1.0))
        pyro.sample("w", dist.Normal(x, 1.0), obs=w)


def guide_list(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoMultivariateNormal(poutine.block(model, expose=["mean"])))
    guide.append(autoguide.AutoNormal(poutine.block(model, hide=["mean"])))
    return guide


@pytest.mark.parametrize("make", [autoguide.AutoNormal, autoguide.AutoNormalMessenger, guide_list])
def test_svi_finds_the_posterior_with_an_automatic_guide(make):
    w = 1 + math.sqrt(2) * torch.randn(30)
    guide, elbo = make(hierarchy), TraceGraph_DReG(8)
    optimizer = pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.98, "betas": (0.8, 0.95)})
    svi = SVI(hierarchy, guide, optimizer, elbo)
    with pyro.validation_enabled(False):
        losses = [svi.step(w) for _ in range(150)]
    marginal = dist.MultivariateNormal(torch.zeros(30), 2 * torch.eye(30) + 100)
    assert sum(losses[-30:]) / 30 == pytest.approx(-marginal.log_prob(w).item(), abs=1)


@pytest.mark.parametrize("make", [autoguide.AutoDelta, autoguide.AutoDiagonalNormal])
def test_a_guide_with_no_local_noise_gets_the_gradient_of_trace_elbo(make):
    w, guide, found = torch.randn(5), make(hierarchy), []
    guide(w)
    for elbo in (TraceGraph_DReG(4), Trace_ELBO()):
        pyro.set_rng_seed(1)
        loss = elbo.differentiable_loss(hierarchy, guide, w)
        found.append((loss, *torch.autograd.grad(loss, list(guide.parameters()))))
    torch.testing.assert_close(*found)


class GivenNoise(dist.Normal):
    """Takes its noise from the data, so that a row's draws are the same in any process."""

    def __init__(self, loc, scale, noise):
        super().__init__(loc, scale)
        self.noise = noise

    def expand(self, batch_shape, _instance=None):
        return GivenNoise(self.loc.expand(batch_shape), self.scale.expand(batch_shape), self.noise)

    def rsample(self, sample_shape=()):
        noise = self.noise.T[: len(self.loc)] if self.loc.dim() == 2 else self.noise[:, 0]
        return self.loc + self.scale * noise


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.f = nn.Linear(1, 1)

    def forward(self, w, noise):
        pyro.factor("penalty", -self.f.weight.square().sum())
        with pyro.plate("rows", 8, subsample=torch.arange(len(w))):
            x = pyro.sample("x", dist.Normal(w.new_zeros(()), 1.0))
            pyro.sample("w", dist.Normal(self.f(x[..., None])[..., 0], 1.0), obs=w)


class Guide(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Linear(1, 2)

    def forward(self, w, noise):
        loc, log_scale = self.encoder(w[:, None]).unbind(-1)
        with pyro.plate("rows", 8, subsample=torch.arange(len(w))):
            pyro.sample("x", GivenNoise(loc, log_scale.exp(), noise))


def problem():
    torch.manual_seed(0)
    return TraceGraph_DReG(3)(Model(), Guide()), torch.randn(8), torch.randn(8, 3)


def gradients_of_three_steps(module, *data):
    optimizer, seen = torch.optim.SGD(module.parameters(), 0.01), []
    for _ in range(3):
        optimizer.zero_grad()
        module(*data).backward()
        seen.append(nn.utils.parameters_to_vector(p.grad for p in module.parameters()))
        optimizer.step()
    return torch.stack(seen)


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if os.uname().sysname == "Darwin" else "lo"
    torch.set_default_dtype(torch.float64)
    distributed.init_process_group(
        "gloo", f"file://{folder}/store", timedelta(seconds=120), world_size=2, rank=rank
    )
    module, w, noise = problem()
    module = nn.parallel.DistributedDataParallel(module)
    seen = gradients_of_three_steps(module, w[rank::2], noise[rank::2])
    torch.save(seen, f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.skipif(os.name != "posix", reason="names a POSIX loopback interface for gloo")
def test_two_ddp_processes_get_the_gradients_of_one(tmp_path):
    # A fresh interpreter runs this file, and forks the second rank.
    subprocess.run([sys.executable, __file__, tmp_path], check=True, timeout=180)
    expected = gradients_of_three_steps(*problem())
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


def test_a_used_estimator_pickles_without_its_model():
    w, elbo = torch.randn(4), TraceGraph_DReG(3, 0.5)
    guide = autoguide.AutoNormal(hierarchy)
    guide(w)
    pair = (lambda w: hierarchy(w), guide)
    pyro.set_rng_seed(1)
    expected = elbo.loss(*pair, w)
    pyro.set_rng_seed(1)
    assert pickle.loads(pickle.dumps(elbo)).loss(*pair, w) == expected


def test_float32_stays_float32_whatever_the_default():
    module, w, noise = problem()
    assert module.float()(w.float(), noise.float()).dtype == torch.float32


if __name__ == "__main__":
    import torch._dynamo  # DDP needs it, and one import then serves both ranks

    second = multiprocessing.get_context("fork").Process(target=worker, args=(1, sys.argv[1]))
    second.start()
    worker(0, sys.argv[1])
    second.join()
    sys.exit(second.exitcode)
