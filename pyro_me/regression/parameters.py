"""A regression's named unknowns, in the user's names and units."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated, without_autocast
from pyro_me.core.tensors import constant, over_draws
from pyro_me.data import Scaling
from pyro_me.likelihoods import Likelihood
from pyro_me.model import formula
from pyro_me.model.regression import RegressionModel
from pyro_me.networks.parametric import Parametric
from pyro_me.regression.additive import PRODUCT, W, Z
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy

# A parameter is known by where it comes from, and by its name there.
Key = tuple[str, str]
LINE, CURVE, NOISE, ERROR = "line", "curve", "likelihood", "error"
_LEAST = {"sigma": 0.0, "dispersion": 0.0, "df": 1.0, "shape": 0.0, "groups.sd": 0.0}
_ERROR_BOUNDS = {
    "error.sd": (0.0, math.inf),
    "error.recalls.sd": (0.0, math.inf),
    "error.correlation": (-1.0, 1.0),
    "error.sensitivity": (0.0, 1.0),
    "error.specificity": (0.0, 1.0),
}


def ratio_name(likelihood: Likelihood) -> str | None:
    """What exp of an effect is called, if anything. A user's likelihood is known by its link."""
    eta = torch.tensor([-1.0, 0.0, 1.0])
    links = {"odds ratio": eta.sigmoid(), "rate ratio": eta.exp()}
    if likelihood.ratio is not None:
        return likelihood.ratio
    mean = likelihood.mean(eta).to(eta)
    return next((name for name, values in links.items() if torch.allclose(mean, values)), None)


def link_name(state: State) -> str:
    """What the predictor is."""
    ratio, y = ratio_name(state.model.likelihood), state.schema.y_name
    names = {"odds ratio": f"Log odds of {y}", "rate ratio": f"Log rate of {y}"}
    return names.get(ratio, f"Log {ratio}") if ratio else y


def _affine(scaling: Scaling, like: Tensor) -> Tensor:
    """The matrix that takes (1, values) to (1, standardised values)."""
    matrix = np.diag(np.append(1.0, 1 / scaling.scale))
    matrix[1:, 0] = -scaling.loc / scaling.scale
    return like.new_tensor(matrix)


def _matrix(state: State, model: RegressionModel) -> Tensor:
    """The line is (1, x) · matrix · (1, z), in standard units and then in the user's."""
    units, (names, terms) = state.units, (state.schema.w_names, state.schema.z_names)
    line: Any = model.network
    weights, d, by = line.weights.double(), len(names), list(model.by)
    effects = weights[d:-1] if model.z_inside else model.coefficients.double()
    products = weights[d : d * (1 + len(by))].reshape(d, len(by))
    products = products @ torch.eye(len(terms)).to(weights)[by]
    first = torch.cat([weights[-1:] + model.offset, effects])
    matrix = torch.cat([first[None], torch.cat([weights[:d, None], products], 1)])
    return float(units.y.scale) * _affine(units.w, weights).T @ matrix @ _affine(units.z, weights)


def _line(state: State, model: RegressionModel) -> Iterator[tuple[Key, Tensor]]:
    units, (names, terms) = state.units, (state.schema.w_names, state.schema.z_names)
    matrix, by = _matrix(state, model), model.by
    intercept = model.likelihood.reported_intercept(matrix[0, 0] + float(units.y.loc))
    if intercept is not None:
        yield (LINE, "intercept"), intercept
    yield from (((W, name), matrix[1 + i, 0]) for i, name in enumerate(names))
    yield from (((Z, term), matrix[0, 1 + j]) for j, term in enumerate(terms))
    for i, name in enumerate(names):
        yield from (((PRODUCT, f"{name}:{terms[j]}"), matrix[1 + i, 1 + j]) for j in by)


def _coefficients(state: State, model: formula.FormulaModel) -> list[Tensor]:
    """A formula's level, and then its other coefficients."""
    lines = (model.functions[term] for term in model.terms if term.kind == formula.LINE)
    weights = torch.cat([*(each.weights.double() for each in lines), model.offset.new_ones(1)])
    level, *coefficients = (
        constant(model.design.matrix, weights.double()) @ weights.double()
    ).unbind()
    level = level + float(state.units.y.scale) * model.offset.double() + float(state.units.y.loc)
    return [level, *coefficients]


def _level(state: State, model: RegressionModel) -> Tensor | float:
    """The intercept, with y's mean left out; or 0 if a curve holds it."""
    if isinstance(model, formula.FormulaModel):
        return _coefficients(state, model)[0] - float(state.units.y.loc) if model.is_rigid else 0.0
    return _matrix(state, model)[0, 0] if model.is_line else 0.0


