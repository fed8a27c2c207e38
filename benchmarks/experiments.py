"""The paper's Experiments 1 and 2 (neural methods against the number of draws) and 3 (priors).

    python -m benchmarks.experiments                 # a reduced size: about 8 minutes
    python -m benchmarks.experiments --size paper    # the paper's training: a day or two

Runs already in the results are skipped, so it can be stopped and started again.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
import pyro.distributions as dist
import torch
from matplotlib.figure import Figure

import pyro_me as me
from benchmarks import ledger
from benchmarks.cells import FIRST_SEED
from benchmarks.report import ABSENT, markdown, score


@dataclass(frozen=True)
class Design:
    """The data of an experiment, the numbers of draws to try, and how every method is trained."""

    rows: int
    errors: tuple[float, ...]
    draws: tuple[int, ...]
    seeds: int
    options: dict[str, Any]


def _training(depths: tuple[int, int], epochs: int, batch: int, rate: float) -> dict[str, Any]:
    return {
        "depth": depths[0],
        "encoder_depth": depths[1],
        "epochs": epochs,
        "pretraining": epochs * 2 // 5,
        "batch_size": batch,
        "learning_rate": rate,
    }


# For each size, the design of Experiments 1 and 2, and that of Experiment 3.
SIZES = {
    "reduced": (
        Design(1000, (0.1,), (1, 10, 50), 4, _training((3, 3), 60, 128, 2e-3)),
        Design(4000, (0.2,), (10,), 4, _training((6, 3), 40, 256, 3e-3)),
    ),
    "paper": (
        Design(2000, (0.1,), (1, 10, 50, 100), 50, _training((6, 3), 500, 512, 1e-3)),
        Design(4000, (0.05, 0.2), (50,), 10, _training((6, 3), 500, 512, 1e-3)),
    ),
    "toy": (
        Design(50, (0.1,), (1, 2), 2, _training((1, 1), 3, 50, 1e-3)),
        Design(50, (0.2,), (2,), 2, _training((1, 1), 3, 50, 1e-3)),
    ),
}
TITLES = {1: "Experiment 1: sin(πx)", 2: "Experiment 2: (x₁x₂ + x₃)²", 3: "Experiment 3: priors"}
# The methods that draw particles, with their name for how many.
SAMPLING = {"vae": "draws", "ga": "particles", "nnme": "particles"}
COLOURS = {"nn": "0.4", "mjl": "#cc79a7", "vae": "#009e73", "ga": "#d55e00", "nnme": "#0072b2"}
PRIORS = {
    "true law": dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.7, 0.3])),
        dist.Normal(
            torch.tensor([[-0.4, 0.2], [0.2, 0.4]]), torch.tensor([[0.2, 0.3], [0.3, 0.2]])
        ).to_event(1),
    ),
    "2 normals": me.priors.GaussianMixture(2, components=2),
    "4 normals": me.priors.GaussianMixture(2, components=4),
    "NICE": "nice",
    "2·t₃": None,
}


def runs(size: str) -> Iterator[dict[str, Any]]:
    for experiment in TITLES:
        design = SIZES[size][experiment == 3]
        variants = list(product(PRIORS if experiment == 3 else SAMPLING, design.draws))
        variants = variants if experiment == 3 else [("nn", 0), ("mjl", 0), *variants]
        for seed, error, (variant, draws) in product(range(design.seeds), design.errors, variants):
            run = {"size": size, "experiment": experiment, "error": error, "variant": variant}
            yield run | {"draws": draws, "seed": FIRST_SEED + seed}


def measure(
    size: str, experiment: int, error: float, variant: str, draws: int, seed: int
) -> dict[str, float]:
    design = SIZES[size][experiment == 3]
    data = getattr(me.datasets, f"experiment{experiment}")(design.rows, error_sd=error, seed=seed)
    method, options = variant, dict(design.options, seed=seed)
    if experiment == 3:
        method, options["prior"] = "nnme", PRIORS[variant]
    if method == "nn":
        del options["encoder_depth"], options["pretraining"]
    if draws:
        options[SAMPLING[method]] = draws
    start = time.process_time()
    fit = getattr(me.baselines, method)(data.w, data.y, error, **options)
    return {"ise": data.ise(fit.curve), "seconds": round(time.process_time() - start, 1)}


def _caption(design: Design) -> str:
    return (
        "Mean ISE (standard error) over {seeds} seeds of {rows:,} rows; {depth} hidden layers for "
        "f and {encoder_depth} for the encoder, {epochs} epochs in batches of {batch_size}, Adam "
        "at {learning_rate:g}"
    ).format(seeds=design.seeds, rows=design.rows, **design.options)


def tables(results: pd.DataFrame, size: str) -> list[str]:
    first, third = SIZES[size]
    methods, priors = results[results["experiment"] < 3], results[results["experiment"] == 3]
    by_method = [
        [f"`{variant}`", str(draws or ABSENT), *map(score, _columns(rows, "experiment"))]
        for (variant, draws), rows in methods.groupby(["variant", "draws"], sort=False)
    ]
    by_prior = []
    for name, rows in priors.groupby("variant", sort=False):
        # The surfaces differ far more than the priors do, so seeds are compared with themselves.
        truths = _columns(priors[priors["variant"] == "true law"], "error")
        line = [str(name)]
        for ise, truth in zip(_columns(rows, "error"), truths, strict=True):
            line += [score(ise), ABSENT if name == "true law" else score(ise / truth)]
        by_prior.append(line)
    errors = [text for sd in third.errors for text in (f"ISE at error {sd}", "Over the true law's")]
    return [
        f"{_caption(first)}.",
        markdown(["Method", "Draws", TITLES[1], TITLES[2]], by_method),
        f"Experiment 3, `nnme` with {third.draws[0]} particles. {_caption(third)}.",
        markdown(["Prior", *errors], by_prior),
    ]


def _columns(rows: pd.DataFrame, by: str) -> list[pd.Series]:
    return [group.set_index("seed")["ise"] for _, group in rows.groupby(by)]


def draw(results: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    *panels, last = figure.subplots(1, 3)
    for experiment, axes in enumerate(panels, 1):
        found = results[results["experiment"] == experiment]
        for shift, (method, colour) in enumerate(COLOURS.items(), -3):
            ise = found[found["variant"] == method].groupby("draws")["ise"]
            mean, se = ise.mean(), ise.sem()
            if method in SAMPLING:
                at = mean.index * 1.07**shift
                axes.errorbar(at, mean, se, fmt="o-", ms=4, c=colour, label=method)
            else:
                axes.axhline(mean[0], c=colour, ls="--", label=method)
                axes.axhspan(mean[0] - se[0], mean[0] + se[0], color=colour, alpha=0.12, lw=0)
        axes.set(title=TITLES[experiment], xscale="log", ylim=(0, None), xlabel="draws, K or L")
        axes.set_xticks(mean.index, map(str, mean.index))
    for _, rows in results[results["experiment"] == 3].groupby(["error", "seed"]):
        last.plot(rows["variant"], rows["ise"], "o-", ms=4, lw=0.7, c=COLOURS["nnme"])
    last.set(title=TITLES[3], xlabel="prior", ylabel="ISE of each data set", ylim=(0, None))
    last.tick_params("x", labelsize=8)
    panels[0].set_ylabel("mean ISE ± standard error")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--size", choices=SIZES, default="reduced")
    options = parser.parse_args(arguments)
    book = ledger.Ledger("experiments", options)
    results = book.complete(runs(options.size), measure)
    book.publish(*tables(results, options.size))
    draw(results, options.docs / "experiments.png")


if __name__ == "__main__":
    main()
