"""A result of `me.train` as JSON and tensors.

A file holds no code, so the user passes the model again. It is run to find its modules and
parameters, which take the saved values, and it must then give the densities that it gave.
"""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_me.core.distributions import under
from pyro_me.core.part import unannounced
from pyro_me.core.tensors import flatten
from pyro_me.data.model_arguments import Labels, read_data, require_callable
from pyro_me.errors.base import ErrorLaw, ErrorUnknowns
from pyro_me.errors.estimated import held_at_estimates
from pyro_me.errors.saving import from_state
from pyro_me.guides import AutoEncoder
from pyro_me.guides.sites import Values
from pyro_me.guides.survey import log_density
from pyro_me.marginal.chunk import Chunk
from pyro_me.marginal.joint import JointTarget
from pyro_me.marginal.program import Program
from pyro_me.marginal.structure import mark_readings, with_plates
from pyro_me.marginal.target import Target
from pyro_me.networks.penalty import WeightPenalty
from pyro_me.posterior.joint import JointResult
from pyro_me.posterior.result import ModelResult
from pyro_me.priors.base import Conditional
from pyro_me.report.model_parameters import parameters
from pyro_me.storage import parts
from pyro_me.storage.labels import pack_labels, unpack_labels
from pyro_me.storage.parts import UNSUITED, Mismatch, Tensors, agree, prefixed
from pyro_me.storage.results import pack_result, unpack_guide, unpack_result

_ROWS = 32  # by whose densities the model is known again


@torch.no_grad()
def _answers(target: Target, shared: Values) -> Tensor:
    program = target.program
    piece = program.pieces(torch.arange(min(program.count, _ROWS)), _ROWS)[0]
    whole = isinstance(target, JointTarget)
    survey = target.at(shared) if whole else Chunk(program, piece, shared).survey  # type: ignore[attr-defined]
    return flatten(log_density(site).flatten()[:_ROWS] for site in survey.sites.values())


def _loose(target: Target) -> Tensors:
    """The tensors that no module of the model holds: by name if Pyro's store does."""
    named = {f"param.{name}": t for name, t in pyro.get_param_store().named_parameters()}
    held = {*named.values(), *(t for m in target.unknowns.modules for t in m.parameters())}
    guide = target.guide
    own = (
        guide.parameters()
        if isinstance(guide, torch.nn.Module) and not isinstance(guide, AutoEncoder)
        else []
    )
    rest = (tensor for tensor in (*target.unknowns.tensors, *own) if tensor not in held)
    return named | {f"tensor.{number}": tensor for number, tensor in enumerate(rest)}


def pack(result: ModelResult) -> tuple[dict[str, Any], Tensors]:
    """The JSON values and tensors of a result, whose parameters must be in place."""
    solution, target = result.solution, result.target
    details, tensors = pack_result(result)
    details |= {"modules": [], "arguments": {}, "indexes": {}, "columns": result.labels.columns}
    if isinstance(result, JointResult):
        details["sampled_whole"], tensors["origin"] = result.reason, result.target.sites.origin
    else:
        details["plates"] = [each.plate for each in (target.program, *target.program.others)]
    for number, module in enumerate(target.unknowns.modules):
        priors = {k: m.options() for k, m in module.named_modules() if isinstance(m, Conditional)}
        details["modules"].append({"class": type(module).__name__, "priors": priors})
        tensors |= prefixed(f"module{number}.", module.state_dict())
    for number, (name, value) in enumerate(target.program.data.items()):
        details["arguments"][name], inner = _pack_argument(value)
        tensors |= prefixed(f"argument{number}.", inner)
    for rows, index in result.labels.indexes.items():
        details["indexes"][rows], tensors[f"index.{rows}"] = pack_labels(np.asarray(index))
    if solution.precision is not None:
        tensors["precision"] = solution.precision
    details["penalties"] = [WeightPenalty.of(each) for each in target.unknowns.networks]
    shared = target.typical()
    tensors |= _loose(target) | prefixed("site.", shared)
    return details, tensors | {"answers": _answers(target, shared)}


def _pack_argument(value: Any) -> tuple[dict[str, Any], Tensors]:
    """With no key if a file cannot hold it, so that the user must pass it again."""
    if isinstance(value, Tensor):
        return {"tensor": True}, {"value": value}
    with suppress(TypeError, ValueError):
        if isinstance(value, ErrorLaw):
            saved, tensors = value.state()
            return {"law": saved}, tensors
        if json.loads(json.dumps(value)) == value:
            return {"value": value}, {}
    return {}, {}


