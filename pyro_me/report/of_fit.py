"""A regression's names and units in its report, and the lines and tables that it alone has."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.checks.chi_square import chi_square
from pyro_me.checks.of_fit import FitSuite
from pyro_me.data import Schema
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.by_column import ByColumn
from pyro_me.likelihoods import Heteroscedastic, NegativeBinomial, StudentT
from pyro_me.networks import MLP, GaussianProcess, WeightPenalty
from pyro_me.priors import Fixed, LowRankMixture
from pyro_me.regression import parameters
from pyro_me.regression.reliability import conditional_reliability
from pyro_me.regression.state import Fitted, State
from pyro_me.regression.units import to_numpy
from pyro_me.report import tables
from pyro_me.report.base import Named, Report, Tables
from pyro_me.report.naive import naive_fit
from pyro_me.report.smooths import smooths
from pyro_me.report.summary import SHOWN, number

_MEAN_SLOPE = "Mean slope of the curve over the true values"


def columns_of(schema: Schema) -> str:
    """The names of the noisy columns; of many, the first and the last."""
    names = schema.w_names
    return (
        ", ".join(names)
        if len(names) <= SHOWN
        else f"{names[0]} to {names[-1]} ({len(names):,} columns)"
    )


def _readings(state: State) -> np.ndarray:
    """The training w, NaN where it is absent."""
    table, law = state.training_data()
    return table.w if law.absent is None else np.where(law.absent.numpy(), np.nan, table.w)


def spread_of_w(state: State) -> np.ndarray:
    """The sd of each column's readings, `(d,)`."""
    plain = state.table is None or not (state.schema.gaps or state.schema.binary)
    return state.units.w.scale if plain else np.nanstd(_readings(state), 0)


def _sizes_of_readings(state: State, law: ErrorLaw) -> tuple[np.ndarray, np.ndarray]:
    """`error_sizes` over the readings that exist; NaN for a yes-or-no column, which has no sd."""
    w = state.units.w.loc[None] if state.table is None else _readings(state)
    sd = to_numpy(law.complete.sd(torch.from_numpy(w)))
    size = np.sqrt(np.nanmean(np.where(np.isnan(w), np.nan, sd**2), 0))
    size[list(law.binary)] = np.nan
    return size, (1 - (size / spread_of_w(state)) ** 2).clip(0)


