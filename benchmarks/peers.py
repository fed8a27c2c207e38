"""Time and answer beside what people would use instead: odrpack, NumPyro's NUTS and SIMEX.

    python -m benchmarks.peers --rerun    # needs pyro_me[benchmarks]

The methods take turns on each data set, on one thread, with their imports warmed up. Times from
different runs are not comparable. Runs already in the results are skipped.
"""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import ledger
from benchmarks.report import ABSENT, markdown, pair

FIRST_SEED = 33000
MIXED = 1.05  # the R-hat up to which an effective sample size means something
STRAIGHT = {"knots": 1, "penalty": 1e9}  # which makes SIMEX's spline a line
POINTS = np.linspace(-1.6, 1.6, 17)  # the central 90% of x
NAMES = {
    "default": "`me.fit`",
    "sampled": '`me.fit`, `posterior="sampled"`',
    "odr": "odrpack",
    "nuts": "NumPyro NUTS",
    "simex": "SIMEX",
}


class Data(NamedTuple):
    w: np.ndarray
    y: np.ndarray
    error: float
    options: dict[str, Any]  # of `me.fit`


class Problem(NamedTuple):
    """A design, and the `answer` that is scored: a row of `fit.parameters`, or else the curve."""

    title: str
    simulate: Callable[[np.random.Generator], Data]
    answer: str | None
    truth: float | np.ndarray
    methods: tuple[str, ...]
    seeds: int


def _line(rng: np.random.Generator, n: int = 200) -> Data:
    x, options = rng.normal(size=n), {"function": "linear", "y_sd": 0.5, "sigma": 0}
    return Data(rng.normal(x, 0.4), rng.normal(1 + 2 * x, 0.5), 0.4, options)


def _growth(rng: np.random.Generator, n: int = 500) -> Data:
    x, curve = rng.normal(size=n), me.Parametric(lambda x, a, b: a * (b * x).exp(), a=1.0, b=0.5)
    options = {"function": curve, "y_sd": 0.5, "sigma": 0}
    return Data(rng.normal(x, 0.4), rng.normal(2 * np.exp(0.7 * x), 0.5), 0.4, options)


def _cohort(rng: np.random.Generator, n: int = 3000) -> Data:
    z = rng.normal(size=(n, 3))
    x = rng.normal(0.3 * z[:, 0])
    ill = rng.logistic(0.7 * x + 0.2 * z.sum(1) - 1) > 0
    options = {"function": "linear", "likelihood": "bernoulli", "z": z}
    return Data(rng.normal(x, 0.6), ill, 0.6, options)


def _wave(rng: np.random.Generator, n: int = 500) -> Data:
    x = rng.normal(size=n)
    return Data(rng.normal(x, 0.3), rng.normal(np.sin(1.5 * x), 0.3), 0.3, {})


SAMPLERS = "default", "sampled", "nuts", "simex"
PROBLEMS = {
    "line": Problem("A line, 200 rows", _line, "x", 2.0, ("default", "odr", "simex"), 20),
    "growth": Problem("a·exp(bx), 500 rows", _growth, "b", 0.7, ("default", "odr"), 20),
    "cohort": Problem("A logistic cohort, 3,000 rows", _cohort, "x", 0.7, SAMPLERS, 3),
    "wave": Problem("A curve, 500 rows", _wave, None, np.sin(1.5 * POINTS), SAMPLERS, 3),
}


class Answer(NamedTuple):
    """An estimate; any `(chains, draws, quantities)` behind it; and time that is not counted."""

    estimate: Any
    chains: np.ndarray | None = None
    uncounted: float = 0.0


def _ours(problem: Problem, data: Data, seed: int, posterior: str) -> Answer:
    fit = me.fit(*data[:3], **data.options, posterior=posterior, seed=seed, progress=False)
    name = problem.answer
    estimate = fit.parameters.loc[name, "estimate"] if name else fit.curve(POINTS)
    if posterior != "sampled":
        return Answer(estimate)
    start = time.process_time()
    drawn = fit.to_arviz(draws=4000, max_rows=10, grid=POINTS).posterior
    chains = drawn["slope" if name else "curve"].to_numpy()
    return Answer(estimate, np.atleast_3d(chains), time.process_time() - start)


