"""Files of formats 2 to 4. The fixtures stand for users' own: never regenerate them."""

import json
import runpy
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest

import pyro_me as me

FOLDER = Path(__file__).parent / "fixtures"
answers = runpy.run_path(FOLDER / "answers.py")["answers"]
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


def stored(version, name):
    folder = FOLDER / f"format_{version}"
    return folder / f"{name}.safetensors", json.loads((folder / "answers.json").read_text())[name]


@pytest.mark.parametrize(
    ("version", "name"),
    [(2, "fit"), (3, "fit"), (3, "study")]
    + [(4, name) for name in ("fit", "formula", "recalls", "survey")],
)
def test_a_saved_fit_gives_its_numbers(version, name):
    path, expected = stored(version, name)
    found = answers(me.load(path), POINTS, {})
    for key, values in expected.items():
        simulated = version == 2 and key in ("band", "se", "prediction_interval")
        np.testing.assert_allclose(
            found[key], values, atol=0.03 if simulated else 2e-4, err_msg=key
        )


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_saved_result_of_an_own_model_gives_its_numbers(version):
    (model, f), (path, expected) = written(), stored(version, "trained")
    found = own_answers(me.load(path, model=model), f)
    for key, values in expected.items():
        simulated = version == 2 and key != "curve"
        np.testing.assert_allclose(found[key], values, atol=0.03 if simulated else 2e-4)
