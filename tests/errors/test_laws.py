import json
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from safetensors.torch import load, save
from scipy import stats
from torch.testing import assert_close

from pyro_me.errors import (
    Additive,
    Berkson,
    Correlated,
    Laplace,
    LogNormal,
    MultivariateNormal,
    Normal,
    StudentT,
)
from pyro_me.errors.reading import as_law
from pyro_me.errors.saving import from_state

ROWS = 5
RNG = np.random.default_rng(0)
X = torch.tensor(RNG.uniform(2, 4, (3, ROWS, 2)))
W = torch.tensor(RNG.uniform(2, 4, (ROWS, 2)))
SD = RNG.uniform(0.2, 0.5, (ROWS, 2))
COV = np.array([[0.2, -0.1], [-0.1, 0.3]])
COVS = COV * np.arange(1, ROWS + 1)[:, None, None]
LOC, SCALE = torch.tensor([3.0, -7.0]).double(), torch.tensor([0.5, 4.0]).double()


def joint(covs, mean=0.0):
    def density(w, x):
        rows = zip(np.broadcast_to(covs, COVS.shape), (w - x - mean).swapaxes(0, 1), strict=True)
        return np.transpose([stats.multivariate_normal(cov=cov).logpdf(u) for cov, u in rows])

    return density


def columns(frozen):
    return lambda w, x: frozen(x).logpdf(w).sum(-1)


gumbel = dist.Gumbel(0.25, torch.tensor(SD))
CASES = {
    "normal": (Normal([0.2, 0.4]), columns(lambda x: stats.norm(x, [0.2, 0.4]))),
    "normal by row": (Normal(SD), columns(lambda x: stats.norm(x, SD))),
    "laplace": (Laplace(SD), columns(lambda x: stats.laplace(x, SD / 2**0.5))),
    "student": (StudentT(SD, [8, 12]), columns(lambda x: stats.t([8, 12], x, SD))),
    "log-normal": (LogNormal(SD), columns(lambda x: stats.lognorm(SD, scale=x))),
    "multivariate": (MultivariateNormal(COV), joint(COV)),
    "multivariate by row": (MultivariateNormal(COVS), joint(COVS)),
    "correlated": (Correlated(SD, 0.5), columns(lambda x: stats.norm(x, SD))),
    "additive": (Additive(gumbel), columns(lambda x: stats.gumbel_r(x + 0.25, SD))),
    "additive to_event": (
        Additive(gumbel.to_event(1)),
        columns(lambda x: stats.gumbel_r(x + 0.25, SD)),
    ),
    "additive joint": (
        Additive(dist.MultivariateNormal(torch.ones(2).double(), torch.tensor(COVS))),
        joint(COVS, 1.0),
    ),
    "berkson": (Berkson(gumbel), columns(lambda x: stats.gumbel_r(x + 0.25, SD))),
}


@pytest.fixture(params=CASES)
def case(request):
    law, density = CASES[request.param]
    return law.conform(ROWS, 2), torch.tensor(density(W.numpy(), X.numpy()))


def test_the_density_is_scipys(case):
    law, expected = case
    assert law(X).event_shape == (2,)
    assert_close(law(X).log_prob(W), expected)
    assert_close(
        law.to(dtype=torch.float32)(X.float()).log_prob(W.float()),
        expected.float(),
        rtol=1e-4,
        atol=1e-4,
    )


def test_a_change_of_units_changes_the_density_by_its_jacobian(case):
    law, expected = case
    twice = law.standardized(1.0, 2.0).standardized((LOC - 1) / 2, SCALE / 2)
    for standard in (law.standardized(LOC.numpy(), SCALE.numpy()), twice):
        w = (W - LOC) / SCALE
        assert_close(standard((X - LOC) / SCALE).log_prob(w), expected + SCALE.log().sum())
        assert_close(standard.center(w), (law.center(W) - LOC) / SCALE)
        assert_close(standard.sd(w), law.sd(W) / SCALE)


@pytest.mark.parametrize("rows", [torch.tensor([4, 0, 4]), slice(1, 3), [2], SD[:, 0] > 0.3])
def test_indexing_picks_the_law_of_those_rows(case, rows):
    law, expected = case
    picked = law[rows].conform(len(W[rows]), 2)
    assert_close(picked(X[:, rows]).log_prob(W[rows]), expected[:, rows])
    assert_close(picked.sd(W[rows]), law.sd(W)[rows])