def _odr(problem: Problem, data: Data, seed: int) -> Answer:
    from odrpack import odr_fit

    def function(x: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return beta[0] * np.exp(beta[1] * x) if problem.answer == "b" else beta[0] + beta[1] * x

    weights = {"weight_x": data.error**-2, "weight_y": data.options["y_sd"] ** -2}
    found = odr_fit(function, data.w, data.y, [1.0, 0.5], maxit=1000, **weights)
    assert found.success, found.stopreason
    return Answer(found.beta[1])


def _nuts(problem: Problem, data: Data, seed: int) -> Answer:
    from benchmarks import nuts

    if problem.answer:
        found = nuts.logistic(data.w, data.y, data.options["z"], data.error, seed)
    else:
        found = nuts.curve(data.w, data.y, data.error, POINTS, seed)
    return Answer(found.draws.mean((0, 1)), *found)


def _simex(problem: Problem, data: Data, seed: int) -> Answer:
    if not problem.answer:
        return Answer(me.baselines.simex(*data[:3], seed=seed).curve(POINTS))
    options = {name: data.options[name] for name in ("z", "likelihood") if name in data.options}
    ends = me.baselines.simex(*data[:3], **options, **STRAIGHT, seed=seed).curve([0.0, 1.0])
    return Answer(np.diff(special.logit(ends) if "likelihood" in options else ends))


METHODS: dict[str, Callable[[Problem, Data, int], Answer]] = {
    "default": partial(_ours, posterior="auto"),
    "sampled": partial(_ours, posterior="sampled"),
    "odr": _odr,
    "nuts": _nuts,
    "simex": _simex,
}


@cache
def _warm_up(method: str) -> None:
    """Trigger the imports that wait for a first fit."""
    if method == "nuts":
        from benchmarks import nuts  # noqa: F401
    else:
        METHODS[method](PROBLEMS["line"], _line(np.random.default_rng(0), 30), 0)


def measure(problem: str, method: str, seed: int) -> dict[str, float | str]:
    """The time is of the whole call. ArviZ judges all chains alike, by their worst quantity."""
    import arviz

    design = PROBLEMS[problem]
    data = design.simulate(np.random.default_rng(seed))
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        _warm_up(method)
        start = time.process_time()
        answer = METHODS[method](design, data, seed)
        seconds = time.process_time() - start - answer.uncounted
    each = [] if answer.chains is None else np.moveaxis(answer.chains, -1, 0)
    return {
        "seconds": seconds,
        "compiling": answer.uncounted if method == "nuts" else np.nan,
        "estimate": np.mean(answer.estimate) if design.answer else np.nan,
        "squared_error": np.mean((answer.estimate - design.truth) ** 2),
        "ess": min(map(arviz.ess, each), default=np.nan),
        "r_hat": max(map(arviz.rhat, each), default=np.nan),
        "hardware": ledger.hardware(),
    }


def _rate(runs: pd.DataFrame) -> str:
    """Effective draws a second, over the runs whose chains have mixed."""
    mixed = runs[runs["r_hat"] <= MIXED]
    if mixed.empty:
        return ABSENT if runs["r_hat"].isna().all() else "not mixed"
    rate = f"{mixed['ess'].sum() / mixed['seconds'].sum():.3g}"
    return rate if len(mixed) == len(runs) else f"{rate}, in {len(mixed)} of {len(runs)}"


def report(lines: pd.DataFrame) -> list[str]:
    rows = []
    for problem, design in PROBLEMS.items():
        truth = f"; truth {design.truth:g}" if design.answer else ""
        own = lines[lines["problem"] == problem]
        title = f"{design.title}{truth}; {own['seed'].nunique()} sets"
        for method, runs in own.groupby("method", sort=False):
            seconds, compiling = f"{runs['seconds'].mean():.2g}", runs["compiling"].mean()
            rows.append(
                [
                    title,
                    NAMES[method],
                    seconds
                    if np.isnan(compiling)
                    else f"{seconds}, and {compiling:.2g} to compile",
                    pair(runs["estimate"].mean(), runs["estimate"].sem()),
                    f"{runs['squared_error'].mean() ** 0.5:.3f}",
                    _rate(runs),
                    ABSENT if runs["r_hat"].isna().all() else f"{runs['r_hat'].max():.2f}",
                ]
            )
            title = ""
    header = ["Problem", "Method", "Seconds", "Mean estimate", "RMS error"]
    return [
        f"Mean processor seconds, on {' and '.join(lines['hardware'].unique())}.",
        markdown([*header, "Effective draws a second", "Worst R-hat"], rows),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="tune below the default")
    options = parser.parse_args(arguments)
    runs = [
        {"problem": problem, "method": method, "seed": seed}
        for problem, design in PROBLEMS.items()
        for seed in range(options.first_seed, options.first_seed + design.seeds)
        for method in design.methods
    ]
    book = ledger.Ledger("peers", options)
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
