import numpy as np

from benchmarks import many_inputs, plain_networks
from benchmarks.many_problems import ERROR, simulate


def test_calibration_is_the_regression_of_x_on_w():
    data = simulate("additive", "normal", 4, 0, rows=20_000)
    fitted = data.w @ np.linalg.lstsq(data.w, data.x, rcond=None)[0]
    assert np.abs(plain_networks.calibrated(data.w, ERROR) - fitted).mean() < 0.015


def test_an_ordinary_fit_on_the_true_x_finds_the_function():
    data = simulate("directions", "clustered", 3, 0)
    curve = plain_networks.ordinary(data.x, data.y, plain_networks.Penalty(), stop=400)
    assert np.mean((curve(data.at) - data.truth) ** 2) < 0.1


def test_the_table_gives_the_mean_and_the_worst_ratio_to_calibration(tmp_path, monkeypatch):
    def made_up(function, law, d, seed, method):
        if method == "rivals":
            return dict.fromkeys(many_inputs.RIVALS, 0.2)
        return {"error": 0.05 if law == "normal" else 0.2, "covered": 0.9, "width": 1.0}

    monkeypatch.setattr(many_inputs, "_accuracy", made_up)
    folders = "--results", str(tmp_path), "--docs", str(tmp_path)
    many_inputs.main(["accuracy", "--laws", "normal", "skewed", *folders])
    last = (tmp_path / "many_inputs_accuracy.md").read_text().partition("| All")[2]
    assert "| 0.50 (1.00) | 90% (90%) |" in last
