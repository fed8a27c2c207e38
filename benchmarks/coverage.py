"""Score 95% bands against the truth.

    python -m benchmarks.coverage auto
    python -m benchmarks.coverage sampled --data-sets 10
    python -m benchmarks.coverage bootstrap --data-sets 20 --settings small_error

Data sets already in the results are skipped, so a run can be stopped and started again. To tune,
give a --first-seed below the default, and --results and --docs of your own.
"""

import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import ledger
from benchmarks.report import markdown, score
from benchmarks.settings import EFFECT, SETTINGS, central_points

FIRST_SEED = 41000
REPLICATES = 19
OPTIONS = {"auto": {}, "sampled": {"posterior": "sampled"}, "bootstrap": {}}


def interval_score(band: Any, truth: np.ndarray) -> float:
    """A 95% band's width plus 40 times the distance by which it misses, on average."""
    missed = np.maximum(band.lower - truth, 0) + np.maximum(truth - band.upper, 0)
    return float(np.mean(band.upper - band.lower + 40 * missed))


def held(band: Any, truth: np.ndarray) -> np.ndarray:
    return (band.lower <= truth) & (truth <= band.upper)


def slopes(function: Any, x: np.ndarray, step: float = 1e-5) -> np.ndarray:
    shifts = step * np.eye(x.shape[1]) if x.ndim > 1 else [step]
    return np.stack([function(x + h) - function(x - h) for h in shifts], -1).squeeze() / (2 * step)


def measure(method: str, setting: str, seed: int) -> dict[str, Any]:
    """One data set's figures, by whichever release this process has."""
    data, error, z = SETTINGS[setting].simulate(seed)
    x, at = central_points(data.x), None if z is None else 0.0
    options = {"z": z, "likelihood": SETTINGS[setting].likelihood, "seed": seed, "progress": False}
    with threadpool_limits(1), warnings.catch_warnings(record=True, action="always") as warned:
        start = time.process_time()
        source = fit = me.fit(data.w, data.y, error, **options, **OPTIONS[method])
        if method == "bootstrap":
            source = fit.bootstrap(REPLICATES, jobs=1, seed=seed, progress=False)
        band, whole = (source.band(x, simultaneous=each, z=at) for each in (False, True))
        seconds = time.process_time() - start
        of_slope = source.band(x, z=at, derivative=True)
    truth, effect = data.truth(x), source.coefficients
    return {
        "score": interval_score(band, truth),
        "pointwise": held(band, truth).mean(),
        "simultaneous": float(held(whole, truth).all()),
        "derivative": held(of_slope, slopes(data.truth, x)).mean(),
        "coefficient": ((effect["lower"] <= EFFECT) & (effect["upper"] >= EFFECT)).mean(),
        "width": np.mean(band.upper - band.lower),
        "simultaneous_width": np.mean(whole.upper - whole.lower),
        "mse": np.mean((fit.curve(x, at) - truth) ** 2),
        "warned": float(any(issubclass(each.category, me.FitWarning) for each in warned)),
        "seconds": round(seconds, 2),
    }


def table(lines: pd.DataFrame) -> str:
    """A line for each setting, and one for all: shares in percent, with their standard errors."""

    def share(values: pd.Series) -> str:
        return f"{100 * values.mean():.1f} ({100 * values.sem():.1f})" if values.count() else ""

    def row(title: str, of: pd.DataFrame, sizes: list[str]) -> list[str]:
        shares = (of[each] for each in ("pointwise", "simultaneous", "derivative", "coefficient"))
        return [title, str(len(of)), *map(share, shares), *sizes, f"{of['warned'].mean():.0%}"]

    smooth = lines["setting"].map(lambda name: SETTINGS[name].smooth)
    lines = lines.assign(derivative=lines["derivative"].where(smooth))
    rows = [
        row(f"`{name}`", of, [score(of["width"]), score(of["score"])])
        for name, of in lines.groupby("setting", sort=False)
    ]
    header = ["Setting", "Sets", "Pointwise %", "Simultaneous %", "Derivative %", "Coefficient %"]
    # The settings' units differ, so their widths have no mean.
    rows.append(row("All", lines, ["", ""]))
    return markdown([*header, "Width", "Interval score", "Warned"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    add = parser.add_argument
    add("method", choices=OPTIONS)
    add("--settings", nargs="+", choices=SETTINGS, help="default: all; for sampled, of d = 1")
    add("--data-sets", type=ledger.count, default=20, help="how many in each setting")
    add("--first-seed", type=int, default=FIRST_SEED, help="tune on seeds below the default")
    options = parser.parse_args(arguments)
    left_out = ["two_covariates"] * (options.method == "sampled")
    settings = options.settings or [name for name in SETTINGS if name not in left_out]
    # Seed by seed, so that a run cut short has covered the settings evenly.
    seeds = range(options.first_seed, options.first_seed + options.data_sets)
    runs = [{"setting": name, "seed": seed} for seed in seeds for name in settings]
    book = ledger.Ledger(f"coverage_{options.method}", options)
    book.publish(table(book.complete(runs, partial(measure, options.method))))
    about = (f"- `{name}`: {setting.about}." for name, setting in SETTINGS.items())
    ledger.Ledger("coverage_settings", options).publish("\n".join(about))


if __name__ == "__main__":
    main()
