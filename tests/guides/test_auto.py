import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, RenyiELBO, Trace_ELBO

import pyro_me as me
from pyro_me.guides import AutoEncoder

STANDARD = dist.Normal(0.0, 1.0)


def line(w, y=None, batch=None):
    """Given w and y, x is N((w + y) / 3, 1/3); given w alone, it is N(w / 2, 1/2)."""
    with pyro.plate("rows", len(w), subsample_size=batch) as index:
        x = me.true_value("x", w[index], prior=STANDARD, error=1.0)
        pyro.sample("y", dist.Normal(x, 1.0), obs=None if y is None else y[index])


def line_data(rows):
    x = torch.randn(rows)
    return x + torch.randn(rows), x + torch.randn(rows)


def everything(w, y=None):
    slopes = pyro.sample("slopes", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    with pyro.plate("groups", 3):
        noise = pyro.sample("noise", dist.Uniform(0.5, 2.0))
    with pyro.plate("rows", len(w)):
        kind = pyro.sample("kind", dist.Categorical(shares))
        x = me.true_value("x", w, prior=dist.Gamma(4.0, 2.0), error=0.3)
        frailty = pyro.sample("frailty", dist.Beta(2.0, 2.0))
        mean = (x * slopes).sum(-1) * frailty + kind
        pyro.sample("y", dist.Normal(mean, noise.mean(-1, keepdim=True)), obs=y)


def draws(guide, count, *args):
    with torch.no_grad(), pyro.plate("draws", count, dim=-2):
        return guide(*args)


def run_svi(model, guide, elbo, steps, *args, decay=0.98):
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.02, "lrd": decay}), elbo)
    return torch.tensor([svi.step(*args) for _ in range(steps)])


def test_the_untrained_proposal_is_the_regression_calibration_posterior():
    w, y = line_data(2000)
    x = draws(AutoEncoder(line), 100, 50 + w, y)["x"]
    assert (x - (50 + w / 2)).mean().item() == pytest.approx(0, abs=0.05)
    # The proposal is the logistic closest to that normal, so their middles agree.
    spread = (x - 50 - w / 2).abs().quantile(0.68).item()
    assert spread == pytest.approx(0.5**0.5, abs=0.04)


@pytest.mark.parametrize(
    ("elbo", "batch"),
    [
        (me.infer.TraceGraph_DReG(8), 64),
        (Trace_ELBO(), None),
        (RenyiELBO(alpha=0.5, num_particles=4, vectorize_particles=True), None),
    ],
    ids=["dreg-subsampled", "trace", "renyi"],
)
def test_stock_svi_learns_the_exact_posterior(elbo, batch):
    guide = AutoEncoder(line)
    run_svi(line, guide, elbo, 100, *line_data(500), batch)
    w, y = line_data(40)
    x = draws(guide, 2000, w, y)["x"]
    assert (x.mean(0) - (w + y) / 3).abs().mean() < 0.06  # 0.3 before training
    assert x.std(0).mean().item() == pytest.approx(3**-0.5, abs=0.04)
    assert {name.split(".")[0] for name in pyro.get_param_store()} == {"AutoEncoder"}


@pytest.mark.parametrize("proposal", ["diagonal", "full", "mixture"])
def test_every_kind_of_site_gets_a_valid_value_and_every_parameter_a_gradient(proposal):
    w, y = dist.Gamma(4.0, 2.0).sample((30, 2)) + 0.3 * torch.randn(30, 2), torch.randn(30)
    guide = AutoEncoder(everything, proposal)
    guide(w, y)
    before = copy.deepcopy(guide)
    for elbo in me.infer.TraceGraph_DReG(4), Trace_ELBO(num_particles=2, vectorize_particles=True):
        assert run_svi(everything, guide, elbo, 2, w, y).isfinite().all()
    assert not any(map(torch.equal, before.parameters(), guide.parameters()))
    for parallel in False, True:
        predictive = Predictive(everything, guide=guide, num_samples=3, parallel=parallel)
        new = predictive(w[:7])
        assert new["y"].shape == (3, 7) and (new["x"] > 0).all()


def test_without_a_response_x_is_drawn_given_w_alone():
    guide = AutoEncoder(line)
    run_svi(line, guide, me.infer.TraceGraph_DReG(8), 40, *line_data(300))
    w = torch.linspace(-3, 3, 50)
    y = Predictive(line, guide=guide, num_samples=1000, parallel=True)(w)["y"]
    assert (y.mean(0) - w / 2).abs().mean() < 0.08
    assert y.std(0).mean().item() == pytest.approx(1.5**0.5, abs=0.04)


