import gc
import importlib
import inspect
import os
import warnings
from pathlib import Path

import pyro
import pytest
import torch

from pyro_me.checks.finding import Findings
from pyro_me.checks.suite import Suite

gc.set_threshold(50_000)  # a run of a model makes thousands of objects, and few cycles
os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)


def pytest_configure(config):
    """ArviZ's first import of a day writes a stamp, and fails if two workers do so at once."""
    if config.getoption("numprocesses", None):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


def pytest_collection_finish():
    """The libraries and the tests stay to the end, so spare each garbage collection their scan."""
    gc.freeze()


@pytest.fixture(autouse=True)
def fresh_pyro():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


@pytest.fixture
def branchless_validation():
    """Turns validation off, as every fit does, in a torch so old that it branches on the values."""
    branchless = "_is_all_true" in inspect.getsource(torch.distributions.Distribution.__init__)
    with pyro.validation_enabled(branchless):
        yield


@pytest.fixture
def unchecked(monkeypatch):
    """Leaves out the checks of the model's assumptions, which are much of a tiny fit's cost."""
    monkeypatch.setattr(Suite, "_run", lambda self: Findings())


@pytest.fixture
def real_data(monkeypatch):
    """The folder of public data files, which the loaders are pointed at."""
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PYRO_ME_DATA", beside))
    if not (folder / "NNC_CC.csv").exists():
        pytest.skip("the public data files are absent: set PYRO_ME_DATA to their folder")
    monkeypatch.setenv("PYRO_ME_DATA", str(folder))
    return folder
