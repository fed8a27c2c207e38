"""The form of the log odds of a y whose categories have no order, and so no quantile residuals."""

import math

import torch

from pyro_me.checks.finding import Check
from pyro_me.checks.moments import polynomials
from pyro_me.checks.response import MEAN
from pyro_me.checks.terms import Setting
from pyro_me.regression import categories
from pyro_me.regression.state import State

ROWS = 2000


def missed_bends(state: State, setting: Setting) -> list[Check]:
    """Score tests of the square of each column, in the chance of each category given the readings.

    A square is made orthogonal to the fitted lines. What the other categories' lines absorb is left
    in its variance, which is cautious.
    """
    table, law = state.training_data()
    plain = not table.units and table.weights is None and table.z_absent is None
    if state.model.likelihood.response != "categorical" or not (setting.rigid and plain):
        return []
    if law.gaps is not None and law.gaps.any():  # y may have decided them
        return []
    rows = state.rows.sample(ROWS)
    chances = categories.predict(state, rows.w, rows.z, rows.error).double()
    columns = torch.cat([rows.error.center(rows.w), rows.z], 1).double()
    names = [
        *table.schema.w_names,
        *(n if n in setting.additive else "" for n in table.schema.z_names),
    ]
    squares = {n: polynomials(v, 2)[:, 1:] for n, v in zip(names, columns.T, strict=True) if n}
    lines, tests = torch.nn.functional.pad(columns, (1, 0), value=1.0), []
    for k, level in enumerate(table.schema.y_levels):
        sd = (chances[:, k] * (1 - chances[:, k])).sqrt().clamp(min=1e-6)[:, None]
        residuals, design = ((rows.y == k).double() - chances[:, k]) / sd[:, 0], lines * sd
        for name, square in squares.items():
            if square.shape[1]:
                weight = (square * sd - design @ (torch.linalg.pinv(design) @ (square * sd)))[:, 0]
                spread = max(float(weight.norm()), float((weight * residuals).norm()))
                tests.append((abs(float(weight @ residuals)) / spread, name, level))
    if not tests:
        return []
    z, name, level = max(tests, key=lambda test: test[0])
    remedy = (
        setting.remedy("bend", name)
        if name in setting.columns
        else setting.remedy("square", z=name)
    )
    text = (
        f"The fitted form misses a bend: the chance that {setting.y} is {level!r} departs from it "
        f"along {name}, so its odds ratios may mislead. {remedy}"
    )
    p = min(1.0, len(tests) * math.erfc(z / 2**0.5))
    return [Check("bend", f"{name}²", z / len(rows) ** 0.5, MEAN, p, z, text)]