def test_draws_have_the_stated_centre_and_covariance(case):
    law, x = case[0], X[0]
    draws = law(x).sample((4000,))
    if law.berkson:
        errors, stated = draws - law.center(x), law.covariance(x)
    else:
        many = law[torch.arange(ROWS).repeat(4000)]
        errors = many.center(draws.flatten(0, 1)).reshape(draws.shape) - x
        stated = many.covariance(draws.flatten(0, 1)).expand(4000 * ROWS, 2, 2)
        stated = stated.reshape(4000, ROWS, 2, 2).mean(0)
    sd = stated.diagonal(dim1=-2, dim2=-1).sqrt()
    assert (errors.mean(0) / sd).abs().max() < 0.06
    found = torch.einsum("kri,krj->rij", errors, errors) / 4000
    assert ((found - stated) / (sd[:, :, None] * sd[:, None, :])).abs().max() < 0.15


def test_a_law_survives_saving_and_pickling(case):
    law = case[0].standardized(LOC / 10, SCALE).floored(1e-3)
    saved, tensors = law.state()
    loaded = from_state(json.loads(json.dumps(saved)), load(save(tensors)))
    for again in (loaded, pickle.loads(pickle.dumps(law))):
        assert (type(again), again.per_row, repr(again)) == (type(law), law.per_row, repr(law))
        assert_close(again(X).log_prob(W), law(X).log_prob(W))


def test_a_law_works_inside_plates_of_particles_and_rows(case):
    law, expected = case

    def model():
        with pyro.plate("particles", 3, dim=-2), pyro.plate("rows", ROWS):
            pyro.sample("w", law(X[0]), obs=W)

    assert_close(pyro.poutine.trace(model).get_trace().log_prob_sum(), 3 * expected[0].sum())


def test_scaling_a_law_scales_its_error(case):
    law = case[0]
    if isinstance(law, LogNormal):
        assert_allclose(law.scaled(2).scale, 2 * SD)
    else:
        assert_close(law.scaled(2).covariance(W), 4 * law.covariance(W))
    assert law.resampled(RNG) is law


MIXED = np.where([[0, 1], [1, 1], [0, 0], [1, 0], [1, 1]], SD, 0.0)


@pytest.mark.parametrize(
    "law",
    [
        Normal(MIXED),
        Laplace(MIXED),
        StudentT(MIXED, 5),
        LogNormal(MIXED),
        Correlated(MIXED, 0.3),
        Berkson(MIXED),
        MultivariateNormal(MIXED[:, :, None] * MIXED[:, None, :] * (0.5 + 0.5 * np.eye(2))),
    ],
    ids=repr,
)
def test_an_sd_of_zero_is_exact_and_a_floor_gives_it_a_density(law):
    law, exact = law.conform(ROWS, 2), torch.tensor(MIXED == 0)
    assert torch.equal(law.sd(W) == 0, exact)
    assert torch.equal(law(W).sample()[exact], W[exact])
    floored = law.floored([1e-3, 2e-3]).standardized(0.0, 2.0)
    expected = torch.where(exact, torch.tensor([1e-3, 2e-3]).double(), law.sd(W)) / 2
    assert torch.equal(floored.exact, exact)
    assert_close(floored.sd(W / 2), expected)
    assert_close(floored.covariance(W / 2).diagonal(dim1=1, dim2=2), expected**2)
    assert_close(floored(W / 2).sample((3000,)).std(0)[exact], expected[exact], rtol=0.1, atol=0)
    assert floored(W / 2).log_prob(W / 2).isfinite().all()
    assert Normal(SD).conform(ROWS, 2).exact is None


def test_the_response_shift_is_the_conditional_normal():
    sd, rho = np.array([0.5, 2.0]), np.array([0.3, -0.6])
    weights = np.linalg.solve(np.diag(sd**2), rho * sd)
    shift, kept = Correlated(sd, rho).response_shift(W, X)
    assert_allclose(shift, (W - X).numpy() @ weights)
    assert_allclose(kept**2, 1 - weights @ (rho * sd))
    assert Normal(sd).response_shift(W, X) is None


def test_an_exact_entry_says_nothing_of_the_error_in_y():
    law = Correlated([0.0, 1.0], 0.6).conform(2, 1).floored(1e-3)
    shift, kept = law.response_shift(torch.ones(2, 1), torch.zeros(2, 1))
    assert_allclose(shift, [0, 0.6])
    assert_allclose(kept, [1, 0.8])


UNIFORMS = dist.Uniform(-torch.tensor([1.0, 2.0]), torch.tensor([1.0, 2.0]))
STRETCH = dist.transforms.AffineTransform(-1.0, 2.0)


