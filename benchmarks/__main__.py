"""Run the commands of every table in the docs, one after another.

    python -m benchmarks --list
    python -m benchmarks            # needs pyro_me[benchmarks,datasets]

Each command skips the runs that benchmarks/results/ holds, so this can be stopped and started
again. To measure a table afresh, delete its CSV files there first.
"""

import argparse
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

UNTIMED = (
    "studies",
    "accuracy --methods pyro_me",
    "accuracy --methods kale --tables example3_2",
    "accuracy --methods pspline simex kale regression_calibration --tables away",
    "accuracy --methods pspline local_polynomial kile kale simex bssp deconvolution"
    " local_polynomial_deconvolution local_polynomial_deconvolution_ideal"
    " --tables example1 --cells n=1000",
    "accuracy --methods kile --tables example2 example3_1_steep example3_2 --cells n=500",
    "many_inputs accuracy",
    "sea_level --shuffles 2",
    "framingham --splits 10",
    "gallery --seeds 5",
    "measurement",
    "cohorts --seeds 30",
    "formulas coverage --seeds 30",
    "formulas monotone --seeds 6",
    "checks sound --seeds 10",
    "checks faults --seeds 5",
    "checks million",
    "calibration --data-sets 30",
    "curve_nuts",
    "coverage auto --data-sets 10",
    "coverage sampled --data-sets 2",
)
TIMED = (
    "peers",
    "many_inputs cost",
    "many_inputs crossing --seeds 1",
    "speed",
    "scale",
    "formulas cost",
    "estimator_step",
)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--list", action="store_true", help="show the commands, and run none")
    options, failed = parser.parse_args(arguments), []
    for command in (*UNTIMED, *TIMED):
        note = "  # timed: needs an idle machine" if command in TIMED else ""
        print(f"python -m benchmarks.{command}{note}", flush=True)
        words = [sys.executable, "-m", *f"benchmarks.{command}".split()]
        if not options.list and subprocess.call(words, cwd=Path(__file__).parents[1]):
            failed.append(command)
    if failed:
        sys.exit(f"These failed: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
