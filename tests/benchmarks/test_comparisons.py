"""The benchmarks of speed, scale, the neural methods and the public data."""

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("resource", reason="the benchmarks of memory need POSIX")

from benchmarks import framingham, ledger, plain, scale, sea_level, speed, studies


def test_a_ledger_resumes_and_reruns_only_what_is_asked_for(tmp_path):
    def complete(seeds, value, *flags):
        options = ledger.parser("").parse_args(["--results", str(tmp_path), *flags])
        runs = [{"error": 0.1, "seed": seed} for seed in seeds]
        lines = ledger.Ledger("trial", options).complete(runs, lambda **run: {"ise": value})
        return list(lines["ise"])

    assert complete([0, 1], 1.0) == [1, 1]
    assert complete([2, 1], 2.0) == [2, 1]
    assert complete([1], 3.0, "--rerun") == [3]
    assert complete([0, 1, 2], 4.0) == [1, 3, 2]


def test_the_stock_program_answers_in_the_units_of_the_data(monkeypatch):
    monkeypatch.setattr(plain, "RATE", 0.02)
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    curve = plain.fit(100 + 10 * x, 5 + 3 * x + noise, 3.0, (1, 1), epochs=60)
    np.testing.assert_allclose(curve(np.array([90.0, 110.0])), [2, 8], atol=1)


def test_the_stock_programs_time_is_over_ours_on_the_same_problem():
    results = pd.DataFrame(
        {
            "problem": [speed.MAIN] * 2 + [speed.SURFACE] * 2,
            "method": ["pyro_me", "plain"] * 2,
            "seconds": [2, 28, 4, 12],
        }
    ).assign(ise=0.1, seed=0, hardware="a machine")
    lines = speed.report(results)[1].splitlines()[2:]
    assert [line.split()[-2] for line in lines] == ["–", "14.0", "–", "3.0"]


def test_scale_gives_the_mean_time_and_the_greatest_memory():
    memory = {f"{name}_mb": [500, 700] for name in ("start", *scale.STAGES)}
    results = pd.DataFrame({"seed": [0, 1], "fit": [1, 3], "predict": [4, 6]} | memory)
    results = results.assign(rows=1000, true_values=1, ise=0.1, hardware="a machine")
    assert "| 1,000 | 2.0 s, 700 MB | 5.0 s, 700 MB |" in scale.report(results)[1]


def test_the_public_data_are_compared_split_by_split():
    levels = pd.DataFrame({"seed": [0, 1], "pyro_me": [1.2, 2.4], "gp": [1, 2], "gp_free": 2.0})
    assert "| 1500 (500) | 1.20 (0.00) |" in sea_level.report(levels)[1]
    aucs = pd.DataFrame({"pyro_me": [0.73, 0.74], "linear": [0.735, 0.745]})
    assert "| Their difference | -0.0050 (0.0000) |" in framingham.report(aucs)[1]


def test_a_study_is_shown_to_its_references_digits_with_the_gap_and_any_warning():
    row = {"study": "Tully-Fisher", "parameter": "logv", "estimate": -9.17, "se": 0.5}
    table, note = studies.report(pd.DataFrame([row | {"lower": -10, "upper": -8, "warned": True}]))
    assert "| -9.17 (0.50) | [-10.00, -8.00] | linmix: -9.42 (0.33) | +0.50 |" in table
    assert "Tully-Fisher" in note
