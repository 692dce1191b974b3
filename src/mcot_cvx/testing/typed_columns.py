"""Columns of every type that NumPy and pandas have, with values that are easily confused."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mcot_cvx.model.data import Array

LEVELS = 36  # of each type: enough for lowering to give a family an operator of its own


class ColumnType(NamedTuple):
    family: str  # types of one family hold the same values, and are the likeliest to be compared
    values: Sequence[object]  # as a user would type them
    dtype: object
    texts: Sequence[str] = ()  # the same as text, if pandas reads that

    def column(self, levels: Array) -> pd.Series:
        return pd.Series([self.values[level] for level in levels], dtype=self.dtype)


def _types() -> dict[str, ColumnType]:
    steps = range(LEVELS)
    small = list(steps)
    tenths = [round(3.7 + step / 10, 1) for step in steps]
    long = [202603020000000001 + step for step in steps]
    words = [f"site {step:02}" for step in steps]
    truths = [step % 2 == 1 for step in steps]
    days = pd.date_range("2026-03-02", periods=LEVELS)
    day_texts = list(days.strftime("%Y-%m-%d"))
    ticks = list(days[0] + pd.to_timedelta(small, unit="ns"))
    hours = [pd.Timedelta(hours=step) for step in steps]
    zoned = days.tz_localize("Europe/Paris")
    dates = list(days.date)
    types = {name: ColumnType("number", small, name) for name in ("int8", "uint8", "int64", "Int32", "int64[pyarrow]")}
    for name in ("float16", "float32", "float64", "Float32", "Float64", "float[pyarrow]", "double[pyarrow]"):
        types[name] = ColumnType("number", tenths, name)
    for name in ("bool", "boolean", "bool[pyarrow]", "object"):
        types[f"truth {name}"] = ColumnType("number", truths, name)
    for name in ("int64", "uint64", "Int64", "int64[pyarrow]", "object", "category"):
        types[f"long {name}"] = ColumnType("long", long, name)
    for name in ("object", "string[python]", "string[pyarrow]", "category"):
        types[f"text {name}"] = ColumnType("text", words, name)
    return types | {
        "sparse": ColumnType("number", tenths, pd.SparseDtype(float, 3.7)),
        "ordered numbers": ColumnType("number", small, pd.CategoricalDtype(small[::-1], ordered=True)),
        "long decimal": ColumnType("long", [Decimal(number) for number in long], object),
        "beyond int64": ColumnType("long", [2**63 + step for step in steps], "uint64"),
        "ordered text": ColumnType("text", words, pd.CategoricalDtype(words[1::2] + words[::2], ordered=True)),
        "dates as text": ColumnType("time", day_texts, object),
        "datetime64[s]": ColumnType("time", list(days), "datetime64[s]", day_texts),
        "datetime64[ns]": ColumnType("time", ticks, "datetime64[ns]", [str(tick) for tick in ticks]),
        "zoned": ColumnType("time", list(zoned), zoned.dtype, day_texts),
        "utc": ColumnType("time", list(zoned.tz_convert("UTC")), "datetime64[us, UTC]"),
        "date": ColumnType("time", dates, object),
        "datetime": ColumnType("time", list(days.to_pydatetime()), object),
        "time categories": ColumnType("time", list(days), "category"),
        "arrow date": ColumnType("time", dates, pd.ArrowDtype(pa.date32())),
        "arrow time": ColumnType("time", list(days), pd.ArrowDtype(pa.timestamp("us"))),
        "period": ColumnType("time", list(days.to_period("D")), "period[D]", day_texts),
        "timedelta64": ColumnType("duration", hours, "timedelta64[s]", [f"{step}h" for step in steps]),
        "timedelta": ColumnType("duration", [datetime.timedelta(hours=step) for step in steps], object),
        "arrow duration": ColumnType("duration", hours, pd.ArrowDtype(pa.duration("s"))),
        "clock": ColumnType("duration", [datetime.time(8, step) for step in steps], object),
    }


TYPES = _types()


def related_type(rng: np.random.Generator, name: str) -> str:
    """Mostly the type itself or one of its family, and now and then any."""
    chance = rng.random()
    if chance < 0.4:
        return name
    names = [other for other in TYPES if chance > 0.9 or TYPES[other].family == TYPES[name].family]
    return names[rng.integers(len(names))]
