"""Measure how often 95% intervals cover the truth, then rewrite the table in the docs.

    python -m benchmarks.coverage --data-sets 100 --jobs 2
    python -m benchmarks.coverage --settings small_error --data-sets 30 --bootstrap 100
    python -m benchmarks.coverage --data-sets 20 --first-seed 0
    python -m benchmarks.coverage

Data sets already in the results are skipped, so a run can be stopped and started again. Without
--data-sets, only the table is written. Seeds below the default first one are for tuning: their
table is only printed.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import ledger
from benchmarks.problems import AWAY, Problem, normal, wave
from benchmarks.report import judge, markdown
from pyro_me.datasets import Simulation
from pyro_me.workflows.parallel import run_each

KEY = ["setting", "replicates", "seed"]  # 0 replicates stands for the Laplace approximation
FIRST_SEED = 3000  # the bands were tuned on seeds below this one
EFFECT = 0.5
POINTS = 100


def surface(x: np.ndarray) -> np.ndarray:
    return np.sin(1.5 * x[:, 0]) + 0.5 * x[:, 1] + 0.3 * x[:, 0] * x[:, 1]


@dataclass(frozen=True)
class Setting:
    """A source of data sets, and what is added to it.

    Attributes:
        about: Its line in the docs.
        source: From a seed to data with a known curve.
        z: Add an exact covariate that is correlated with x and has the coefficient `EFFECT`.
        per_row: Give each row an error sd of 0.25 to 1.75 times the source's.
        likelihood: `"normal"` or `"bernoulli"`.
    """

    about: str
    source: Callable[[int], Simulation]
    z: bool = True
    per_row: bool = False
    likelihood: str = "normal"

    def simulate(self, seed: int) -> tuple[Simulation, np.ndarray | float, np.ndarray | None]:
        """The data, the error sd and z. The data's truth is the curve at z = 0."""
        data, rng = self.source(seed), np.random.default_rng([seed, 6])
        n, error, z = len(data.y), data.error, None
        if self.per_row:
            sizes = rng.uniform(0.25, 1.75, n)
            data, error = replace(data, w=data.x + sizes * (data.w - data.x)), sizes * error
        if self.z:
            z = 0.5 * stats.zscore(data.x.reshape(n, -1)[:, 0]) + 0.75**0.5 * rng.normal(size=n)
            y = data.y + EFFECT * z
            if self.likelihood == "bernoulli":
                y = rng.binomial(1, special.expit(special.logit(data.truth(data.x)) + EFFECT * z))
            data = replace(data, y=y)
        return data, error, z


SETTINGS = {
    "small_error": Setting(
        "sin(1.5x), normal x, reliability 0.95, n = 500, with z",
        Problem(wave, normal, n=500, reliability=0.95),
    ),
    "large_error": Setting(
        "sin(1.5x), normal x, reliability 0.7, n = 1000, with z",
        Problem(wave, normal, reliability=0.7),
    ),
    "per_row": Setting(
        "a saturating curve, uniform x, error sds that vary sevenfold, n = 500",
        AWAY["saturating"],
        z=False,
        per_row=True,
    ),
    "gp_curve": Setting(
        "a new Gaussian-process curve for each data set (`example2`), n = 1000",
        lambda seed: me.datasets.example2(1000, seed=seed),
        z=False,
    ),
    "logistic": Setting(
        "a binary y with wavy log odds, reliability 0.8, n = 1000, with z",
        AWAY["logistic"],
        likelihood="bernoulli",
    ),
    "two_covariates": Setting(
        "a surface with an interaction, normal x, reliability 0.85, n = 1000, with z",
        Problem(surface, normal, reliability=0.85, d=2),
    ),
}


def central_points(x: np.ndarray) -> np.ndarray:
    """An even grid over the central 90% of x; for d > 1, rows among the 90% nearest the centre."""
    if x.ndim == 1:
        return np.linspace(*np.quantile(x, [0.05, 0.95]), POINTS)
    distance = np.square(stats.zscore(x)).sum(1)
    return x[distance <= np.quantile(distance, 0.9)][: 3 * POINTS]


