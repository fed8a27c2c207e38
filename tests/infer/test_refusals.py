"""What cannot be answered rightly is refused, with Pyro's validation off."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions.testing.rejection_gamma import RejectionStandardGamma

from pyro_me.infer import TraceGraph_DReG


@pytest.fixture(autouse=True)
def no_validation():
    with pyro.validation_enabled(False):
        yield


def latent(name="x", **options):
    return pyro.sample(name, dist.Normal(torch.zeros((), requires_grad=True), 1.0), **options)


def observe(mean, name="w"):
    pyro.sample(name, dist.Normal(mean, 1.0), obs=torch.tensor(0.5))


def rows(**options):
    return pyro.plate("rows", 4, **options)


def model():
    with rows():
        observe(latent())


def guide():
    with rows():
        return latent()


def no_plate():
    observe(latent())


def sequential_plate():
    for i in rows():
        observe(latent(f"x{i}"), f"w{i}")


def two_plates():
    model()
    with pyro.plate("others", 3):
        observe(latent("u"), "v")


def crossed_plates():
    first, second = rows(dim=-1), pyro.plate("others", 3, dim=-2)
    with first:
        x = latent()
    with second:
        u = latent("u")
    with first, second:
        observe(x + u)


def unsized_plate():
    with pyro.plate("rows"):
        observe(latent())


def enumerated():
    with rows():
        observe(pyro.sample("c", dist.Bernoulli(0.5), infer={"enumerate": "parallel"}))


def tempered():
    with rows():
        x = latent()
        with poutine.scale(scale=0.5):
            observe(x)


def subsampled_inner_plate():
    with rows():
        x = latent()
        with pyro.plate("repeats", 6, subsample_size=2):
            observe(x)


def scaled_along_an_inner_plate():
    with rows(), pyro.plate("repeats", 2), poutine.scale(scale=torch.tensor([[1.0], [2.0]])):
        observe(latent())


def global_from_local():
    pyro.factor("total", guide().sum())


def global_latent_from_local():
    pyro.sample("g", dist.Normal(guide().mean(), 1.0))


def spilling():
    with rows():
        observe(latent() + torch.zeros(3, 1))  # Three, like the particles.


def indexed_from_the_left():
    with rows():
        x = pyro.sample("x", dist.Normal(torch.zeros(1), 1.0).to_event(1))
        observe(x[:, 0])


def numpy_randomness():
    with rows():
        x = pyro.sample("x", dist.Normal(torch.tensor(np.random.rand(), requires_grad=True), 1.0))
        observe(x + latent("u"))


def rejection_sampler():
    with rows():
        observe(pyro.sample("x", RejectionStandardGamma(torch.full((4,), 2.0))))


def changing_sites():
    with rows():
        if latent()[0] > 0:
            latent("u")


@pytest.mark.parametrize(
    "fn, message",
    [
        (no_plate, "no plate of rows"),
        (sequential_plate, "sequential"),
        (two_plates, "crossed or separate.*row_plate"),
        (crossed_plates, "crossed or separate.*row_plate"),
        (unsized_plate, "has no size"),
        (enumerated, "'c' asks for enumeration"),
        (tempered, "scale differs within a row, between 'x' and 'w'"),
        (subsampled_inner_plate, "scale differs within a row"),
        (scaled_along_an_inner_plate, "the entries of 'x'"),
        (global_from_local, "'total' is outside the plate 'rows' but depends on"),
        (global_latent_from_local, "'g' is outside the plate 'rows' but depends on"),
        (spilling, "'w' has shape .* spills"),
        (indexed_from_the_left, "mixes up particles at site 'w'"),
        (numpy_randomness, "different draws"),
        (rejection_sampler, "partly reparameterised"),
    ],
)
def test_a_structure_with_no_right_answer_is_refused(fn, message):
    proposal = poutine.block(fn, hide_fn=lambda site: site["is_observed"])
    with pytest.raises(ValueError, match=message):
        TraceGraph_DReG(3).differentiable_loss(fn, proposal)


TIES = {
    "slice": lambda x: torch.nn.functional.pad(x[..., :-1], (1, 0)),
    "roll": lambda x: x.roll(1, -1),
    "running sum": lambda x: x.cumsum(-1),
    "mean": lambda x: x.mean(-1, keepdim=True),
    "one pair": lambda x: x[..., 3:] * torch.tensor([0.0, 1.0, 0.0, 0.0]),
}


@pytest.mark.parametrize("by_factor", [True, False])
@pytest.mark.parametrize("tie", TIES)
def test_rows_that_depend_on_each_other_are_refused_though_the_coefficient_is_zero(tie, by_factor):
    def series():
        rho = pyro.param("rho", torch.tensor(0.0))
        with rows():
            x = latent()
            mean = x + rho * TIES[tie](x)
            pyro.factor("w", -mean.square()) if by_factor else observe(mean)

    with pytest.raises(ValueError, match=r"not independent.*site 'w'"):
        TraceGraph_DReG(3).loss(series, guide)
    assert pyro.param("rho") == 0


def test_a_shape_error_that_particles_cause_names_its_site():
    def reshaping():
        with rows():
            x = latent()
            observe(x)
            observe(x.reshape(4), "y")
            observe(x, "z")

    with pytest.raises(ValueError, match="Site 'y' cannot be worked out on particles"):
        TraceGraph_DReG(3).loss(reshaping, guide)


def vector_guide():
    with rows():
        pyro.sample("x", dist.Normal(torch.zeros(1), 1.0).to_event(1))


@pytest.mark.parametrize(
    "proposal, message",
    [
        (lambda: None, "'x' is missing from the guide"),
        (lambda: (guide(), latent("u")), "'u' is not a latent site of the model"),
        (latent, "Use the same plates"),
        (vector_guide, r"event shape \(1,\) in the guide"),
        (model, "guide observes site 'w'"),
        (poutine.scale(guide, 2.0), "scale differs"),
    ],
)
def test_a_guide_that_does_not_match_the_model_is_refused(proposal, message):
    with pytest.raises(ValueError, match=message):
        TraceGraph_DReG(3).loss(model, proposal)


def test_a_latent_that_appears_on_a_later_call_is_refused():
    def optional(w):
        with rows():
            pyro.sample("w", dist.Normal(latent(), 1.0), obs=w)

    elbo, proposal = TraceGraph_DReG(3), lambda w: guide()
    elbo.loss(optional, proposal, torch.zeros(4))
    with pytest.raises(ValueError, match="'w' is missing from the guide"):
        elbo.loss(optional, proposal, None)


def test_sites_that_change_between_sequential_particles_are_refused():
    with pytest.raises(ValueError, match="differ from one particle to the next"):
        TraceGraph_DReG(20, vectorize_particles=False).loss(changing_sites, changing_sites)


@pytest.mark.parametrize("fn", [two_plates, crossed_plates])
def test_naming_the_row_plate_makes_the_other_latents_global(fn):
    proposal = poutine.block(fn, hide_fn=lambda site: site["is_observed"])
    drawn = TraceGraph_DReG(5, row_plate="rows").particles(fn, proposal)
    x, u = (drawn.guide_trace.nodes[name]["value"] for name in "xu")
    assert u.numel() == 3
    mean = x + u if fn is crossed_plates else x[:, None]
    expected = dist.Normal(mean, 1.0).log_prob(torch.tensor(0.5)).sum(1)
    torch.testing.assert_close(drawn.log_weights, expected)


def test_a_global_site_may_borrow_a_dtype_or_a_parameter_from_local_ones():
    sigma = torch.tensor(2.0)

    def borrowing():
        with rows():
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("w", dist.Normal(x, sigma), obs=x.new_zeros(()))
        pyro.factor("penalty", x.new_zeros(()) - sigma.float().to(x))

    elbo = TraceGraph_DReG(1)
    pyro.set_rng_seed(1)
    local = elbo.particles(borrowing, guide).log_weights.sum().item()
    pyro.set_rng_seed(1)
    assert elbo.loss(borrowing, guide) == pytest.approx(2 - local)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"num_particles": 0}, ValueError, "num_particles must be at least 1"),
        ({"num_particles": 2.5}, TypeError, "num_particles must be a whole number"),
        ({"alpha": "0"}, TypeError, "alpha must be a number"),
        ({"alpha": float("nan")}, ValueError, "alpha must be finite"),
        ({"row_plate": -1}, TypeError, "row_plate must be the name"),
        ({"row_plate": "data"}, ValueError, r"Choose from \['rows', 'repeats'\]"),
        ({"max_plate_nesting": 1}, ValueError, "max_plate_nesting=1 is too small"),
    ],
)
def test_a_bad_argument_is_named(options, error, message):
    with pytest.raises(error, match=message):
        TraceGraph_DReG(**{"num_particles": 2, **options}).loss(subsampled_inner_plate, guide)