def test_without_a_response_a_berkson_value_keeps_its_prior():
    def model(w, y=None):
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, error=me.errors.Berkson(0.5))
            pyro.sample("y", dist.Normal(x, 1.0), obs=y)

    guide, w = AutoEncoder(model), torch.linspace(0, 9, 30)
    guide(w, w)
    assert (draws(guide, 100, w)["x"] - w).std().item() == pytest.approx(0.5, abs=0.03)


def test_a_mixture_proposal_fits_the_two_roots_of_a_square_better():
    def square(w, y):
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=STANDARD, error=2.0)
            pyro.sample("y", dist.Normal(x.square(), 0.3), obs=y)

    x = torch.randn(200)
    data = {"w": x + 2 * torch.randn(200), "y": x.square() + 0.3 * torch.randn(200)}
    useful, guides = {}, {kind: AutoEncoder(square, kind) for kind in ("diagonal", "mixture")}
    for kind, guide in guides.items():
        # The components take a while to part, so the rate must not fall too soon.
        run_svi(square, guide, me.infer.TraceGraph_DReG(16), 300, *data.values(), decay=0.995)
        weights = me.infer.TraceGraph_DReG(200).particles(square, guide, **data).log_weights
        useful[kind] = (1 / weights.softmax(0).square().sum(0))[data["y"] > 1].mean() / 200
    assert useful["mixture"] > 1.5 * useful["diagonal"], useful
    x = draws(guides["mixture"], 200, torch.linspace(-1, 1, 21), torch.full((21,), 2.25))["x"]
    # The weighted bound hardly minds how the roots share the draws, so only the dip is certain.
    left, between, right = (((x - at).abs() < 0.4).float().mean() for at in (-1.5, 0.0, 1.5))
    assert between < min(left, right)


def test_a_full_proposal_learns_the_correlation_between_two_sites():
    def total(w1, w2, y):
        with pyro.plate("rows", len(y)):
            x1 = me.true_value("x1", w1, prior=STANDARD, error=1.0)
            x2 = me.true_value("x2", w2, prior=STANDARD, error=1.0)
            pyro.sample("y", dist.Normal(x1 + x2, 0.5), obs=y)

    x = torch.randn(2, 200)
    data = (*(x + torch.randn(2, 200)), x.sum(0) + 0.5 * torch.randn(200))
    guide = AutoEncoder(total, "full")
    run_svi(total, guide, me.infer.TraceGraph_DReG(4), 80, *data)
    x1, x2 = (value - value.mean(0) for value in draws(guide, 200, *data).values())
    # The posterior precision is [[6, 4], [4, 6]].
    assert ((x1 * x2).mean() / (x1.std() * x2.std())).item() == pytest.approx(-2 / 3, abs=0.08)


def test_a_log_normal_error_keeps_the_proposal_positive():
    def model(w):
        with pyro.plate("rows", len(w)):
            me.true_value("x", w, prior=STANDARD, error=me.errors.LogNormal(1.0))

    assert (draws(AutoEncoder(model), 100, torch.rand(20))["x"] > 0).all()


def test_rows_that_an_outer_handler_picks_get_their_own_inputs():
    w = 100 * torch.arange(10.0)
    guide = AutoEncoder(line)
    guide(w, w)
    first = poutine.trace(line).get_trace(w, w, 3)
    first.remove_node("x")
    x = poutine.replay(guide, trace=first)(w, w, 3)["x"]
    torch.testing.assert_close(x, w[first.nodes["rows"]["value"]], atol=5, rtol=0)


def test_a_guide_survives_pickle_and_keeps_float64():
    data = [column.double() for column in line_data(10)]
    guide = AutoEncoder(line)
    run_svi(line, guide, Trace_ELBO(), 2, *data)
    results = []
    for each in guide, pickle.loads(pickle.dumps(guide)):
        torch.manual_seed(1)
        results.append(each(*data)["x"])
    assert torch.equal(*results) and results[0].dtype == torch.float64


def test_a_guide_first_called_without_the_response_says_so():
    guide, (w, y) = AutoEncoder(line), line_data(10)
    guide(w)
    with pytest.raises(ValueError, match=r"\['y'\].*first call"):
        guide(w, y)


def test_an_unknown_proposal_is_refused():
    with pytest.raises(ValueError, match="'diagonal', 'full', 'mixture'"):
        AutoEncoder(line, "flow")
