"""The part of a model's source that gives the rows of `fit.parameters`, in the user's units."""

from collections.abc import Iterator

import numpy as np
import torch

from pyro_me import likelihoods
from pyro_me.core.tensors import flatten, learned, positions
from pyro_me.regression import parameters
from pyro_me.report.source.page import Page, remark, total

_EFFECTS = parameters.W, parameters.Z, parameters.PRODUCT


def _slopes(page: Page) -> np.ndarray:
    """Of each row by each weight of the lines, `(rows, weights)`."""
    tensors = [*learned(page.model).values()]
    steps = torch.eye(len(flatten(tensors)), dtype=torch.float64, device=page.model.offset.device)
    steps = torch.cat([0 * steps[:1], steps[positions(page.weights, tensors)]])
    found = parameters.draws(page.state, steps)
    slopes = found[1:] - found[0]
    return np.where(np.abs(slopes) < 1e-12 * np.abs(found[0]), 0.0, slopes).T


def _rows(page: Page) -> Iterator[tuple[str, str]]:
    state, likelihood, matrix = page.state, page.model.likelihood, _slopes(page)
    codes = [each for own in page.weights.values() for each in own]
    levels = parameters.estimates(state) - matrix @ flatten(page.weights).cpu().numpy()
    digits, scale = None if likelihood.response == "real" else 7, page.literal(state.units.y.scale)
    cuts = iter(
        enumerate(likelihood.cuts().tolist()) if type(likelihood) is likelihoods.Ordinal else ()
    )
    rows = zip(parameters.keys(state), parameters.names(state), matrix, levels, strict=True)
    for (source, own), name, slopes, level in rows:
        products = (f"{page.literal(slopes[j], digits)} * {codes[j]}" for j in slopes.nonzero()[0])
        summands = [each.removeprefix("1.0 * ") for each in products]
        if source in _EFFECTS:
            yield name, total(summands)
        elif source == parameters.LINE:
            shift = likelihood.reported_intercept(page.model.offset.new_zeros(()).double())
            code = total([*summands, page.literal(level - float(shift or 0), digits)])
            yield name, f"{page.likelihood}.reported_intercept({code})" if shift else code
        elif source != parameters.NOISE:
            continue
        elif own == "sigma" and page.likelihood:
            yield name, f"{scale} * {page.likelihood}.sigma(0 * w[0])"
        elif own.startswith("cut[") and page.model.is_rigid and (cut := next(cuts, None)):
            rest = page.literal(level - cut[1], digits)
            yield name, total([f"{page.likelihood}.cuts()[{cut[0]}]", *summands, rest])


@torch.no_grad()
def write(page: Page) -> None:
    """Those that are no sites yet, as deterministic ones."""
    if parameters.keys(page.state):
        lines = [f"pyro.deterministic({page.literal(name)}, {code})" for name, code in _rows(page)]
        page.unknowns += [remark("The fit's table, in the units of the data."), *lines] * bool(
            lines
        )
