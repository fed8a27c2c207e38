import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_me as me
from pyro_me.infer import TraceGraph_DReG
from pyro_me.model.true_value import Measurement
from pyro_me.posterior.weights import effective_size


def problem(d, n=200, noise=0.1):
    """A line that is known, so that only the guide is trained."""
    torch.manual_seed(0)
    x = torch.randn(n, 1) + torch.randn(n, d)
    sd, slopes = 0.3 + 0.4 * torch.rand(n, d), torch.randn(d) / d**0.5
    w, y = x + sd * torch.randn(n, d), x @ slopes + noise * torch.randn(n)
    prior = me.priors.LowRankMixture(d).fit(w, sd)

    def model(w, sd, y=None):
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=prior, error=sd)
            if y is not None:
                pyro.sample("y", dist.Normal(x @ slopes, noise), obs=y)

    return model, prior, (w, sd, y)


@pytest.mark.parametrize("d", [12, 300])
def test_at_any_width_every_particle_starts_with_the_evidence_for_its_weight(d):
    model, prior, (w, sd, _) = problem(d)
    guide = me.guides.AutoEncoder(model)
    with torch.no_grad():
        weights = TraceGraph_DReG(8).particles(model, guide, w, sd).log_weights
    law = prior()
    covariance = law.loadings @ law.loadings.T + (law.sd**2 + sd[0] ** 2).diag()
    expected = stats.multivariate_normal(law.loc[0], covariance).logpdf(w[0])
    assert weights[:, 0].numpy() == pytest.approx(expected, abs=2e-3)
    assert weights.std(0).max() < 1e-3
    assert sum(each.numel() for each in guide.parameters()) < 8 * d + 3000


def test_a_moved_proposal_has_the_density_of_its_draws():
    model, prior, (w, sd, y) = problem(10)
    guide = me.guides.AutoEncoder(model)
    guide(w, sd, y)
    wide = guide.encoder("rows").wide["x"]
    for parameter in wide.network.layers[-1].parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    seen = Measurement(w[:2], me.errors.Normal(sd[:2]).conform(2, 10), prior)
    with torch.no_grad():
        law = wide(seen, torch.ones(2, 1), "independent")
        x = law.sample((50_000,))
        found = law.log_prob(x[:20])[:, 0].numpy()
    fitted = stats.multivariate_normal(x[:, 0].mean(0), np.cov(x[:, 0].T))  # it is one normal
    assert found == pytest.approx(fitted.logpdf(x[:20, 0]), abs=0.15)
    assert (x.mean(0) - law.base.mean).norm() > 0.3


def test_dreg_teaches_it_the_direction_that_y_tells_of():
    model, _, data = problem(12, 100)
    guide, elbo = me.guides.AutoEncoder(model), TraceGraph_DReG(8)

    def share():
        with torch.no_grad():
            weights = TraceGraph_DReG(64).particles(model, guide, *data).log_weights
        return float(effective_size(weights).mean()) / 64

    before, svi = share(), pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.03}), elbo)
    for _ in range(250):
        svi.step(*data)
    assert before < 0.3 and share() > 1.5 * before
