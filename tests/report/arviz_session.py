"""What a user does with an export, on plain arrays, under whichever ArviZ is installed.

It is a script so that an environment without torch or pytest can run it.
"""

import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

from pyro_me.report.converter import ROW, Variable, convert

ROWS, DRAWS = 40, 2000


def log_normal(y, mean, variance):
    return -((y - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def export(y, sd, rng):
    """y ~ N(mean, sd²) with a flat prior, whose leave-one-out density has a closed form."""
    mean = rng.normal(y.mean(), sd / ROWS**0.5, (DRAWS, 1))
    groups = {
        "posterior": [
            Variable("mean", (), mean[:, 0]),
            Variable("x", (ROW, "covariate"), rng.normal(size=(DRAWS, ROWS, 2))),
        ],
        "posterior_predictive": [Variable("mg/dL", (ROW,), rng.normal(mean, sd, (DRAWS, ROWS)))],
        "log_likelihood": [Variable("mg/dL", (ROW,), log_normal(y, mean, sd**2))],
        "observed_data": [Variable("mg/dL", (ROW,), y)],
        "constant_data": [Variable("w", (ROW,), np.arange(ROWS) / 2)],
        "sample_stats": [Variable("particle_ess", (ROW,), np.ones((DRAWS, ROWS)))],
    }
    coords = {ROW: [f"p{k}" for k in range(ROWS)], "covariate": ("sbp", "chol")}
    return convert(groups, coords, {"rows_kept": ROWS})


def main(folder):
    old, rng = az.__version__.startswith("0."), np.random.default_rng(0)
    y = rng.normal(3, 1, ROWS)
    right, wide = export(y, 1.0, rng), export(y, 3.0, rng)
    assert type(right).__name__ == ("InferenceData" if old else "DataTree")

    table = az.summary(right, kind="stats")
    assert abs(float(table.loc["mean", "mean"]) - y.mean()) < 0.02
    assert "x[p3, chol]" in table.index
    assert np.isnan(float(az.summary(right, var_names=["mean"]).loc["mean", "r_hat"]))

    exact = log_normal(y, (y.sum() - y) / (ROWS - 1), ROWS / (ROWS - 1)).sum()
    loo = az.loo(right)
    assert abs((loo.elpd_loo if old else loo.elpd) - exact) < 0.15
    assert list(az.compare({"wide": wide, "right": right}).index) == ["right", "wide"]

    (az.plot_ppc if old else az.plot_ppc_dist)(
        right, **{"num_pp_samples" if old else "num_samples": 20}
    )
    assert len(plt.gcf().axes[0].lines) > 20
    plt.savefig(folder / "check.png")
    plt.close("all")

    certain = np.c_[np.zeros(DRAWS), rng.normal(-1, 0.01, DRAWS)]
    groups = {"posterior": certain, "log_likelihood": certain}
    loo = az.loo(convert({g: [Variable("y", (ROW,), v)] for g, v in groups.items()}, {}, {}))
    assert abs((loo.elpd_loo if old else loo.elpd) + 1) < 0.01

    right.to_netcdf(str(folder / "fit.nc"))
    again = az.from_netcdf(str(folder / "fit.nc"))
    for group in right.groups() if old else right.children:
        before, after = (each[group] if old else each[group].dataset for each in (right, again))
        assert before.equals(after) and after.attrs["rows_kept"] == ROWS
    assert again.attrs["inference_library"] == "pyro_me"
    return az.__version__


if __name__ == "__main__":
    print(main(Path(sys.argv[1])), "with torch" if "torch" in sys.modules else "without torch")
