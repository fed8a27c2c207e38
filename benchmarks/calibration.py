"""Simulation-based calibration: draw the unknowns, simulate, fit, and see whether intervals hold.

    python -m benchmarks.calibration

Data sets already in the results are skipped, so a run can be stopped and started again.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import ledger
from benchmarks.report import markdown
from pyro_me.core.isolation import isolated

FIRST_SEED, SIZES, ERROR = 43000, (12, 200), 0.4
Fitted = tuple[Any, dict[str, float]]  # a result, and the true values of its parameters


def _covariates(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float, float]:
    x = rng.normal(size=n)
    return x, rng.normal(x, ERROR), *rng.normal(size=2)


def line(n: int, seed: int) -> Fitted:
    rng = np.random.default_rng([seed, n, 0])
    (x, w, intercept, slope), sigma = _covariates(n, rng), rng.lognormal(-0.5, 0.5)
    y = rng.normal(intercept + slope * x, sigma)
    fit = me.fit(w, y, ERROR, function="linear", seed=seed, progress=False)
    return fit, {"intercept": intercept, "x": slope, "sigma": sigma}


def logistic_line(n: int, seed: int) -> Fitted:
    rng, y = np.random.default_rng([seed, n, 1]), np.zeros(1)
    while not np.ptp(y):  # a y of one class is refused
        x, w, intercept, slope = _covariates(n, rng)
        y = 1.0 * (rng.logistic(intercept + slope * x) > 0)
    options = {"function": "linear", "likelihood": "bernoulli", "seed": seed, "progress": False}
    return me.fit(w, y, ERROR, **options), {"intercept": intercept, "x": slope}


def saturating(w: torch.Tensor, y: torch.Tensor) -> None:
    top = pyro.sample("top", dist.Normal(2.0, 1.0))
    rate = pyro.sample("rate", dist.LogNormal(0.0, 0.5))
    sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 0.5))
    with pyro.plate("rows", len(w)):
        x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=ERROR)
        pyro.sample("y", dist.Normal(top * (rate * x).tanh(), sigma), obs=y)


def own_model(n: int, seed: int) -> Fitted:
    """Here the unknowns are drawn from the very priors of the fit."""
    with isolated(seed + 100_000 * n):
        nodes = pyro.poutine.trace(pyro.poutine.uncondition(saturating))
        sites = nodes.get_trace(torch.zeros(n), torch.zeros(n)).nodes
    data = {"w": sites["x_measured"]["value"], "y": sites["y"]["value"]}
    truth = {name: float(sites[name]["value"]) for name in ("top", "rate", "sigma")}
    return me.train(saturating, data, seed=seed, progress=False), truth


MODELS = {each.__name__: each for each in (line, logistic_line, own_model)}


def measure(model: str, rows: int, seed: int) -> dict[str, float]:
    """Each parameter's true value, as the share of the draws below it."""
    with threadpool_limits(1), warnings.catch_warnings(record=True, action="always") as warned:
        result, truth = MODELS[model](rows, seed)
        draws = result.draws(4000) if model == "own_model" else result.draws()
    ranks = {f"rank of {name}": np.mean(draws[name] < value) for name, value in truth.items()}
    return ranks | {"warned": float(any(issubclass(w.category, me.FitWarning) for w in warned))}


def table(lines: pd.DataFrame) -> str:
    ranks = lines.filter(like="rank of ")

    def share(ranks: pd.DataFrame, level: float) -> str:
        """Its standard error allows for the parameters of one set missing together."""
        inside, counts = ((ranks - 0.5).abs() <= level / 2).sum(axis=1), ranks.count(axis=1)
        if not counts.any():
            return ""
        mean = inside.sum() / counts.sum()
        return (
            f"{100 * mean:.1f} ({100 * np.linalg.norm(inside - mean * counts) / counts.sum():.1f})"
        )

    groups = {
        (model.replace("_", " ").capitalize(), str(rows)): each.index
        for (model, rows), each in lines.groupby(["model", "rows"])
    }
    rows = [
        [
            *title,
            str(len(index)),
            share(ranks.loc[index], 0.95),
            share(ranks.loc[index].filter(like="sigma"), 0.95),
            share(ranks.loc[index], 0.5),
            f"{lines.loc[index, 'warned'].mean():.0%}",
        ]
        for title, index in (groups | {("All", ""): lines.index}).items()
    ]
    header = ["Model", "Rows", "Sets", "95% intervals", "Of those, sigma's", "50% intervals"]
    return markdown([*header, "Warned"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--data-sets", type=ledger.count, default=60, help="for each line")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="tune below the default")
    options = parser.parse_args(arguments)
    seeds = range(options.first_seed, options.first_seed + options.data_sets)
    runs = [{"model": m, "rows": n, "seed": seed} for seed in seeds for m in MODELS for n in SIZES]
    book = ledger.Ledger("calibration", options)
    book.publish(table(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
