import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.mcmc.util import initialize_model
from torch.nn.utils import vector_to_parameters

import pyro_me as me

pytestmark = [
    pytest.mark.filterwarnings("ignore::pyro_me.FitWarning"),
    pytest.mark.usefixtures("unchecked"),
]
QUICK = {"posterior": "laplace", "progress": False}
SHIFT = 2.0


def table(rows):
    rng = np.random.default_rng(0)
    age, sex = rng.uniform(30, 70, rows), rng.choice(["f", "m"], rows)
    x, person = rng.normal(4 + 0.02 * age, 1), np.arange(rows) // 2 * 2
    eta = 0.8 * (x - 5) + 0.5 * (sex == "m")
    columns = {"w": rng.normal(x, 0.4), "age": age, "sex": sex, "y": rng.normal(3 + 2 * eta, 1)}
    columns |= {"ill": rng.logistic(eta) > 0, "time": rng.exponential(np.exp(-eta))}
    columns |= {"died": rng.random(rows) < 0.8}
    columns |= {"person": person, "once": columns["w"][person]}
    columns |= {"again": rng.normal(eta[person] + rng.normal(size=rows)[person], 0.5)}
    columns |= {"gappy": np.where(rng.random(rows) < 0.2, np.nan, age)}
    kind = (np.c_[0 * eta, eta, -eta] + rng.gumbel(size=(rows, 3))).argmax(1)
    return pd.DataFrame(columns | {"kind": kind})


DF = table(120)


def defined(fit):
    exec(fit.source(), names := {})
    return names


def assert_repeats(fit, result):
    expected = fit.parameters
    found = result.parameters.loc[expected.index]
    assert ((found["estimate"] - expected["estimate"]) / expected["se"]).abs().max() < 0.35
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.15)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("ill ~ me(w, sd=0.4) * sex + log(age)", {"likelihood": "bernoulli"}),
        ("time ~ me(w, sd=0.4)", {"likelihood": "weibull", "event": "died"}),
        ("again ~ me(once, sd=0.4) + (1 | person)", {"subjects": "person"}),
        ("y ~ me(w, sd=0.4) + gappy", {"missing": "model"}),
        ("kind ~ me(w, sd=0.4)", {"likelihood": "categorical"}),
    ],
)
def test_training_the_source_repeats_the_table(formula, options):
    fit = me.regress(formula, DF, **options, **QUICK)
    assert_repeats(fit, me.train(defined(fit)["model"], fit.data, **QUICK))


def test_the_source_of_an_additive_model_repeats_its_curve():
    fit = me.regress("y ~ s(me(w, sd=0.4)) + I(age**2) + sex", DF, **QUICK)
    names, units, grid = defined(fit), fit._state.units, np.array([3.5, 4.5, 6.5])
    assert_repeats(fit, result := me.train(names["model"], fit.data, **QUICK))
    points = units.w.forward(np.append(grid, 5.0)[:, None])
    found = units.y.scale * result.contrast(names["curve"], points[:-1], points[-1]).estimate
    estimate, lower, upper = fit.effect("w", grid, 5.0)
    assert (np.abs(found - estimate) < 0.1 * (upper - lower)).all()


def test_the_source_holds_the_text_of_a_parametric_curve_and_a_fixed_law_of_x():
    curve = me.Parametric(lambda x, a, b: a * torch.log(x + SHIFT) + b, a=1.0, b=dist.Normal(0, 30))
    fit = me.fit(DF["w"], DF["y"], 0.4, function=curve, prior=dist.Normal(5.0, 1.0), **QUICK)
    assert "return a * torch.log(x + SHIFT) + b" in fit.source()
    assert_repeats(fit, me.train(defined(fit)["model"], fit.data, **QUICK))


def test_a_column_name_cannot_become_code():
    name = "a\nraise SystemExit # \"', b"
    fit = me.fit({name: DF["w"]}, DF["y"], 0.4, function="linear", steps=1, **QUICK)
    assert name in Predictive(defined(fit)["model"], num_samples=1)(**fit.data)


def test_nuts_is_given_the_fits_own_posterior_with_its_law_of_x():
    fit = me.regress("y ~ me(w, sd=0.4)", DF[:40], dtype="float64", steps=1, **QUICK)
    point, potential, _, _ = initialize_model(defined(fit)["model"], model_kwargs=fit.data)
    assert point.keys() == {"law_of_x", "slopes", "level_of_y", "noise", "x"}
    model, gaps = fit.model, []
    for _ in range(3):
        point = {name: 0.3 * torch.randn_like(value) for name, value in point.items()}
        vector_to_parameters(point["law_of_x"], model.prior.parameters())
        model.network.weights.data = torch.cat([point["slopes"], point["level_of_y"][None]])
        model.likelihood.noise.data = (point["noise"].exp() / model.likelihood.unit).asinh() / 3
        trace = poutine.trace(poutine.condition(model, {"x": point["x"]})).get_trace(**fit.data)
        gaps.append((trace.log_prob_sum() + potential(point)).item())
    assert np.ptp(gaps) < 1e-3
