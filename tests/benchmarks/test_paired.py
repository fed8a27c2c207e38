import numpy as np
import pandas as pd

from benchmarks import calibration, coverage, paired


def test_the_ratio_is_the_geometric_mean_over_cells_with_a_paired_error():
    old = np.array([1.0, 2.0, 3.0])

    def lines(first, second):
        cells = {"a": (old, first), "b": (10 * old, second)}
        return pd.DataFrame(
            {"release": release, "cell": cell, "seed": seed, "ise": value}
            for cell, both in cells.items()
            for release, values in zip((paired.OLD, paired.NEW), both, strict=True)
            for seed, value in enumerate(values)
        )

    assert paired.ratio(lines(old / 4, 10 * old)) == "0.50 (0.00)"
    # In cell a the shares differ by 1, 0 and -1, whose standard error is 0.577.
    assert paired.ratio(lines(old[::-1], 10 * old)) == "1.00 (0.29)"
    assert paired.ratio(lines(old / 4, 10 * old).query("seed == 0")) == "0.50"


def test_the_coverage_table_scores_no_slope_at_a_corner_and_no_absent_coefficient():
    shares = {"pointwise": [1, 0.8], "simultaneous": [1, 0], "derivative": 1.0, "warned": 0}
    lines = pd.DataFrame({"setting": "corner", "score": [1.0, 3.0], "width": 1.0} | shares)
    corner, whole = coverage.table(lines.assign(coefficient=np.nan)).splitlines()[2:]
    covered = "2 | 90.0 (10.0) | 50.0 (50.0) |  | "
    assert corner == f"| `corner` | {covered} | 1.00 (0.00) | 2.00 (1.00) | 0% |"
    assert whole == f"| All | {covered} |  |  | 0% |"


def test_calibration_counts_the_ranks_inside_each_interval():
    ranks = {"rank of x": [0.5, 0.99], "rank of sigma": [0.1, 0.6]}
    lines = pd.DataFrame({"model": "line", "rows": 12, "warned": 0} | ranks)
    assert "| 75.0 (17.7) | 100.0 (0.0) | 50.0 (0.0) |" in calibration.table(lines)
