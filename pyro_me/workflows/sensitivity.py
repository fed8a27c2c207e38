"""How a fit depends on the size of the error that it assumed."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.results import DEFAULT_MULTIPLES, FitWarning
from pyro_me.data import Table, listed, read_cells
from pyro_me.errors.base import ErrorLaw
from pyro_me.marginal.parallel import run_all
from pyro_me.regression import integrals, parameters
from pyro_me.regression.reliability import contradicted, leftovers
from pyro_me.regression.rescaling import rescaled
from pyro_me.regression.state import State
from pyro_me.regression.validation import error_and_spread

if TYPE_CHECKING:
    import pandas as pd

MAX_MULTIPLES = 100
_SLOPE_ROWS = 1000


class Sensitivity:
    """Fits of the same data under multiples of the assumed error. `fit.sensitivity` makes these.

    Attributes:
        multiples: What the error's sd was multiplied by, `(k,)`.
        fits: The `Fit` at each.
    """

    def __init__(self, original: State, multiples: np.ndarray, fits: Sequence[Any]) -> None:
        self._original, self.multiples, self.fits = original, multiples, list(fits)

    def _shown(self) -> "pd.DataFrame":
        """A line or a formula is told by its parameters, and a flexible curve by its mean slope."""
        model = self._original.model
        if not model.is_rigid:
            return self.table
        converged = [fit.converged for fit in self.fits]
        rows = [len(parameters.keys(fit._state)) for fit in self.fits]
        return self.parameters.assign(converged=np.repeat(converged, rows))

    def __repr__(self) -> str:
        return self._shown().to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self._shown().to_html(float_format="{:.4g}".format)

    def curves(self, x: Any, z: Any = None) -> np.ndarray:
        """Each fit's `curve`, `(k, m)`."""
        return np.stack([fit.curve(x, z) for fit in self.fits])

    @cached_property
    def parameters(self) -> "pd.DataFrame":
        """Each fit's `parameters`, with their intervals, indexed by `multiple` and `parameter`."""
        import pandas as pd

        tables = [fit.parameters for fit in self.fits]
        return pd.concat(tables, keys=self.multiples.tolist(), names=["multiple", "parameter"])

    @cached_property
    def table(self) -> "pd.DataFrame":
        """By multiple: `sigma`, the mean slope along each x, z's effects, and `converged`.

        Every fit's slope is averaged over the same points, the original fit's estimates of x.
        Slopes and effects are both on the link scale.
        """
        import pandas as pd

        original, schema = self._original, self._original.schema
        with isolated(0):
            rows = original.rows.sample(_SLOPE_ROWS)
            x = integrals.true_values(original.model, original.guide, rows)[0]
        lines = []
        for fit in self.fits:
            state = fit._state
            slopes = np.atleast_1d(state.slopes(_link_slopes(state, x, rows.z).mean(0)))
            named = dict(zip(parameters.names(state), parameters.estimates(state), strict=True))
            line: dict[str, Any] = {} if fit.sigma is None else {"sigma": fit.sigma}
            line |= {f"slope of {n}": v for n, v in zip(schema.w_names, slopes, strict=True)}
            line |= {
                f"effect of {n}": named[row] for n, row in parameters.exact_terms(state).items()
            }
            lines.append(line | {"converged": fit.converged})
        return pd.DataFrame(lines, index=pd.Index(self.multiples, name="multiple"))

    def plot(
        self,
        ax: Any = None,
        *,
        column: Any = None,
        at: Any = None,
        z: Any = None,
        limits: Any = None,
    ) -> Any:
        """Draw the curves on matplotlib axes, and return the axes.

        Args:
            ax: The axes to draw on. By default, new ones.
            column: The name or position of the covariate to vary. By default, the first.
            at: A dict of values at which to hold the others. By default, their means.
            z: One row of exact covariates. By default, their training mean.
            limits: `(low, high)` of the covariate. By default, those of the corrected x.
        """
        from pyro_me.report.plots.canvas import GRID, Canvas
        from pyro_me.report.plots.view import View

        canvas, view = Canvas(ax), View.of(self._original, column, at, z)
        if len(view.columns) > 1:
            raise ValueError("column must be one column of w, along which the curves are drawn.")
        low, high = view.limits(limits)[0]
        grid = np.linspace(low, high, GRID)
        values = self.curves(view.points(grid), z)
        for multiple, curve in zip(self.multiples.tolist(), values, strict=True):
            canvas.ax.plot(grid, curve, **_style(multiple, self.multiples.max()))
        canvas.finish(view.names[0], view.quantity, view.title)
        return canvas.ax


