"""What trial runs find in a user's model. Nothing is trained."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroSample
from torch import nn

import pyro_me as me
from pyro_me.core.isolation import isolated
from pyro_me.data.model_arguments import read_data
from pyro_me.marginal.program import Tied
from pyro_me.marginal.structure import examine

STANDARD, ROWS = dist.Normal(0.0, 1.0), 12
W, Y = torch.randn(2, ROWS, generator=torch.Generator().manual_seed(0))


def examined(model, **data):
    with isolated(0):
        return examine(
            model, data or {"w": W, "y": Y}, {"params": {}}, me.guides.AutoEncoder(model)
        )


def with_term(tie, coefficient, scale=1.0):
    def model(w, y):
        rho, sigma = coefficient(), pyro.sample("sigma", dist.HalfNormal(scale))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=STANDARD, error=0.5)
            pyro.sample("y", dist.Normal(x + rho * tie(x), sigma), obs=scale * y)

    return model


ZERO = nn.Parameter(torch.zeros(()))
TIES = {
    "slice": lambda x: nn.functional.pad(x[..., :-1], (1, 0)),
    "roll": lambda x: x.roll(1, -1),
    "running sum": lambda x: x.cumsum(-1),
    "mean": lambda x: x.mean(-1, keepdim=True),
    "rank": lambda x: x.argsort(-1).argsort(-1),
    "one pair": lambda x: x[..., 7:8] * (torch.arange(x.shape[-1]) == 3),
}
COEFFICIENTS = {
    "site": lambda: pyro.sample("rho", dist.Uniform(-1.0, 1.0)),
    "param": lambda: pyro.param("rho", torch.tensor(1.0)).log(),
    "tensor": lambda: ZERO,
}


@pytest.mark.parametrize("coefficient", COEFFICIENTS)
@pytest.mark.parametrize("tie", TIES)
def test_a_tie_is_found_though_its_coefficient_starts_at_zero(tie, coefficient):
    with pytest.raises(Tied, match="site 'y' ties"):
        examined(with_term(TIES[tie], COEFFICIENTS[coefficient]))
    assert ZERO == 0


def test_a_tie_is_found_in_large_units():
    with pytest.raises(Tied, match="site 'y' ties"):
        examined(with_term(TIES["roll"], lambda: pyro.sample("rho", dist.Normal(0.0, 1e9)), 1e9))


@pytest.mark.parametrize(
    "harmless",
    [
        lambda x: x * W.mean(),
        lambda x: x @ torch.eye(ROWS),
        lambda x: nn.functional.dropout(x),
        lambda x: nn.functional.batch_norm(x.reshape(-1, 1), None, None, training=True).view_as(x),
    ],
)
def test_what_leaves_the_rows_independent_is_let_pass(harmless):
    assert examined(with_term(harmless, COEFFICIENTS["site"])).count == ROWS


def multivariate(w, y):
    x = pyro.sample("x", dist.MultivariateNormal(torch.zeros(ROWS), torch.eye(ROWS) + 1))
    with pyro.plate("rows", ROWS):
        pyro.sample("w", dist.Normal(x, 0.5), obs=w)


def correlated_noise(w, y):
    with pyro.plate("rows", ROWS):
        x = me.true_value("x", w, prior=STANDARD, error=0.5)
    pyro.sample("y", dist.MultivariateNormal(x, torch.eye(ROWS) + 1), obs=y)


def markov(w, y):
    x = 0.0
    for t in pyro.markov(range(len(w))):
        x = pyro.sample(f"x_{t}", dist.Normal(x, 1.0))
        pyro.sample(f"w_{t}", dist.Normal(x, 0.5), obs=w[t])


def crossed(w, y):
    with pyro.plate("people", 4):
        x = me.true_value("x", w[:4], prior=STANDARD, error=0.5)
    with pyro.plate("items", 3):
        z = me.true_value("z", w[4:7], prior=STANDARD, error=0.5)
    with pyro.plate("rows", ROWS):
        rows = torch.arange(ROWS)
        pyro.sample("y", dist.Normal(x[..., rows % 4] + z[..., rows % 3], 1.0), obs=y)


@pytest.mark.parametrize("model", [multivariate, correlated_noise, markov, crossed])
def test_models_that_cannot_be_integrated_by_unit_are_known(model):
    with pytest.raises(Tied):
        examined(model)


def test_what_nuts_cannot_take_is_refused_with_both_causes():
    def hidden_markov(w, y):
        state = 0.0
        for t in pyro.markov(range(3)):
            state = pyro.sample(f"state_{t}", dist.Bernoulli(0.2 + 0.6 * state))
            pyro.sample(f"w_{t}", dist.Normal(state, 0.5), obs=w[t])

    with pytest.raises(ValueError, match=r"No plate of rows.*'state_0' is discrete.*DiscreteHMM"):
        me.train(hidden_markov, {"w": W, "y": Y})
    with pytest.raises(ValueError, match=r"not independent.*me.train"):
        me.to_arviz(correlated_noise, lambda w, y: None, {"w": W, "y": Y})


def plain(reading, prior=STANDARD):
    def model(w, y):
        slope, offset = pyro.param("slope", torch.tensor(1.0)), pyro.sample("offset", STANDARD)
        with pyro.plate("rows", len(w)):
            x = pyro.sample("x", prior)
            pyro.sample("y", dist.Normal(slope * x, 1.0), obs=y)
            pyro.sample("w", reading(x, offset), obs=w)

    return model


def measurement(program):
    return program.survey().sites["x"]["infer"]["measurement"]


def test_a_plain_reading_is_known_by_its_law_and_not_by_its_place():
    program = examined(plain(lambda x, offset: dist.Laplace(x + offset + 2, 0.5)))
    assert list(program.readings) == ["w"]
    seen = measurement(program)
    torch.testing.assert_close(seen.w[:, 0], W - 2)
    assert seen.law.sd(seen.w)[0].item() == pytest.approx(0.5 * 2**0.5)
    relative = plain(lambda x, _: dist.LogNormal((2 * x).log(), 0.2), dist.Gamma(2.0, 1.0))
    seen = measurement(examined(relative, w=W.exp(), y=Y))
    torch.testing.assert_close(seen.w[:, 0], W.exp() / 2)
    assert isinstance(seen.law, me.errors.LogNormal)
    assert not examined(plain(lambda x, offset: dist.Normal(offset * x, 0.5))).readings


def test_weights_first_touched_inside_the_plate_get_the_cure():
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.layer = PyroModule[nn.Linear](1, 1)
            self.layer.weight = PyroSample(STANDARD.expand([1, 1]).to_event())

        def forward(self, w, y):
            with pyro.plate("rows", len(w)):
                x = me.true_value("x", w[:, None], prior=STANDARD, error=0.5)
                pyro.sample("y", dist.Normal(self.layer(x)[..., 0], 1.0), obs=y)

    with pytest.raises(
        ValueError, match=r"before the plate, in a line such as `self.layer.weight`"
    ):
        me.train(Model(), {"w": W, "y": Y})


def test_whole_numbers_beyond_a_float_stay_distinct():
    import pandas as pd

    labels = [2**53, 2**53 + 1, 2**62 + 1]
    kinds = labels, np.array(labels, np.uint64), pd.Series(labels, dtype="Int64")
    for given in *kinds, pd.DataFrame({"id": labels}):
        assert read_data(lambda ids: None, {"ids": given})["ids"].flatten().tolist() == labels
    with pytest.raises(ValueError, match=r"data\['ids'\] has whole numbers beyond"):
        read_data(lambda ids: None, {"ids": np.array([1, 2**63], np.uint64)})
