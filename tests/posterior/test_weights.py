import math

import pytest
import torch
from pyro.ops.stats import fit_generalized_pareto

from pyro_me.posterior.weights import effective_size, pareto_k


def pareto_log_weights(k, particles, rows):
    return -k * torch.rand(particles, rows, dtype=torch.float64).log()


def test_k_equals_pyros_pareto_fit_of_the_tail():
    log_weights = pareto_log_weights(0.8, 256, 20)
    top = log_weights.exp().sort(0).values[-49:]
    expected = [fit_generalized_pareto(row[1:] - row[0])[0] for row in top.T]
    assert pareto_k(log_weights).tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("k", [0.3, 1.0])
def test_k_recovers_a_known_tail(k):
    assert pareto_k(pareto_log_weights(k, 4000, 100)).mean() == pytest.approx(k, abs=0.05)


def test_nearly_flat_weights_have_no_heavy_tail():
    ripples = 1e-4 * pareto_log_weights(1.0, 256, 50).exp().clamp(max=500)
    assert pareto_k(ripples).max() < 0.1
    assert pareto_k(torch.zeros(256, 2)).max() <= 0


def test_one_dominant_weight_or_none_at_all_is_flagged():
    log_weights = torch.full((256, 3), -math.inf)
    log_weights[0, 0], log_weights[:, 1] = 0.0, -100 * torch.arange(256.0)
    assert (pareto_k(log_weights) > 0.7).all()
    assert effective_size(log_weights).tolist() == [1, 1, 0]


def test_effective_size_matches_the_closed_form_for_lognormal_weights():
    size = effective_size(0.5 * torch.randn(100_000, 1))
    assert size.item() / 100_000 == pytest.approx(math.exp(-0.25), abs=0.01)