def _link_slopes(state: State, x: Tensor, z: Tensor) -> Tensor:
    """The gradient of the predictor by x, `(m, d)`."""
    with isolated(0):
        at = x.clone().requires_grad_()
        return torch.autograd.grad(state.model.predictor(at, z).sum(), at)[0].double()


def _style(multiple: float, largest: float) -> dict[str, Any]:
    from matplotlib import colormaps

    note = {0.0: " (ignored)", 1.0: " (assumed)"}.get(multiple, "")
    return {
        "label": f"Error × {multiple:g}{note}",
        "color": colormaps["viridis"](0.85 * multiple / (largest or 1)),
        "linewidth": 2.5 if multiple == 1 else 1.5,
        "linestyle": "-" if multiple else "--",
    }


def sensitivity(fit: Any, multiples: Any, jobs: int | None, progress: bool) -> Sensitivity:
    """The work of `Fit.sensitivity`."""
    state = fit._state
    values = _possible(multiples, *state.training_data())
    others = [multiple for multiple in values.tolist() if multiple != 1]
    arguments = [(state, multiple) for multiple in others]
    refits = run_all(rescaled, arguments, jobs=jobs, progress=progress, label="Sensitivity")
    states = {1.0: state, **dict(zip(others, refits, strict=True))}
    _warn_of_contradiction(values, *state.training_data())
    return Sensitivity(state, values, [type(fit)(states[multiple]) for multiple in values.tolist()])


def _possible(multiples: Any, table: Table, law: ErrorLaw) -> np.ndarray:
    """The multiples as a checked `(k,)` array. Only the defaults are trimmed to suit the data."""
    cells = read_cells(multiples, "multiples")
    values = np.atleast_1d(cells.numbers())
    cells.require_complete("Give finite numbers.")
    if values.ndim != 1 or not 1 <= len(values) <= MAX_MULTIPLES:
        raise ValueError(
            f"multiples has shape {values.shape}. Give a list of 1 to {MAX_MULTIPLES} numbers, "
            "such as [0, 0.5, 1, 1.5]."
        )
    if (values < 0).any() or len(np.unique(values)) < len(values):
        raise ValueError(
            f"multiples must be distinct and not negative, but are {listed(values.tolist(), 10)}. "
            "Each is what the error's sd is multiplied by."
        )
    limit, column = _limit(table, law)
    if (beyond := (values >= limit) & (values > 1)).any():
        problem = (
            f"From a multiple of {limit:.3g} up, the error is as large as the whole spread of "
            f"{table.schema.w_names[column]}, which leaves no variation for the true values"
        )
        named = listed(values[beyond].tolist(), 10)
        if values.tolist() != list(DEFAULT_MULTIPLES):
            raise ValueError(f"multiples has {named}. {problem}. Give smaller multiples.")
        warnings.warn(f"{problem}, so {named} is left out.", FitWarning, stacklevel=4)
    return values[~beyond]


def _warn_of_contradiction(multiples: np.ndarray, table: Table, law: ErrorLaw) -> None:
    """Of the multiples at which `me.fit` would refuse the error, given the other columns."""
    found = list(leftovers(table, law))
    if large := [each for each in multiples.tolist() if each > 1 and contradicted(found, each)]:
        warnings.warn(
            f"At the multiples {listed(large, 10)}, the error exceeds what the other columns leave "
            "of w. The data rule out an error so large: disregard those fits.",
            FitWarning,
            stacklevel=4,
        )


def _limit(table: Table, law: ErrorLaw) -> tuple[float, int]:
    """The multiple at which a typical error first equals the sd of a column of w, and which."""
    if law.berkson:
        return math.inf, 0
    shares = np.divide(*error_and_spread(law, table.w))
    return 1 / shares.max() if shares.any() else math.inf, int(shares.argmax())
