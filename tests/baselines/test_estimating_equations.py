import numpy as np
import pytest

from pyro_me import baselines, datasets
from pyro_me.baselines import estimating_equations


def test_the_corrected_score_has_mean_zero_at_any_true_x_though_the_working_law_is_wrong():
    rng, grid = np.random.default_rng(0), np.linspace(-2, 2, 40)
    design = np.vander(grid, 3)
    equations = estimating_equations.Equations(grid, design, -(grid**2) / 2, error_sd=0.4)
    beta = np.array([0.3, 1.0, 0.0])
    for x in (-1.23, 0.71):
        w, y = rng.normal([x, np.polyval(beta, x)], [0.4, 0.5], (20_000, 2)).T
        scores = equations.scores(w, y, beta, 0.5)
        assert (abs(scores.mean(0)) < 0.025 * scores.std(0)).all()
        _, uncorrected = equations._working(w, y, design @ beta, 0.5)
        assert (abs(uncorrected.mean(0)) > 0.1 * uncorrected.std(0)).any()


def test_bssp_recovers_a_line_from_skewed_x():
    rng = np.random.default_rng(0)
    x = rng.gamma(2, 0.7, 2000)
    fit = baselines.bssp(rng.normal(x, 0.5), rng.normal(x, 0.4), 0.5, penalty=1e6)
    np.testing.assert_allclose(fit.curve([0, 3]), [0, 3], atol=0.08)  # ignoring it gives 0.3, 2.7


@pytest.mark.parametrize("error", [0, 0.005])
def test_as_the_error_vanishes_bssp_becomes_pspline(error):
    data, settings = datasets.example1(300, error_sd=0), {"knots": 8, "penalty": 0.1}
    naive = baselines.pspline(data.w, data.y, **settings).curve(data.grid)
    fit = baselines.bssp(data.w, data.y, error, **settings)
    np.testing.assert_allclose(fit.curve(data.grid), naive, atol=0.02)


def test_unsolved_equations_are_reported(monkeypatch):
    monkeypatch.setattr(estimating_equations, "ITERATIONS", 1)
    data = datasets.example1(100)
    with pytest.warns(UserWarning, match="did not solve"):
        baselines.bssp(data.w, data.y, 0.1)
