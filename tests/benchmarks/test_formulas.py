import numpy as np
import pandas as pd
import pytest

from benchmarks import formulas


def test_both_true_values_bend_with_age_and_go_together():
    data = pd.DataFrame(formulas.cohort(20_000, 0)).assign(bend=lambda rows: rows["age"] ** 2)
    assert data[["w1", "w2", "bend"]].corr().min(axis=None) > 0.35


def test_a_curve_is_judged_whatever_its_level():
    truth, noise = np.linspace(0, 1, 10), np.random.default_rng(0).normal(0, 0.1, (1000, 10))
    assert formulas.share_covered(truth + 7 + noise, truth) == 1
    assert formulas.share_covered(truth + np.eye(10)[0] + noise, truth) == pytest.approx(0.9)


def test_the_cost_is_a_ratio_within_each_seed():
    runs = {"single": [1.0, 2.0], "adjusted": 2.0, "additive": [4.0, 4.0], "hardware": "a machine"}
    assert "| 4.0 (0.0) | 3.0 (1.0) |" in formulas.report_cost(pd.DataFrame(runs))[1]
