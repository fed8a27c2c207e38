"""The input of `me.train` and `me.to_arviz`, checked and as the tensors a Pyro model expects."""

import inspect
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyro_me.core.results import FitWarning
from pyro_me.data.cells import Cells, read_cells, shared_index


def require_callable(argument: str, value: Any) -> None:
    """Refuse a model or guide that cannot be run, or that is a class."""
    if not callable(value) or isinstance(value, type):
        raise TypeError(f"{argument} must be a function or a module instance, not {value!r}.")


def _is_table(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and np.asarray(value[0]).dtype.kind in "biuf"
    return hasattr(value, "shape") and hasattr(value, "__array__")


def _as_tensor(value: Any, cells: Cells, like: Tensor) -> Tensor:
    numbers, array = torch.from_numpy(cells.numbers()), np.asarray(value)
    if array.dtype.kind == "O" and all(isinstance(each, Integral) for each in array.flat):
        whole = not all(isinstance(each, bool) for each in array.flat)
    else:
        whole = array.dtype.kind in "iu"
    if numbers.isnan().any() or not (whole or array.dtype.kind == "b"):
        return numbers.to(like)
    # Columns of whole numbers and of truth values keep their kind, to serve as indexes and masks.
    # So does a frame of them, if floats would merge some.
    if cells.is_frame and numbers.abs().max() <= 1 / torch.finfo(like.dtype).eps * 2:
        return numbers.to(like)
    if whole and array.size and not -(2**63) <= int(array.min()) <= int(array.max()) < 2**63:
        raise ValueError(
            f"{cells.argument} has whole numbers beyond 2**63, which no tensor holds. If they are "
            "labels, number them from 0, as np.unique(labels, return_inverse=True)[1] does."
        )
    exact = array.astype(np.int64 if whole else bool, order="C").reshape(numbers.shape)
    return torch.from_numpy(exact).to(like.device)


def require_mapping(data: Any) -> None:
    """Refuse data that are not a model's arguments by name."""
    if not isinstance(data, Mapping):
        raise TypeError(
            f"data must be a dict of the model's arguments, such as {{'w': w, 'y': y}}, not a "
            f"{type(data).__name__}."
        )


def optional_arguments(model: Callable[..., Any], data: Mapping[str, Any]) -> dict[str, Tensor]:
    """The tensors among the data whose default is None, as a response's usually is."""
    function = model.forward if isinstance(model, nn.Module) else model
    names = [
        n for n, each in inspect.signature(function).parameters.items() if each.default is None
    ]
    return {name: data[name] for name in names if isinstance(data.get(name), Tensor)}


def read_data(
    model: Callable[..., Any], data: Mapping[str, Any], like: Tensor | None = None
) -> dict[str, Any]:
    """Arrays, lists and frames become tensors; anything else is passed on as it is.

    Their floats are of the kind of `like`, or else of the first floating tensor among the data.
    """
    require_mapping(data)
    try:
        inspect.signature(model.forward if isinstance(model, nn.Module) else model).bind(**data)
    except TypeError as cause:
        raise TypeError(f"data does not match the model's arguments: {cause}.") from None
    floats = (v for v in data.values() if isinstance(v, Tensor) and v.is_floating_point())
    like = next(floats, torch.empty(0)) if like is None else like
    ready, labelled = dict(data), dict[int, list[Cells]]()
    for name, value in data.items():
        title = f"data[{name!r}]"
        if isinstance(value, Tensor):
            # A copy made in inference mode could not enter a graph.
            ready[name] = value.clone() if value.is_inference() else value.detach()
        elif _is_table(value):
            cells = read_cells(value, title)
            labelled.setdefault(cells.rows, []).append(cells)
            ready[name] = _as_tensor(value, cells, like)
    for same_length in labelled.values():
        shared_index(same_length)
    _warn_of_mixed_units([cells for each in labelled.values() for cells in each])
    return ready


def _warn_of_mixed_units(arguments: list[Cells]) -> None:
    """Only the model knows which arguments must share a unit, so none is converted."""
    stated = [(cells.argument, cells.unit()) for cells in arguments if cells.unit() is not None]
    for (one, unit), (other, theirs) in combinations(stated, 2):
        if unit != theirs and unit.is_equivalent(theirs):
            warnings.warn(
                f"{one} is in '{unit}' and {other} in '{theirs}', and the model gets their numbers "
                "as they are. Convert them with .to_value(unit) to the units that it assumes.",
                FitWarning,
                stacklevel=4,
            )


def gaps_in(data: Mapping[str, Any]) -> str:
    """The refusal of the arguments that hold NaN, for a model that cannot take it; or nothing."""
    found = [
        f"data[{name!r}] is missing (NaN) at positions "
        f"{torch.atleast_1d(value).isnan().nonzero()[:, 0].unique()[:5].tolist()}. "
        for name, value in data.items()
        if isinstance(value, Tensor) and value.isnan().any()
    ]
    remedy = (
        'A reading may be, under me.true_value(..., missing="model"), and so may a value that the '
        "model replaces and observes under a .mask(...). Fill in the rest."
    )
    return "".join(found) + remedy if found else ""


@dataclass(frozen=True)
class Labels:
    """What turning the data into tensors loses: row `indexes` by length, `columns` by argument."""

    indexes: dict[int, Any] = field(default_factory=dict)
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Mapping[str, Any]) -> "Labels":
        """The labels of the Series and frames among a model's arguments."""
        labels, pandas = cls(), sys.modules.get("pandas")
        for name, value in data.items():
            if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
                labels.indexes[len(value)] = value.index
            if hasattr(value, "columns") and (names := read_cells(value, name).names):
                labels.columns[name] = names
        return labels
