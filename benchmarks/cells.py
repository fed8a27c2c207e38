"""The tables of the accuracy benchmark, their cells, and the published figures for them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path

import pandas as pd

from benchmarks import problems
from pyro_me import datasets

# Seeds below this one are for tuning, and are never reported.
FIRST_SEED = 40000
SEEDS = 4


@dataclass(frozen=True)
class Cell:
    """One simulated design. An `away` problem sets its own error and noise."""

    table: str
    variant: str
    n: int
    error_sd: float = 0.0
    noise_sd: float = 0.2

    @property
    def name(self) -> str:
        if self.table == "away":
            return self.variant
        return f"{self.variant} error={self.error_sd} n={self.n}".strip()

    @property
    def likelihood(self) -> str:
        return problems.likelihood(self.variant) if self.table == "away" else "normal"

    @property
    def d(self) -> int:
        if self.table == "away":
            return problems.AWAY[self.variant].d
        return 2 if self.table.startswith("example3") else 1

    def seeds(self, count: int | None = None) -> range:
        return range(FIRST_SEED, FIRST_SEED + (count or SEEDS))

    def simulate(self, seed: int) -> datasets.Simulation:
        if self.table == "away":
            return problems.AWAY[self.variant](seed)
        simulators: dict[str, Callable[..., datasets.Simulation]] = {
            "example1": partial(datasets.example1, distribution=self.variant),
            "example2": datasets.example2,
            "example3_1": datasets.example3_1,
            "example3_1_steep": partial(datasets.example3_1, weight_sd=0.25),
            "example3_2": partial(datasets.example3_2, variant=self.variant),
        }
        simulator = simulators[self.table]
        return simulator(self.n, error_sd=self.error_sd, noise_sd=self.noise_sd, seed=seed)


SIZES = (500, 1000, 2000)
TABLES = {
    "example1": [
        Cell("example1", variant, n, *sds)
        for sds, variant, n in product([(0.1, 0.3), (0.2, 0.1)], ["uniform", "beta"], SIZES)
    ],
    "example2": [Cell("example2", "", n, sd) for sd, n in product([0.02, 0.05, 0.1, 0.2], SIZES)],
    # As the paper describes it, Example 3-1 is far easier than its table shows. This one is not.
    "example3_1_steep": [
        Cell("example3_1_steep", "", n, sd) for sd, n in product([0.1, 0.2], SIZES)
    ],
    "example3_2": [
        Cell("example3_2", variant, n, sd)
        for variant, sd, n in product(["gp", "max_of_two"], [0.1, 0.2], SIZES)
    ],
    "away": [Cell("away", name, problem.n) for name, problem in problems.AWAY.items()],
}
# The paper's tables: the title, and the method run on our own data that an ISE is set beside, or
# None for the best published figure. Example 3-2's ISE depends too much on the surfaces for that.
PAPER = {
    "example1": ("Example 1", None),
    "example2": ("Example 2", None),
    "example3_1_steep": ("Example 3-1, steeper", None),
    "example3_2": ("Example 3-2", "kale"),
}


@cache
def published() -> pd.DataFrame:
    """Hu, Ke and Liu's `ise` and `se`, indexed by table, cell and their name for the method."""
    figures = pd.read_csv(Path(__file__).with_name("published.csv"), comment="#")
    figures["table"] = figures["table"].replace("example3_1", "example3_1_steep")
    return figures.set_index(["table", "cell", "method"]).sort_index()
