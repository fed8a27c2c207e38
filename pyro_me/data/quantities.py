"""astropy's masks and physical units. It is imported only once the caller has used it."""

import sys
import warnings
from typing import Any

import numpy as np

from pyro_me.core.results import FitWarning

Unit = Any
"""One of astropy's, or its name, as a fit keeps it. "" is a pure number, and None is unstated."""


def is_table(value: Any) -> bool:
    """Whether it is a `Table` or a `QTable`, or a row of one."""
    table = sys.modules.get("astropy.table")
    return table is not None and isinstance(value, table.Table | table.Row)


def is_array(value: Any) -> bool:
    """Whether it is a `Quantity`, a `Column` or a `Masked` array."""
    return isinstance(value, np.ndarray) and any(
        kind.__module__.startswith("astropy.") for kind in type(value).__mro__
    )


def columns_of(table: Any) -> dict[str, Any]:
    """A table's columns by name. A row is a table of one."""
    if not hasattr(table, "itercols"):
        table = table.table[[table.index]]
    return dict(table.columns)


def bare(value: Any) -> tuple[np.ndarray, Unit]:
    """An array of astropy's as numpy's, masked if any entry is; and its unit."""
    values = np.asarray(getattr(value, "unmasked", value))
    if values.dtype.kind == "S":  # as FITS files hold text
        values = np.char.decode(values, "utf-8", "replace")
    mask = np.asarray(getattr(value, "mask", False))
    if mask.dtype.names or mask.any():
        values = np.ma.array(values, mask=mask)
    return values, getattr(value, "unit", None)


def joined(value: Any, argument: str) -> Any:
    """A list that holds quantities as one `Quantity`, and anything else as it is."""
    units = sys.modules.get("astropy.units")
    if not units or not isinstance(value, list | tuple):
        return value
    parts = [joined(part, argument) if isinstance(part, list | tuple) else part for part in value]
    unit = next((p.unit for p in parts if is_array(p) and getattr(p, "unit", None)), None)
    if unit is None:
        return value
    rows = []
    for part in parts:
        values, own = bare(part) if is_array(part) else (np.asarray(part), None)
        if own is None or not own.is_equivalent(unit):
            raise ValueError(
                f"{argument} is a list of values in {_shown(unit)} and in {_shown(own)}. Give them "
                "all a unit of one kind, or for different columns use a dict by name."
            )
        rows.append(own.to(unit, np.ma.filled(values.astype(float), np.nan)))
    return np.array(rows) << unit


def name_of(unit: Unit) -> str | None:
    """A unit as JSON can hold it."""
    return None if unit is None else str(unit)


def converted(values: np.ndarray, unit: Unit, to: Unit, title: str, owner: str) -> np.ndarray:
    """Values in the unit `to`, which is that of `owner`. Plain numbers are taken to be in it."""
    if unit is None or str(unit) == name_of(to):
        return values
    if to is None:
        if str(unit):
            warnings.warn(
                f"{title} is in {_shown(unit)}, but {owner} has no unit, so its numbers were "
                f"taken as they are. Check that {owner} is in {_shown(unit)} too, and give a unit "
                "to both or to neither.",
                FitWarning,
                stacklevel=2,
            )
        return values
    try:
        return _parsed(unit).to(_parsed(to), values)
    except ValueError:  # astropy's UnitsError, or its refusal of a unit that it does not know
        raise ValueError(
            f"{title} is in {_shown(unit)}, which cannot be converted to {_shown(to)}, the unit of "
            f"{owner}. Convert it yourself, or correct the unit that is wrong."
        ) from None


def factor(unit: Unit, to: Unit, title: str, owner: str) -> float:
    """What an error in `unit` is multiplied by, to be that of values in the unit `to`."""
    if unit is None:
        return 1.0
    # A magnitude runs backwards, and an sd has no sign.
    return abs(float(converted(np.ones(()), _step(unit), _step(to), title, owner)))


def product(one: Unit, other: Unit) -> Unit:
    """The unit of the covariance of two columns."""
    return None if one is None or other is None else _step(one) * _step(other)


def _step(unit: Unit) -> Unit:
    """The unit of a difference: two values in mag(AB) differ by so many mag."""
    return None if unit is None else getattr(unit := _parsed(unit), "function_unit", unit)


def _parsed(unit: Unit) -> Unit:
    if not isinstance(unit, str):
        return unit
    from astropy import units
    from astropy.units import imperial

    with imperial.enable():
        return units.Unit(unit, parse_strict="silent")


def _shown(unit: Unit) -> str:
    return repr(str(unit)) if name_of(unit) else "a plain number"
