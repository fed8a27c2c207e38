"""The loop of Adam's steps. It survives bad steps, Ctrl-C and, with a checkpoint, being killed."""

import math
import time
import warnings
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from torch import Tensor
from tqdm import tqdm

from pyro_me.core.archive import PathLike
from pyro_me.core.isolation import random_state, set_random_state
from pyro_me.training import checkpoint as checkpoints
from pyro_me.training.checkpoint import Position, State

WINDOW = 20  # steps between snapshots, and the span over which the loss is smoothed
PATIENCE = 5  # non-finite steps in a row before a rollback
MAX_ROLLBACKS = 5
NEGLIGIBLE_FALL = 0.02  # in loss per row


class Trainable(Protocol):
    """What the loop trains."""

    @property
    def stop(self) -> int:
        """How many steps the run will take, as far as is known. Steps may change it."""

    @property
    def converged(self) -> bool:
        """Whether it has stopped because more steps would not move its answer."""

    def step(self, index: int) -> float:
        """Update once and return the loss per row; or, changing nothing, NaN."""

    def state_dict(self) -> dict[str, Tensor]:
        """Everything that steps change. The loop makes its own copies."""

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Copy in a state."""

    def slow_down(self) -> None:
        """Take smaller steps from now on, whatever state is loaded later."""


@dataclass(frozen=True)
class History:
    """How a run went.

    Attributes:
        losses: The loss per row at each step that was taken. Skipped steps are left out.
        finished: `False` if the run was interrupted.
        converged: Whether it finished, and more steps would not move its answer.
        recovered: How many steps were not finite, and were skipped or rolled back.
    """

    losses: np.ndarray
    finished: bool
    converged: bool
    recovered: int


class _Run:
    """The steps of one run, in windows. `at` changes only between windows, in one assignment."""

    def __init__(self, learner: Trainable, steps: int) -> None:
        self.learner, self.steps = learner, steps
        self.losses = np.full(steps, np.nan)
        state = self._snapshot()
        self.at = Position(0, state, random_state(), best=state)

    def _snapshot(self) -> State:
        return {key: value.detach().clone() for key, value in self.learner.state_dict().items()}

    def resume(self, position: Position, losses: np.ndarray) -> None:
        self.at, self.losses = position, losses
        self.learner.load_state_dict(position.state)
        for _ in range(position.rollbacks):
            self.learner.slow_down()
        set_random_state(position.random)

    def advance(self) -> None:
        """Take a window of steps, or roll back if they keep failing."""
        at, stop = self.at, min(self.at.index + WINDOW, self.steps)
        failures = streak = 0
        for index in range(at.index, stop):
            loss = self.learner.step(index)
            failed = not math.isfinite(loss)
            self.losses[index] = math.nan if failed else loss
            failures, streak = failures + failed, streak + 1 if failed else 0
            if streak == min(PATIENCE, self.steps):
                return self._roll_back(failures)
            if index + 1 == self.learner.stop:
                stop = index + 1
                break
        state = self._snapshot()
        if any(value.isnan().any() for value in state.values()):
            return self._roll_back(failures + 1)
        window = self.losses[at.index : stop]
        if np.isfinite(window[0]):
            at = self._judge(window[np.isfinite(window)])
        self.at = replace(
            at, index=stop, state=state, random=random_state(), failures=at.failures + failures
        )

    def _judge(self, window: np.ndarray) -> Position:
        """Make the state this window began with the best, unless the window is clearly worse.

        A state is judged by the losses that follow it: those before say nothing of its last step.
        """
        at, level = self.at, float(window.mean())
        # A median, so that the very spike that spoils a window does not excuse it.
        jitter = float(np.median(np.abs(np.diff(window)))) if len(window) > 1 else 0.0
        if level > at.record + NEGLIGIBLE_FALL + jitter:
            return at
        return replace(at, best=at.state, best_index=at.index, record=min(level, at.record))

    def _roll_back(self, failures: int) -> None:
        at = self.at
        self.learner.load_state_dict(at.best)
        if at.rollbacks == MAX_ROLLBACKS:
            raise FloatingPointError(
                f"The loss or its gradient keeps being NaN or infinite after step {at.index}, "
                f"though training was rolled back {at.rollbacks} times with ever smaller steps. "
                "Look for extreme values in the data and for values the model cannot produce, "
                "and rescale very large or very small columns."
            )
        self.learner.slow_down()
        self.at = replace(
            at,
            index=at.best_index,
            state=at.best,
            random=random_state(),
            failures=at.failures + failures,
            rollbacks=at.rollbacks + 1,
        )

    def conclude(self) -> History:
        at = self.at
        finished = at.index == self.learner.stop
        # After a failed last step, nothing shows that the final state works.
        fall_back = not finished or np.isnan(self.losses[at.index - 1])
        if fall_back:
            self.learner.load_state_dict(at.best)
        taken = self.losses[: at.index]
        losses = taken[np.isfinite(taken)]
        if len(taken) - len(losses) > max(PATIENCE, 0.02 * len(taken)):
            warnings.warn(
                f"{len(taken) - len(losses)} of {len(taken)} training steps were skipped because "
                "the loss or its gradient was not finite. Some rows may have had no say in the "
                "fit: look for extreme values in the data.",
                RuntimeWarning,
                stacklevel=3,
            )
        return History(losses, finished, not fall_back and self.learner.converged, at.failures)


def run(
    learner: Trainable,
    steps: int,
    *,
    progress: bool = False,
    label: str = "Fitting",
    checkpoint: PathLike | None = None,
    fingerprint: str = "",
) -> History:
    """Train `learner` until it stops.

    A step that is not finite is skipped. Several in a row send the run back to its best state,
    from which it goes on with smaller steps. Ctrl-C leaves the learner in that best state.

    Args:
        learner: What to train.
        steps: The most updates that it may make.
        progress: Whether to show a progress bar.
        label: The bar's title.
        checkpoint: A file to save to every few seconds, and to resume from if it exists. A resumed
            run ends exactly as an uninterrupted one does.
        fingerprint: Identifies the data and settings; see `checkpoint.fingerprint`.

    Raises:
        FloatingPointError: Rolling back did not help.
        ValueError: The file at `checkpoint` is not a checkpoint of this run.
    """
    training = _Run(learner, steps)

    def save() -> float:
        if checkpoint is not None:
            checkpoints.save(checkpoint, fingerprint, training.at, training.losses)
        return time.monotonic()

    if checkpoint is not None and (
        found := checkpoints.load(checkpoint, fingerprint, training.at.state, steps)
    ):
        training.resume(*found)
    saved = save()  # at once, so that a path that cannot be written costs no training
    try:
        with tqdm(initial=training.at.index, desc=label, leave=False, disable=not progress) as bar:
            while training.at.index < learner.stop:
                training.advance()
                bar.total = learner.stop if learner.stop < steps else None
                bar.set_postfix_str(f"loss {training.at.record:.4g}", refresh=False)
                bar.update(training.at.index - bar.n)
                if time.monotonic() - saved >= checkpoints.SAVE_EVERY:
                    saved = save()
    except KeyboardInterrupt:
        pass  # `conclude` discards the window under way, with any half-applied step
    save()
    return training.conclude()
