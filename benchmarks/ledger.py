"""What the benchmarks other than `accuracy` share: resumable results, and their command line."""

import argparse
import os
import platform
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

HERE = Path(__file__).parent


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--rerun", action="store_true", help="first drop the saved results of these runs")
    add("--results", type=Path, default=HERE / "results", help="folder of the CSV file")
    add("--docs", type=Path, default=HERE.parent / "docs" / "results", help="folder of the report")
    return parser


def count(text: str) -> int:
    """An argparse type for numbers of things."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return f"one thread of {os.cpu_count()} on {processor} with torch {torch.__version__}"


class Ledger:
    """A CSV file with a line for each finished run: its arguments, then its figures."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.docs, self.rerun = name, options.docs, options.rerun
        self.path = options.results / f"{name}.csv"

    def complete(
        self, runs: Iterable[dict[str, Any]], measure: Callable[..., dict[str, Any]]
    ) -> pd.DataFrame:
        """The lines of `runs`, after saving `measure(**run)` for each that has none yet."""
        runs = list(runs)
        saved = pd.read_csv(self.path).to_dict("records") if self.path.exists() else []

        def line_of(run: dict[str, Any]) -> dict | None:
            return next((line for line in saved if run.items() <= line.items()), None)

        if self.rerun:
            stale = [line_of(run) for run in runs]
            saved = [line for line in saved if line not in stale]
        for run in tqdm([run for run in runs if line_of(run) is None], unit="run", disable=None):
            saved.append(run | measure(**run))
            self._save(saved)
        # From the file, so that the report is the same whether or not the run was resumed.
        saved = pd.read_csv(self.path).to_dict("records")
        return pd.DataFrame([line_of(run) for run in runs])

    def _save(self, lines: list[dict]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        spare = self.path.with_suffix(".tmp")
        pd.DataFrame(lines).to_csv(spare, index=False, float_format="%.6g")
        spare.replace(self.path)

    def publish(self, *paragraphs: str) -> None:
        """Write the snippet that the docs include, and show it."""
        text = "\n\n".join(paragraph.strip() for paragraph in paragraphs) + "\n"
        self.docs.mkdir(parents=True, exist_ok=True)
        (self.docs / f"{self.name}.md").write_text(text, encoding="utf-8")
        print(text)
