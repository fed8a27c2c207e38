"""The regression model as JSON and tensors, with any parts of the user's own.

A file holds no code. It names our classes, and the user passes theirs again. Weights of the right
shapes do not make a module the right one, so each part also stores its answers to a few made-up
rows, and must repeat them when it is loaded.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyro_me import likelihoods, networks, priors
from pyro_me.core.distributions import under
from pyro_me.core.isolation import isolated
from pyro_me.core.part import Part
from pyro_me.errors import Normal
from pyro_me.errors.incomplete import moments_of
from pyro_me.errors.saving import UNKNOWNS
from pyro_me.likelihoods.grouped import RandomIntercept
from pyro_me.model.formula import Design, FormulaModel
from pyro_me.model.regression import PLATE, RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.networks.basis import Basis
from pyro_me.networks.parametric import Parametric
from pyro_me.networks.penalty import WeightPenalty
from pyro_me.networks.varying import GaussianProcessByExposure, VaryingGaussianProcess, VaryingLine
from pyro_me.priors.exposures import WithExposures
from pyro_me.priors.imputation import Imputation
from pyro_me.priors.skewed import SkewedMixture
from pyro_me.regression.units import Units
from pyro_me.storage import formulas

Tensors = dict[str, Tensor]
# What a constructor or `load_state_dict` raises when it is handed something that does not suit.
UNSUITED = (TypeError, ValueError, RuntimeError, KeyError, IndexError, AttributeError)


def _by_name(classes: Iterable[Any]) -> dict[str, type]:
    return {kind.__name__: kind for kind in classes}


_VARYING = VaryingLine, VaryingGaussianProcess, GaussianProcessByExposure
# The only classes that a file can name, by the argument of `me.fit` that takes them.
OURS = {
    "function": _by_name([*networks.NAMED.values(), networks.Monotone, *_VARYING]),
    "prior": _by_name(
        [
            priors.Fixed,
            SkewedMixture,
            WithExposures,
            *(getattr(priors, name) for name in priors.__all__),
        ]
    ),
    "likelihood": _by_name(likelihoods.NAMED.values()),
}


def _made(role: str, saved: Any, base: Any = None) -> nn.Module:
    """One of our parts, from its class and options. A prior may hold another, or `base`."""
    options = saved["options"]
    if saved["class"] == WithExposures.__name__ and options["base"]:
        options = options | {"base": _made(role, options["base"]) if base is None else base}
    return OURS[role][saved["class"]](**options)


class Mismatch(ValueError):
    """A part of a saved fit was not passed to `me.load`, or is not the one that was trained."""


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> Tensors:
    """The inverse of `under`."""
    return {prefix + name: value for name, value in tensors.items()}


def mark_started(*modules: nn.Module, standard: bool = False) -> None:
    """Have training go on from these modules' weights; with `standard`, in standard units."""
    for part in (each for module in modules for each in module.modules()):
        if isinstance(part, Part):
            part.started, part.standard = True, standard


def agree(answers: Tensor, saved: Tensor) -> bool:
    """Whether two sets of answers are the same, up to the rounding of another machine."""
    return answers.shape == saved.shape and torch.allclose(
        answers.cpu().double(), saved.cpu().double(), rtol=1e-3, atol=1e-3, equal_nan=True
    )


