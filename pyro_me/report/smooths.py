"""How much each curve of a formula bends: its degrees of freedom, and whether a line would do."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import positions
from pyro_me.model.formula import CURVE, MONOTONE, FormulaModel
from pyro_me.posterior import normal
from pyro_me.regression import curves, population
from pyro_me.regression.state import State

if TYPE_CHECKING:
    import pandas as pd

POINTS = 300


def _freedom(features: Tensor, covariance: Tensor, has_level: bool) -> float:
    """The trace of 1 - posterior / prior variance of whitened weights, less that of a constant."""
    determined = torch.eye(len(covariance)).to(covariance) - covariance
    if not has_level:
        return float(determined.trace())
    level = torch.linalg.pinv(features, rtol=1e-4) @ features.new_ones(len(features))
    return float(determined.trace() - level @ determined @ level / level.square().sum())


def _lines(inputs: Tensor, own: int) -> Tensor:
    """The columns of a line in the first `own` inputs, which varies with the others."""
    one, by = (
        torch.nn.functional.pad(each, (1, 0), value=1.0) for each in inputs.tensor_split([own], 1)
    )
    return (one[:, :, None] * by[:, None]).flatten(1)


def _chance_of_line(draws: Tensor, lines: Tensor) -> float:
    """One less the level at which a simultaneous band of the curve less its line leaves 0."""
    departures = draws - draws @ torch.linalg.pinv(lines).T @ lines.T
    sd, mean = departures.std(0).clamp(min=1e-300), departures.mean(0)
    reach = ((departures - mean) / sd).abs().amax(1)
    return (1 + int((reach >= (mean / sd).abs().max()).sum())) / (1 + len(draws))


@torch.no_grad()
def smooths(state: State) -> "pd.DataFrame":
    """`edf` and `p (line)` for each curve, over the true values of the training rows."""
    import pandas as pd

    model, target, found = state.model, state.solution.target, {}
    assert isinstance(model, FormulaModel)
    with isolated(state.seed), target.running():
        root = normal.root_of(normal.precision(target))
    points = population.with_true_values(state).thinned(POINTS).points

    for term in (term for term in model.terms if term.kind in (CURVE, MONOTONE)):
        x, z = points.tensor_split([state.extent.shape[1]], 1)
        kept = torch.as_tensor(term.multiplier(x, z)).expand(len(x)) > 0.5
        function, x, z = model.functions[term], x[kept], z[kept]
        own, inputs = root[positions([function.weights], target.tensors)], term.inputs(x, z)
        draws = curves.term_draws(model, term, state.deviations, x, z)
        found[term.label] = {
            "edf": _freedom(function.features(inputs), own @ own.T, term.kind == CURVE),
            "p (line)": _chance_of_line(draws, _lines(inputs, function.inputs)),
        }
    return pd.DataFrame(found).T
