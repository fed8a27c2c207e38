"""Row labels as bytes, from which they come back with their values and their types."""

import datetime as dt
import json
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import torch
from torch import Tensor


class _Codec(NamedTuple):
    kind: type
    write: Callable[[Any], list[Any]]
    read: Callable[..., Any]


def _zone(moment: Any) -> str | None:
    """The name of a time zone from zoneinfo or pytz. A fixed offset is in the ISO text."""
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _in_zone(moment: Any, zone: str | None) -> Any:
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))


@cache
def _codecs() -> dict[str, _Codec]:
    """The labels that JSON lacks. Their names are part of the file format."""
    import pandas as pd

    return {
        "tuple": _Codec(tuple, lambda v: [*map(_write, v)], lambda *v: tuple(map(_read, v))),
        "bytes": _Codec(bytes, lambda v: [v.hex()], bytes.fromhex),
        "Decimal": _Codec(Decimal, lambda v: [str(v)], Decimal),
        "UUID": _Codec(UUID, lambda v: [v.hex], UUID),
        "date": _Codec(dt.date, lambda v: [v.isoformat()], dt.date.fromisoformat),
        "time": _Codec(dt.time, lambda v: [v.isoformat()], dt.time.fromisoformat),
        "timedelta": _Codec(
            dt.timedelta, lambda v: [v.days, v.seconds, v.microseconds], dt.timedelta
        ),
        "datetime": _Codec(
            dt.datetime,
            lambda v: [v.isoformat(), _zone(v)],
            lambda text, zone: _in_zone(dt.datetime.fromisoformat(text), zone),
        ),
        "Timestamp": _Codec(
            pd.Timestamp,
            lambda v: [v.isoformat(), v.unit, _zone(v)],
            lambda text, unit, zone: _in_zone(pd.Timestamp(text).as_unit(unit), zone),
        ),
        "Timedelta": _Codec(
            pd.Timedelta, lambda v: [_write(v.asm8)], lambda v: pd.Timedelta(_read(v))
        ),
        "Period": _Codec(
            pd.Period,
            lambda v: [v.ordinal, v.freqstr],
            lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
        ),
        "Interval": _Codec(
            pd.Interval,
            lambda v: [_write(v.left), _write(v.right), v.closed],
            lambda left, right, closed: pd.Interval(_read(left), _read(right), closed),
        ),
        "NA": _Codec(type(pd.NA), lambda v: [], lambda: pd.NA),
        "NaT": _Codec(type(pd.NaT), lambda v: [], lambda: pd.NaT),
    }


def _write(label: Any) -> Any:
    """A JSON scalar as it is, and anything else as a list that starts with its type's name."""
    if label is None or type(label) in (str, int, float, bool):
        return label
    if isinstance(label, np.generic) and label.dtype.kind in "biufcmMSU":
        return ["numpy", label.dtype.str, label.tobytes().hex()]
    for name, codec in _codecs().items():
        if type(label) is codec.kind:
            return [name, *codec.write(label)]
    raise TypeError(
        f"The row label {label!r} is a {type(label).__name__}, which a file cannot hold. Fit to "
        "data indexed by numbers, text or dates, or save with data=False, or use pickle."
    )


def _read(saved: Any) -> Any:
    if not isinstance(saved, list):
        return saved
    name, *parts = saved
    if name == "numpy":
        return np.frombuffer(bytes.fromhex(parts[1]), parts[0])[0]
    return _codecs()[name].read(*parts)


def pack_labels(labels: np.ndarray) -> tuple[str, Tensor]:
    """The numpy type of `(n,)` labels, and their bytes: raw, or JSON if they are objects.

    Example:
        >>> unpack_labels(*pack_labels(np.array(["a", 1, dt.date(2020, 1, 31)]))).tolist()
        ['a', 1, datetime.date(2020, 1, 31)]
    """
    if labels.dtype.hasobject:
        kind, content = "object", json.dumps([_write(label) for label in labels]).encode()
    else:
        kind, content = labels.dtype.str, labels.tobytes()
    return kind, torch.frombuffer(bytearray(content), dtype=torch.uint8)


def unpack_labels(kind: str, content: Tensor) -> np.ndarray:
    """The inverse of `pack_labels`."""
    raw = content.numpy().tobytes()
    if kind == "object":
        return np.fromiter(map(_read, json.loads(raw)), dtype=object)
    return np.frombuffer(raw, kind).copy()
