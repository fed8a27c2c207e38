"""An additive model's coverage and cost, and a monotone curve's error beside a free one's.

    python -m benchmarks.formulas coverage
    python -m benchmarks.formulas monotone
    python -m benchmarks.formulas cost

Runs already in the results are skipped, so it can be stopped and started again.
"""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pyro_me as me
from benchmarks import ledger
from benchmarks.report import markdown

FIRST_SEED, SLOPE, ERROR = 49000, 0.5, 0.5
ADDITIVE = f"ill ~ s(me(w1, sd={ERROR})) + me(w2, sd={ERROR}) + s(age)"
SINGLE = f"ill ~ s(me(w1, sd={ERROR}))"
COVERAGE_ROWS, COST_ROWS, MONOTONE_ROWS = 1000, 4000, 500
GRID = np.linspace(-1.6, 1.6, 17)


def curve(x: Any) -> Any:
    return np.sin(1.2 * x) + 0.3 * x


def confounding(age: Any) -> Any:
    return 0.6 * (age**2 - 1)


def threshold(x: Any) -> Any:
    return np.maximum(x - 0.3, 0)


def cohort(rows: int, seed: int) -> dict[str, np.ndarray]:
    """Both true values bend with age, as the risk does. `rest` is the log odds less x1's part."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(-(3**0.5), 3**0.5, rows)
    x1 = rng.normal(0.3 * age + 0.5 * (age**2 - 1), 0.85)
    x2 = rng.normal(0.4 * x1 + 0.3 * (age**2 - 1) - 0.2 * age, 0.8)
    rest = SLOPE * x2 + confounding(age) - 0.5
    readings = {"w1": rng.normal(x1, ERROR), "w2": rng.normal(x2, ERROR)}
    return readings | {"age": age, "rest": rest, "ill": rng.random(rows) < expit(curve(x1) + rest)}


def fitted(formula: str, data: Any, seed: int, steps: int, **options: Any) -> tuple[Any, dict]:
    """The fit; and whether it warned, and its CPU time."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", me.FitWarning)
        fit = me.regress(formula, data, seed=seed, steps=steps or None, progress=False, **options)
    warned = any(issubclass(each.category, me.FitWarning) for each in caught)
    return fit, {"warned": warned, "seconds": time.process_time() - start}


def share_covered(draws: np.ndarray, truth: np.ndarray) -> float:
    """Of a curve's points, with the truth and each draw centred over them."""
    lower, upper = np.quantile(draws - draws.mean(1, keepdims=True), [0.025, 0.975], axis=0)
    return float(np.mean((lower <= truth - truth.mean()) & (truth - truth.mean() <= upper)))


def coverage(seed: int, steps: int) -> dict[str, Any]:
    data = cohort(COVERAGE_ROWS, seed)
    fit, found = fitted(ADDITIVE, data, seed, steps, likelihood="bernoulli")
    slope, risk = fit.parameters.loc["w2"], fit.effect("w1", 1.0, -1.0, scale="response")
    truth = np.mean(expit(curve(1.0) + data["rest"]) - expit(curve(-1.0) + data["rest"]))
    return found | {
        "slope": slope["lower"] <= SLOPE <= slope["upper"],
        "slope_error": slope["estimate"] - SLOPE,
        "risk": bool(risk.lower[0] <= truth <= risk.upper[0]),
        "risk_error": risk.estimate[0] - truth,
        "noisy_curve": share_covered(fit.effect("w1", GRID, 0.0).draws, curve(GRID)),
        "exact_curve": share_covered(fit.effect("age", GRID, 0.0).draws, confounding(GRID)),
    }


def _mean(values: pd.Series, form: str) -> str:
    return f"{values.mean():{form}} ({values.astype(float).sem():{form.lstrip('+')}})"


