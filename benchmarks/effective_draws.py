"""Effective draws a second of `posterior="sampled"`, beside NumPyro's NUTS with one latent a row.

    python -m benchmarks.effective_draws    # needs pyro_me[benchmarks]

The methods take turns on each data set, on one thread. Runs already in the results are skipped.
"""

import time
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import ledger
from benchmarks.report import markdown, score
from benchmarks.settings import central_points
from benchmarks.speed import EASIER, MAIN, PROBLEMS, warm_up
from pyro_me.regression import curves

NAMES = {"sampled": '`posterior="sampled"`', "nuts": "NumPyro NUTS"}


def measure(problem: str, method: str, seed: int) -> dict[str, float | str]:
    """The time is of the whole call, less NUTS's compilation. ArviZ judges both methods' chains."""
    import arviz

    from benchmarks import nuts

    warm_up(problem, "pyro_me")
    data = PROBLEMS[problem].cell.simulate(seed)
    given, x = (data.w, data.y, data.error), central_points(data.x)[::5]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        if method == "nuts":
            posterior = nuts.fit(*given, seed)
            seconds = time.process_time() - start - posterior.compile_seconds
            draws = posterior.draws(x)
        else:
            state = me.fit(*given, posterior="sampled", seed=seed, progress=False)._state
            seconds = time.process_time() - start
            drawn = curves.predictor_draws(state.model, state.deviations, *state.points(x))
            draws = state.response(drawn).reshape(state.posterior.chains, -1, len(x))
    chains = np.moveaxis(draws, -1, 0)
    return {
        "seconds": seconds,
        "ess": np.median([arviz.ess(each) for each in chains]),
        "r_hat": np.max([arviz.rhat(each) for each in chains]),
        "mse": np.mean((draws.mean((0, 1)) - data.truth(x)) ** 2),
        "hardware": ledger.hardware(),
    }


def report(lines: pd.DataFrame) -> list[str]:
    rows = []
    for (problem, method), each in lines.groupby(["problem", "method"], sort=False):
        figures = (score(each[column]) for column in ("seconds", "ess"))
        rate = f"{each['ess'].sum() / each['seconds'].sum():.3g}"
        rows.append(
            [
                problem,
                NAMES[method],
                *figures,
                rate,
                f"{each['r_hat'].max():.2f}",
                score(each["mse"]),
            ]
        )
    header = ["Problem", "Method", "Seconds", "ESS", "ESS a second", "Worst R-hat", "Squared error"]
    return [
        f"Over {lines['seed'].nunique()} seeds of 2,000 rows, on {lines['hardware'][0]}.",
        markdown(header, rows),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--seeds", type=ledger.count, default=5)
    options = parser.parse_args(arguments)
    seeds = PROBLEMS[MAIN].cell.seeds(options.seeds)
    runs = [
        {"problem": p, "method": m, "seed": s} for s in seeds for p in (EASIER, MAIN) for m in NAMES
    ]
    book = ledger.Ledger("effective_draws", options)
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
