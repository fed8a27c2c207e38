"""Methods to compare with: `name(w, y, error=...)` gives an estimate with `.curve(x)`."""

from pyro_me.baselines.calibration import regression_calibration
from pyro_me.baselines.estimate import Estimate
from pyro_me.baselines.estimating_equations import bssp
from pyro_me.baselines.kriging import kale, kile
from pyro_me.baselines.local import deconvolution, local_polynomial, local_polynomial_deconvolution
from pyro_me.baselines.neural import ga, mjl, nn, nnme, vae
from pyro_me.baselines.splines import pspline, simex

__all__ = [
    "Estimate",
    "bssp",
    "deconvolution",
    "ga",
    "kale",
    "kile",
    "local_polynomial",
    "local_polynomial_deconvolution",
    "mjl",
    "nn",
    "nnme",
    "pspline",
    "regression_calibration",
    "simex",
    "vae",
]