def _formula(state: State, model: formula.FormulaModel) -> Iterator[tuple[Key, Tensor]]:
    """Beside a curve, which has a level of its own, there is no intercept."""
    level, *coefficients = _coefficients(state, model)
    if model.is_rigid and (intercept := model.likelihood.reported_intercept(level)) is not None:
        yield (LINE, "intercept"), intercept
    yield from zip(model.design.names, coefficients, strict=True)


def _of_terms(state: State, model: RegressionModel) -> Iterator[tuple[Key, Tensor]]:
    """Those of the predictor. Each category of a nominal y has its own, as in `stroke~age`."""
    units = state.units
    if model.further is not None:
        for level, own in zip(state.schema.y_levels[1:], model.of_levels(), strict=True):
            yield from (((s, f"{level}~{name}"), v) for (s, name), v in _of_terms(state, own))
    elif isinstance(model, formula.FormulaModel):
        yield from _formula(state, model)
    elif model.is_line:
        yield from _line(state, model)
    else:
        if isinstance(model.network, Parametric):
            yield from (((CURVE, name), v) for name, v in model.network.reported().items())
        for j, effect in enumerate(model.coefficients.double().unbind()):
            yield (Z, state.schema.z_names[j]), effect * float(units.y.scale / units.z.scale[j])


def _named(state: State, model: RegressionModel) -> Iterator[tuple[Key, Tensor]]:
    units = state.units
    yield from _of_terms(state, model)
    others = model.likelihood.reported_beside(lambda: _level(state, model))
    sigma = model.likelihood.sigma(model.offset.new_zeros(1, len(units.w.loc)))
    if sigma is not None:  # at the mean of w, if it varies
        others = others | {"sigma": sigma.double() * float(units.y.scale)}
    if model.groups is not None:
        sds = model.groups.reported().items()
        others = others | {name: sd.double() * float(units.y.scale) for name, sd in sds}
    yield from (((NOISE, name), value) for name, value in others.items())
    for unknowns in model.errors or ():
        yield from (((ERROR, name), value) for name, value in unknowns.reported().items())


@torch.no_grad()
@without_autocast()
def keys(state: State) -> list[Key]:
    """Those of the parameters, in the table's order."""
    return [key for key, _ in _named(state, state.model)]


def names(state: State, *sources: str) -> list[str]:
    """The rows of the table, or those from some sources.

    A name that is taken gets its source as a prefix, as in `curve.sigma`. Ours come first.
    """
    found, labels = keys(state), dict[int, str]()
    for k in sorted(range(len(found)), key=lambda k: found[k][0] not in (LINE, NOISE, ERROR)):
        source, label = found[k]
        while label in labels.values():
            label = f"{source}.{label}"
        labels[k] = label
    return [labels[k] for k, (source, _) in enumerate(found) if source in sources or not sources]


def exact_terms(state: State) -> dict[str, str]:
    """The row of each of z's linear effects, by its own name. Inside the function z has none."""
    own = [name for source, name in keys(state) if source == Z]
    return dict(zip(own, names(state, Z), strict=True)) if len(state.model.coefficients) else {}


def _vector(state: State, model: RegressionModel) -> Tensor:
    values = [value.double().reshape(1) for _, value in _named(state, model)]
    return torch.cat([model.offset.new_zeros(0).double(), *values])


@torch.no_grad()
@without_autocast()
def estimates(state: State, model: RegressionModel | None = None) -> np.ndarray:
    """The fit's values, `(parameters,)`; or those of another model in its units."""
    return to_numpy(_vector(state, state.model if model is None else model))


def draws(state: State, deviations: Tensor) -> np.ndarray:
    """The values under `(draws, size)` deviations of the model, `(draws, parameters)`."""
    if not keys(state):
        return np.empty((len(deviations), 0))
    with isolated(0):
        return to_numpy(over_draws(state.model, deviations, lambda: _vector(state, state.model)))


def bounds(state: State) -> np.ndarray:
    """The least and the greatest value that each can take, `(2, parameters)`."""
    known = {(NOISE, name): (least, math.inf) for name, least in _LEAST.items()}
    if isinstance(curve := state.model.network, Parametric):
        known |= {(CURVE, name): ends for name, ends in curve.bounds.items()}
    for key in keys(state):
        if key[0] == ERROR and (kind := key[1].partition("[")[0]) in _ERROR_BOUNDS:
            known[key] = _ERROR_BOUNDS[kind]
    return np.reshape([known.get(key, (-math.inf, math.inf)) for key in keys(state)], (-1, 2)).T