@dataclass(frozen=True)
class Serialiser:
    """Takes apart and rebuilds the models of one fit.

    Attributes:
        units: The fit's scalings, precision and device.
        known: The names of the per-row quantities that its likelihood takes.
        z_inside: Whether z is an input of its network.
        rows: Its training rows, if they are at hand.
        by: The columns of z with which x's effect differs.
        design: That of its formula, if it has one.
    """

    units: Units
    known: tuple[str, ...]
    z_inside: bool
    rows: Rows | None = None
    by: tuple[int, ...] = ()
    design: Design | None = None

    def pack(self, model: RegressionModel) -> tuple[dict[str, Any], Tensors]:
        """The JSON values and tensors of a model."""
        saved: dict[str, Any] = {"weight_penalty": model.weight_penalty}
        tensors = {"coefficients": model.coefficients, "offset": model.offset}
        network: Any = model.network
        packer = self
        if isinstance(model, FormulaModel):
            saved["formula"], inner = formulas.pack(model)
            tensors |= prefixed("terms.", inner)
            network, packer = None, replace(self, design=model.design)
        for role, part in zip(OURS, (network, model.prior, model.likelihood), strict=True):
            saved[role] = None
            if part is not None:
                saved[role], inner = packer._pack_part(role, part)
                tensors |= prefixed(f"{role}.", inner)
        if penalty := WeightPenalty.of(model.network):
            saved["penalty"] = list(penalty)
        if model.plate != PLATE:
            saved["plate"] = model.plate
        if model.groups is not None:
            saved["groups"] = model.groups.options()
            tensors |= prefixed("groups.", model.groups.state_dict())
        if model.further is not None:
            tensors |= prefixed("further.", model.further.state_dict())
        if model.imputation is not None:
            saved["imputation"] = model.imputation.options()
            tensors |= prefixed("imputation.", model.imputation.state_dict())
        if model.errors:
            saved["errors"] = [
                {"class": type(e).__name__, "options": e.options()} for e in model.errors
            ]
            tensors |= prefixed("errors.", model.errors.state_dict())
        return saved, tensors

    def unpack(self, saved: dict[str, Any], tensors: Tensors, given: dict[str, Any]) -> Any:
        """The model again. `given` holds what was passed for each role, or None."""
        parts: list[Any] = []
        terms = saved.get("formula") and formulas.unpack(saved["formula"], under("terms.", tensors))
        unpacker = replace(self, design=terms[1]) if terms else self
        for role in OURS:
            if saved[role] is None and given[role] is not None:
                raise Mismatch(f"This fit has no {role}: leave {role} out.")
            inner = under(f"{role}.", tensors)
            parts.append(
                saved[role] and unpacker._unpack_part(role, saved[role], inner, given[role])
            )
        context = len(self.units.z.loc)
        options = context, self.z_inside, saved["weight_penalty"], self.known, self.by
        model: Any = (
            FormulaModel(*terms, *parts[1:], context, self.known)  # type: ignore[call-arg]
            if terms
            else RegressionModel(*parts, *options)  # type: ignore[call-arg]
        )
        model.plate = saved.get("plate", PLATE)
        if not isinstance(model.network, Basis | Parametric):
            WeightPenalty(*saved.get("penalty", [saved["weight_penalty"]])).attach(model.network)
        if "groups" in saved:
            model.groups = RandomIntercept(**saved["groups"]).to(self.units.dtype)
            model.groups.load_state_dict(under("groups.", tensors))
        model.repeat_terms()
        if model.further is not None:
            model.further.load_state_dict(under("further.", tensors))
        if "imputation" in saved:
            model.imputation = Imputation(**saved["imputation"]).to(self.units.dtype)
            model.imputation.load_state_dict(under("imputation.", tensors))
        model.learn(
            [UNKNOWNS[each["class"]](**each["options"]) for each in saved.get("errors", ())]
        )
        if model.errors:
            model.errors.to(self.units.dtype).load_state_dict(under("errors.", tensors))
        model.uncentre(torch.from_numpy(self.units.z.forward(0.0)))
        model.to(self.units.device, self.units.dtype).eval()
        with torch.no_grad():
            model.coefficients.copy_(tensors["coefficients"])
            model.offset.copy_(tensors["offset"])
        mark_started(model, standard=True)
        return model

    def _pack_part(self, role: str, part: nn.Module) -> tuple[dict[str, Any], Tensors]:
        name, weights = type(part).__name__, part.state_dict()
        if others := [key for key, value in weights.items() if not isinstance(value, Tensor)]:
            raise TypeError(
                f"The {role} {name} keeps {others[0]!r}, which is not a tensor, so a file cannot "
                "hold it. Make it a buffer, or use pickle."
            )
        frozen = [key for key, value in part.named_parameters() if not value.requires_grad]
        saved: dict[str, Any] = {"class": name, "options": None, "frozen": frozen, "own": True}
        tensors = prefixed("weights.", weights) | {"answers": self._answers(role, part)}
        # One of our classes counts as the user's own if its options do not bring it back.
        with suppress(*UNSUITED):
            if isinstance(part, Part):
                saved["options"] = json.loads(json.dumps(part.options()))
            if OURS[role].get(name) is type(part):
                self._restore(role, _made(role, saved), saved, tensors)
                saved["own"] = False
        return saved, tensors

    def _unpack_part(self, role: str, saved: Any, tensors: Tensors, given: Any) -> nn.Module:
        name = saved["class"]
        if given is None and not saved["own"]:
            if name not in OURS[role]:
                raise ValueError(f"this release has no {role} called {name!r}")
            return self._restore(role, _made(role, saved), saved, tensors)
        if given is None:
            what = "distribution" if name == "Fixed" else name
            raise Mismatch(
                f"This fit has a {role} of your own ({what}), and a file holds no code. Pass one "
                f"made as for me.fit: me.load(path, {role}=...)."
            )
        makers: list[Callable[[], nn.Module]] = [
            lambda: self._prepared(role, given),
            # Preparing may size a part by the data, and then only its options say how.
            lambda: type(given)(**saved["options"]),
        ]
        if isinstance(given, Parametric):
            makers = [lambda: given.restored(saved["options"])]
        if name == WithExposures.__name__:
            inner, own = (
                saved["options"]["base"] or {},
                self._made_up.w.shape[1]
                - len([*saved["options"]["binary"], *saved["options"].get("assigned", ())]),
            )
            makers = [
                lambda: _made(role, saved, priors.resolve(given, own)),
                lambda: _made(role, saved, type(given)(**inner["options"])),
            ]
        causes = []
        for make in makers:
            try:
                return self._restore(role, make(), saved, tensors)
            except UNSUITED as cause:
                causes.append(cause)
        raise Mismatch(
            f"{role} does not fit the {name} that was saved. Pass one made as for me.fit, with "
            f"the same layers and settings. The difference: {causes[0]}"
        ) from causes[0]

    def _prepared(self, role: str, given: Any) -> nn.Module:
        """A copy of the user's part, which has been told the sizes and units as in training."""
        rows, units = self.rows or self._made_up, self.units
        d = rows.w.shape[1]
        if role == "function":
            return networks.resolve(given, d + self.z_inside * rows.z.shape[1])
        if role == "likelihood":
            likelihood = likelihoods.resolve(given).to(rows.w)
            likelihood.prepare(rows.y, d, **rows.known)
            return likelihood
        prior = priors.resolve(given, d).to(rows.w)
        rows = rows.measured()
        measured = moments_of(rows.w, rows.error, self._bent(rows.z), prior.takes_gaps)
        prior.prepare(*measured, torch.tensor(units.w.loc), torch.tensor(units.w.scale))
        return prior

    def _bent(self, z: Tensor) -> Tensor:
        """What the law of x is given. A term need not be finite on made-up rows."""
        return self.design.bent(z).nan_to_num(0.0, 0.0, 0.0) if self.design else z

    def _restore(self, role: str, part: nn.Module, saved: Any, tensors: Tensors) -> nn.Module:
        part.to(self.units.device, self.units.dtype).eval()
        part.load_state_dict(under("weights.", tensors))
        for key, parameter in part.named_parameters():
            parameter.requires_grad_(key not in saved["frozen"])
        if not agree(self._answers(role, part), tensors["answers"]):
            raise ValueError(f"the {role} takes the saved weights, but gives other values")
        return part

    @cached_property
    def _made_up(self) -> Rows:
        """Rows that owe nothing to the data. Their formula is part of the file format."""
        count, d, q = 32, len(self.units.w.loc), len(self.units.z.loc)
        cells = np.arange(count * (d + q)).reshape(count, -1)
        w, z = self.units.tensor(1.5 * np.sin(cells**2)).split([d, q], 1)
        y = self.units.tensor(np.arange(count) % 2)
        known = {
            name: torch.full_like(y, name not in ("censored", "y_skew")) for name in self.known
        }
        if "event" in known:
            y = y + 2  # a time, after any entry
        error, context = Normal(0.3).conform(count, d).to(w.dtype, w.device), None
        if self.units.context:
            context = torch.cat([z, w.roll(1, 0)[:, : len(self.units.context.share)]], 1)
        return Rows(w, y, z, error, known, context=context)

    def _answers(self, role: str, part: Any) -> Tensor:
        rows = self._made_up
        with isolated(0), torch.no_grad():
            if role == "function":
                z = rows.z if self.z_inside else rows.z[:, list(self.by)]
                values = part(torch.cat([rows.w, z], 1)).flatten()
                if isinstance(part, Parametric):  # whose priors are not in the file either
                    return torch.cat([values, part.penalty()[None]])
                return values
            if role == "prior":
                x, z = rows.w.clone(), self._bent(rows.measured().z)
                if isinstance(part, priors.GivenErrorSize):
                    z = torch.cat([z, x.flip(0).abs()], 1)
                if isinstance(part, WithExposures):
                    x[:, part.binary] = (x[:, part.binary] > 0).to(x)
                    z = torch.cat([z, x[:, part.assigned]], 1)
                return part(z if z.shape[1] else None).log_prob(x)
            eta = rows.w[:, 0]
            if isinstance(part, likelihoods.Categorical):
                return part(eta[:, None]).log_prob(rows.y)
            return torch.cat([part(eta, rows.w, **rows.known).log_prob(rows.y), part.mean(eta)])
