"""`fit.bootstrap`, and what it returns."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from pyro_me.core.isolation import isolated
from pyro_me.core.results import Band, FitWarning, coefficient_table
from pyro_me.core.tensors import flatten, learned, positions
from pyro_me.data import choose, fraction, whole_number
from pyro_me.marginal.parallel import run_each
from pyro_me.model.regression import RegressionModel
from pyro_me.regression import curves, integrals, parameters
from pyro_me.regression.state import State
from pyro_me.workflows import resampling
from pyro_me.workflows.resampling import Generator

if TYPE_CHECKING:
    import pandas as pd

MIN_REPLICATES, MAX_REPLICATES = 2, 100_000


class Bootstrap:
    """Refits to data simulated from a fit. `fit.bootstrap` makes these.

    Attributes:
        replicates: How many refits the results rest on.
        failed: How many more broke down.
        finished: False if the run was interrupted.
        conditional: Whether each row's x was held at its estimate.
    """

    def __init__(
        self,
        state: State,
        models: list[RegressionModel],
        failed: int,
        finished: bool,
        conditional: bool,
    ) -> None:
        self._state, self._models = state, models
        self.replicates, self.failed = len(models), failed
        self.finished, self.conditional = finished, conditional

    def __repr__(self) -> str:
        kind = "conditional" if self.conditional else "model-based"
        notes = f", {self.failed:,} failed" if self.failed else ""
        notes += "" if self.finished else ", unfinished"
        return f"<Bootstrap, {kind}: {self.replicates:,} replicates{notes}>"

    def curves(self, x: Any, z: Any = None) -> np.ndarray:
        """Each replicate's curve, `(replicates, m)`: for the spread of a peak, say, or an area."""
        points = self._state.points(x, z)
        means = [model.likelihood.mean(curves.predictor(model, *points)) for model in self._models]
        return self._state.response(torch.stack(means))

    def band(
        self,
        x: Any,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        z: Any = None,
        derivative: bool = False,
    ) -> Band:
        """The fit ± how far `level` of the replicates stray from it, on the link scale.

        The arguments are those of `Fit.band`.
        """
        state = self._state
        ends = resampling.band(
            state.model,
            self._models,
            *state.points(x, z),
            simultaneous=choose("simultaneous", simultaneous, (True, False)),
            derivative=choose("derivative", derivative, (True, False)),
            level=self._resolved(fraction("level", level)),
        )
        return Band(*map(state.slopes if derivative else state.response, ends))

    @property
    def parameters(self) -> "pd.DataFrame":
        """`Fit.parameters`, with the replicates' sd as `se` and a 95% interval like `band`'s.

        An interval stops at its parameter's bounds.
        """
        return self._table(self._resolved(0.95))

    @property
    def coefficients(self) -> "pd.DataFrame":
        """The rows of `parameters` that `Fit.coefficients` has."""
        rows = parameters.exact_terms(self._state)
        return self._table(self._resolved(0.95)).loc[list(rows.values())].set_axis(list(rows))

    def draws(self) -> dict[str, np.ndarray]:
        """Each replicate's estimates, by the names of `parameters`, each `(replicates,)`."""
        return dict(zip(parameters.names(self._state), self._estimates().T.copy(), strict=True))

    def _estimates(self) -> np.ndarray:
        return np.stack([parameters.estimates(self._state, model) for model in self._models])

    def _table(self, level: float) -> "pd.DataFrame":
        estimate = parameters.estimates(self._state)
        gaps = self._estimates() - estimate
        half = resampling.reach(torch.from_numpy(gaps).abs(), level).numpy()
        lower, upper = np.clip([estimate - half, estimate + half], *parameters.bounds(self._state))
        table = coefficient_table(parameters.names(self._state), estimate, gaps.std(0, ddof=1))
        return table.assign(lower=lower, upper=upper)

    def _resolved(self, level: float) -> float:
        """The level, with a warning if there are too few replicates to reach it."""
        if self.replicates < (needed := math.ceil(level / (1 - level) - 1e-9)):
            warnings.warn(
                f"{self.replicates:,} replicates give a level of at most "
                f"{self.replicates / (self.replicates + 1):.3g}, so this interval is too narrow. "
                f"A level of {level:g} needs at least {needed:,}: raise replicates.",
                FitWarning,
                stacklevel=3,
            )
        return level


