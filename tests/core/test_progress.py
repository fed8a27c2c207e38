"""The line of progress. Its delay is set to nothing or to for ever, so no test waits on a clock."""

import math
import re
from functools import partial

import numpy as np
import pytest
from tqdm import tqdm

import pyro_me as me
from pyro_me.core import progress
from pyro_me.posterior import sampled


@pytest.fixture
def every_tick(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "tqdm", partial(tqdm, mininterval=0))


def counts(printed):
    """For each label, the counts that it was shown with."""
    found = {}
    for label, count in re.findall(r"\r([A-Za-z ]+): (\d+) runs", printed):
        found.setdefault(label, []).append(int(count))
    return found


def fit(**options):
    x, u, noise = np.random.default_rng(0).normal(size=(3, 40))
    return me.fit(x + 0.3 * u, x + noise, 0.3, function="linear", **options)


def test_an_inner_stage_borrows_the_line_and_gives_it_back(every_tick, capsys):
    with progress.stage("Outer", True):
        with progress.stage("Inner"):
            progress.tick()
        progress.tick()
    progress.tick()
    assert counts(capsys.readouterr().err) == {"Outer": [0, 2], "Inner": [1]}


@pytest.mark.filterwarnings("ignore:The chains have not mixed", "ignore:.*diverged")
def test_every_stage_of_a_fit_advances_its_line(every_tick, monkeypatch, capsys):
    monkeypatch.setattr(sampled, "LONG", sampled.LONG._replace(warm_up=6, block=12, gradients=1))
    fit(posterior="sampled")
    shown = counts(capsys.readouterr().err)
    assert list(shown) == ["Fitting", "Finding the posterior", "Sampling", "Checking the fit"]
    assert all(len(set(each)) > 3 for each in shown.values())


@pytest.mark.parametrize(("delay", "asked"), [(math.inf, True), (0.0, False)])
def test_a_quick_fit_or_a_quiet_one_prints_nothing(every_tick, monkeypatch, capsys, delay, asked):
    monkeypatch.setattr(progress, "DELAY", delay)
    fit(progress=asked)
    assert capsys.readouterr() == ("", "")
