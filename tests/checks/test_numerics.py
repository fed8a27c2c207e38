"""The parts of the checks, each against a closed form, SciPy or a simulation of its null law."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from pyro_me.checks import moments, tails
from pyro_me.checks.finding import ROWS, Check, Findings
from pyro_me.checks.identification import prior_share
from pyro_me.checks.outliers import deletion_test
from pyro_me.checks.residuals import Residuals
from pyro_me.core.membership import Membership
from pyro_me.likelihoods import Poisson, Weibull
from pyro_me.likelihoods.grouped import Grouped

Y = torch.tensor([0.0, 1.0, 4.0, 9.0])
ONE = torch.ones(4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.Normal(ONE, 0.5), stats.norm(1, 0.5)),
        (dist.StudentT(3.0, ONE, 2.0), stats.t(3, 1, 2)),
        (dist.Laplace(ONE, 2.0), stats.laplace(1, 2)),
        (dist.Poisson(3 * ONE), stats.poisson(3)),
        (dist.Binomial(9, 0.3 * ONE), stats.binom(9, 0.3)),
        (dist.NegativeBinomial(2.5, 0.6 * ONE), stats.nbinom(2.5, 0.4)),
        (Weibull()(ONE).mask(True), stats.expon(scale=np.exp(-1))),
    ],
)
def test_tails_agree_with_scipy(ours, theirs):
    with torch.no_grad():
        below, above = tails.exact_tails(ours, Y)
    assert_allclose(below, theirs.cdf(Y - 1e-6 * ours.support.is_discrete), atol=1e-6)
    assert_allclose(above, theirs.sf(Y), rtol=1e-4)


def test_tails_under_a_random_intercept_agree_with_quadrature():
    members, eta = Membership.of(torch.arange(4)), torch.ones(2000, 4)
    law = Grouped(Poisson(), eta, eta[..., None], torch.tensor(0.8), members, None, False)

    def above(y):
        rate = lambda u: np.exp(1 + 0.8 * u)  # noqa: E731
        return integrate.quad(lambda u: stats.poisson.sf(y, rate(u)) * stats.norm.pdf(u), -8, 8)[0]

    assert_allclose(tails.exact_tails(law, Y)[1].mean(0), list(map(above, Y.tolist())), atol=5e-3)


def test_the_scores_are_orthonormal_and_have_mean_zero_for_counts():
    level = (torch.arange(200_000).double() + 0.5) / 200_000
    scores = Residuals(level, 1 - level).scores()
    assert_allclose(scores.T @ scores / len(level), np.eye(4), atol=5e-3)
    assert (scores[-1] > 0).all()
    law, y = stats.poisson(0.7), np.arange(30)
    scores = Residuals(torch.tensor(law.cdf(y - 1)), torch.tensor(law.sf(y))).scores()
    assert_allclose(law.pmf(y) @ scores.numpy(), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("law", "order", "sign"), [(stats.t(5), 3, 1), (stats.uniform(), 3, -1), (stats.gamma(9), 2, 1)]
)
def test_heavy_light_and_skewed_tails_move_their_scores_the_right_way(law, order, sign):
    r = (law.ppf((np.arange(20_000) + 0.5) / 20_000) - law.mean()) / law.std()
    ends = map(torch.tensor, (special.ndtr(r), special.ndtr(-r)))
    assert sign * Residuals(*ends).scores().mean(0)[order] > 0.15


def test_randomised_residuals_of_counts_are_normal():
    y = stats.poisson.rvs(0.7, size=5000, random_state=0)
    ends = stats.poisson.cdf(y - 1, 0.7), stats.poisson.sf(y, 0.7)
    assert stats.kstest(Residuals(*map(torch.tensor, ends)).randomised(), "norm").pvalue > 0.01


def test_a_moment_that_the_estimates_partly_absorb_is_the_added_variable_test():
    x = torch.randn(400).double()
    extra, rows = x + torch.randn(400), torch.arange(200_000) % 400
    r, fresh = 0.5 * x + 0.3 * extra + torch.randn(400), torch.randn(200_000).double()
    reference = moments.Reference(
        rows,
        fresh[:, None],
        Membership.of(torch.arange(200_000)),
        (fresh * x[rows])[:, None],
        (r @ x)[None],
        own=1,
    )
    tested = moments.test(r[:, None], reference, [0, 0], torch.stack([extra, x], 1))
    design = torch.stack([x, extra], 1)
    covariance = (design.T @ design).inverse()
    estimate = (covariance @ design.T @ r)[1]
    assert_allclose(tested.size[0], estimate, rtol=0.05)
    assert_allclose(tested.z[0], estimate / covariance[1, 1].sqrt(), rtol=0.05)
    assert tested.z[1].isnan()


def test_a_skewed_total_has_the_tail_of_its_chi_square():
    z = (stats.chi2.isf(0.001, 20) - 20) / 40**0.5
    assert moments.two_sided(z, (8 / 20) ** 0.5, 12 / 20) == pytest.approx(0.002)
    assert moments.two_sided(-z, (8 / 20) ** 0.5, 12 / 20) == pytest.approx(
        2 * special.ndtr(-z), rel=1e-3
    )
    assert moments.two_sided(3, 0, 1) == pytest.approx(2 * stats.t.sf(3 * 1.25**0.5, 10))


def test_the_deletion_test_keeps_its_level_and_unmasks_outliers():
    rng, design = np.random.default_rng(0), np.vander(np.linspace(-1, 1, 20), 2)
    null = [deletion_test(design, rng.normal(size=20))[0] for _ in range(200)]
    assert 0 < np.mean(np.less(null, 0.2)) <= 0.2
    y = rng.normal(size=20) + 15 * (np.arange(20) < 4)
    plain = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
    assert abs(plain / plain.std()).max() < 2.5  # together they have drawn the line to them
    p, _, scaled = deletion_test(design, y)
    assert p < 1e-4 and np.flatnonzero(abs(scaled) > 4).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("prior", "mean", "expected"), [(0.7, 0, 0.7), (0.1, 0, 0.1), (0.1, 12, 0.6)]
)
def test_the_priors_share_is_that_of_a_conjugate_normal(prior, mean, expected):
    draws = mean + torch.special.ndtri((torch.randperm(20_000).double() + 0.5) / 20_000)
    assert prior_share(draws[:, None], -prior * draws**2 / 2) == pytest.approx(expected, abs=0.01)


def test_only_departures_beyond_both_chance_and_tolerance_are_told_and_the_strongest_first():
    found = Findings.of(
        [
            Check("slight", "", 0.01, 0.1, 0.0, 50, "a"),
            Check("chance", "", 0.5, 0.1, 0.01, 2, "b"),
            Check("rows", "", 0.5, 0.1, 1e-4, 4, f"c {ROWS}", (1,)),
            Check("plain", "", -0.5, 0.1, 0.0, 9, "d"),
        ]
    )
    assert [text[:9] for text in found.problems(["p", "q"])] == ["d", "c row 'q'"]
    assert found.problems(None, said=["d"]) == ["c 1 row"]
    assert found.describe() == "failed: plain, rows; 2 passed"


def test_a_check_with_one_cause_goes_before_any_amount_of_other_evidence():
    found = Findings.of(
        [
            Check("tails", "", 0.5, 0.1, 0.0, 900, "a"),
            Check("dispersion", "", 0.5, 0.1, 0.0, 300, "b"),
            Check("stated error", "", 0.5, 0.1, 1e-4, 4, "c", specific=True),
        ]
    )
    assert [check.name for check in found.failed] == ["stated error", "dispersion", "tails"]