def report_coverage(results: pd.DataFrame) -> list[str]:
    rows = {
        "The noisy line's slope": "slope",
        "The standardised risk difference, for x1 at 1 against -1": "risk",
        "The noisy curve, pointwise": "noisy_curve",
        "The curve in age, pointwise": "exact_curve",
    }
    biases = {key: _mean(results[f"{key}_error"], "+.3f") for key in ("slope", "risk")}
    lines = [[name, _mean(results[key], ".1%"), biases.get(key, "-")] for name, key in rows.items()]
    return [
        f"`{ADDITIVE}` with the defaults, on {len(results)} sets of {COVERAGE_ROWS:,} binary "
        f"outcomes. The true values are correlated, and both bend with age. The slope is {SLOPE}, "
        "and curves are centred over 17 points. Standard errors over the sets are in brackets. "
        f"{results['warned'].sum()} of the fits warned.",
        markdown(["95% interval of", "Covered", "Bias"], lines),
    ]


def monotone(seed: int, steps: int) -> dict[str, Any]:
    rng, found = np.random.default_rng(seed), {}
    x = rng.normal(size=MONOTONE_ROWS)
    data, grid = {"w": rng.normal(x, 0.4), "y": rng.normal(threshold(x), 0.5)}, np.linspace(-2, 2)
    for name, option in {"monotone": ", monotone='increasing'", "free": ""}.items():
        fit = fitted(f"y ~ s(me(w, sd=0.4){option})", data, seed, steps)[0]
        (lower, upper), truth = fit.band(grid), threshold(grid)
        found[f"{name}_ise"] = np.mean((fit.curve(grid) - truth) ** 2)
        found[f"{name}_covered"] = np.mean((lower <= truth) & (truth <= upper))
        found[f"{name}_rising"] = np.mean((np.diff(fit.curve_draws(grid)) >= -1e-12).all(1))
    return found


def report_monotone(results: pd.DataFrame) -> list[str]:
    forms = {"ise": ".4f", "covered": ".1%", "rising": ".1%"}
    lines = [
        [name.capitalize(), *(_mean(results[f"{name}_{key}"], form) for key, form in forms.items())]
        for name in ("monotone", "free")
    ]
    gain = _mean(results["free_ise"] - results["monotone_ise"], ".4f")
    return [
        f"A threshold, max(x - 0.3, 0), in {len(results)} sets of {MONOTONE_ROWS} rows with "
        "x ~ N(0, 1), an error sd of 0.4 and noise of 0.5, fitted with the defaults. Standard "
        f"errors are in brackets. Set by set, the monotone curve's ISE is lower by {gain}.",
        markdown(["Curve", "ISE", "Points in the 95% band", "Draws that never fall"], lines),
    ]


def cost(seed: int, steps: int) -> dict[str, Any]:
    fitted(SINGLE, cohort(50, seed), seed, 1, likelihood="bernoulli")  # loads the libraries
    data, found = cohort(COST_ROWS, seed), {"hardware": ledger.hardware()}
    for name, formula in {
        "additive": ADDITIVE,
        "adjusted": f"{SINGLE} + age",
        "single": SINGLE,
    }.items():
        found[name] = fitted(formula, data, seed, steps, likelihood="bernoulli")[1]["seconds"]
    return found


def report_cost(results: pd.DataFrame) -> list[str]:
    rows = {"single": SINGLE, "adjusted": f"{SINGLE} + age", "additive": ADDITIVE}
    lines = [
        [f"`{formula}`", _mean(results[key], ".1f"), _mean(results[key] / results["single"], ".1f")]
        for key, formula in rows.items()
    ]
    return [
        f"{COST_ROWS:,} binary outcomes, fitted with the defaults: means over {len(results)} seeds "
        f"with their standard errors, on {' and '.join(results['hardware'].unique())}.",
        markdown(["Formula", "CPU seconds", "Times the first"], lines),
    ]


PARTS = {
    "coverage": (coverage, report_coverage, 100),
    "monotone": (monotone, report_monotone, 20),
    "cost": (cost, report_cost, 3),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seeds", type=ledger.count, help="default: 100, 20 and 3")
    parser.add_argument("--steps", type=ledger.count, default=0, help="a cap; default: none")
    options = parser.parse_args(arguments)
    measure, report, count = PARTS[options.part]
    seeds = range(FIRST_SEED, FIRST_SEED + (options.seeds or count))
    book = ledger.Ledger(f"formulas_{options.part}", options)
    runs = [{"seed": seed, "steps": options.steps} for seed in seeds]
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
