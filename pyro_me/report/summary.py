"""A fit's short report, as text and as HTML."""

import math
import textwrap
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.results import coefficient_table
from pyro_me.likelihoods import Heteroscedastic, NegativeBinomial, StudentT
from pyro_me.marginal.reweighting import take
from pyro_me.networks import Linear
from pyro_me.posterior.laplace import Laplace
from pyro_me.posterior.solution import Solution
from pyro_me.regression import curves, integrals
from pyro_me.regression.state import Fitted, State
from pyro_me.regression.units import to_numpy
from pyro_me.report import diagnostics
from pyro_me.training.loop import History

if TYPE_CHECKING:
    import pandas as pd


_SAMPLE = 1000  # the rows behind the weights and the mean slope
_WIDTH = 88


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A report that prints as text, and shows as tables in a notebook.

    Attributes:
        title: What was regressed on what.
        facts: Lines of text, by their label.
        tables: Frames of numbers, by their caption.
        notes: Warnings, and what had to be left out.
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, "pd.DataFrame"]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        width = max(map(len, self.facts))
        blocks = [
            self.title,
            "\n".join(f"{label:<{width}}  {text}" for label, text in self.facts.items()),
            *(
                f"{caption}\n{table.to_string(float_format=_number, na_rep='-', col_space=10)}"
                for caption, table in self.tables.items()
            ),
            *(textwrap.fill(note, _WIDTH) for note in self.notes),
        ]
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        facts = "".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>"
            for label, text in self.facts.items()
        )
        parts = [f"<p><strong>{escape(self.title)}</strong></p>", f"<table>{facts}</table>"]
        for caption, table in self.tables.items():
            parts.append(f"<p><strong>{escape(caption)}</strong></p>")
            parts.append(table.to_html(float_format=_number, na_rep="-", border=0, escape=True))
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        # These classes keep MathJax from reading a name's dollar signs as a formula.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _noise(fit: Fitted) -> dict[str, str]:
    likelihood = fit.model.likelihood
    if isinstance(likelihood, NegativeBinomial):
        return {"Dispersion": f"{_number(likelihood.dispersion)} (variance = m + dispersion * m^2)"}
    try:
        sigma = fit.sigma
    except ValueError:  # a user's own likelihood need not have one
        sigma = None
    if sigma is None:
        return {}
    text = _number(sigma)
    if isinstance(likelihood, Heteroscedastic):
        text += " at the mean of w"
    if isinstance(likelihood, StudentT):
        text += f", the scale of a t with {likelihood.df:g} degrees of freedom"
    return {"Sigma": text + ", beyond the known y_sd" * ("y_sd" in fit.model.known)}


def _facts(fit: Fitted) -> dict[str, str]:
    state, model = fit._state, fit.model
    facts = {"Rows": f"{state.size:,}"}
    if state.dropped:
        facts["Rows"] += f" ({state.dropped:,} more dropped for missing values)"
    if state.table is not None and "censored" in state.table.known:
        facts["Rows"] += f", of which {np.count_nonzero(state.table.known['censored']):,} censored"
    facts["Function"] = type(model.network).__name__
    if model.context:
        facts["Function"] += " of x and z" if model.z_inside else " of x, plus a linear term in z"
    facts["Likelihood"] = type(model.likelihood).__name__
    if state.schema.labels is not None:
        other, event = state.schema.labels
        facts["Event"] = f"{state.schema.y_name} = {event!r}, against {other!r}"
    if model.prior is not None:
        facts["Law of x"] = type(model.prior).__name__ + " given z" * bool(model.context)
    if state.error is None:
        facts["Error"] = "different in each row"
    else:
        facts["Error"] = type(state.error).__name__ + ", by row" * state.error.per_row
    return facts | _noise(fit) | training_facts(state.history, state.table and state.solution)


def training_facts(history: History, solution: Solution | None) -> dict[str, str]:
    """How a run ended, and how good the importance weights of a sample of its rows are."""
    ending = diagnostics.describe_training(history.finished, history.converged, history.recovered)
    facts = {"Training": f"{ending}, {len(history.losses):,} steps"}
    if solution:
        facts["Weights"] = diagnostics.describe_weights(*diagnostics.row_weights(solution, _SAMPLE))
    return facts


