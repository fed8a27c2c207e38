import datetime as dt
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from pyro_me.storage.labels import pack_labels, unpack_labels

DAYS = pd.date_range("2024-03-30", periods=3)
INDEXES = {
    "large integers": pd.Index([2**63 + 1, 0], dtype="uint64"),
    "floats": pd.Index([0.1, np.nan]),
    "text": pd.Index(["007", "é\0", "", None]),
    "nullable": pd.Index(["a", None], dtype="string"),
    "categories": pd.CategoricalIndex(["b", "a"]),
    "days": DAYS,
    "nanoseconds in a zone": (DAYS + pd.Timedelta(1)).tz_localize("Europe/Oslo").insert(0, pd.NaT),
    "an offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=2))),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("Q"),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "levels": pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1], DAYS, DAYS - DAYS[0]]),
    "dates": pd.Index(DAYS.date),
    "mixed": pd.Index(
        [
            *(1, "1", 1.0, True, b"1", Decimal("1.10"), UUID(int=1), np.float32(0.1), np.str_("a")),
            *(dt.time(1), dt.timedelta(1, 2, 3), dt.datetime(2024, 1, 1, tzinfo=ZoneInfo("UTC"))),
        ]
    ),
}


@pytest.mark.parametrize("name", INDEXES)
def test_labels_come_back_with_their_values_and_types(name):
    labels = np.asarray(INDEXES[name])
    again = unpack_labels(*pack_labels(labels))
    assert again.dtype == labels.dtype and again.shape == labels.shape
    assert [(type(each), repr(each)) for each in again] == [(type(e), repr(e)) for e in labels]


def test_a_label_that_would_change_is_refused():
    with pytest.raises(TypeError, match=r"Fraction.*data=False"):
        pack_labels(np.array([Fraction(1, 3)]))
