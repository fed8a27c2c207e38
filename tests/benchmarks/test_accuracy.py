import numpy as np
import pandas as pd
import pytest

from benchmarks import accuracy, problems, report
from benchmarks.cells import FIRST_SEED, PAPER, TABLES, published
from benchmarks.store import Store
from pyro_me import baselines, datasets

CELLS = TABLES["example1"][:2]


def scores_at(table, ratio, seeds=10):
    """Made-up results that are `ratio` times the best published figure in each cell."""
    best = published().loc[table].groupby("cell")["ise"].min()
    wobble = pd.Series(np.linspace(0.9, 1.1, seeds), range(FIRST_SEED, FIRST_SEED + seeds))
    return {("pyro_me", table, cell): ratio * ise * wobble for cell, ise in best.items()}


def test_a_run_resumes_and_records_the_fits_own_ise(tmp_path):
    store = Store(tmp_path)
    assert accuracy.run(store, ["pspline"], CELLS, seeds=1) == 2
    assert accuracy.run(store, ["pspline"], CELLS, seeds=3) == 4
    data = datasets.example1(1000, seed=FIRST_SEED + 2)
    recorded = store.scores(["pspline"])["pspline", "example1", "uniform error=0.1 n=1000"]
    ise = data.ise(baselines.pspline(data.w, data.y).curve)
    assert recorded[FIRST_SEED + 2] == pytest.approx(ise, 1e-4)


def test_rerun_replaces_only_the_chosen_cells_of_the_chosen_method(tmp_path):
    store = Store(tmp_path)
    for method in ("pspline", "simex"):
        for cell in CELLS:
            store.add(method, cell, FIRST_SEED, 99.0, 0.0)
    command = (
        "--methods pspline --tables example1 --cells uniform error=0.1 n=500 --seeds 1 --rerun"
    )
    accuracy.main([*command.split(), "--results", str(tmp_path), "--docs", str(tmp_path / "docs")])
    scores = store.scores(["pspline", "simex"])
    changed = [key for key, ise in scores.items() if ise[FIRST_SEED] != 99]
    assert changed == [("pspline", "example1", CELLS[0].name)]
    assert "99.0 / 0.009" in (tmp_path / "docs" / "classical.md").read_text(encoding="utf-8")


def test_the_cells_are_exactly_the_published_ones():
    ours = {(table, cell.name) for table in PAPER for cell in TABLES[table]}
    assert ours == set(published().index.droplevel("method"))


def test_the_summary_gives_each_tables_ratio_to_the_best_published_figure():
    scores = scores_at("example1", 0.4) | scores_at("example2", 2)
    first, second, third = report.summary(scores).splitlines()[2:5]
    assert "| 12 of 12 | 0.400 (0.009) |" in first
    assert "| 12 of 12 | 2.00 (0.04) |" in second
    assert "| 0 of 6 | – |" in third


def test_example_3_2_is_set_beside_kale_on_the_seeds_that_both_have():
    cell, alone = (cell.name for cell in TABLES["example3_2"][:2])
    ours = pd.Series([1.0, 2.0, 3.0, 99.0])
    scores = {("pyro_me", "example3_2", name): ours for name in (cell, alone)}
    scores["kale", "example3_2", cell] = pd.Series([6.0, 4.0, 2.0])
    # Ours less half of KALE's is -2, 0 and 2: a standard error of 1.155, over KALE's mean of 4.
    assert "| KALE, same data | 1 of 12 | 0.500 (0.289) |" in report.summary(scores)


def test_a_failed_fit_is_not_averaged_away():
    scores = scores_at("example1", 0.4)
    scores["pyro_me", "example1", CELLS[1].name][1003] = np.nan
    assert f"| – | **failed** at {CELLS[1].name}" in report.summary(scores)


def test_the_standard_error_of_the_geometric_mean_agrees_with_a_bootstrap_over_seeds():
    rng = np.random.default_rng(0)
    ratios = np.exp(0.4 * rng.normal(size=(60, 1)) + 0.3 * rng.normal(size=(60, 5)))
    resampled = np.exp(np.log(ratios[rng.integers(60, size=(2000, 60))].mean(1)).mean(1))
    value, se = report.geometric_mean([pd.Series(cell) for cell in ratios.T])
    assert value == pytest.approx(ratios.mean(0).prod() ** 0.2)
    assert se == pytest.approx(resampled.std(), rel=0.06)


def test_away_compares_with_the_best_baseline_and_on_the_line_with_calibration():
    ises = {"pyro_me": 2.0, "pspline": 4.0, "simex": 1.0, "regression_calibration": 0.8}
    table = report.away(
        {(name, "away", "line"): pd.Series([ise, ise]) for name, ise in ises.items()}
    )
    assert [line.split("|")[-2] for line in table.splitlines()[2:4]] == [
        " 2.00 (0.00) ",
        " 2.50 (0.00) ",
    ]


@pytest.mark.parametrize("name", problems.AWAY)
def test_an_away_problem_has_its_reliability_and_a_grid_over_95_percent_of_x(name):
    problem = problems.AWAY[name]
    draws = [problem(seed) for seed in range(6000 // problem.n)]
    x, w, y = (np.concatenate([getattr(data, part) for data in draws]) for part in "xwy")
    grid = draws[0].grid
    assert x.var() / w.var() == pytest.approx(problem.reliability, abs=0.03)
    assert np.mean((grid.min() < x) & (x < grid.max())) == pytest.approx(0.95, abs=0.01)
    assert np.mean(y - draws[0].truth(x)) == pytest.approx(0, abs=0.04)