@pytest.mark.parametrize(
    ("noise", "density"),
    [
        (dist.Uniform(-1.0, 1.0), stats.uniform(-1, 2).pdf),
        (dist.Gamma(3.0, 1.0), stats.gamma(3).pdf),
        (dist.LogNormal(0.0, 1.0), stats.lognorm(1).pdf),
        (dist.TransformedDistribution(dist.Beta(2.0, 2.0), STRETCH), stats.beta(2, 2, -1, 2).pdf),
        (
            dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), UNIFORMS),
            lambda u: (stats.uniform(-1, 2).pdf(u) + stats.uniform(-2, 4).pdf(u)) / 2,
        ),
    ],
)
def test_a_bounded_error_is_finite_outside_its_support(noise, density):
    u = np.array([-3, -1.5, -0.5, 0, 0.5, 1.5, 3])
    x = torch.tensor(-u[:, None], dtype=torch.float32, requires_grad=True)
    found = as_law(noise)(x).log_prob(torch.zeros(7, 1))
    (slope,) = torch.autograd.grad(found.sum(), x)
    assert_allclose(found.detach().exp(), density(u), rtol=1e-5)
    assert found.isfinite().all() and slope.isfinite().all()
    assert slope[0] < 0  # Back towards the support.


def test_a_log_normal_error_is_finite_where_x_is_not_positive():
    x = torch.tensor([[-1.0], [0.0]], requires_grad=True)
    found = LogNormal(0.1)(x).log_prob(torch.ones(2, 1))
    assert found.isfinite().all() and (found < -1000).all()
    assert torch.autograd.grad(found.sum(), x)[0].isfinite().all()
    assert LogNormal(0.1).conform(2, 1).standardized(3.0, 2.0).lower.tolist() == [-1.5]


@pytest.mark.parametrize("law", [StudentT(1.0, 1), Additive(dist.Cauchy(0.0, 1.0))], ids=repr)
def test_heavy_tails_get_a_finite_sd_without_touching_the_random_state(law):
    before = torch.get_rng_state()
    assert 1 < law.sd(torch.zeros(1, 1)) < 4
    assert law.center(torch.zeros(1, 1)).abs() < 0.1
    assert torch.equal(torch.get_rng_state(), before)


def test_a_vector_runs_down_the_rows_of_one_covariate():
    w, sd = W[:, :1], torch.tensor(SD[:, 0])
    expected = stats.norm(X[..., 0], sd).logpdf(W[:, 0])
    for law in (Normal(sd), MultivariateNormal(sd**2), Additive(dist.Normal(0, sd))):
        assert_allclose(law(X[..., :1]).log_prob(w), expected)
        assert_allclose(law.conform(ROWS, 1)[[3, 1]].sd(w[:2, 0]), sd[[3, 1], None])
        assert law(X[..., :1]).sample().shape == (3, ROWS, 1)


def test_a_learned_sd_gets_its_gradient():
    sd = torch.tensor(0.5, requires_grad=True)
    Normal(sd)(torch.zeros(1, 1)).log_prob(torch.ones(1, 1)).sum().backward()
    assert sd.grad == pytest.approx(1 / 0.5**3 - 1 / 0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Normal(-0.1), "sd is negative"),
        (lambda: Laplace(float("nan")), "missing or infinite"),
        (lambda: Normal("0.2"), "must be a number"),
        (lambda: StudentT(1, 0), "df is not positive"),
        (lambda: Correlated(1, 1.0), "strictly between -1 and 1"),
        (lambda: MultivariateNormal(-1), "negative variance"),
        (lambda: Berkson(LogNormal(0.1)), "an sd or an additive law"),
        (lambda: Additive(0.2), "takes a Pyro or torch distribution"),
        (lambda: Additive(dist.Poisson(1.0)), "continuous"),
        (lambda: as_law(Normal), "error must be the standard deviation"),
        (lambda: as_law(stats.norm()), "error must be the standard deviation"),
        (lambda: Normal([1, -1, 1]).conform(3, 1), r"negative in rows \[1\]"),
        (lambda: Normal([1, 2]).conform(2, 2), "could be read two ways"),
        (lambda: Normal([1, 2])[0], r"call \.conform"),
        (lambda: Normal(COV).conform(5, 2), "A covariance goes in"),
        (lambda: Normal(SD).conform(5, 2).conform(4, 2), "describes 5 rows"),
        (lambda: Normal(1)(torch.zeros(3)), "unsqueeze"),
        (lambda: Normal(1).scaled(-1), "factor must be"),
        (lambda: Correlated(1, 0.8).conform(5, 2), "squares that sum to 1"),
        (lambda: MultivariateNormal(COV).conform(5, 3), r"Give one \(3, 3\)"),
        (lambda: MultivariateNormal(np.tril(COV)).conform(5, 2), "not symmetric"),
        (lambda: MultivariateNormal([[1, 2], [2, 1]]).conform(5, 2), "not positive definite"),
        (lambda: MultivariateNormal([[2, 2], [2, 2]]).conform(5, 2), "not positive definite"),
        (lambda: MultivariateNormal([[0, 0.1], [0.1, 1]]).conform(5, 2), "not positive definite"),
        (lambda: Additive(gumbel.to_event(1)).conform(5, 3), "event shape"),
        (lambda: Additive(dist.TransformedDistribution(gumbel, STRETCH)).state(), "be saved"),
    ],
)
def test_a_bad_law_is_refused_with_its_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
