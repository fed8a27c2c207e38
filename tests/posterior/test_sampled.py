"""Markov chains, against a closed form, importance sampling and NUTS with one latent a row."""

import re

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from scipy import stats

import pyro_me as me
from pyro_me.marginal.kernels import Kernels
from pyro_me.networks.kernel import Kernel
from pyro_me.posterior import sampled, sampling
from pyro_me.posterior.chains import Chains
from pyro_me.posterior.kernel_mixture import KernelMixture
from pyro_me.posterior.surrogate import Surrogate

BRIEF = sampled.LONG._replace(chains=4, warm_up=6, block=12, gradients=130, kernels=1)


def saturating(w, y):
    top, rate = (
        pyro.sample("top", dist.Normal(2.0, 1.0)),
        pyro.sample("rate", dist.LogNormal(0.0, 0.5)),
    )
    with pyro.plate("rows", len(w)):
        x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.4)
        pyro.sample("y", dist.Normal(top * (rate * x).tanh(), 0.5), obs=y)


@pytest.fixture(scope="module")
def data():
    x, u, noise = torch.randn(3, 12, generator=torch.Generator().manual_seed(0))
    return {"w": x + 0.4 * u, "y": 2 * x.tanh() + 0.5 * noise}


def chains_of(data, **options):
    return me.train(saturating, data, posterior="sampled", progress=False, **options)


@pytest.fixture(scope="module")
def result(data):
    return chains_of(data)


def test_chains_agree_with_quadrature_over_the_unknowns_and_x(data, result):
    top, log_rate, x = np.linspace(0, 5, 70), np.linspace(-2, 2, 60), np.linspace(-4, 4, 120)
    means = top[:, None, None] * np.tanh(np.exp(log_rate)[:, None] * x)
    density = stats.norm.pdf(top, 2, 1)[:, None] * stats.norm.pdf(log_rate, 0, 0.5)
    for w, y in zip(data["w"].tolist(), data["y"].tolist(), strict=True):
        density *= np.exp(-2 * (y - means) ** 2) @ (stats.norm.pdf(w, x, 0.4) * stats.norm.pdf(x))
    for name, values, mass in (
        ("top", top, density.sum(1)),
        ("rate", np.exp(log_rate), density.sum(0)),
    ):
        mean = np.average(values, weights=mass)
        sd = np.average((values - mean) ** 2, weights=mass) ** 0.5
        assert result.draws()[name].mean() == pytest.approx(mean, abs=0.13 * sd)
        assert result.parameters.loc[name, "se"] == pytest.approx(sd, rel=0.12)
    (problem,) = result.diagnostics().problems
    assert re.search("barely identify (top, )?rate", problem)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_chains_agree_with_nuts_on_the_same_model_with_one_latent_a_row(data, result):
    kernel = NUTS(saturating, max_tree_depth=3, jit_compile=True, ignore_jit_warnings=True)
    nuts = MCMC(kernel, 250, 50, disable_progbar=True)
    with pyro.validation_enabled(False):
        nuts.run(**data)
    for name, ours in result.draws().items():
        theirs = nuts.get_samples()[name].numpy()
        assert abs(ours.mean() - theirs.mean()) < 3 * arviz.mcse(theirs[None]) + 0.1 * ours.std()
        assert ours.std() == pytest.approx(theirs.std(), rel=0.3)


def test_arviz_gets_the_chains_and_a_file_keeps_them(result, tmp_path):
    result.save(tmp_path / "chains")
    again = me.load(tmp_path / "chains", model=saturating)
    assert again.parameters.equals(result.parameters)
    export = again.to_arviz(draws=25)
    assert export.posterior["top"].shape == export.sample_stats["diverging"].shape == (16, 25)
    assert float(arviz.rhat(export, var_names=["top"])["top"]) < 1.06


def test_workers_give_the_same_chains_and_short_ones_are_warned_of(data, monkeypatch):
    monkeypatch.setattr(sampled, "LONG", BRIEF)
    with pytest.warns(me.FitWarning, match="have not mixed") as caught:
        alone, shared = (chains_of(data, steps=20, jobs=jobs) for jobs in (None, 2))
    assert sampled.LOST not in [str(each.message) for each in caught]
    np.testing.assert_allclose(shared.draws()["top"], alone.draws()["top"], atol=1e-3)


def test_ctrl_c_keeps_the_draws_of_a_curve_and_its_hyperparameters(monkeypatch):
    calls, move = [], Chains.move_unknowns

    def interrupted(self, *args):
        calls.append(None)
        if len(calls) > BRIEF.warm_up + 15:
            raise KeyboardInterrupt
        return move(self, *args)

    monkeypatch.setattr(sampled, "LONG", BRIEF._replace(gradients=1000))
    monkeypatch.setattr(Chains, "move_unknowns", interrupted)
    x, z, u, noise = np.random.default_rng(0).normal(size=(4, 60))
    with pytest.warns(me.FitWarning, match="interrupted after 15 draws"):
        fit = me.fit(x + 0.2 * u, x + z + 0.2 * noise, 0.2, z=z, posterior="sampled", steps=30)
    assert fit.coefficients["estimate"].item() == pytest.approx(1, abs=0.15)
    lengths = fit.to_arviz(draws=5).posterior["kernel.log_length"]
    assert lengths.shape == (4, 5)
    assert lengths.std() > 0


