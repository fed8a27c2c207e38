"""Plain arrays as ArviZ's container: `InferenceData` on 0.x, `DataTree` on 1.x.

Nothing here needs torch. The groups are built with xarray, which both versions take, since their
`from_dict` functions differ.
"""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyro_me.core.version import __version__

ROW = "row"
_UNSAMPLED = ("observed_data", "constant_data")


class Variable(NamedTuple):
    """An array and the names of its axes. In a group of draws, a first axis is implied."""

    name: str
    dims: tuple[str, ...]
    values: np.ndarray


def storable(labels: Any) -> np.ndarray:
    """Labels that netCDF can hold: numbers and plain dates as they are, the rest as text."""
    import pandas as pd

    values = pd.Series(list(labels), dtype=object).infer_objects().to_numpy()
    return values if values.dtype.kind in "iufM" else np.array([str(label) for label in labels])


def _free_name(name: str, taken: Collection[str]) -> str:
    """netCDF reads a slash as a path, and xarray a dimension's name as its coordinate."""
    name = name.replace("/", "_") or "_"
    while name in taken:
        name += "_"
    return name


def _untied(log_likelihood: np.ndarray) -> np.ndarray:
    """Moved by under 1e-8, since `loo` on 1.x fails outright if one row's draws are all equal.

    They are for a row whose y is certain to within rounding, such as one far past its limit.
    """
    return log_likelihood - np.random.default_rng(0).uniform(0, 1e-8, log_likelihood.shape)


def convert(
    groups: Mapping[str, Sequence[Variable]],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
    chains: int = 1,
) -> Any:
    """The groups in the container of the installed ArviZ.

    Args:
        groups: The variables of each ArviZ group. Empty groups are left out.
        coords: Labels by dimension. Other dimensions are numbered. So is one whose labels repeat,
            and those then go to `constant_data` as `<dimension>_label`.
        attrs: Numbers and text, set on the whole and on each group.
        chains: How many the draws are of, one after another.
    """
    import xarray as xr

    members = {group: list(variables) for group, variables in groups.items() if variables}
    labels = {}
    for dim, given in coords.items():
        values = storable(given)
        if len(np.unique(values)) == len(values):
            labels[dim] = values
        else:
            members.setdefault("constant_data", []).append(Variable(f"{dim}_label", (dim,), values))
    reserved = {"chain", "draw", "sample"}
    reserved |= {dim for each in members.values() for variable in each for dim in variable.dims}
    attrs = {"inference_library": "pyro_me", "inference_library_version": __version__, **attrs}

    datasets: dict[str, Any] = {}
    for group, variables in members.items():
        arrays: dict[str, Any] = {}
        for name, dims, values in variables:
            if group == "log_likelihood":
                values = _untied(values)
            if group not in _UNSAMPLED:
                dims, values = (
                    ("chain", "draw", *dims),
                    values.reshape(chains, -1, *values.shape[1:]),
                )
            arrays[_free_name(name, reserved | arrays.keys())] = dims, values
        dataset = xr.Dataset(arrays, attrs=attrs)
        datasets[group] = dataset.assign_coords(
            {dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 when imported
        import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=attrs, **datasets)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **datasets})
