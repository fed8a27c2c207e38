"""The accuracy results on disk: a CSV file for each method, with a line for each fit."""

from pathlib import Path

import pandas as pd

from benchmarks.cells import Cell

COLUMNS = ["table", "cell", "seed", "ise", "seconds"]


class Store:
    """Lines are appended as fits finish, so an interrupted run loses only the fits in hand."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, method: str) -> Path:
        return self.folder / f"accuracy_{method}.csv"

    def read(self, method: str) -> pd.DataFrame:
        if not self.path(method).exists():
            return pd.DataFrame(columns=COLUMNS)
        # Two runs at once may both have made a fit, which must not count twice.
        return pd.read_csv(self.path(method)).drop_duplicates(COLUMNS[:3], keep="last")

    def done(self, method: str) -> set[tuple[str, str, int]]:
        return set(self.read(method)[COLUMNS[:3]].itertuples(index=False, name=None))

    def add(self, method: str, cell: Cell, seed: int, ise: float, seconds: float) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.path(method).open("a") as file:
            header = "" if file.tell() else ",".join(COLUMNS) + "\n"
            file.write(f"{header}{cell.table},{cell.name},{seed},{ise:.5g},{seconds:.2f}\n")

    def drop(self, method: str, cells: list[Cell]) -> None:
        """Forget every seed of these cells."""
        rows, doomed = self.read(method), {(cell.table, cell.name) for cell in cells}
        if len(rows):
            kept = [key not in doomed for key in zip(rows["table"], rows["cell"], strict=True)]
            spare = self.path(method).with_suffix(".tmp")
            rows[kept].to_csv(spare, index=False)
            spare.replace(self.path(method))

    def scores(self, methods: list[str]) -> "Scores":
        return {
            (method, table, cell): rows.set_index("seed")["ise"].sort_index()
            for method in methods
            for (table, cell), rows in self.read(method).groupby(["table", "cell"])
        }


# The ISE by seed, for each (method, table, cell name) that has been run.
Scores = dict[tuple[str, str, str], pd.Series]
