"""Whether the data bound each parameter of a formula, judged without the posterior's draws.

Where two parameters trade off along a bent ridge, draws can miss its far end and still pass their
own check. So each parameter is moved far beyond its interval, the others are refitted to give the
same curve, and the deviance that is left says whether the data could tell the two apart.
"""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_me.checks.finding import Check
from pyro_me.checks.residuals import Response
from pyro_me.core.tensors import holding, learned, positions
from pyro_me.networks.parametric import Parametric
from pyro_me.regression.state import State

ROWS = 300
_REACH = 3.0  # times as far from the estimate as an end of its interval
_DEVIANCE = 3.84  # within which a value is in the 95% likelihood interval
_EVALUATIONS, _UNDEFINED = 15, 1e6


def _root_information(state: State, real: Response) -> Tensor:
    """Of each row on its linear predictor. Too much of it only makes the check more cautious."""
    response = state.model.likelihood.response
    if response == "time":
        return state.rows.known["event"].double().mean().sqrt().cpu().expand(len(real))
    if response == "positive":
        return real.centre / real.scale
    return 1 / real.scale if response == "real" else real.scale


@torch.no_grad()
def far_values(state: State, real: Response, x: Tensor) -> list[Check]:
    """The check of a parametric fit, from some of its rows and their expected true values."""
    from scipy.optimize import least_squares

    model, curve = state.model, state.model.network
    assert isinstance(curve, Parametric)
    x, z = x.to(state.units.device), state.rows.z[real.rows].double()
    weights = _root_information(state, real) * math.sqrt(state.size / len(real))
    fitted, centre = model.predictor(x, z).cpu(), curve.free.double().cpu().numpy()
    linear = [z[:, :0] if model.effects is None else model.effects.features(z)]
    if model.likelihood.response == "time":  # whose baseline has a level
        linear.append(torch.ones_like(x[:, :1]))
    weights = weights.where(fitted.isfinite(), 0.0)
    axes = torch.linalg.qr(torch.cat(linear, 1).cpu() * weights[:, None]).Q

    def misfit(others: np.ndarray, j: int, value: float) -> np.ndarray:
        with holding([curve.free], [x.new_tensor(np.insert(others, j, value))]):
            gaps = ((model.predictor(x, z).cpu() - fitted) * weights).where(weights > 0, 0.0)
        gaps = gaps.nan_to_num(_UNDEFINED).clamp(-_UNDEFINED, _UNDEFINED)
        return (gaps - axes @ (axes.T @ gaps)).numpy()

    drawn = state.deviations[:, positions([curve.free], list(learned(model).values()))].cpu()
    deviances = dict.fromkeys(curve.names, math.inf)
    for j, name in enumerate(curve.names):
        order, tail = drawn[:, j].argsort(), len(drawn) // 20
        for outermost in order[:tail], order[-tail:]:
            far = centre + _REACH * drawn[outermost].median(0).values.numpy()
            others, held = np.delete(far, j), (j, far[j])
            if len(others):
                scale = np.delete(drawn.std(0).numpy(), j).clip(1e-12)
                others = least_squares(
                    misfit, others, x_scale=scale, ftol=1e-2, max_nfev=_EVALUATIONS, args=held
                ).x
            deviances[name] = min(deviances[name], float(np.square(misfit(others, *held)).sum()))
    loose = ", ".join(name for name, deviance in deviances.items() if deviance < _DEVIANCE)
    text = (
        f"The data barely identify {loose}: values far outside the interval fit about as well, so "
        "the priors set it, and it may be too narrow. The curve is known only within the range of "
        "the data. Use a formula with fewer parameters, or give each a prior that you believe, "
        "such as a dist.LogNormal if it is positive."
    )
    name = min(deviances, key=deviances.__getitem__)
    size = math.exp(-deviances[name] / 2)
    return [Check("profile", name, size, math.exp(-_DEVIANCE / 2), math.nan, 0.0, text, alone=True)]
