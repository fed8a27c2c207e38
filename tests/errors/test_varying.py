import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import integrate, stats

from pyro_me import errors
from pyro_me.baselines import regression_calibration
from pyro_me.errors.incomplete import with_gaps
from pyro_me.errors.skewed import SinhArcsinh
from pyro_me.errors.varying import VaryingReplicates
from pyro_me.regression.validation import admit


@pytest.fixture(scope="module")
def recalls():
    rng = np.random.default_rng(0)
    x = rng.lognormal(4, 0.4, (300, 2))
    shared = rng.multivariate_normal([-0.08, -0.08], [[0.16, 0.1], [0.1, 0.16]], (2, 300))
    return x, x * np.exp(shared)


@pytest.fixture(scope="module")
def one_column(recalls):
    return errors.from_replicates(*recalls[1][..., 0])


def test_the_skewed_law_is_a_density_with_the_moments_that_it_states():
    law = SinhArcsinh.of(torch.tensor(0.6).double(), torch.tensor(0.2).double())
    values = torch.linspace(-8, 40, 20001).double()
    score, log_slope = law.score(values)
    density = stats.norm.pdf(score) * log_slope.exp().numpy()
    moments = [integrate.simpson(density * values.numpy() ** k, x=values) for k in range(4)]
    assert_allclose(moments, [1, 0, 1, law.skewness], atol=2e-3)
    assert_allclose(law.value(score), values, atol=1e-9)


def test_normal_replicates_keep_the_normal_law():
    rng = np.random.default_rng(0)
    sets = (rng.normal(rng.exponential(size=200), 0.7, (2, 200)) for _ in range(100))
    assert sum(isinstance(errors.from_replicates(*each)[1], errors.Normal) for each in sets) >= 97


def test_a_law_that_grows_still_serves_as_the_pooled_one(recalls, one_column):
    (x, values), (w, law) = recalls, one_column
    plain = errors.from_replicates(*values[..., 0], varying=False)[1]
    assert isinstance(law, VaryingReplicates) and isinstance(plain, errors.Normal)
    assert_allclose([law.scale, law.dof], [plain.scale, plain.dof])
    found = [regression_calibration(w, x[:, 0], each).coefficients["x"] for each in (law, plain)]
    assert found[0] == pytest.approx(found[1])


def test_the_readings_count_only_beside_their_own_means(one_column):
    w, law = one_column
    assert admit(w - 50, range(300), error=law)[1].has_readings
    for other in w[::-1], w[:100]:
        found = admit(other, range(len(other)), error=law)[1]
        assert not found.has_readings and found.new_unknowns()[0].precision is not None


def test_correlated_columns_are_drawn_as_their_density_has_them(recalls):
    frames = [pd.DataFrame(each, columns=["a", "b"]) for each in recalls[1]]
    w, law = errors.from_replicates(*frames)
    means, x = law.shared(), torch.tensor([[80.0, 40.0]]).double()
    drawn = means(x).sample((20000,))[:, 0]
    grid = torch.cartesian_prod(torch.arange(0.0, 400, 8), torch.arange(0.0, 200, 4)).double()
    shares = 32 * means(x).log_prob(grid[:, None])[:, 0].exp()
    assert shares.sum() == pytest.approx(1, abs=2e-3)
    assert_allclose(shares @ grid, x[0], rtol=3e-3)
    assert_allclose(np.cov(grid.T, aweights=shares), np.cov(drawn.T), rtol=0.06)
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(0.6, abs=0.08)
    swapped = admit(w[["b", "a"]], range(300), error=law)[1]
    assert_allclose(swapped.replicate_covariance, law.replicate_covariance[::-1, ::-1])


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (errors.Normal(0.3), stats.norm(2, 0.3)),
        (errors.Laplace(0.3), stats.laplace(2, 0.3 / 2**0.5)),
        (errors.StudentT(0.3, 4), stats.t(4, 2, 0.3)),
        (errors.LogNormal(0.3), stats.lognorm(0.3, scale=2)),
        (errors.Additive(torch.distributions.Gumbel(0.0, 0.3)), stats.gumbel_r(2, 0.3)),
    ],
)
def test_a_limit_has_the_chance_of_lying_beyond_it(law, reference):
    w = torch.tensor([[1.7], [2.5], [2.2], [1.8], [2.1]]).double()
    side = torch.tensor([[-1], [-1], [1], [1], [0]]).double()
    found = with_gaps(w, law.conform(5, 1), side)[1](torch.full_like(w, 2)).log_prob(w)
    expected = [*reference.logcdf(w[:2, 0]), *reference.logsf(w[2:4, 0]), reference.logpdf(2.1)]
    assert_allclose(found, expected, atol=1e-5)


def test_a_limit_beside_a_correlated_reading_has_its_conditional_chance():
    w, side = torch.tensor([[0.5, 1.0], [0.1, 0.3]]).double(), torch.tensor([[-1.0, 0], [0, 0]])
    law = with_gaps(w, errors.MultivariateNormal([[1, 0.6], [0.6, 1]]).conform(2, 2), side)[1]
    expected = stats.norm.logpdf(1) + stats.norm.logcdf(0.5, 0.6, 0.8)
    assert law(0 * w).log_prob(w)[0] == pytest.approx(expected)


A, B, C = np.random.default_rng(0).normal(np.linspace(-3, 3, 40), 0.5, (3, 40))
MATRIX = errors.Misclassified.from_matrix


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: errors.from_calibration(A, B), "needs two recalls"),
        (lambda: errors.from_calibration(A, B, np.where(A > 9, C, np.nan)), "Too few people"),
        (lambda: errors.from_calibration(np.tile([0, 1], 20), B, C), "do not show that"),
        (lambda: errors.from_replicates(A, B, by=np.arange(40) < 3), "too few repeated"),
        (lambda: errors.from_replicates(A, B, w_censored=0 * A), "flags for each of the 2"),
        (
            lambda: admit(
                *errors.from_replicates(A, B)[:1],
                C,
                error=errors.from_replicates(A, B)[1],
                w_censored=-1 * (A < 0),
            ),
            "mean of replicates",
        ),
        (lambda: MATRIX([[0.9, 0.3], [0.1, 0.7]]), "transpose"),
        (lambda: MATRIX([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]]), "cannot be told apart"),
        (lambda: admit([0, 1, 2, 3] * 10, A, error=MATRIX(np.eye(3))), "has 3, but the categories"),
    ],
)
def test_a_study_that_cannot_show_its_error_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
