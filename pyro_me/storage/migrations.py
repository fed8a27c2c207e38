"""From each older file format to the next, in place. No estimate that a fit gives may change."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.posterior.found import Posterior, draw_count, standard_normals
from pyro_me.priors.adaptive import SHAPE_BOUNDS
from pyro_me.storage.parts import Tensors
from pyro_me.storage.results import pack_posterior

_RENAMED = {"nodes": "inducing", "settings": "hyperparameters", "blur": "error_sd"}
_OLDER = "normal, as an older release saved it; not checked"
_STRAIGHT = 1e3  # a knee so far out that the asinh is a line


def _from_version_1(details: Any, tensors: Tensors) -> None:
    for number, model in enumerate(details["models"]):
        if (model["function"]["class"], model["function"]["own"]) == ("RadialBasis", False):
            model["function"]["class"] = "GaussianProcess"
            start = f"model{number}.function.weights."
            for old, new in _RENAMED.items():
                tensors[start + new] = tensors.pop(start + old)
    # Training took a fixed number of steps, so refits get that many at least and the usual cap.
    steps, converged = details["plan"]["steps"], details["history"]["converged"]
    details["plan"] |= {"easy": steps, "steps": 10 * steps if converged else steps}
    details |= {"known": details["guide"]["known"], "notes": []}
    _guide_from_version_1(details, tensors)
    prior = details["models"][0]["prior"]
    if prior and prior["class"] in ("NICE", "SplineFlow") and "laplace.root" in tensors:
        _hold_conditioners(tensors["laplace.root"])


def _hold_conditioners(root: Tensor) -> None:
    """Version 1 took no scores of a flow's conditioners, and so held them at their estimates.

    Its root gives them the prior's variance all the same. They are the last parameters, and are
    known by being uncorrelated with the function's first.
    """
    sd = root.norm(dim=1)
    apart = (root @ root[0]).abs() <= 1e-9 * sd * sd[0]
    root[apart.flip(0).cumprod(0).flip(0).bool()] = 0


def _guide_from_version_1(details: Any, tensors: Tensors) -> None:
    """The encoder of w, y, the known quantities, z and the log error sd, as an `AutoEncoder`."""
    old, berkson = details["guide"], details["models"][0]["prior"] is None
    d, q = old["dim"], old["context"]
    bent = {"measurement of x": d, "site y": 1} | {f"argument {name}": 1 for name in old["known"]}
    widths = bent | ({"argument z": q} if q else {}) | {"error of x": d}
    rows = {
        "inputs": widths,
        "discrete": {},
        "continuous": {"x": d},
        "context": {"x": 0 if berkson else q},
    }
    observed = ["y"] if berkson else ["x_measured", "y"]
    details["guide"] = {
        "options": {"proposal": "full", "components": 3, "hidden": old["hidden"][0]},
        "sampling": old["sampling"],
        "layout": {"plates": {"rows": rows}, "shared": {}, "latent": ["x"], "observed": observed},
    }
    saved = {
        name.removeprefix("guide."): tensors.pop(name)
        for name in list(tensors)
        if name.startswith("guide.")
    }
    mean, sd = saved["standard"]
    is_bent = torch.arange(len(mean)) < sum(bent.values())
    knee, slope = (torch.where(is_bent, value, _STRAIGHT).to(mean) for value in (2.0, 1.0))
    new = {name: value for name, value in saved.items() if name.startswith("network.")} | {
        "inputs.units": torch.stack([0 * mean, knee, mean / slope, slope / sd]),
        "calibrations.0.regression": saved["regression"][: 1 if berkson else None],
        "calibrations.0.precision": saved["precision"],
        "calibrations.0.noise": mean.new_zeros(d),
    }
    tensors |= {f"guide.encoders.0.{name}": value for name, value in new.items()}


def _from_version_2(details: Any, tensors: Tensors) -> None:
    """It held no draws. They are found from the rows, or else made from the normal that it held."""
    details |= {"method": "auto", "posterior": None}
    if (root := tensors.pop("laplace.root", None)) is not None:
        with isolated(0):
            noise = standard_normals(draw_count(len(root)), root.shape[1])
        saved, draws = pack_posterior("auto", Posterior(noise @ root.T, _OLDER))
        details.update(saved)
        tensors |= draws


def _from_version_3(details: Any, tensors: Tensors) -> None:
    """Its draws were summarised in other ways, and a mixture's shapes stopped at their bounds."""
    for name in (name for name in tensors if name.endswith("shape")):
        if name.removesuffix("shape") + "skew" in tensors:
            tensors[name] = tensors[name].clamp(*SHAPE_BOUNDS)
    if details["posterior"]:
        details["posterior"]["earlier"] = True


MIGRATIONS: dict[int, Callable[[Any, Tensors], None]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}