def test_a_chain_that_ends_far_from_the_data_is_warned_of(data, monkeypatch):
    run = sampling.run

    def straying(*arguments):
        record, finished = run(*arguments)
        record.deviations[0, -1] -= 100.0
        return record, finished

    monkeypatch.setattr(sampled, "LONG", BRIEF._replace(gradients=1))
    monkeypatch.setattr(sampling, "run", straying)
    with pytest.warns(me.FitWarning) as caught:
        chains_of(data, steps=20)
    assert sampled.LOST in [str(each.message) for each in caught]


def test_default_chains_that_stray_from_a_curve_are_dropped_with_a_warning(monkeypatch):
    run = sampling.run

    def straying(chains, sizes, *arguments):
        record, finished = run(chains, sizes._replace(gradients=1), *arguments)
        return record._replace(deviations=record.deviations + 3), finished

    monkeypatch.setattr(sampling, "run", straying)
    x, u, noise = np.random.default_rng(0).normal(size=(3, 60))
    with pytest.warns(me.FitWarning, match="strayed from the data"):
        fit = me.fit(x + 0.2 * u, x + 0.2 * noise, 0.2, progress=False)
    assert fit.curve([-1, 1]) == pytest.approx([-1, 1], abs=0.25)


def test_a_row_that_the_information_missed_is_no_sign_of_a_rough_curve():
    network = me.networks.GaussianProcess().double()
    seen, missed = network.features(torch.linspace(-1, 1, 80).double()[:, None]), 1.9
    pull = 10 * network.features(torch.tensor([[missed]]).double())[0]
    kernels = Kernels([network], [network.weights])
    surrogate = Surrogate(kernels, 10 * seen.T @ seen, pull)
    # The row bears on some thirty directions. Together they count as one reading, 3 sds out.
    assert 8 < (surrogate.seen - surrogate.fitted).square().sum() < 20


def test_chains_that_disagree_or_diverge_are_warned_of():
    values, quiet = torch.randn(4, 300, 2), torch.zeros(4, 300, dtype=torch.bool)

    def problems(values, diverging=quiet, kernel=0 * quiet):
        record = sampling.Record(values, kernel, diverging)
        return sampling.Verdict.of(record, values, True).problems()

    assert problems(values) == []
    assert "have not mixed" in problems(values + torch.arange(4.0)[:, None, None] / 2)[0]
    assert "diverged" in problems(values, torch.rand(4, 300) < 0.05)[0]
    # Independent draws that are mostly decided by one of twenty kernels are worth about twenty.
    kernel = torch.randint(20, (4, 300))
    assert problems(values, kernel=kernel) == []
    assert "have not mixed" in problems(values + kernel[..., None], kernel=kernel)[0]


def test_a_wrong_surrogate_does_not_bias_the_weights_or_the_hyperparameters():
    network, noise = me.networks.GaussianProcess(3, 6).double(), 0.5
    kernels, x = Kernels([network], [network.weights]), torch.randn(10, 3).double()
    design, y = network.features(x).detach(), x[:, 0].sin() + x[:, 1]
    precision, natural = design.T @ design / noise**2, y @ design / noise**2

    # Exactly, by importance sampling from the hyperparameters' prior, with the weights integrated.
    drawn = torch.randn(20_000, Kernel.size(3)).double() + Kernel.guess(3, amplitude=-2, trend=-1)
    gram, log_prior = kernels.prior(drawn)
    reach = design @ kernels.root.inverse()
    covariance = reach @ gram @ reach.T + noise**2 * torch.eye(10)
    log_q = -(drawn - Kernel.guess(3, amplitude=-2, trend=-1)).square().sum(1) / 2
    weights = (dist.MultivariateNormal(0 * y, covariance).log_prob(y) + log_prior - log_q).softmax(
        0
    )
    fitted = y - noise**2 * (weights @ torch.linalg.solve(covariance, y.expand(len(drawn), -1)))

    def gradient(d):
        return d @ natural - (d @ precision * d).sum(1) / 2, natural - d @ precision

    # A surrogate is about a mode, where the gradient is small.
    mode = torch.linalg.solve(precision + torch.eye(6), natural)
    network.weights.data += mode
    at_mode = Kernels([network], [network.weights])
    right = KernelMixture.of(Surrogate(at_mode, precision, natural - precision @ mode), 2000)
    torch.testing.assert_close(right.hyperparameters.mean(0), weights @ drawn, atol=0.1, rtol=0)
    curves = (mode + right.at(torch.randn(4000, 6).double())) @ design.T
    torch.testing.assert_close(curves.mean(0), fitted, atol=0.04, rtol=0)

    wrong = KernelMixture.of(Surrogate(kernels, 0.6 * precision, 0.45 * natural), 4000)
    assert (wrong.at(torch.randn(4000, 6).double()).mean(0) @ design.T - fitted).abs().max() > 0.3
    chains, kept = Chains(gradient, wrong, torch.randn(200, 6).double()), []
    for number in range(120):
        chains.move_unknowns(1, 0.3 * (number < 20))
        chains.move_kernels()
        kept.append(
            torch.cat([chains.point.deviations @ design.T, wrong.hyperparameters[chains.kernel]], 1)
        )
    means = torch.cat(kept[40:]).mean(0)
    torch.testing.assert_close(means[:10], fitted, atol=0.04, rtol=0)
    torch.testing.assert_close(means[10:], weights @ drawn, atol=0.15, rtol=0)
