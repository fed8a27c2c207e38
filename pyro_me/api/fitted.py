"""The object that `me.fit` returns."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from pyro_me.api.base import BaseResult
from pyro_me.checks import of_fit
from pyro_me.core.archive import PathLike
from pyro_me.core.isolation import isolated, without_autocast
from pyro_me.core.results import (
    DEFAULT_MULTIPLES,
    Band,
    Contrast,
    FitWarning,
    Inversion,
    Moments,
    Survival,
    central,
    coefficient_table,
    posterior_table,
)
from pyro_me.data import choose, fraction, whole_number
from pyro_me.guides import AutoEncoder
from pyro_me.model.regression import RegressionModel
from pyro_me.posterior import bands
from pyro_me.regression import (
    categories,
    contrasts,
    curves,
    integrals,
    inversion,
    parameters,
    population,
    survival,
)
from pyro_me.regression.average_effects import average_effects
from pyro_me.regression.density import density
from pyro_me.regression.groups import effects, new_rows
from pyro_me.regression.state import State, by_column
from pyro_me.regression.units import to_numpy
from pyro_me.report.effect import Effect, effect
from pyro_me.report.export import Options
from pyro_me.report.of_fit import FitReport, columns_of
from pyro_me.report.summary import Summary

if TYPE_CHECKING:
    import pandas as pd

    from pyro_me.workflows.bootstrapping import Bootstrap
    from pyro_me.workflows.sensitivity import Sensitivity

MOST_DRAWN_POINTS = 20_000
NO_ROWS = (
    "The fit was saved without its rows, so the guide's encoder cannot be trained, and it draws x "
    "given w alone. Use the original fit, or one saved with data=True."
)

_BY_ROW = "groups", "w_censored", "y_sd", "trials", "exposure"  # of new rows


class Fit(BaseResult[State]):
    """A regression corrected for error in x. `me.fit`, `me.regress` and `me.load` make these.

    Points x are `(m,)` for one covariate and otherwise `(m, d)` or a frame with w's columns. z is
    one row or m, with the columns it had in training, and defaults to its training mean. Results
    are numpy arrays in the units of the data. With `groups`, curves, bands and contrasts are those
    of a typical group, whose intercept is 0. For a fit by `me.regress`, x or w may be one frame
    with all the formula's columns, and then no z is needed.
    """

    @property
    def _report(self) -> FitReport:
        return FitReport(self)

    def __repr__(self) -> str:
        state = self._state
        names = columns_of(state.schema)
        note = "" if self.finished else ", unfinished"
        return f"<Fit of {state.schema.y_name} on {names}: {state.size:,} rows{note}>"

    @property
    def model(self) -> RegressionModel:
        """The Pyro model, in standard units. Call it with `**fit.data`."""
        return self._state.model

    @property
    def guide(self) -> AutoEncoder:
        """The Pyro guide, which takes the model's arguments.

        Its encoder is trained by DReG when it is first asked for, unless the fit had need of it.
        """
        if self._state.table is None and not self._state.guide.is_trained:
            warnings.warn(NO_ROWS, FitWarning, stacklevel=2)
            return self._state.guide
        return self._state.encoder

    @property
    def data(self) -> dict[str, Any]:
        """The training rows in standard units, as keyword arguments of `model` and `guide`."""
        return self._state.rows.arguments()

    @property
    def dropped(self) -> int:
        """How many incomplete rows `missing="drop"` left out."""
        return self._state.dropped

    def curve(self, x: Any, z: Any = None) -> np.ndarray:
        """E[y | true x, z], `(m,)`: for counts, per trial or per unit of exposure.

        For times to an event it is the log hazard ratio against the baseline hazard.
        """
        eta = curves.predictor(self.model, *self._state.points(x, z))
        return self._state.response(self.model.likelihood.mean(eta))

    def curve_draws(self, x: Any, z: Any = None) -> np.ndarray:
        """Posterior draws of `curve`, `(draws, m)`: for a peak, a threshold dose or an area.

        They are in the order of `draws()`.
        """
        state, points = self._state, self._state.points(x, z)
        if len(points[0]) > MOST_DRAWN_POINTS:
            raise ValueError(
                f"x has {len(points[0]):,} points, and curve_draws takes at most "
                f"{MOST_DRAWN_POINTS:,}. Pass them in pieces: the draws are the same each time."
            )
        eta = curves.link_draws(self.model, state.deviations, *points)
        return state.response(self.model.likelihood.mean(eta))

    def probabilities(self, x: Any, z: Any = None, *, level: float = 0.95) -> Contrast:
        """The chance of each category of y, with a pointwise interval, each `(m, levels)`.

        It is for an ordinal or a categorical y, whose categories are `levels`.
        """
        return categories.probabilities(self._state, x, z, level)

    @property
    def levels(self) -> tuple[Any, ...]:
        """The categories of y in order, if it has any. The first is the reference."""
        return self._state.schema.y_levels or self._state.schema.labels or ()

    def derivative(self, x: Any, z: Any = None) -> np.ndarray:
        """The slope of `curve`: `(m,)` for one covariate, otherwise `(m, d)`."""
        return self._state.slopes(curves.derivative(self.model, *self._state.points(x, z)))

    def band(
        self,
        x: Any,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        z: Any = None,
        derivative: bool = False,
    ) -> Band:
        """The central interval of the posterior's curves at each point.

        Args:
            x: The true values at which to give it.
            level: The probability that it covers the truth.
            simultaneous: Cover all the points at once, rather than each on its own.
            z: The exact covariates.
            derivative: Give the band of `derivative`, in its shape, rather than of `curve`.
        """
        state, level = self._state, fraction("level", level)
        points = state.points(x, z)
        choose("simultaneous", simultaneous, (True, False))
        choose("derivative", derivative, (True, False))
        models = [self.model, *state.restarts]
        pieces = curves.band_pieces(models, state.posterior, *points, derivative)
        ends = bands.band(pieces, level, simultaneous)
        if derivative:
            return Band(*map(state.slopes, ends))
        return Band(*(state.response(self.model.likelihood.mean(each)) for each in ends))

    def contrast(self, x: Any, reference: Any, z: Any = None, *, level: float = 0.95) -> Contrast:
        """f(x) - f(reference) on the link scale, with a pointwise interval, each `(m,)`.

        That is a change in the mean of y; or a log odds, rate or hazard ratio, whose `np.exp` is
        the ratio.

        Args:
            x: The true values to compare.
            reference: The one that they are compared with, or one for each.
            z: The exact covariates of both. They matter only under `by` or `z_inside`.
            level: The posterior probability of the interval.
        """
        return contrasts.contrast(self._state, x, reference, z, fraction("level", level))

    def effect(
        self,
        variable: str,
        values: Any = None,
        reference: Any = None,
        *,
        scale: str = "link",
        step: float | None = None,
        ratio: bool = False,
        at: Mapping[str, Any] | None = None,
        time: float | None = None,
        level: float = 0.95,
    ) -> Effect:
        """The mean prediction over the study's rows, had each of them these values of a variable.

        The other variables keep each row's own values, and the noisy ones their true values.

        Args:
            variable: The name of any column of w or z.
            values: Its true values, or its levels. By default, all its levels or a grid.
            reference: A value to compare them with, or one for each.
            scale: `"link"`; or `"response"` for the mean of y, such as a standardised risk. That is
                averaged over any random intercept too.
            step: Compare each value with itself plus this, as in "per 10 mmHg". With no `values`,
                each row takes the step from its own.
            ratio: Give the odds, rate or hazard ratio on the link scale, and the ratio of means on
                that of the response, in place of a difference.
            at: Values at which to hold other variables, by name.
            time: For times to an event, on the response scale: the risk is that by this time.
            level: The posterior probability of the interval.
        """
        options = {"scale": scale, "step": step, "ratio": ratio, "at": at, "time": time}
        return effect(self._state, variable, values, reference, level, **options)

    def average_effects(self, *, level: float = 0.95) -> "pd.DataFrame":
        """The slope of `curve` along each noisy column, averaged over the study's true values.

        It has `estimate`, `se`, `lower` and `upper`, per unit of the column. A column whose effect
        rises and then falls may have none on average: `effect` gives its whole curve.
        """
        state, level = self._state, fraction("level", level)
        if self.model.further is not None:
            raise ValueError(
                "y has categories, and so no mean to take the slope of. Use effect(column) or "
                "probabilities(x)."
            )
        estimate, drawn = average_effects(state, state.deviations)
        table = posterior_table(state.schema.w_names, estimate, drawn)
        table["lower"], table["upper"] = central(drawn, level)  # type: ignore[arg-type]
        return table

    def quantiles(self, levels: Any, variable: str | None = None) -> np.ndarray:
        """Quantiles of the study's true values, which spread less than its readings do.

        They are shaped like `levels`, with a last axis of d unless d is 1 or a `variable` is named.
        """
        return population.quantiles(self._state, levels, variable)

    def invert(
        self,
        y: Any,
        z: Any = None,
        *,
        level: float = 0.95,
        limits: Any = None,
        at: Mapping[str, Any] | None = None,
        **known: Any,
    ) -> Inversion:
        """The true x behind each new response, as on a calibration curve, each `(m,)`.

        The interval holds every x that could give that response, and is Fieller's on a line.
        Where the curve is flat or turns, `status` and a warning say so.

        Args:
            y: The new responses: real numbers or counts.
            z: Their exact covariates.
            level: The probability that an interval covers its x.
            limits: `(low, high)` of the search. By default it is everywhere for a line, and else
                about the range of the data.
            at: The true values of any other noisy variables, by name.
            **known: Their `y_sd`, `trials` or `exposure`, if the fit had any.
        """
        return inversion.invert(self._state, y, z, level, limits, at, known)

    def survival(
        self, times: Any, x: Any, z: Any = None, *, start: float | None = None, level: float = 0.95
    ) -> Survival:
        """The chance of no event by each time, with a pointwise interval, each `(m, len(times))`.

        Args:
            times: On the scale of y.
            x: The true values.
            z: The exact covariates.
            start: The chance is for someone at risk at this time. By default, the earliest entry.
            level: The posterior probability of the interval.
        """
        return survival.survival(self._state, times, x, z, start, fraction("level", level))

    def predict(
        self,
        w: Any,
        error: Any = None,
        z: Any = None,
        *,
        prior: str = "learned",
        groups: Any = None,
        w_censored: Any = None,
    ) -> np.ndarray:
        """E[y | noisy w, z], `(m,)`: the curve averaged over what x may be.

        Args:
            w: New measurements.
            error: Their error, as for `me.fit`. The default is the training law, unless that
                differed from row to row.
            z: The exact covariates. Those that had gaps in training may have them here.
            prior: `"learned"` takes the new x to come from the population of the training rows.
                `"flat"` assumes nothing of them.
            groups: The label of a group of the fit, or one for each row. None, for all the rows or
                in place of a label, is a new group, over whose intercept the mean is taken.
            w_censored: Which of the measurements are only limits, as for `me.fit`.
        """
        flat = choose("prior", prior, ("learned", "flat")) == "flat"
        given = {"w": w, "error": error, "z": z, "groups": groups, "w_censored": w_censored}
        w, error, z, groups, w_censored = self._state.new_rows(*_BY_ROW[:2], **given).values()
        measured = self._state.measurements(w, error, z, w_censored, z_gaps=True)
        new = new_rows(self._state, w, measured[1], groups)
        with isolated(0):
            means = integrals.predict(self.model, self._state.guide, *measured, flat, new)
        return self._state.response(self._state.possible(means))

    def prediction_interval(
        self,
        w: Any,
        error: Any = None,
        z: Any = None,
        *,
        level: float = 0.95,
        groups: Any = None,
        **known: Any,
    ) -> Band:
        """An interval for the y of a new row, given its noisy w.

        It takes in the unknown x, the noise in y and the uncertainty of the curve. The arguments
        are those of `predict`, and the new rows' `y_sd`, `trials` or `exposure`.
        """
        from pyro_me.regression.forecasting import prediction_interval

        given = {"w": w, "error": error, "z": z, "groups": groups}
        known = self._state.new_rows(*_BY_ROW, **given, **known)
        w, error, z, groups = map(known.pop, given)
        return prediction_interval(self._state, w, error, z, level, groups, known)

    def true_values(self) -> Moments:
        """The `mean` and `sd` of each training row's x given its w and y, shaped `(n[, d])`.

        The rows of a subject repeat its one value.
        """
        state = self._state
        table, law = state.training_data()
        with isolated(0):
            mean, sd = map(
                to_numpy, integrals.true_values(self.model, self._state.guide, state.rows)
            )
        exact = False if law.exact is None else law.exact.numpy()
        mean = np.where(exact, table.w, state.units.w.inverse(mean))
        return Moments(by_column(mean), by_column(np.where(exact, 0.0, sd * state.units.w.scale)))

    def residuals(self, *, seed: int = 0) -> np.ndarray:
        """Each training row's quantile residual given its w and z, with x integrated out, `(n,)`.

        Under the model they are standard normal, whatever the likelihood. Those of counts, labels
        and censored values are randomised, by `seed`.
        """
        return of_fit.residuals(self._state, seed)[1].numpy()

    def group_effects(self) -> "pd.DataFrame":
        """Each group's intercept by its label: `estimate`, `se`, and a 95% normal interval.

        They are on the link scale, as departures from a typical group.
        """
        return effects(self._state)

    def density(self, x: Any, z: Any = None) -> np.ndarray:
        """The deconvolved density of x, `(m,)`: given z, or by default over all the rows' z.

        It is over all sizes of error bar. For a yes-or-no column it is a probability, at 0 and 1.
        """
        return density(self._state, x, z)

    @property
    def sigma(self) -> float | None:
        """The sd of the noise in y, beyond any `y_sd`; None for a binary y, a count or a time.

        Where it varies with x, this is its value at the mean of w; see `sigma_at`.
        """
        if self.model.likelihood.response != "real":
            return None
        return float(self.sigma_at(self._state.units.w.loc[None])[0])

    def sigma_at(self, x: Any) -> np.ndarray:
        """The sd of the noise in y at each true x, `(m,)`."""
        state = self._state
        with torch.no_grad(), without_autocast():
            sigma = self.model.likelihood.sigma(state.points(x)[0].to(state.units.dtype))
        if sigma is None:
            kind = type(self.model.likelihood).__name__
            raise ValueError(f"The {kind} likelihood has no sigma: its mean sets its spread.")
        return to_numpy(sigma) * state.units.y.scale

    def draws(self, num_samples: int | None = None, *, seed: int = 0) -> dict[str, np.ndarray]:
        """Joint posterior draws of the rows of `parameters`, by name, each `(draws,)`.

        Those are a line's `intercept` and slopes or a parametric curve's names, z's effects,
        product terms such as `x:sex[m]`, and the likelihood's `sigma`, `df`, `dispersion` or
        `shape`; then `groups.sd`, and an estimated error law's, such as `error.sd`. They are in the
        units of the data, and on the link scale.

        Args:
            num_samples: How many of the fit's draws to pick. By default, all of them.
            seed: The same seed picks the same ones.
        """
        if num_samples is not None:
            num_samples = whole_number("num_samples", num_samples, 1, len(self._state.deviations))
        return self._report.draws(num_samples, seed)

    @property
    def coefficients(self) -> "pd.DataFrame":
        """z's linear effects by name: `estimate`, `se`, and the 95% interval `lower`, `upper`.

        They are on the link scale: log odds, rate or hazard ratios for a binary y, count or time.
        """
        state = self._state
        if not (rows := parameters.exact_terms(state)):  # the posterior need not be worked out
            return coefficient_table([], np.empty(0), np.empty(0))
        values, draws = parameters.estimates(state), parameters.draws(state, state.deviations)
        table = posterior_table(parameters.names(state), values, draws)
        return table.loc[list(rows.values())].set_axis(list(rows))

    def bootstrap(
        self,
        replicates: int = 100,
        *,
        conditional: bool | None = None,
        jobs: int | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> "Bootstrap":
        """Refit to data simulated from this fit, for bands that need no normal approximation.

        Args:
            replicates: How many data sets to simulate.
            conditional: Keep each row's x at its estimate, rather than draw it from the prior.
                That is the default where every row has a reading with a known error of its own.
            jobs: The number of joblib workers.
            seed: The same seed gives the same result, on any number of workers.
            progress: Whether to show a progress bar.
        """
        from pyro_me.workflows.bootstrapping import bootstrap

        return bootstrap(self._state, replicates, conditional, jobs, seed, progress)

    def sensitivity(
        self,
        multiples: Sequence[float] = DEFAULT_MULTIPLES,
        *,
        jobs: int | None = None,
        progress: bool = True,
    ) -> "Sensitivity":
        """Refit with the error's sd multiplied by each of `multiples`; 0 ignores the error."""
        from pyro_me.workflows.sensitivity import sensitivity

        return sensitivity(self, multiples, jobs, progress)

    def summary(self, *, naive: bool = False) -> Summary:
        """A short report, for a terminal or a notebook.

        With `naive`, each parameter has its uncorrected estimate beside it. That costs a fit.
        """
        return FitReport(self, choose("naive", naive, (True, False))).summary()

    def plot(self, kind: str = "curve", *, ax: Any = None, **options: Any) -> Any:
        """Draw the fit on matplotlib axes, and return them.

        Args:
            kind: `"curve"`, `"derivative"`, `"contrast"`, `"effects"`, `"probabilities"`,
                `"survival"`, `"density"`, `"true_values"`, `"residuals"`, `"training"` or
                `"weights"`. For a formula also `"terms"`, a panel for each, which is what `"curve"`
                draws if there are several.
            ax: The axes to draw on, or for panels an array of them. By default, new ones.
            **options: Those of that kind of plot, which the manual lists.
        """
        from pyro_me.report.plots import plot

        return plot(self, kind, ax, options)

    def to_arviz(
        self,
        *,
        draws: int = 500,
        max_rows: int = 2000,
        grid: Any = None,
        seed: int = 0,
        by_unit: bool = False,
    ) -> Any:
        """The fit as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x).

        Args:
            draws: The number of posterior draws; of a sampled fit, the most from each chain.
            max_rows: With more rows than this, a random sample of them is kept.
            grid: The points at which the curve is drawn. By default they span the data.
            seed: The same seed gives the same draws.
            by_unit: Where rows come in units, give each unit's mean of the response in place of its
                rows, in the data and in the predictive draws. `az.loo_pit` needs that.
        """
        from pyro_me.report.regression_export import FitExport

        return FitExport(self._state, Options(draws, max_rows, seed, by_unit), grid).run()

    def source(self) -> str:
        """Python that defines `model`: this fit's, untrained, in plain Pyro and in standard units.

        Change it as you like. Unchanged, `me.train(model, fit.data)` repeats the fit.
        """
        from pyro_me.report.source import source

        return source(self._state)

    def save(self, path: PathLike, *, data: bool = True) -> None:
        """Write the fit to one file, which `me.load` reads.

        The file holds the training rows, which may be confidential, unless `data` is False.
        """
        from pyro_me.storage.fits import save

        save(self._state, path, data)
