import numpy as np
import pytest
import torch

import pyro_me as me
from pyro_me.posterior import layers
from pyro_me.posterior.remainder import explained


@pytest.mark.filterwarnings("ignore:Training had not converged")
def test_a_large_layer_alone_is_drawn_as_in_ridge_regression(monkeypatch):
    """Two layers with no bend between them, of which the last is fixed, are a line."""
    monkeypatch.setattr(layers, "DENSE", 10)
    rng, n, d = np.random.default_rng(0), 1000, 12
    x = rng.normal(size=(n, 1)) + rng.normal(size=(n, d))
    y, last = rng.normal(x @ rng.normal(0, 0.1, d), 1.0), torch.nn.Linear(30, 1, bias=False)
    torch.nn.init.constant_(last.weight, 30**-0.5)

    class Line(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.last = torch.nn.Linear(d, 30), last.requires_grad_(False)
            self.unused = torch.nn.Parameter(torch.zeros(1, 1))  # so that it counts as deep

        def forward(self, x):
            return self.last(self.first(x)) + 0 * self.unused

    fit = me.fit(x, y, 0.01, function=Line(), penalty=0.1, steps=40, progress=False)
    at, design = rng.normal(size=(200, d)), np.column_stack([x, np.ones(n)])
    rows = np.column_stack([at, np.ones(len(at))])
    expected = fit.sigma * np.sqrt((rows @ np.linalg.inv(design.T @ design) * rows).sum(1))
    assert layers.large_layers(fit._state.solution.target)
    assert fit.curve_draws(at).std(0) == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize(
    ("function", "variance"),
    [
        (lambda x: 0 * x[:, 0], 0.0),
        (lambda x: (x**3 - 3 * x).sum(1) * (0.3 / 6 / 20) ** 0.5, 0.3),
        (lambda x: (x[:, :10] * x[:, 10:]).sum(1) * (0.3 / 10) ** 0.5, 0.3),
    ],
    ids=["nothing", "a cubic in each input", "products"],
)
def test_weak_effects_have_their_variance_estimated_through_the_error(function, variance):
    torch.manual_seed(0)
    x = torch.randn(20_000, 20, dtype=torch.float64)
    residuals, expected_x = function(x) + torch.randn(20_000), 0.8 * (x + torch.randn_like(x) / 2)
    assert explained(residuals, expected_x, 0.8) == pytest.approx(variance, abs=0.01 + variance / 6)


def test_the_order_of_the_rows_says_nothing_where_x_has_ties():
    residuals, x = torch.randn(4000).sort().values, torch.randint(2, (4000, 20)).float()
    assert explained(residuals, x, 0.8) < 0.03
