"""Fits on a pretended accelerator; see elsewhere.py."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils import backend_registration

import pyro_me as me


def fit_and_use(device, d, **options):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(40, d)), rng.normal(size=40)
    w, y = rng.normal(x, 0.4), rng.normal(np.sin(x[:, 0]), 0.3)
    fit = me.fit(w, y, 0.4, z=z, device=device, steps=2, progress=False, **options)
    assert all(each.device == device for each in fit.model.parameters())
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit")
        again = me.load(path, device=device)
    fit.summary(), fit.band(x[:2], z=z[:2]), fit.average_effects()
    fit.predict(w[:2], z=z[:2]), fit.prediction_interval(w[:2], z=z[:2])
    assert again.curve(x, z) == pytest.approx(fit.curve(x, z))


def main():
    import elsewhere

    with elsewhere.pretending() as device, warnings.catch_warnings(action="ignore"):
        torch.ones(2, device=device) + torch.ones(2)
        assert elsewhere.breaches.popitem(), "the pretence notices a mixture"
        fit_and_use(device, 9, function=me.networks.MLP(9, [4]))
        fit_and_use(device, 1, function="linear", posterior="laplace")
    assert not elsewhere.breaches, elsewhere.breaches


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
def test_a_fit_and_its_results_never_mix_a_device_with_the_processor():
    run = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


if __name__ == "__main__":
    main()
