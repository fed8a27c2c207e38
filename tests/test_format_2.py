"""Files of format 2. The fixtures stand for users' own: never regenerate them."""

import json
import runpy
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist

import pyro_me as me

FOLDER = Path(__file__).parent / "fixtures" / "format_2"
answers = runpy.run_path(FOLDER.parent / "answers.py")["answers"]
POINTS = [4.0, 5.0, 6.0]


def written():
    f, prior = me.networks.GaussianProcess(1), me.priors.AdaptiveMixture(1)

    def model(w, y=None):
        sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w[:, None], prior=prior, error=0.2)
            pyro.sample("y", dist.Normal(f(x).squeeze(-1), sigma), obs=y)

    return model, f


def own_answers(result, f):
    return {
        "curve": result.curve(f, POINTS).tolist(),
        "band": np.array(result.band(f, POINTS)).tolist(),
        "sigma": float(result.draws()["sigma"].mean()),
        "true_values": np.array(result.true_values("x"))[:, :5, 0].tolist(),
    }


def expected(name):
    return json.loads((FOLDER / "answers.json").read_text())[name]


def test_a_saved_fit_gives_its_numbers():
    found = answers(me.load(FOLDER / "fit.safetensors"), POINTS, {})
    for key, values in expected("fit").items():
        simulated = key in ("band", "se", "prediction_interval")
        np.testing.assert_allclose(
            found[key], values, atol=0.03 if simulated else 2e-4, err_msg=key
        )


def test_a_saved_result_of_an_own_model_gives_its_numbers():
    model, f = written()
    found = own_answers(me.load(FOLDER / "trained.safetensors", model=model), f)
    for key, values in expected("trained").items():
        np.testing.assert_allclose(found[key], values, atol=2e-4 if key == "curve" else 0.03)
