"""Splitting a table into folds, and scoring the rows of one by a fit to the others."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.data import MIN_ROWS, Table
from pyro_me.data.identifiers import FEWEST_GROUPS
from pyro_me.errors.base import ErrorLaw
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.regression.integrals import PARTICLES, Weighted, weighted_chunks
from pyro_me.regression.restarts import train_state
from pyro_me.regression.settings import in_units
from pyro_me.regression.state import State
from pyro_me.regression.units import Units, to_numpy
from pyro_me.training.plan import Plan

# For each score, +1 if higher is better.
SCORES = {"bound": 1, "weighted_rss": -1}


def deal(table: Table, folds: int, seed: int, needed: int = MIN_ROWS) -> np.ndarray:
    """Each row's fold, `(n,)`. Rows are sorted by their rarest group and dealt like cards.

    Subjects and groups are dealt whole, each as its first row would be.
    """
    if units := table.units:
        name, least = ("groups", FEWEST_GROUPS) if table.groups else ("subjects", needed)
        return _deal(table.take(units.first), folds, seed, least, name)[units.codes]
    return _deal(table, folds, seed, needed, "rows")


def _deal(table: Table, folds: int, seed: int, needed: int, name: str) -> np.ndarray:
    n = len(table.y)
    if (fewest := n - math.ceil(n / folds)) < needed:
        raise ValueError(
            f"folds={folds} leaves {fewest} of the {n} {name} to train on, and a fit needs "
            f"{needed}. Use more folds, or more data."
        )
    size, group = np.full(n, n), np.zeros(n, dtype=int)
    for number, column in enumerate(_groupings(table)):
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        rarer = counts[codes] < size
        size[rarer], group[rarer] = counts[codes[rarer]], number * n + codes[rarer]
    fold = np.empty(n, dtype=int)
    fold[np.lexsort((np.random.default_rng(seed).permutation(n), group))] = np.arange(n) % folds
    return fold


def _groupings(table: Table) -> Iterator[np.ndarray]:
    """The `(n,)` columns that put rows into groups: categories, flags and a binary y."""
    others, first = [table.y, *table.known.values()], 0
    for term in table.schema.terms:
        block = table.z[:, first : first + len(term.names)]
        first += len(term.names)
        if term.levels is None:
            others.append(block[:, 0])
        else:
            yield block @ np.arange(1, len(term.levels))
    yield from (column for column in others if len(np.unique(column)) <= 3)


def held_out(
    table: Table,
    law: ErrorLaw,
    test: np.ndarray,
    score: str,
    template: RegressionModel,
    units: Units,
    plan: Plan,
    seed: int,
    restarts: int,
) -> tuple[np.ndarray, bool]:
    """The scores of the rows in the mask `test` under a fit to the rest, and whether it converged.

    Only the precision and the device are taken from `units`.
    """
    seen, unseen = table.take(~test), table.take(test)
    units = Units.of(seen, template.likelihood.response, units.dtype, units.device)
    units = units.with_context(seen, law[~test])
    with isolated(seed):
        template = in_units(template, seen, law[~test], units)
    state = train_state(template, seen, law[~test], units, plan, seed, restarts)[0]
    if not state.history.finished:
        # Training keeps what it has on Ctrl-C, but half a fit must not be scored.
        raise KeyboardInterrupt
    # The fit knows nothing of a category with no training row, so that has no effect.
    z = np.where(np.ptp(seen.z, axis=0) == 0, seen.z[0], unseen.z)
    rows = units.rows(replace(unseen, z=z), law[test])
    scores = row_scores(state, rows, score)
    if table.weights is not None and unseen.weights is not None:
        own, every = (t.weights[t.subjects.first if t.subjects else ...] for t in (unseen, table))  # type: ignore[index]
        scores = scores * own / every.mean()
    return scores, state.history.converged


@torch.no_grad()
def row_scores(state: State, rows: Rows, score: str) -> np.ndarray:
    """Each row's score in the user's units, `(rows,)`; or each subject's or group's total."""
    scores = _shares(state, rows, score)
    return np.bincount(rows.units, scores) if rows.units else scores


def _shares(state: State, rows: Rows, score: str) -> np.ndarray:
    units, chunks = state.units, weighted_chunks(state.model, state.guide, rows)
    if score == "weighted_rss":
        squares = torch.cat([_weighted_squares(state.model, *each) for each in chunks])
        return to_numpy(rows.in_order(squares)) * units.y.scale**2
    log_sums = torch.cat([drawn.log_weights.logsumexp(0) for _, drawn in chunks])
    bound = to_numpy(rows.in_order(log_sums)) - math.log(PARTICLES)
    # Densities change with the units, and probabilities do not. A Berkson w is given, not drawn.
    exact_y = to_numpy(rows.known["censored"]) == 0 if "censored" in rows.known else 1
    of_w = 0 if rows.error.berkson else units.log_scale_of(rows.error)
    repeats = to_numpy(rows.subjects.spread(rows.subjects.sizes)) if rows.subjects else 1
    return (bound - of_w) / repeats - exact_y * np.log(units.y.scale)


def _weighted_squares(model: RegressionModel, rows: Rows, drawn: Weighted) -> Tensor:
    with model.approximated():
        eta = model.predictor(drawn.x, rows.z)
    eta = eta + model.conditioned(rows.w, drawn.x, rows.error, rows.known)[0]
    mean = model.likelihood.mean(eta) * rows.known.get("trials", 1) * rows.known.get("exposure", 1)
    return (drawn.weights * (rows.y - mean).square()).sum(0)
