import numpy as np
import pytest
import torch
from scipy import integrate, stats

import pyro_me as me
from pyro_me.model.index import log_mean

LIKELIHOODS = {
    "a narrow normal": lambda u: -(((u - 2.5) / 0.02) ** 2) / 2,
    "a logistic step": lambda u: torch.nn.functional.logsigmoid(3 * u - 4),
    "a count that is far from its mean": lambda u: 300 * (u + 4) - (u + 4).exp() - 1411,
    "a large count": lambda u: 40 * (u + 2) - (u + 2).exp() - 107,
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_integral_over_the_index_matches_quadrature(name):
    function = LIKELIHOODS[name]

    def integrand(u):
        return stats.norm.pdf(u) * float(function(torch.tensor(u, dtype=torch.float64)).exp())

    expected = np.log(integrate.quad(integrand, -8, 8, points=[1.7, 2.4, 2.5, 2.6])[0])
    assert float(log_mean(function, torch.zeros(1).double(), 48)) == pytest.approx(
        expected, abs=1e-3
    )


def test_a_line_in_many_columns_has_the_moment_estimate_and_its_variance():
    rng, n, d, sd = np.random.default_rng(0), 1500, 25, 0.7
    x = rng.normal(size=(n, 2)) @ rng.normal(0, 0.5, (2, d)) + rng.normal(size=(n, d))
    slopes = rng.normal(size=d) / d**0.5
    w, y = rng.normal(x, sd), rng.normal(x @ slopes, 0.2)
    table = me.fit(w, y, sd, function="linear", progress=False).parameters.iloc[1 : d + 1]

    total = np.cov(w.T)
    inverse = np.linalg.inv(total - sd**2 * np.eye(d))
    moments = inverse @ np.cov(w.T, y)[-1, :-1]
    middle = total * np.var(y - w @ moments) + sd**4 * np.outer(moments, moments)
    se = np.sqrt(np.diag(inverse @ middle @ inverse) / n)  # Fuller (1987), theorem 2.2.1
    assert np.sqrt(np.mean(((table["estimate"] - moments) / se) ** 2)) < 0.7
    assert (table["se"] / se).mean() == pytest.approx(1, abs=0.08)
    assert np.sqrt(np.mean(((table["estimate"] - slopes) / se) ** 2)) < 1.4