def bootstrap(
    state: State,
    replicates: int,
    conditional: bool | None,
    jobs: int | None,
    seed: int,
    progress: bool,
) -> Bootstrap:
    """The work of `Fit.bootstrap`."""
    replicates = whole_number("replicates", replicates, MIN_REPLICATES, MAX_REPLICATES)
    seeds = np.random.SeedSequence(whole_number("seed", seed)).generate_state(replicates)
    generator = _generator(state, choose("conditional", conditional, (None, True, False)))
    arguments = [(generator, each) for each in seeds.tolist()]
    models: list[RegressionModel] = []
    failures: list[str] = []
    try:
        for result in run_each(
            _attempt, arguments, jobs=jobs, progress=progress, label="Bootstrap"
        ):
            if isinstance(result, str):
                failures.append(result)
            else:
                models.append(result)
    except KeyboardInterrupt:
        if len(models) < MIN_REPLICATES:
            raise
    if not (finished := len(models) + len(failures) == replicates):
        warnings.warn(
            f"The bootstrap was interrupted, and rests on {len(models):,} of {replicates:,} "
            "replicates. Run it again to finish.",
            FitWarning,
            stacklevel=3,
        )
    if failures:
        problem = f"{len(failures):,} of {replicates:,} bootstrap replicates failed"
        if len(models) < MIN_REPLICATES:
            raise FloatingPointError(f"{problem}. Use fit.band instead. The first: {failures[0]}")
        warnings.warn(
            f"{problem} and are left out. They may be the extreme ones, so the intervals may be "
            f"too narrow. The first: {failures[0]}",
            FitWarning,
            stacklevel=3,
        )
    return Bootstrap(state, models, len(failures), finished, generator.x is not None)


def _generator(state: State, conditional: bool | None) -> Generator:
    rows, x = state.rows, None
    if rows.error.berkson and conditional:
        raise ValueError(
            "conditional=True holds x fixed, but under a Berkson error it is w that is fixed and "
            "x that scatters about it. Leave conditional out: each row keeps its w and its error."
        )
    if rows.error.binary and conditional:
        raise ValueError(
            "conditional=True holds x at its posterior mean, which a yes-or-no exposure cannot "
            "take. Leave conditional out."
        )
    if rows.weights is not None and conditional:
        raise ValueError(
            "conditional=True simulates data from the fit, and with weights the bootstrap "
            "reweights the survey's own rows instead. Leave conditional out."
        )
    stated = rows.error.absent is None and not (rows.error.binary or state.model.errors)
    stated &= rows.weights is None and not rows.error.assigned
    if conditional is None:
        conditional = rows.error.per_row and stated and not rows.error.berkson
    if conditional:
        with isolated(0):
            x = integrals.true_values(state.model, state.guide, rows)[0]
        x = x[rows.subjects.first] if rows.subjects else x
    plan = state.plan.given(len(rows), max(1, len(state.history.losses)))
    errors = None
    if state.model.errors:
        own = [*state.model.errors.parameters()]
        where = positions(own, [*learned(state.model).values()])
        errors = flatten(own).detach() + state.deviations[:, where]
    return Generator(state.model, state.guide, rows, plan, x, errors)


def _attempt(generator: Generator, seed: int) -> RegressionModel | str:
    """A replicate, or why its arithmetic broke down."""
    try:
        return generator.replicate(seed)
    except (FloatingPointError, RuntimeError) as failure:  # torch's, for NaN or a singular matrix
        return str(failure)
