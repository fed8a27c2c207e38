"""The methods that the accuracy benchmark can run. To add one, add an entry to `METHODS`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import pyro_me as me
from benchmarks.cells import PAPER, Cell
from pyro_me.datasets import Simulation

Fitter = Callable[[Simulation, Cell, int], Any]
# The paper's numbers of hidden layers, for f and for the encoder.
DEPTHS = {
    "example1": (6, 6),
    "example3_1_steep": (5, 2),
    "example3_2": (10, 6),
}


@dataclass(frozen=True)
class Method:
    """`fit(data, cell, seed)` gives something with `.curve`; `published` is the paper's name."""

    fit: Fitter
    published: str | None = None
    applies: Callable[[Cell], bool] = lambda cell: True


def pyro_me(data: Simulation, cell: Cell, seed: int) -> Any:
    return me.fit(data.w, data.y, error=data.error, progress=False, seed=seed, **_response(cell))


def mlp_nice(data: Simulation, cell: Cell, seed: int) -> Any:
    """The paper's model, with our defaults."""
    options = {"function": "mlp", "prior": "nice", "progress": False, "seed": seed}
    return me.fit(data.w, data.y, error=data.error, **options, **_response(cell))


def rival(name: str, **options: Any) -> Fitter:
    """`me.baselines.<name>`, tuning itself from the data in whatever `options` leaves open."""

    def fit(data: Simulation, cell: Cell, seed: int) -> Any:
        return getattr(me.baselines, name)(data.w, data.y, data.error, **_response(cell), **options)

    return fit


def kriging(name: str) -> Fitter:
    """One length scale on the paper's problems, as there; one for each covariate elsewhere."""
    return lambda data, cell, seed: rival(name, isotropic=cell.table != "away")(data, cell, seed)


def neural(name: str) -> Fitter:
    """At the depths that the paper gives for the table; Example 1's where it gives none."""

    def fit(data: Simulation, cell: Cell, seed: int) -> Any:
        depth, encoder_depth = DEPTHS.get(cell.table, DEPTHS["example1"])
        encoder = {} if name == "nn" else {"encoder_depth": encoder_depth}
        return rival(name, depth=depth, seed=seed, **encoder)(data, cell, seed)

    return fit


def ideal(name: str, multiples: np.ndarray) -> Fitter:
    """Tuned against the truth, as in the paper: the best of these bandwidths, in error sds."""

    def fit(data: Simulation, cell: Cell, seed: int) -> Any:
        fits = (rival(name, bandwidth=h)(data, cell, seed) for h in multiples * data.error)
        return min(fits, key=lambda fitted: data.ise(fitted.curve))

    return fit


def _response(cell: Cell) -> dict[str, str]:
    return {} if cell.likelihood == "normal" else {"likelihood": cell.likelihood}


def one_normal(cell: Cell) -> bool:
    return cell.d == 1 and cell.likelihood == "normal"


def small_normal(cell: Cell) -> bool:
    return cell.n <= 2000 and cell.likelihood == "normal"


METHODS = {
    "pyro_me": Method(pyro_me),
    "mlp_nice": Method(mlp_nice, None, lambda cell: cell.d > 1),
    "pspline": Method(rival("pspline"), "Pspline"),
    "local_polynomial": Method(rival("local_polynomial"), None, one_normal),
    "kile": Method(kriging("kile"), "KILE", small_normal),
    "kale": Method(kriging("kale"), "KALE", small_normal),
    "simex": Method(rival("simex"), "SIMEX"),
    "bssp": Method(rival("bssp"), "BSSP", one_normal),
    "deconvolution": Method(rival("deconvolution"), "deconv", one_normal),
    "local_polynomial_deconvolution": Method(
        rival("local_polynomial_deconvolution"), "lpoly", one_normal
    ),
    "local_polynomial_deconvolution_ideal": Method(
        ideal("local_polynomial_deconvolution", np.linspace(0.23, 0.4, 10)),
        "lpoly",
        lambda cell: cell.table == "example1",
    ),
    "nn": Method(neural("nn"), "NN", lambda cell: cell.likelihood == "normal"),
    "nnme": Method(neural("nnme"), "NNME", lambda cell: cell.table in PAPER),
    "regression_calibration": Method(
        rival("regression_calibration"), None, lambda cell: cell.variant == "line"
    ),
}
