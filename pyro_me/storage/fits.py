"""A regression as JSON and tensors. The manual gives the format."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.checks.of_fit import FitSuite
from pyro_me.core.archive import PathLike
from pyro_me.core.distributions import under
from pyro_me.core.isolation import isolated
from pyro_me.core.results import FitWarning
from pyro_me.data import Scaling, Schema, Table, choose
from pyro_me.data.identifiers import Identifiers
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.incomplete import with_gaps
from pyro_me.errors.reading import as_law
from pyro_me.errors.saving import from_state
from pyro_me.regression.context import Context
from pyro_me.regression.state import State
from pyro_me.regression.units import Units, read_dtype
from pyro_me.storage import files
from pyro_me.storage.labels import pack_labels, unpack_labels
from pyro_me.storage.parts import UNSUITED, Mismatch, Serialiser, Tensors, agree, prefixed
from pyro_me.storage.results import pack_result, unpack_guide, unpack_result

# Without the rows, the range of w is widened to multiples of this many sds from its mean.
COARSE = 0.5
_DESIGN, _OPTIONAL = ("subjects", "groups", "clusters"), ("weights", "z_absent")


def save(state: State, path: PathLike, data: bool = True) -> None:
    """Write a fit, with its training rows if it has them and `data` is true."""
    if not choose("data", data, (True, False)) and state.table is not None:
        state = _without_rows(state)
    with isolated(0):
        files.write(path, *_pack(state))


def _without_rows(state: State) -> State:
    """The fit less what belongs to single rows, with its posterior worked out."""
    low, high = state.units.w.forward(state.extent) / COARSE
    bare = replace(
        state,
        table=None,
        notes=(*FitSuite(state).problems(labelled=False), *state.notes),
        error=None if state.error is None else state.error.shared(),
        extent=state.units.w.inverse(COARSE * np.stack([np.floor(low), np.ceil(high)])),
    )
    try:
        bare.saved = state.posterior
    except (ValueError, RuntimeError) as cause:
        message = f"The saved fit will give no bands or standard errors. {cause}"
        warnings.warn(message, FitWarning, stacklevel=4)
    return bare


def _pack(state: State) -> tuple[dict[str, Any], Tensors]:
    units, arrays = state.units, {"extent": state.extent}
    for name in "wyz":
        arrays |= {f"units.{name}.{key}": v for key, v in vars(getattr(units, name)).items()}
    details, tensors = pack_result(state)
    tensors |= prefixed("units.context.", vars(units.context) if units.context else {})
    details |= {
        "schema": state.schema.to_json(),
        "dtype": str(units.dtype).removeprefix("torch."),
        "z_inside": state.model.z_inside,
        "models": [],
        "known": state.model.known,
        "size": state.size,
        "dropped": state.dropped,
        "error": None,
        "index": None,
    }
    if state.model.by:
        details["by"] = state.model.by
    serialiser = Serialiser(units, state.model.known, state.model.z_inside, by=state.model.by)
    for number, model in enumerate([state.model, *state.restarts]):
        saved, inner = serialiser.pack(model)
        details["models"].append(saved)
        tensors |= prefixed(f"model{number}.", inner)
    if state.error is not None:
        details["error"], inner = _pack_law(state.error, units, state.size)
        tensors |= prefixed("error.", inner)
    if (table := state.table) is not None:
        columns = {"w": table.w, "y": table.y, "z": table.z, "kept": table.kept}
        columns |= {f"known.{name}": values for name, values in table.known.items()}
        columns |= {name: v for name in _OPTIONAL if (v := getattr(table, name)) is not None}
        arrays |= {f"rows.{name}": values for name, values in columns.items()}
        details["index"], tensors["rows.index"] = pack_labels(table.index)
        for name in _DESIGN:
            if design := getattr(table, name):
                arrays[f"rows.{name}"] = design.codes
                details[name], tensors[f"rows.{name}.labels"] = pack_labels(design.labels)
    return details, tensors | {name: torch.from_numpy(np.array(a)) for name, a in arrays.items()}


def unpack(details: Any, tensors: Tensors, given: dict[str, Any], device: torch.device) -> State:
    """The fit in a file. `given` holds what the user passed for each part, or None."""

    def arrays(prefix: str) -> dict[str, np.ndarray]:
        return {name: value.numpy() for name, value in under(prefix, tensors).items()}

    schema, size, dropped = Schema.from_json(details["schema"]), details["size"], details["dropped"]
    w, y, z = (Scaling(**arrays(f"units.{name}.")) for name in "wyz")
    context = {name: value.to(device) for name, value in under("units.context.", tensors).items()}
    units = Units(
        w, y, z, read_dtype(details["dtype"]), device, Context(**context) if context else None
    )
    table = None
    if columns := arrays("rows."):
        known = {name: columns[f"known.{name}"] for name in details["known"]}
        index = unpack_labels(details["index"], tensors["rows.index"])
        values = columns["w"], columns["y"], columns["z"]
        design: dict[str, Any] = {
            name: Identifiers(columns[name], unpack_labels(kind, tensors[f"rows.{name}.labels"]))
            for name in _DESIGN
            if (kind := details.get(name))
        }
        design |= {name: columns.get(name) for name in _OPTIONAL}
        table = Table(*values, known, index, columns["kept"], dropped, schema, **design)
    law = _unpack_law(details, under("error.", tensors), given["error"], units, table)
    rows = None if table is None or law is None else units.rows(table, law)
    by = tuple(details.get("by", ()))
    serialiser = Serialiser(units, tuple(details["known"]), details["z_inside"], rows, by)
    model, *restarts = (
        serialiser.unpack(saved, under(f"model{number}.", tensors), given)
        for number, saved in enumerate(details["models"])
    )
    return State(
        schema=schema,
        units=units,
        model=model,
        guide=unpack_guide(model, details["guide"], tensors).to(device),
        restarts=restarts,
        extent=tensors["extent"].numpy(),
        size=size,
        dropped=dropped,
        table=table,
        error=law,
        **unpack_result(details, tensors, device),
    )


def _law_answers(law: ErrorLaw, units: Units, size: int) -> Tensor:
    """The log density of a few errors for each row, by which to know the law again."""
    law = law.standardized(units.w.loc, units.w.scale)
    x = torch.zeros(size if law.per_row else 1, len(units.w.loc), dtype=torch.float64)
    steps = x.new_tensor([-0.5, -0.1, 0.02, 0.3])[:, None, None]
    return law(x).log_prob(x + steps)


def _pack_law(law: ErrorLaw, units: Units, size: int) -> tuple[dict[str, Any], Tensors]:
    try:
        return law.state()
    except TypeError:
        if law.absent is not None:
            saved, tensors = _pack_law(law.complete, units, size)
            marks = {"absent": law.gaps, "side": law.limits}
            return saved, tensors | {name: v.clone() for name, v in marks.items() if v is not None}
        return {"own": repr(law)}, {"answers": _law_answers(law, units, size)}


def _unpack_law(
    details: Any, tensors: Tensors, given: Any, units: Units, table: Table | None
) -> ErrorLaw | None:
    saved, size = details["error"], details["size"]
    if saved is None or "own" not in saved:
        if given is not None:
            raise Mismatch("This fit needs no error to be loaded: leave error out.")
        return saved and from_state(saved, tensors)
    remedy = f"Pass what me.fit was given, {saved['own']:.100}, as me.load(path, error=...)."
    if given is None:
        raise Mismatch(f"This fit has an error law of your own, and a file holds no code. {remedy}")
    try:
        law = as_law(given).conform(size + details["dropped"], len(units.w.loc))
        if table is not None and table.dropped:
            law = law[table.kept]
        law = law.to(torch.float64, "cpu")
        same = agree(_law_answers(law, units, size), tensors["answers"])
    except UNSUITED as cause:
        raise Mismatch(f"error does not fit the saved law ({cause}). {remedy}") from cause
    if not same:
        raise Mismatch(f"error does not fit the saved law: its density differs. {remedy}")
    if "absent" in tensors and table is not None:
        w = torch.from_numpy(table.w).masked_fill(tensors["absent"], torch.nan)
        return with_gaps(w, law, tensors.get("side"))[1]
    return law
