import numpy as np
import pandas as pd
import pytest

from benchmarks import measurement


def test_three_readings_in_ten_are_missing_and_more_where_y_is_high():
    sets = [measurement.simulate("missing", seed) for seed in range(10)]
    absent, y = np.isnan([each["w"] for each in sets]), np.array([each["y"] for each in sets])
    assert absent.mean() == pytest.approx(0.3, abs=0.015)
    assert y[absent].mean() > y[~absent].mean() + 0.5


def test_the_report_counts_the_intervals_that_hold_the_slope():
    lower = np.array([0.3, 0.4, 0.45, 0.51])
    runs = {"design": "missing", "seed": range(4), "lower": lower, "upper": lower + 0.15}
    results = pd.DataFrame(runs | {"estimate": lower, "se": 0.1, "warned": False})
    assert "| 50% |" in measurement.report(results)[1]


def test_the_shares_below_the_limit_and_without_the_confounder_are_as_described():
    limit, gaps = (
        [measurement.simulate(design, seed) for seed in range(20)]
        for design in ("limit", "confounder")
    )
    assert np.mean([each["w_censored"] == "left" for each in limit]) == pytest.approx(0.4, abs=0.02)
    assert np.isnan([each["z"] for each in gaps]).mean() == pytest.approx(0.2, abs=0.02)