def measure(name: str, replicates: int, seed: int) -> dict[str, object]:
    """One data set's line of the results."""
    setting = SETTINGS[name]
    data, error, z = setting.simulate(seed)
    x, at = central_points(data.x), None if z is None else 0.0
    with threadpool_limits(1):
        start = time.thread_time()
        options = {"z": z, "likelihood": setting.likelihood, "seed": seed, "progress": False}
        fit = me.fit(data.w, data.y, error, **options)
        fitted = time.thread_time()
        method = fit.bootstrap(replicates, jobs=1, seed=seed, progress=False) if replicates else fit
        band, whole = (method.band(x, simultaneous=each, z=at) for each in (False, True))
        finished = time.thread_time()
    truth, effect = data.truth(x), method.coefficients
    return dict(zip(KEY, (name, replicates, seed), strict=True)) | {
        "pointwise": np.mean((band.lower <= truth) & (truth <= band.upper)),
        "simultaneous": float(np.all((whole.lower <= truth) & (truth <= whole.upper))),
        "coefficient": ((effect["lower"] <= EFFECT) & (effect["upper"] >= EFFECT)).mean(),
        "half_width": np.mean(band.upper - band.lower) / 2,
        "mse": np.mean((fit.curve(x, at) - truth) ** 2),
        "fit_seconds": round(fitted - start, 2),
        "band_seconds": round(finished - fitted, 2),
    }


def read(path: Path) -> pd.DataFrame:
    if not path.exists():
        return pd.DataFrame(columns=KEY)
    return pd.read_csv(path).drop_duplicates(KEY, keep="last")


def run(path: Path, tasks: list[tuple[str, int, int]], jobs: int, rerun: bool) -> None:
    """Append the lines that the file lacks. Workers only compute, so any back end will do."""
    saved = read(path)
    done = list(saved[KEY].itertuples(index=False, name=None))
    if rerun and done:
        saved[[key not in tasks for key in done]].to_csv(path, index=False)
    else:
        tasks = [task for task in tasks if task not in done]
    path.parent.mkdir(parents=True, exist_ok=True)
    for line in run_each(measure, tasks, jobs=jobs, progress=True, label="Coverage"):
        with path.open("a") as file:
            pd.DataFrame([line]).to_csv(
                file, header=not file.tell(), index=False, float_format="%.5g"
            )


def table(results: pd.DataFrame) -> str:
    """A line for each setting and method: shares in percent, with their standard errors."""

    def share(values: pd.Series) -> str:
        if values.isna().all():
            return ""
        return f"{100 * values.mean():.1f}" + f" ({100 * values.sem():.1f})" * (len(values) > 1)

    lines = []
    for name in SETTINGS:
        for replicates, rows in results[results["setting"] == name].groupby("replicates"):
            mean = rows.mean(numeric_only=True).round(9)
            width = mean["half_width"] / np.sqrt(mean["mse"])
            shares = mean[["pointwise", "coefficient"]].dropna()
            met = shares.between(0.92, 0.98).all() and width <= 2.6 and mean["simultaneous"] >= 0.9
            lines.append(
                [
                    f"`{name}`",
                    f"bootstrap of {replicates}" if replicates else "Laplace",
                    str(len(rows)),
                    share(rows["pointwise"]),
                    f"{width:.2f}",
                    share(rows["simultaneous"]),
                    share(rows["coefficient"]),
                    f"{mean['fit_seconds']:.1f} + {mean['band_seconds']:.1f}",
                    judge(met),
                ]
            )
    header = ["Setting", "Method", "Data sets", "Pointwise %", "Half-width / RMSE"]
    header += ["Simultaneous %", "Coefficient %", "CPU seconds, fit + bands", "Targets"]
    return markdown(header, lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    add = parser.add_argument
    add("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS), help="default: all")
    add("--data-sets", type=ledger.count, default=0, help="how many in each setting")
    add("--first-seed", type=int, default=FIRST_SEED, help="tune on seeds below the default")
    add("--bootstrap", type=ledger.count, default=0, help="replicates, to use in place of Laplace")
    add("--jobs", type=ledger.count, default=1, help="workers, of one thread each")
    options = parser.parse_args(arguments)

    tuning = options.first_seed < FIRST_SEED
    book = ledger.Ledger("coverage_tuning" if tuning else "coverage", options)
    # Seed by seed, so that a run cut short has covered the settings evenly.
    seeds = range(options.first_seed, options.first_seed + options.data_sets)
    tasks = [(name, options.bootstrap, seed) for seed in seeds for name in options.settings]
    run(book.path, tasks, options.jobs, options.rerun)
    results = read(book.path)
    if results.empty:
        parser.error(f"{book.path} holds no results yet: give --data-sets")
    if tuning:
        print(table(results))
    else:
        legend = "".join(f"- `{name}`: {each.about}.\n" for name, each in SETTINGS.items())
        book.publish(table(results), legend, f"Timed on {ledger.hardware()}.")


if __name__ == "__main__":
    main()
