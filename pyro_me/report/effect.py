"""What `fit.effect` returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyro_me.core.results import central
from pyro_me.data import fraction, read_cells
from pyro_me.regression import effects
from pyro_me.regression.parameters import link_name, ratio_name
from pyro_me.regression.state import State
from pyro_me.regression.variables import FitVariable

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Effect:
    """A variable's effect at m values. It unpacks as `estimate, lower, upper`.

    Attributes:
        estimate: `(m,)`.
        lower: The lower end of the pointwise interval, `(m,)`.
        upper: Its upper end.
        draws: Posterior draws, `(draws, m)`, for anything that is made of several effects.
        values: Those of the variable; None for a step from each row's own.
        variable: Its name.
        quantity: What the numbers are, in words.
        null: What they would be with no effect: 0, 1, or None if they compare nothing.
        level: The probability of the interval.
    """

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    draws: np.ndarray
    values: np.ndarray | None
    variable: str
    quantity: str
    null: float | None
    level: float

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.estimate, self.lower, self.upper))

    @property
    def table(self) -> "pd.DataFrame":
        """`estimate`, `lower` and `upper`, by value."""
        import pandas as pd

        index = pd.Index(["all rows"] if self.values is None else self.values, name=self.variable)
        columns = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        return pd.DataFrame(columns, index=index)

    def __repr__(self) -> str:
        return f"{self.quantity}\n{self.table.to_string(float_format='{:.4g}'.format, max_rows=20)}"

    def plot(self, ax: Any = None) -> Any:
        """Draw it on matplotlib axes, and return them."""
        from pyro_me.report.plots.canvas import Canvas
        from pyro_me.report.plots.effects import draw_effect

        draw_effect(canvas := Canvas(ax), self)
        return canvas.ax


def _quantity(state: State, response: bool, ratio: bool, against: str, time: Any) -> str:
    y, likelihood = state.schema.y_name, state.model.likelihood
    if not response:
        name = ratio_name(likelihood)
        if not against:
            return link_name(state)
        what = (name if ratio else f"log {name}") if name else f"change in {y}"
    elif likelihood.response in ("binary", "time"):
        what = ("risk ratio" if ratio else "risk difference") if against else "standardised risk"
        what += "" if time is None else f" by {y} = {time}"
    else:
        what = f"{'ratio of' if ratio else 'change in'} mean {y}" if against else f"mean {y}"
    return f"{what[0].upper()}{what[1:]} {against}".strip()


def effect(
    state: State, name: Any, values: Any, reference: Any, level: float, **options: Any
) -> Effect:
    """The work of `Fit.effect`."""
    level, variable = fraction("level", level), FitVariable.named(state, name)
    values, drawn = effects.effect(state, variable, values, reference, **options)

    def shown(given: Any) -> np.ndarray:
        if variable.levels:
            return np.array([str(each) for each in np.ravel(np.array(given, dtype=object))])
        return variable.numbers(given, "values")[:, 0]

    against, ratio = "", options["ratio"]
    if options["step"] is not None:
        against = f"per {shown(options['step'])[0]:g} of {variable.name}"
    elif reference is not None and read_cells(reference, "reference").rows > 1:
        against = "against each reference"
    elif reference is not None:
        first = shown(reference)[0]
        against = f"against {variable.name} = {first if variable.levels else format(first, '.4g')}"
    quantity = _quantity(state, options["scale"] == "response", ratio, against, options["time"])
    lower, upper = central(drawn.draws, level)
    labels, null = None if values is None else shown(values), float(ratio) if against else None
    return Effect(drawn[0], lower, upper, drawn[1], labels, variable.name, quantity, null, level)
