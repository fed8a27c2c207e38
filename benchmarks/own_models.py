"""Models written by hand in raw units, against `me.fit` with the same parts on the same data.

    python -m benchmarks.own_models

Runs already in the results are skipped, so it can be stopped and started again.
"""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyro_me as me
from benchmarks import ledger
from benchmarks.cells import Cell
from benchmarks.report import markdown, score

FIRST_SEED = 22000
CURVE, SURFACE = (
    Cell("example1", "uniform", 1000, 0.1, 0.3),
    Cell("example3_1_steep", "", 1000, 0.1),
)
# The data, and the function and the prior as `me.fit` names them.
CASES = {
    "Example 1, Gaussian process": (CURVE, "gaussian_process", "adaptive"),
    "Example 3-1 (steeper), Gaussian process": (SURFACE, "gaussian_process", "adaptive"),
    "Example 3-1 (steeper), MLP and NICE": (SURFACE, "mlp", "nice"),
}
# The loc and the scale that take x and y to units of no convenient size.
X, Y = (1500.0, 400.0), (-2.0, 0.03)


def by_hand(
    w: np.ndarray, y: np.ndarray, error: float, function: str, prior: str, **options: Any
) -> Any:
    """The curve of a model as a user would write it, and the result."""
    d = w.shape[1]
    f = {"gaussian_process": me.networks.GaussianProcess, "mlp": me.networks.MLP}[function](d)
    law = {"adaptive": me.priors.AdaptiveMixture, "nice": me.priors.NICE}[prior](d)

    def model(w: torch.Tensor, y: torch.Tensor) -> None:
        sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=law, error=error)
            pyro.sample("y", dist.Normal(f(x).squeeze(-1), sigma), obs=y)

    result = me.train(model, {"w": w, "y": y}, **options)
    return lambda x: result.curve(f, x), result


def measure(case: str, method: str, seed: int, steps: int) -> dict[str, Any]:
    cell, function, prior = CASES[case]
    data = cell.simulate(seed)
    w, y, error = X[0] + X[1] * data.w.reshape(cell.n, -1), Y[0] + Y[1] * data.y, X[1] * data.error
    options = {"seed": seed, "progress": False, "steps": steps or None}
    torch.manual_seed(seed)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        if method == "fit":
            result = me.fit(w, y, error, function=function, prior=prior, **options)
            curve = result.curve
        else:
            curve, result = by_hand(w, y, error, function, prior, **options)
        seconds = time.process_time() - start
        ise = data.ise(lambda x: (curve(X[0] + X[1] * x) - Y[0]) / Y[1])
    return {"ise": ise, "seconds": seconds, "converged": result.converged}


def report(results: pd.DataFrame) -> list[str]:
    lines = []
    for case, rows in results.groupby("case", sort=False):
        ise = rows.pivot(index="seed", columns="method", values="ise")
        ratio = ise["train"].mean() / ise["fit"].mean()
        se = (ise["train"] - ratio * ise["fit"]).sem() / ise["fit"].mean()
        lines.append([case, score(ise["fit"]), score(ise["train"]), f"{ratio:.2f} ({se:.2f})"])
    return [
        f"Mean ISE (standard error) over {results['seed'].nunique()} sets of {CURVE.n:,} rows.",
        markdown(["Problem", "`me.fit`", "By hand, with `me.train`", "Ratio"], lines),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--seeds", type=ledger.count, default=5)
    parser.add_argument("--steps", type=ledger.count, default=0, help="a cap; default: none")
    options = parser.parse_args(arguments)
    runs = [
        {"case": case, "method": method, "seed": seed, "steps": options.steps}
        for seed in range(FIRST_SEED, FIRST_SEED + options.seeds)
        for case in CASES
        for method in ("fit", "train")
    ]
    book = ledger.Ledger("own_models", options)
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
