import math
import multiprocessing
import os
import random
import signal

import numpy as np
import pytest
import torch

from pyro_me.core.isolation import isolated
from pyro_me.training import loop
from pyro_me.training.adam import Adam
from pyro_me.training.batches import Batches
from pyro_me.training.checkpoint import fingerprint

VALUES = torch.linspace(1, 3, 50)


class Mean:
    """Learns the mean of `VALUES`, 2, drawing on every global generator. `mishap` may interfere."""

    def __init__(self, steps, mishap):
        self.value = torch.zeros((), requires_grad=True)
        self.adam, self.batches = Adam([([self.value], 0.1)], steps), Batches(50, 10)
        self.mishap, self.slowed, self.taken = mishap, 0, 0
        self.stop, self.converged = steps, True

    def step(self, index):
        self.taken += 1
        if self.mishap(self, index):
            return math.nan
        noise = torch.randn(()) + np.random.randn() + random.gauss()
        loss = (VALUES[self.batches.take(index)] + 0.05 * noise - self.value).square().mean()
        self.adam.zero_grad()
        loss.backward()
        return loss.item() if self.adam.step(index) else math.nan

    def state_dict(self):
        return self.adam.state_dict() | self.batches.state_dict()

    def load_state_dict(self, state):
        self.adam.load_state_dict(state)
        self.batches.load_state_dict(state)

    def slow_down(self):
        self.slowed += 1
        self.adam.slow_down()


def train(mishap=lambda learner, index: False, steps=200, **options):
    with isolated(0):
        learner = Mean(steps, mishap)
        return learner, loop.run(learner, steps, **options)


def derail(learner, index):
    if index == 99 and not learner.slowed:
        learner.value.data.fill_(math.inf)


def test_a_plain_run_converges_and_prints_only_when_asked(capsys):
    learner, history = train()
    assert learner.value.item() == pytest.approx(2, abs=0.05)
    assert (history.finished, history.converged, history.recovered) == (True, True, 0)
    assert len(history.losses) == 200
    assert capsys.readouterr() == ("", "")
    train(steps=20, progress=True, label="Averaging")
    assert "Averaging" in capsys.readouterr().err


@pytest.mark.parametrize("converged", [True, False])
def test_the_learner_says_when_to_stop_and_whether_it_has_converged(converged):
    def decide(learner, index):
        if index == 65:
            learner.stop, learner.converged = 73, converged

    learner, history = train(decide)
    assert learner.taken == len(history.losses) == 73
    assert (history.finished, history.converged) == (True, converged)


def test_a_lone_bad_step_is_skipped():
    learner, history = train(lambda learner, index: index in (50, 199))
    assert (history.recovered, learner.slowed, len(history.losses)) == (2, 0, 198)
    assert not history.converged  # the last step failed, so an earlier state was kept
    assert learner.value.item() == pytest.approx(2, abs=0.05)


def test_frequent_bad_steps_are_reported_and_training_is_kept():
    with pytest.warns(RuntimeWarning, match="40 of 200"):
        learner, _ = train(lambda learner, index: index % 5 == 4)
    assert learner.value.item() == pytest.approx(2, abs=0.05)


def test_a_broken_state_is_rolled_back_and_slowed_down():
    learner, history = train(derail)
    assert learner.slowed == 1 and history.recovered > 0 and history.converged
    assert learner.value.item() == pytest.approx(2, abs=0.05)
    assert np.isfinite(history.losses).all()


@pytest.mark.parametrize("steps", [2, 200])
def test_a_hopeless_run_raises(steps):
    with pytest.raises(FloatingPointError, match="extreme values"):
        train(lambda learner, index: True, steps)


def test_ctrl_c_keeps_the_best_state_rather_than_the_latest():
    def wander_off_then_interrupt(learner, index):
        if index >= 130:
            learner.value.data.fill_(50.0)
        if index == 187:
            raise KeyboardInterrupt

    learner, history = train(wander_off_then_interrupt)
    assert not history.finished and not history.converged
    assert learner.value.item() == pytest.approx(2, abs=0.15)


def test_a_run_resumed_after_a_rollback_and_ctrl_c_ends_as_an_unbroken_one(tmp_path):
    def interrupt(learner, index):
        if index == 150:
            raise KeyboardInterrupt
        derail(learner, index)

    train(interrupt, checkpoint=tmp_path / "run")
    (resumed, history), (whole, expected) = (
        train(derail, checkpoint=tmp_path / "run"),
        train(derail),
    )
    assert resumed.taken == 60
    assert resumed.value == whole.value
    assert history.losses.tolist() == expected.losses.tolist()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_killed_process_resumes_to_the_same_result(tmp_path, monkeypatch):
    def die(learner, index):
        if index == 130:
            os.kill(os.getpid(), signal.SIGKILL)

    monkeypatch.setattr(loop.checkpoints, "SAVE_EVERY", 0.0)
    options = {"checkpoint": tmp_path / "run"}
    child = multiprocessing.get_context("fork").Process(target=train, args=(die,), kwargs=options)
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    (resumed, history), (whole, expected) = train(**options), train()
    assert resumed.taken == 80
    assert resumed.value == whole.value
    assert history.losses.tolist() == expected.losses.tolist()


def test_a_checkpoint_of_other_data_is_refused_and_kept(tmp_path):
    path = tmp_path / "run"
    train(steps=20, checkpoint=path, fingerprint=fingerprint(VALUES, {"rate": 0.1}))
    before = path.read_bytes()
    for other in fingerprint(VALUES + 1, {"rate": 0.1}), fingerprint(VALUES, {"rate": 0.2}):
        with pytest.raises(ValueError, match="other data or settings"):
            train(steps=20, checkpoint=path, fingerprint=other)
    assert path.read_bytes() == before


def test_a_foreign_file_is_never_overwritten(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("w,y\n1,2\n")
    with pytest.raises(ValueError, match="not a pyro_me checkpoint"):
        train(checkpoint=path)
    assert path.read_text() == "w,y\n1,2\n"
