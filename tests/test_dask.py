import os
from contextlib import contextmanager

import joblib
import pytest

import pyro_me as me
from benchmarks import accuracy
from benchmarks.cells import TABLES
from benchmarks.store import Store

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
DATA = me.datasets.example2(100)
TINY = {"steps": 5, "prior": "student_t", "progress": False}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=1,  # each would import torch
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler serves health pages regardless: keep them off its fixed port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path_factory.mktemp("dask"),
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        assert len({os.getpid(), *client.run(os.getpid).values()}) == 2
        yield client


@contextmanager
def on_the_cluster(client):
    """Runs joblib's work on Dask, and checks that the workers did some."""

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = executed()
    with client.as_current(), joblib.parallel_config("dask", client=client):
        yield
    assert executed() > before


def test_the_bootstrap_is_the_same_on_dask(client):
    fit = me.fit(DATA.w, DATA.y, DATA.error, posterior="laplace", **TINY)
    with on_the_cluster(client):
        spread = fit.bootstrap(3, progress=False)
    assert (spread.curves(DATA.grid) == fit.bootstrap(3, progress=False).curves(DATA.grid)).all()


def test_cross_validation_is_the_same_on_dask(client):
    options = {"grid": [{"depth": [1]}, {"function": ["linear"]}], "folds": 2, **TINY}
    with on_the_cluster(client):
        spread = me.cross_validate(DATA.w, DATA.y, DATA.error, **options)
    assert spread.table.equals(me.cross_validate(DATA.w, DATA.y, DATA.error, **options).table)


def test_the_benchmark_is_the_same_on_dask(client, tmp_path):
    spread, alone, cells = Store(tmp_path / "a"), Store(tmp_path / "b"), TABLES["example1"][:2]
    with on_the_cluster(client):
        accuracy.run(spread, ["pspline"], cells, seeds=2, jobs=2)
    accuracy.run(alone, ["pspline"], cells, seeds=2)
    found, expected = (
        store.read("pspline").set_index(["cell", "seed"])["ise"].to_dict()
        for store in (spread, alone)
    )
    assert found == expected and len(found) == 4
