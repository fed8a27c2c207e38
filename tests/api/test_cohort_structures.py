"""Structures and labels that could be taken for something else."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me
from pyro_me.core.membership import Membership
from pyro_me.marginal.program import Program
from pyro_me.model.rows import Rows
from pyro_me.regression.context import Context

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
PERSON, W = torch.arange(40).repeat(3), torch.linspace(-2, 2, 40)
BRIEF = {"function": "linear", "steps": 1, "progress": False}


def program_of(model, **data):
    return Program.inspect(model, data, {"params": {}, "constraints": {}})


def people(w):
    with pyro.plate("people", len(w)):
        return me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.6)


def test_a_batch_stands_for_all_rows_at_a_site_that_ignores_x():
    def model(w, person, y):
        slope, mean = (pyro.param(name, torch.tensor(0.0)) for name in ("slope", "mean"))
        x = people(w)
        with pyro.plate("rows", len(person)):
            pyro.sample("y", dist.Normal(slope * x[..., person], 0.5), obs=y)
            pyro.sample("v", dist.Normal(mean, 1.0), obs=y)

    program, guide = (
        program_of(model, w=W, person=PERSON, y=torch.ones(120)),
        me.guides.AutoEncoder(model),
    )
    guide(**program.data)
    data, handler = program.part(torch.arange(10), scaled=True)
    with handler:
        me.infer.TraceGraph_DReG(4).differentiable_loss(model, guide, **data).backward()
    assert pyro.param("mean").grad.item() == pytest.approx(-120)


def test_indexing_the_data_alone_nests_nothing():
    def model(w, y):
        people(w)
        for name, index in (("first", PERSON), ("second", PERSON.flip(0))):
            with pyro.plate(f"{name} rows", len(y)):
                pyro.sample(name, dist.Normal(w[index], 1.0), obs=y)

    assert program_of(model, w=W, y=torch.ones(120)).rows == 40


def test_a_random_intercept_goes_inside_the_link_of_a_normal_law():
    class LogLink(me.likelihoods.Likelihood):
        def forward(self, eta, x):
            return dist.Normal(eta.exp(), 0.5)

    group = np.arange(40) // 10
    state = me.fit(W, np.exp(group / 3), 0.3, groups=group, likelihood=LogLink(), **BRIEF)._state
    model, rows, u = state.model, state.rows, torch.linspace(-8, 8, 3201)[:, None]
    x = rows.w.expand(64, -1, -1)
    found = model.law_of_y(x, rows.w, rows.error, rows.z, groups=rows.groups).log_prob(rows.y)
    of_rows = dist.Normal((model.predictor(rows.w) + u).exp(), 0.5).log_prob(rows.y)
    joint = of_rows.view(-1, 4, 10).sum(2) + dist.Normal(0, model.groups.log_sd.exp()).log_prob(u)
    expected = (joint.logsumexp(0) + np.log(0.005)).sum()
    assert found[0].sum().item() == pytest.approx(expected.item(), abs=0.1)


def test_labels_that_floating_point_would_merge_are_refused():
    labels = pd.Series([None, *(10**17 + k // 3 for k in range(39))], dtype="Int64")
    with pytest.raises(ValueError, match="groups has numbers too long"):
        me.fit(W, W.sin(), 0.3, groups=labels, missing="drop", **BRIEF)


def test_a_known_subject_is_not_given_a_new_true_value():
    fit = me.fit(W[PERSON], torch.randn(120), 0.3, subjects=PERSON, groups=PERSON, **BRIEF)
    with pytest.raises(ValueError, match="groups names known subjects"):
        fit.predict([0.0], groups=[3])


def test_new_rows_get_the_mean_context_of_first_spells():
    spell = torch.arange(120) // 40
    z = (W[PERSON] + 2 * (spell - 1))[:, None]
    rows = Rows(z, spell + 1.0, z, me.errors.Normal(0.3), {"entry": spell}, Membership(PERSON, 40))
    assert Context.of(rows).of_new(z).mean().item() == pytest.approx(-2, abs=1e-4)