def error_sizes(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Each column's root mean square error and reliability, `(d,)`; NaN if they left with the rows.

    The reliability is 1 - var(u) / var(w), or var(w) / (var(w) + var(u)) for a Berkson error.
    """
    law, scaling = state.error, state.units.w
    if law is not None and (law.absent is not None or law.binary):
        return _sizes_of_readings(state, law)
    if law is None or (state.table is None and not (law.additive or law.berkson)):
        return np.full_like(scaling.loc, np.nan), np.full_like(scaling.loc, np.nan)
    w = torch.tensor(scaling.loc[None] if state.table is None else state.table.w)
    ratio = np.mean((to_numpy(law.sd(w)) / scaling.scale) ** 2, axis=0)
    if state.table is not None and not (law.additive or law.berkson):
        # A multiplicative error's sd is that of w with its bias removed, which varies less.
        share = ratio / np.var(to_numpy(law.center(w)) / scaling.scale, axis=0)
    else:
        share = ratio / (1 + ratio) if law.berkson else ratio
    return np.sqrt(ratio) * scaling.scale, (1 - share).clip(0)


def _noise(fit: Fitted) -> dict[str, str]:
    likelihood = fit.model.likelihood
    if isinstance(likelihood, NegativeBinomial):
        return {"Dispersion": f"{number(likelihood.dispersion)} (variance = m + dispersion * m^2)"}
    try:
        sigma = fit.sigma
    except ValueError:  # a user's own likelihood need not have one
        sigma = None
    if sigma is None:
        return {}
    text = number(sigma)
    if isinstance(likelihood, Heteroscedastic):
        text += " at the mean of w"
    if isinstance(likelihood, StudentT):
        df = "learned" if likelihood.df is None else f"{likelihood.df:g}"
        text += f", the scale of a t with {df} degrees of freedom"
    text += ", beyond the known y_sd" * ("y_sd" in fit.model.known)
    return {"Sigma": text + " (fixed)" * (getattr(likelihood, "held", None) is not None)}


def _scatter(state: State) -> dict[str, str]:
    try:
        found = chi_square(state)
    except ValueError:  # a flexible curve's degrees of freedom need the posterior
        found = None
    if found is None:
        return {}
    freedom = f"{round(found.freedom, 1):,g} degree{'s' * (found.freedom != 1)} of freedom"
    return {"Reduced chi-square": f"{number(found.reduced)} on {freedom}, p = {found.p:.2g}"}


def _hidden_detail(state: State) -> dict[str, str]:
    """What a flexible curve's band cannot allow for. Turns two error sds apart keep 29%."""
    curves = [
        m for m in state.model.modules() if isinstance(m, GaussianProcess) and m.error_sd.any()
    ]
    sizes = zip(state.schema.w_names, error_sizes(state)[0], strict=True)
    spans = ", ".join(f"{2 * sd:.2g} in {name}" for name, sd in sizes if sd > 0)
    if not (curves and spans):
        return {}
    text = f"the error hides corners, and turns closer than about {spans}"
    if any(curve.hidden() > 0.5 for curve in curves):
        text += ". This curve turns that fast, so its band may miss a turn"
    return {"Hidden detail": text}


def _kind(law: ErrorLaw) -> str:
    if isinstance(law, ByColumn):
        return "; ".join(map(_kind, law.laws))
    return type(law).__name__ + ", by row" * law.per_row


def _censoring(flags: np.ndarray, y: str) -> str:
    counts = {"left": np.count_nonzero(flags < 0), "right": np.count_nonzero(flags > 0)}
    meanings = {"left": f"upper limits on {y}", "right": f"lower limits on {y}"}
    sides = [f"{n:,} on the {side} ({meanings[side]})" for side, n in counts.items() if n]
    return f", of which {sum(counts.values()):,} censored" + f": {', '.join(sides)}" * bool(sides)


def _facts(fit: Fitted) -> dict[str, str]:
    state, model = fit._state, fit.model
    facts = {"Rows": f"{state.size:,}"}
    if state.dropped:
        facts["Rows"] += f" ({state.dropped:,} more dropped for missing values)"
    if state.table is not None and "censored" in state.table.known:
        facts["Rows"] += _censoring(state.table.known["censored"], state.schema.y_name)
    if state.table is not None and "event" in (known := state.table.known):
        facts["Rows"] += f", with {np.count_nonzero(known['event']):,} events"
        if "entry" in known:
            facts["Rows"] += f" and {np.count_nonzero(known['entry']):,} delayed entries"
    for name in ("subjects", "groups") if state.table else ():
        if design := getattr(state.table, name):
            sizes = np.bincount(design.codes)
            ends = " to ".join(f"{size:,}" for size in np.unique([sizes.min(), sizes.max()]))
            facts[name.capitalize()] = f"{len(sizes):,}, of {ends} rows each"
    if model.groups is not None:
        facts["Intercepts"] = "random: curves are of a typical group, predictions of a new one"
    facts["Function"] = type(model.network).__name__
    if type(model.network) is MLP:
        widths = ", ".join(map(str, model.network.hidden))
        facts["Function"] += f", a neural network (hidden layers: {widths})"
    if model.by:
        facts["Function"] = "Linear" if model.is_line else "GaussianProcess"
    if model.by:
        by = ", ".join(state.schema.z_names[column] for column in model.by)
        facts["Function"] += f" of x by {by}, plus a linear term in z"
    elif model.context:
        facts["Function"] += " of x and z" if model.z_inside else " of x, plus a linear term in z"
    if state.formula:
        del facts["Function"]
        facts["Formula"] = " ".join(state.formula.text.split())
    if penalty := WeightPenalty.of(model.network):
        facts["Penalty"] = str(penalty)
    facts["Likelihood"] = type(model.likelihood).__name__
    if state.schema.labels is not None:
        other, event = state.schema.labels
        facts["Event"] = f"{state.schema.y_name} = {event!r}, against {other!r}"
    if state.schema.y_levels:
        facts["Categories"] = ", ".join(map(str, state.schema.y_levels))
    if model.prior is not None:
        facts["Law of x"] = type(model.prior).__name__ + " given z" * bool(model.context)
        if isinstance(law := model.prior, LowRankMixture):
            facts["Law of x"] += f" (components: {len(law.loc)}, factors: {len(law.stretch)})"
        if (
            state.units.context
            and len(state.units.context.share)
            and not isinstance(model.prior, Fixed)
        ):
            facts["Law of x"] += (
                f" {'and' if model.context else 'given'} the group's other readings"
            )
    if state.error is None:
        facts["Error"] = "different in each row"
    else:
        facts["Error"] = _kind(state.error.complete)
        for marked, what in (
            (state.error.gaps, "a reading missing"),
            (state.error.limits, "a limit in w"),
        ):
            if marked is not None and marked.any():
                facts["Rows"] += f", {int((marked != 0).any(1).sum()):,} with {what}"
    if state.table is not None and state.table.z_absent is not None:
        facts["Rows"] += f", {state.table.z_absent.any(1).sum():,} with a gap in z"
    if state.table is not None and (weights := state.table.weights) is not None:
        effective = weights.sum() ** 2 / np.square(weights).sum()
        facts["Sampling"] = f"weighted, and worth {effective:,.0f} rows of equal weight"
        if clusters := state.table.clusters:
            facts["Sampling"] += f", in {len(clusters.labels):,} clusters"
    return facts | _hidden_detail(state) | _noise(fit) | _scatter(state)


def _by_level(state: State) -> bool:
    """Whether x's effect differs with a category, so that each level has a slope of its own."""
    owners = [term for term in state.schema.terms for _ in term.names]
    return any(owners[column].levels for column in state.model.by)


class FitReport(Report[State]):
    """That of a `Fit`. With `naive`, its summary has the uncorrected estimates too."""

    def __init__(self, fit: Fitted, naive: bool = False) -> None:
        super().__init__(FitSuite(fit._state))
        self.fit, self.naive = fit, naive

    def has_names(self) -> bool:
        return bool(parameters.keys(self.result))

    def named(self, deviations: Tensor) -> Named:
        drawn = parameters.draws(self.result, deviations).T.copy()
        return dict(zip(parameters.names(self.result), drawn, strict=True))

    def estimates(self, drawn: Named) -> dict[str, float]:
        """The model's own values, which were moved to the posterior's centre."""
        state = self.result
        return dict(zip(parameters.names(state), parameters.estimates(state), strict=True))

    def title(self) -> str:
        schema = self.result.schema
        return f"{schema.y_name} on {columns_of(schema)}, corrected for measurement error"

    def facts(self) -> dict[str, str]:
        return _facts(self.fit)

    def reliability(self) -> dict[str, float]:
        return dict(zip(self.result.schema.w_names, error_sizes(self.result)[1], strict=True))

    def conditional_reliability(self) -> dict[str, float]:
        given = conditional_reliability(*self.result.training_data())
        return dict(zip(self.result.schema.w_names, given, strict=True))

    def places(self) -> tuple[Any, Any]:
        rows, places = self.result.rows, torch.arange(self.result.size)
        if rows.units:
            subjects = rows.of_units(torch.arange(rows.units.count)).subjects
            places = rows.in_order(subjects.index if subjects else places)
        return self.result.row_labels.copy(), places.cpu().numpy()

    def _shapes(self, deviations: Tensor | None) -> Tables:
        state, found = self.result, {}
        if state.formula and state.formula.smooths and state.table and deviations is not None:
            found["Curves"] = smooths(state)
        if state.model.is_line and not state.formula:
            found["Slopes"] = tables.slopes(state, deviations)
        elif state.table is not None and not state.model.is_line:
            found["Mean slope"] = tables.mean_slopes(state, deviations)
        return found

    def _estimates(self, notes: list[str]) -> Tables:
        """The tables of estimates, by key, whether or not they have rows."""
        state, (deviations, refusal) = self.result, self.deviations()
        notes += refusal
        table = self.table({} if deviations is None else self.named(deviations))
        if self.naive:
            ignoring = naive_fit(self.fit)
            table["uncorrected"] = table.index.map(FitReport(ignoring).estimates({}))
            if "error.slope" in "".join(table.index):
                notes.append(
                    "The uncorrected fit takes the readings, less their bias, for the truth."
                )
            notes += ["The uncorrected fit did not converge."] * (not ignoring.converged)
        found = {"Parameters": table}
        if parameters.ratio_name(state.model.likelihood):
            found["Ratios"] = tables.ratios(state, table)
        if state.model.further is None:  # or y has no mean, and each category has its curves
            found |= self._shapes(deviations)
        if rows := parameters.exact_terms(state):
            found["Coefficients"] = table.loc[list(rows.values())].set_axis(list(rows))
        return found

    def tables(self, notes: list[str]) -> tuple[Tables, dict[str, str]]:
        import pandas as pd

        state, schema, found = self.result, self.result.schema, self._estimates(notes)
        sd, reliability = error_sizes(state)
        columns = {
            "sd of w": spread_of_w(state),
            "error sd": sd,
            "reliability": reliability,
        }
        if state.table is not None and state.table.w.shape[1] + state.table.z.shape[1] > 1:
            columns["given the rest"] = conditional_reliability(*state.training_data())
        found["Measurement"] = pd.DataFrame(columns, index=list(schema.w_names))
        ratio = parameters.ratio_name(state.model.likelihood) or ""
        scale = f" (log {ratio}s)" * bool(ratio)
        captions = {
            "Parameters": "Parameters" + f" (effects are log {ratio}s)" * bool(ratio),
            "Ratios": f"{ratio.capitalize()}s, per unit",
            **({"Slopes": f"Slopes{scale}"} if "Slopes" in found and _by_level(state) else {}),
            "Curves": "Curves (effective degrees of freedom; a small p is evidence of a bend)",
            "Mean slope": _MEAN_SLOPE,
            "Measurement": "Measurement",
        }
        captions = {key: text for key, text in captions.items() if len(found.get(key, ()))}
        # Release 1 filed these under their captions.
        older = {"Slopes": f"Slopes{scale}", "Coefficients": f"Coefficients{scale}"}
        found |= {
            old: found[k] for k, old in (older | {"Mean slope": _MEAN_SLOPE}).items() if k in found
        }
        return found, captions
