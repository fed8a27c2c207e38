import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from scipy import stats

import pyro_me as me

STANDARD = dist.Normal(0.0, 1.0)
W = torch.tensor([[0.3, 2.0], [1.2, 0.5], [0.7, 1.0], [2.5, 0.1]])


def model(w, prior=STANDARD, error=0.2):
    with pyro.plate("rows", len(w)):
        return me.true_value("x", w, prior=prior, error=error)


def trace(*args, **kwargs):
    return poutine.trace(model).get_trace(*args, **kwargs)


@pytest.mark.parametrize("w", [W[:, 0], W[:, :1], W, W.double()], ids=lambda w: str(w.shape))
def test_the_two_sites_hold_the_prior_and_the_error_density(w):
    x = w + 0.1
    run = poutine.trace(poutine.condition(model, {"x": x})).get_trace(w)
    expected = stats.norm.logpdf(x).sum() + stats.norm.logpdf(w, x, 0.2).sum()
    assert run.log_prob_sum().item() == pytest.approx(expected, rel=1e-5)
    assert run.nodes["x_measured"]["value"].shape == model(w).shape == w.shape


@pytest.mark.parametrize(
    ("shape", "along"), [((2,), (1, 2)), ((4,), (4, 1)), ((4, 1), (4, 1)), ((4, 2), (4, 2))]
)
def test_a_prior_of_numbers_follows_the_rows_or_columns_that_its_shape_names(shape, along):
    loc = 10 * torch.arange(float(np.prod(shape)))
    site = trace(W, dist.Uniform(loc.reshape(shape), loc.reshape(shape) + 2)).nodes["x"]
    low = loc.reshape(along)
    assert ((low <= site["value"]) & (site["value"] <= low + 2)).all()
    assert site["fn"].support.check(site["value"]).tolist() == [True] * 4
    assert site["fn"].log_prob(site["value"]).tolist() == pytest.approx([-np.log(4)] * 4)


def test_a_prior_that_could_follow_either_is_refused():
    with pytest.raises(ValueError, match=r"'x'.*to_event"):
        model(W[:2], dist.Normal(torch.zeros(2), 1.0))


def test_a_prior_module_serves_a_flat_w_and_keeps_its_support():
    prior = me.priors.GammaMixture()
    site = trace(W[:, 0], prior).nodes["x"]
    torch.testing.assert_close(site["fn"].log_prob(W[:, 0]), prior().log_prob(W[:, :1]))
    assert site["fn"].support.check(torch.tensor([-1.0, 1.0])).tolist() == [False, True]


def test_a_berkson_error_scatters_x_around_w_and_takes_no_prior():
    error = me.errors.Berkson(0.5)
    run = trace(torch.full((4000,), 7.0), None, error)
    x = run.nodes["x"]["value"]
    assert "x_measured" not in run
    assert (x.mean().item(), x.std().item()) == pytest.approx((7, 0.5), abs=0.03)
    with pytest.raises(ValueError, match="Berkson"):
        model(W, STANDARD, error)


def test_exact_entries_are_w_itself_and_have_a_finite_density():
    run = trace(W[:, 0], error=torch.tensor([0.0, 0.2, 0.0, 0.2]))
    assert (run.nodes["_RETURN"]["value"] == W[:, 0]).tolist() == [True, False, True, False]
    assert run.log_prob_sum().isfinite()


def test_per_row_errors_in_a_subsampled_plate_must_be_indexed():
    sd = torch.tensor([0.1, 0.2, 0.3, 0.4])

    def subsampled(pick):
        with pyro.plate("rows", 4, subsample=torch.tensor([3, 1])) as index:
            me.true_value("x", W[index, 0], prior=STANDARD, error=pick(index))

    seen = poutine.trace(subsampled).get_trace(lambda i: sd[i]).nodes["x"]["infer"]["measurement"]
    assert seen.law.sd(seen.w).flatten().tolist() == pytest.approx([0.4, 0.2])
    with pytest.raises(ValueError, match=r"sd\[index\]"):
        subsampled(lambda index: sd)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((W, None), "needs a prior"),
        ((W, torch.distributions.Normal(0.0, 1.0)), "pyro.distributions"),
        ((W, STANDARD.expand([3]).to_event(1)), "event shape"),
        ((W[None],), "must have shape"),
        ((torch.tensor([1.0, torch.nan]),), r"rows \[1\]"),
        ((["a", "b"],), "numbers"),
    ],
)
def test_bad_arguments_are_refused_by_site(arguments, message):
    with pytest.raises((ValueError, TypeError), match=f"'x'.*{message}"):
        model(*arguments)


def test_a_missing_or_wrong_plate_is_refused():
    with pytest.raises(ValueError, match="'x' is not in a plate"):
        me.true_value("x", W, prior=STANDARD, error=0.2)
    with pytest.raises(ValueError, match=r"w\[index\]"), pyro.plate("rows", 4, subsample_size=2):
        me.true_value("x", W, prior=STANDARD, error=0.2)


def test_a_condition_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="shaped like w"):
        poutine.condition(model, {"x": W[:, :1]})(W[:, 0])


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_simulates_new_measurements(parallel):
    draws = Predictive(poutine.uncondition(model), num_samples=100, parallel=parallel)(W)
    assert draws["x"].shape == (100, 4, 2)
    assert (draws["x_measured"] - draws["x"]).std().item() == pytest.approx(0.2, abs=0.02)


def test_render_model_draws_the_arrow_from_truth_to_measurement():
    pytest.importorskip("graphviz")
    assert "x -> x_measured" in pyro.render_model(model, (W[:, 0],)).source
