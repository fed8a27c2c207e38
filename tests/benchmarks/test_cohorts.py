import numpy as np
import pandas as pd
import pytest

from benchmarks import cohorts


def test_the_designs_are_as_their_captions_say():
    times = cohorts.survival(np.random.default_rng(0), 20_000)
    assert len(times["y"]) == 20_000
    assert [times["event"].mean(), (times["entry"] > 0).mean()] == pytest.approx(
        [0.5] * 2, abs=0.08
    )
    grouped = pd.DataFrame(cohorts.groups(np.random.default_rng(0), np.full(2000, 5)))
    within = grouped.groupby("groups")["w"].var().mean() - cohorts.ERROR**2
    assert within == pytest.approx(0.5, abs=0.04)


def test_the_report_gives_coverage_and_the_bias_in_standard_errors():
    lower = np.array([0.3, 0.4, 0.45, 0.51])
    runs = {"design": "groups", "seed": range(4), "lower": lower, "upper": lower + 0.15}
    table = cohorts.report(pd.DataFrame(runs | {"estimate": 0.52, "se": 0.1, "warned": False}))[1]
    assert "| 50% |" in table and "| +0.20 " in table