def _estimates(
    names: tuple[str, ...], values: Tensor, jacobian: Tensor, unit: np.ndarray, of: Laplace | None
) -> "pd.DataFrame":
    """A table of quantities `(m,)`, with intervals from their Jacobian `(m, p)` if there is one."""
    se = math.nan if of is None else to_numpy(of.spread(jacobian).norm(dim=1))
    return coefficient_table(names, to_numpy(values) * unit, se * unit)


def _draw(drawn: integrals.Weighted) -> Tensor:
    return take(drawn.x, torch.multinomial(drawn.weights.T, 1).T)[0]


def _slopes(state: State, laplace: Laplace | None) -> dict[str, "pd.DataFrame"]:
    model, units, names = state.model, state.units, state.schema.w_names
    if isinstance(model.network, Linear):
        scales = units.w.scale
        if model.z_inside:
            names, scales = names + state.schema.z_names, np.append(scales, units.z.scale)
        slopes = model.network.weights[: len(names)].detach().double()
        table = _estimates(
            names, slopes, torch.eye(len(names)).to(slopes), units.y.scale / scales, laplace
        )
        return {f"Slopes{_scale(state)}": table}
    if state.table is None:
        return {}
    with isolated(state.seed):
        rows = state.rows.sample(_SAMPLE)
        rows = rows[torch.arange(len(rows)).repeat(_SAMPLE // len(rows))]
        chunks = integrals.weighted_chunks(model, state.guide, rows)
        x, z = torch.cat([_draw(drawn) for _, drawn in chunks]).double(), rows.z.double()
        slopes = curves.derivative(model, x, z).mean(0)
        jacobian = slopes.new_zeros(len(slopes), 0)
        if laplace is not None:
            pieces = zip(x.split(128), z.split(128), strict=True)
            sums = [curves.derivative_jacobian(model, *piece).sum(0) for piece in pieces]
            jacobian = torch.stack(sums).sum(0) / len(x)
    table = _estimates(names, slopes, jacobian, units.y.scale / units.w.scale, laplace)
    return {"Mean slope of the curve over the true values": table}


def _scale(state: State) -> str:
    """What a linear effect is, under the two usual links."""
    at_zero = float(state.model.likelihood.mean(state.model.offset.new_zeros(())))
    return {0.5: " (log odds ratios)", 1.0: " (log rate ratios)"}.get(at_zero, "")


def _coefficients(fit: Fitted, laplace: Laplace | None) -> "pd.DataFrame":
    if laplace is not None:
        return fit.coefficients
    estimate = fit._state.coefficients(fit.model.coefficients)
    return coefficient_table(fit._state.schema.z_names, estimate, estimate * math.nan)


def summary(fit: Fitted) -> Summary:
    """The report of a fit. What cannot be worked out is left blank, with a note."""
    import pandas as pd

    state, schema = fit._state, fit._state.schema
    notes = [f"Warning: {problem}" for problem in diagnostics.problems(state)]
    if state.table is None:
        notes.append("The fit was saved without its rows, so what needs them is left out.")
    try:
        laplace = state.laplace
    except ValueError as refusal:
        laplace = None
        notes.append(f"There are no intervals. {refusal}")
    sd, reliability = diagnostics.error_sizes(state)
    columns = {"sd of w": state.units.w.scale, "error sd": sd, "reliability": reliability}
    tables = {"Measurement": pd.DataFrame(columns, index=list(schema.w_names))}
    effects = _slopes(state, laplace)
    if len(fit.model.coefficients):
        effects[f"Coefficients{_scale(state)}"] = _coefficients(fit, laplace)
    ends = {"lower": "2.5%", "upper": "97.5%"}
    tables |= {caption: table.rename(columns=ends) for caption, table in effects.items()}
    title = f"{schema.y_name} on {', '.join(schema.w_names)}, corrected for measurement error"
    return Summary(title + " (UNFINISHED)" * (not fit.finished), _facts(fit), tables, tuple(notes))
