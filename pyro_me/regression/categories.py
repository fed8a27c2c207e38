"""The chance of each category of y, and the fit as that of one category against the first."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_me.core.results import Contrast
from pyro_me.core.tensors import learned, over_draws, positions
from pyro_me.data import fraction
from pyro_me.errors.base import ErrorLaw
from pyro_me.likelihoods import Ordinal
from pyro_me.posterior import bands
from pyro_me.regression import curves, integrals
from pyro_me.regression.state import State


def require_categories(state: State) -> None:
    """Refuse a fit whose y has none."""
    if not state.schema.y_levels:
        raise ValueError(
            'probabilities is for likelihood="ordinal" or "categorical". For a binary y, curve and '
            "band give the chance of the event."
        )


def against_first(state: State, deviations: Tensor | None = None) -> list[State]:
    """For each further category of a nominal y, its log odds as a logistic fit.

    Each has the joint posterior's draws and all the rows. It serves for what the predictor alone
    decides, such as contrasts; it has no model of y.
    """
    every, found = [*learned(state.model).values()], []
    drawn = state.deviations if deviations is None else deviations
    for model in state.model.of_levels():
        where = positions([*learned(model).values()], every)
        posterior = replace(state.posterior, deviations=drawn[:, where])
        found.append(replace(state, model=model, restarts=[], saved=posterior))
    return found


@torch.no_grad()
def chances(state: State, x: Tensor, z: Tensor) -> Tensor:
    """At the estimate, `(m, levels)`."""
    model = state.model
    if isinstance(model.likelihood, Ordinal):
        return model.likelihood(curves.predictor(model, x, z)).probs
    eta = torch.stack([curves.predictor(each, x, z) for each in model.of_levels()], -1)
    return pad(eta, (1, 0)).softmax(-1)


@torch.no_grad()
def pieces(
    state: State, x: Tensor, z: Tensor, deviations: Tensor | None = None
) -> Iterator[Tensor]:
    """The chances under each posterior draw, `(draws, some of the points, levels)`."""
    model, deviations = state.model, state.deviations if deviations is None else deviations
    if isinstance(likelihood := model.likelihood, Ordinal):
        cuts, views = (
            over_draws(model, deviations, likelihood.cuts).double()[:, None],
            [(model, deviations)],
        )
    else:
        views = [(each.model, each.deviations) for each in against_first(state, deviations)]
    for points in zip(x.split(bands.CHUNK), z.split(bands.CHUNK), strict=True):
        eta = torch.stack([curves.predictor_draws(*view, *points) for view in views], -1)
        if isinstance(likelihood, Ordinal):
            below = (cuts - eta).sigmoid()
            yield pad(below, (0, 1), value=1.0) - pad(below, (1, 0))
        else:
            yield pad(eta, (1, 0)).softmax(-1)


def band(state: State, x: Tensor, z: Tensor, level: float, simultaneous: bool) -> np.ndarray:
    """The ends of each chance's interval, `(2, m, levels)`. It is made on the log odds."""
    each = (bands.Piece(drawn.logit(1e-12), 0.0) for drawn in pieces(state, x, z))
    return torch.stack(list(bands.band(each, level, simultaneous))).sigmoid().cpu().numpy()


def probabilities(state: State, x: Any, z: Any, level: float) -> Contrast:
    """The work of `Fit.probabilities`."""
    require_categories(state)
    points = state.points(x, z)
    ends = band(state, *points, fraction("level", level), False)
    return Contrast(chances(state, *points).cpu().numpy(), *ends)


@torch.no_grad()
def predict(state: State, w: Tensor, z: Tensor, error: ErrorLaw, flat: bool = False) -> Tensor:
    """The chances of a nominal y given noisy readings, `(m, levels)`."""
    model, found = state.model, [w.new_zeros(0, len(state.schema.y_levels))]
    for part, drawn in integrals.weighted_without_y(model, state.guide, w, z, error, flat):
        shares = model.likelihood(model.link(drawn.x, z[part]).nan_to_num()).probs
        found.append((drawn.weights[..., None] * shares).sum(0))
    return torch.cat(found)
