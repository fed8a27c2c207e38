"""`me.cross_validate`: choosing among settings of `me.fit` by k-fold cross-validation."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import nn

from pyro_me import likelihoods
from pyro_me.api import fitting
from pyro_me.api.regressing import require_options
from pyro_me.core.isolation import isolated
from pyro_me.core.results import FitWarning
from pyro_me.data import MIN_ROWS, Table, choose, whole_number
from pyro_me.data.formula import parse
from pyro_me.data.responses import KNOWN
from pyro_me.errors.base import ErrorLaw
from pyro_me.marginal.parallel import run_all
from pyro_me.networks import MLP
from pyro_me.regression import frames
from pyro_me.regression.reliability import require_room
from pyro_me.regression.settings import MAX_RESTARTS, assemble, in_units, make_plan, parameter_count
from pyro_me.regression.units import Units
from pyro_me.regression.validation import admit
from pyro_me.workflows.folds import SCORES, deal, held_out

if TYPE_CHECKING:
    import pandas as pd

WIDTH, MAX_DEPTH = 32, 100
# The arguments of `me.fit` that say what the data are. Scores on different data do not compare.
_DATA = ("z", "subjects", "groups", *KNOWN, "missing", "weights", "w_censored")
_NOT_SETTINGS = ("w", "y", "error", *_DATA, "posterior", "jobs", "seed", "progress", "checkpoint")
_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(fitting.fit).parameters.items()
    if name not in _NOT_SETTINGS
}


class CrossValidation(NamedTuple):
    """What `me.cross_validate` found.

    Attributes:
        table: A row for each combination, in the grid's order: its settings, the `mean` of the
            held-out rows' scores and its standard error `se`, then the `gap` by which it trails
            the best and `gap_se`, from the rows' paired differences; and whether every
            fold's training `converged`.
        best: The best combination, as keyword arguments of `me.fit`, or of `me.regress`.
    """

    table: "pd.DataFrame"
    best: dict[str, Any]


def cross_validate(
    w: Any,
    y: Any,
    error: Any = None,
    *,
    grid: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Iterable[Any]]] | None = None,
    folds: int = 5,
    score: str = "bound",
    jobs: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> CrossValidation:
    """Score each combination of settings on rows that were held out of its fit.

    With particles xₖ for a held-out row and their importance weights βₖ, its scores are

        bound:         log mean(βₖ), which estimates log p(w, y | z). Higher is better.
        weighted_rss:  Σ βₖ (y - E[y | xₖ, z])² / Σ βₖ. Lower is better.

    Both are in the units of the data, and all combinations use the same folds. With `subjects` or
    `groups`, whole ones are held out, and the scores are their totals.

    Args:
        w: As for `me.fit`, as are `y` and `error`. Or a formula, or a list of formulas to compare:
            `y` is then the data, and the options are those of `me.regress`.
        grid: For each setting, the values to try; or a list of such grids. A setting is an option
            of `me.fit`, or `depth`: an MLP with that many hidden layers of 32 as the function.
        folds: The number of folds. Categories and binary labels are spread evenly over them.
        score: `"bound"` or `"weighted_rss"`.
        jobs: The number of joblib workers.
        seed: The same seed gives the same result, on any number of workers.
        progress: Whether to show a progress bar.
        **options: Arguments of `me.fit` that hold throughout, such as `z` or `likelihood`.

    Example:
        >>> import pyro_me as me
        >>> data = me.datasets.example2(200)
        >>> grid = {"function": ["linear", "gaussian_process"]}
        >>> found = me.cross_validate(
        ...     data.w, data.y, data.error, grid=grid, folds=2, steps=10, progress=False
        ... )
        >>> list(found.table), list(found.best)
        (['function', 'mean', 'se', 'gap', 'gap_se', 'converged'], ['function'])
    """
    formulas = [w] if isinstance(w, str) else w if isinstance(w, list | tuple) else ()
    if formulas and all(isinstance(each, str) and "~" in each for each in formulas):
        run = {"folds": folds, "score": score, "jobs": jobs, "seed": seed, "progress": progress}
        return _of_formulas(
            formulas, y, grid, run, options | ({} if error is None else {"error": error})
        )
    choose("score", score, SCORES)
    seed = whole_number("seed", seed)
    for name in options:
        choose("An option of cross_validate", name, ["depth", *_DEFAULTS, *_DATA])
    data = {name: value for name in _DATA if (value := options.pop(name, None)) is not None}
    known = {name: data.pop(name) for name in KNOWN if name in data}
    if score == "weighted_rss" and known.keys() & {"censored", "event"}:
        raise ValueError("A censored y has no residual to square: use score='bound'.")
    if score == "weighted_rss" and "groups" in data:
        raise ValueError("A held-out group's residuals hold its intercept: use score='bound'.")
    if "weights" in data and "groups" in data:
        raise ValueError(
            "cross_validate cannot hold out whole groups of a weighted sample. Leave groups out, "
            "knowing that rows which are alike within groups then favour the more flexible fits."
        )
    combinations = _combinations(grid, options)
    response = _response([options | each for each in combinations], known)
    parameters = _most_parameters([options | each for each in combinations])
    table, law = admit(
        w, y, error=error, known=known, response=response, parameters=parameters, **data
    )
    require_room(table, law)
    needed = parameters(table.w.shape[1]) + table.z.shape[1] + 1 if parameters else MIN_ROWS
    fold = deal(table, whole_number("folds", folds, 2, table.count), seed, needed)
    if table.dropped:
        message = f"Rows with missing values were left out of every fold: {table.dropped:,} in all."
        warnings.warn(message, FitWarning, stacklevel=2)
    for note in table.notes:
        warnings.warn(note, FitWarning, stacklevel=2)

    settings = [_without_depth(options | each, table, seed) for each in combinations]
    tests = [fold == number for number in range(fold.max() + 1)]
    tasks = []
    for each in settings:
        # Assembled here, so that a bad setting is refused before any training.
        recipe = _recipe(_DEFAULTS | each, table, law, ~tests[0], seed)
        tasks += [(table, law, test, score, *recipe) for test in tests]
    results = run_all(held_out, tasks, jobs=jobs, progress=progress, label="Cross-validating")
    scores, converged = (
        np.hstack(each).reshape(len(settings), -1) for each in zip(*results, strict=True)
    )
    summary, best = _summarise(combinations, scores, SCORES[score])
    chosen = {name: value for name, value in settings[best].items() if name not in options}
    return CrossValidation(summary.assign(converged=converged.all(1)), chosen)


def _of_formulas(
    formulas: Sequence[str], data: Any, grid: Any, run: dict[str, Any], options: dict[str, Any]
) -> CrossValidation:
    """Each formula is a `function` on one table, which has the columns of them all."""
    errors, settings = options.pop("errors", None), _combinations({} if grid is None else grid, {})
    for each in (options, *settings):
        require_options(each)
    arguments, functions = frames.shared_arguments(map(parse, formulas), data, errors, options)
    if any("dtype" in each for each in settings):
        arguments.pop("dtype", None)
    grids = [{"function": functions} | {k: [v] for k, v in each.items()} for each in settings]
    table, best = cross_validate(**arguments, grid=grids, **run)
    table = table.rename(columns={"function": "formula"})
    table["formula"] = [each.text for each in table["formula"]]
    return CrossValidation(table, {"formula": best.pop("function").text} | best)


def _combinations(grid: Any, options: dict[str, Any]) -> list[dict[str, Any]]:
    grids = [grid] if isinstance(grid, Mapping) else grid
    if not (isinstance(grids, Sequence) and grids and all(isinstance(g, Mapping) for g in grids)):
        raise TypeError(
            "grid must be a dict of the values to try, such as {'depth': [1, 2, 3]}, or a list "
            f"of such dicts, not {grid!r:.60}."
        )
    combinations = []
    for each in grids:
        axes = []
        for name, values in each.items():
            choose("A key of grid", name, ["depth", *_DEFAULTS])
            if name in options:
                raise ValueError(f"{name} is both in grid and an argument: leave one out.")
            if isinstance(values, str | nn.Sequential) or not isinstance(values, Iterable):
                raise TypeError(f"grid[{name!r}] must list the values to try: put it in [ ].")
            axes.append(values.tolist() if isinstance(values, np.ndarray) else list(values))
            if not axes[-1]:
                raise ValueError(f"grid[{name!r}] is empty: give at least one value to try.")
        combinations += [dict(zip(each, values, strict=True)) for values in product(*axes)]
    return combinations


def _response(settings: list[dict[str, Any]], known: dict[str, Any]) -> str:
    """The kind of y, on which the likelihoods must agree."""
    kinds = set()
    for each in settings:
        likelihood = likelihoods.resolve((_DEFAULTS | each)["likelihood"])
        likelihood.check(known)
        kinds.add(likelihood.response)
    if len(kinds) > 1:
        raise ValueError(
            f"grid has likelihoods for a {' and a '.join(sorted(kinds))} y, whose scores do not "
            "compare. Keep to one kind."
        )
    return kinds.pop()


def _most_parameters(settings: list[dict[str, Any]]) -> Callable[[int], int] | None:
    """The largest `parameter_count`; None if any function is flexible."""
    counts = [parameter_count(each.get("function")) for each in settings]
    return (lambda d: max(count(d) for count in counts if count)) if all(counts) else None


def _without_depth(settings: dict[str, Any], table: Table, seed: int) -> dict[str, Any]:
    """The settings as `me.fit` takes them."""
    if "depth" not in settings:
        return settings
    if "function" in settings:
        raise ValueError("depth makes the function an MLP, so give depth or function, not both.")
    hidden = [WIDTH] * whole_number("depth", settings["depth"], 1, MAX_DEPTH)
    inputs = table.w.shape[1] + (table.z.shape[1] if settings.get("z_inside") else 0)
    with isolated(seed):
        network = MLP(inputs, hidden)
    return {"function": network} | {k: value for k, value in settings.items() if k != "depth"}


def _recipe(
    settings: dict[str, Any], table: Table, law: ErrorLaw, train: np.ndarray, seed: int
) -> tuple[Any, ...]:
    """The last arguments of `held_out`."""
    likelihood = likelihoods.resolve(settings["likelihood"])
    parts = settings["function"], settings["prior"], likelihood
    units = Units.of(table, likelihood.response, settings["dtype"], settings["device"])
    with isolated(seed):
        further = (settings[name] for name in ("z_inside", "penalty", "sigma", "by"))
        model = assemble(table, law, *parts, *further)
        in_units(model, table, law, units)  # for its checks: each fold has units of its own
    sizes = (settings[name] for name in ("steps", "particles", "batch_size"))
    plan = make_plan(table.take(train), model, *sizes)
    restarts = whole_number("restarts", settings["restarts"], 1, MAX_RESTARTS)
    return model, units, plan, seed, restarts


def _summarise(
    combinations: list[dict[str, Any]], scores: np.ndarray, sign: int
) -> tuple["pd.DataFrame", int]:
    """The table of `(combinations, rows)` scores, and the position of the best."""
    import pandas as pd

    # A row that a fit holds to be impossible rules that fit out.
    scores = np.where(np.isfinite(scores), scores, -sign * np.inf)
    best = int((sign * scores.mean(1)).argmax())
    if not np.isfinite(scores[best]).all():
        raise ValueError(
            "Under every setting some held-out row is impossible, so none has a score. Widen the "
            "support of the prior or of the error, or look for a gross outlier."
        )
    columns = {}
    with np.errstate(invalid="ignore"):
        for name, se, values in (
            ("mean", "se", scores),
            ("gap", "gap_se", sign * (scores[best] - scores)),
        ):
            columns[name] = values.mean(1) + 0.0
            columns[se] = values.std(1, ddof=1) / np.sqrt(values.shape[1])
    return pd.DataFrame(combinations, index=range(len(scores))).assign(**columns), best