def _arguments(details: Any, tensors: Tensors, given: Mapping[str, Any]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for number, (name, saved) in enumerate(details["arguments"].items()):
        inner = under(f"argument{number}.", tensors)
        if not saved and name not in given:
            raise Mismatch(
                f"The file could not hold {name!r}: pass me.load(..., data={{{name!r}: ...}})."
            )
        if "law" in saved:
            data[name] = from_state(saved["law"], inner)
        elif saved:
            data[name] = inner["value"] if "tensor" in saved else saved["value"]
    if extra := sorted(given.keys() & data.keys()):
        raise Mismatch(f"The file holds the arguments {extra} already: leave them out of data.")
    return data | dict(given)


def unpack(
    details: Any,
    tensors: Tensors,
    earlier: Mapping[str, Any],
    device: torch.device,
    model: Callable[..., Any] | None,
    guide: Callable[..., Any] | None,
    data: Mapping[str, Any] | None,
) -> ModelResult:
    """The result in a file, with its parameters put into the model and an empty store.

    `earlier` is the state of the user's store. The last three are as for `me.load`.
    """
    if model is None:
        raise Mismatch(
            "This is a result of me.train, and a file holds no code: pass me.load(path, model=...)."
        )
    reason = details.get("sampled_whole")
    if (guide is None) != bool(details["guide"] or reason):
        need = "pass me.load(path, model=..., guide=...)" if guide is None else "leave guide out"
        raise Mismatch(f"A file holds a guide only if that is an AutoEncoder: {need}.")
    indexes = {
        int(n): unpack_labels(kind, tensors[f"index.{n}"]) for n, kind in details["indexes"].items()
    }
    labels = Labels(indexes, {name: tuple(each) for name, each in details["columns"].items()})
    tensors = {name: value.to(device) for name, value in tensors.items()}
    guide = unpack_guide(model, details["guide"], tensors) if details["guide"] else guide
    arguments, modules, before = _arguments(details, tensors, data or {}), [], []
    try:
        require_callable("model", model)
        with unannounced():
            given = model, read_data(model, arguments), earlier
            make = _joint(*given, tensors) if reason else _marginal(*given, guide, details, tensors)
            modules = make().unknowns.modules
            before = [deepcopy(vars(module)) for module in modules]
            target = _restore(make, modules, details, tensors)
    except UNSUITED as cause:
        for module, held in zip(modules, before, strict=False):
            vars(module).update(held)
        raise Mismatch(
            f"model is not the one that was saved ({cause}). Pass one made as for me.train, with "
            "the same sites, modules and settings."
        ) from cause
    fields = unpack_result(details, tensors, device)
    fields.update(guide=target.guide, labels=labels)
    if isinstance(target, JointTarget):
        return JointResult(target=target, reason=reason, **fields)
    return ModelResult(target=target, precision=tensors.get("precision"), **fields)


def _joint(
    model: Any, data: dict[str, Any], earlier: Any, tensors: Tensors
) -> Callable[[], Target]:
    def make() -> Target:
        target = JointTarget(model, data, earlier)
        target.sites.origin.copy_(tensors["origin"].view_as(target.sites.origin))
        return target

    return make


def _marginal(
    model: Any, data: dict[str, Any], earlier: Any, guide: Any, details: Any, tensors: Tensors
) -> Callable[[], Target]:
    """What makes the target as training had it. An older release integrated one plate out."""
    first, *others = details.get("plates", [None])
    programs = with_plates(Program.inspect(model, data, earlier, first), earlier, others)
    program = programs[0]
    program.others = tuple(programs[1:])
    mark_readings(programs, guide)
    if not isinstance(guide, AutoEncoder):
        program.divisible = False
        guide(**program.data)
    modules, saved = (
        Target(program, guide).unknowns.modules,
        {m["class"] for m in details["modules"]},
    )
    if any(isinstance(m, ErrorUnknowns) and type(m).__name__ not in saved for m in modules):
        # An older release trained it, and took an estimated error law for the truth.
        program.model = held_at_estimates()(model)
        if isinstance(guide, AutoEncoder):
            guide = unpack_guide(program.model, details["guide"], tensors)
    return lambda: Target(program, guide)


def _restore(
    make: Callable[[], Target], modules: list[Any], details: Any, tensors: Tensors
) -> Target:
    found, saved = [type(m).__name__ for m in modules], [m["class"] for m in details["modules"]]
    if found != saved:
        raise ValueError(f"it calls the modules {found}, not {saved}")
    for number, module in enumerate(modules):
        for path, options in details["modules"][number]["priors"].items():
            if (prior := module.get_submodule(path)).options() != options:  # training reshaped it
                type(prior).__init__(prior, **options)
        state = under(f"module{number}.", tensors)
        module.to(next((t for t in state.values() if t.is_floating_point()), torch.empty(0)))
        module.load_state_dict(state)
    target = make()
    # A module's parameters are in Pyro's store too, or not, as `module_local_params` has it.
    held = {tensor for module in modules for tensor in module.parameters()}
    loose = {name: t for name, t in _loose(target).items() if t not in held or name in tensors}
    kept = {f"param.{name}" for name in parameters(target)} - loose.keys()
    names = {name for name in tensors if name.startswith(("param.", "tensor."))} - kept
    if loose.keys() != names:
        raise ValueError(f"they differ in {sorted(loose.keys() ^ names)}")
    for name, tensor in loose.items():
        tensor.data.copy_(tensors[name].view_as(tensor))
    if not agree(_answers(target, under("site.", tensors)), tensors["answers"].cpu()):
        raise ValueError("it takes the saved weights, but gives other densities")
    for network, penalty in zip(
        target.unknowns.networks, details.get("penalties", ()), strict=False
    ):
        if penalty:
            WeightPenalty(*penalty).attach(network)
    parts.mark_started(*modules)
    return target
