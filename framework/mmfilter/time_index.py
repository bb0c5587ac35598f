"""Reads the index of pandas data as stamps in seconds, and gives an index of the same kind back for a track.

pandas is imported only once the data shows that it is installed.
"""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmfilter.errors import MeasurementError

_Array = NDArray[np.float64]
_TIME_NAME = re.compile(r"t|time|stamp|time_?stamp|date_?time|seconds|secs?", re.I)
_UNIT_AT_END = re.compile(r"(.*?)[ _]*[ _(\[](s|secs?|seconds|ms|us|ns)[)\]]?", re.I)
_TICKS = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_LATEST_SECONDS = 1e11
"""A larger stamp is not in seconds. Unix time reaches this in the year 5138, but in milliseconds it did in 1973."""


@dataclass(frozen=True)
class TimeIndex:
    """A pandas index with an entry for each row of a log."""

    labels: Any
    seconds: _Array | None = None
    """The stamps that the labels stand for, or None if they only name the rows."""

    def take(self, rows: NDArray[np.intp]) -> "TimeIndex":
        return TimeIndex(self.labels[rows], None if self.seconds is None else self.seconds[rows])

    def at(self, times: _Array) -> Any:
        """Returns the labels for the rows' estimates. A delayed or late row's estimate has another time than it."""
        if self.seconds is None or not (shifts := np.where(np.isfinite(times), times - self.seconds, 0.0)).any():
            return self.labels
        import pandas

        labels = without_periods(self.labels)
        if is_dated(labels):  # seconds since 1970 are exact only to a part of a microsecond
            return (labels + pandas.to_timedelta(np.rint(shifts * 1e6).astype(np.int64), unit="us")).rename(labels.name)
        return pandas.Index(np.where(shifts == 0, labels, times * _name_and_ticks(labels.name)[1]), name=labels.name)


def is_pandas(data: Any) -> bool:
    return hasattr(data, "iloc")


def is_dated(values: Any) -> bool:
    """Tells whether an array, a series or an index holds dates or durations."""
    dtype = getattr(values, "dtype", None)
    return getattr(dtype, "kind", None) in ("M", "m") or str(dtype).startswith("period")


def time_index(data: Any, what: str, values: Collection[str]) -> tuple[TimeIndex, Any] | None:
    """Finds the stamps of a frame or series. Returns them with the data, less a column that held them, or else None.

    Whole numbers are stamps only under a name for time, since pandas numbers the rows of any data. `values` names
    the columns that are known to hold something else, as `T` may be a temperature.
    """
    named = (label for label in getattr(data, "columns", ()) if _is_named_for_time(label) and label not in values)
    index, column = data.index, next(named, None)
    if is_dated(index) or (_is_named_for_time(index.name) and index.nlevels == 1):
        return _as_time_index(index, f"{what}, its index"), data
    if column is not None:
        data = data.set_index(column)
        return _as_time_index(data.index, f"{what}, column {column!r}"), data
    return (_as_time_index(index, f"{what}, its index"), data) if index.dtype.kind == "f" else None


def _as_time_index(index: Any, what: str) -> TimeIndex:
    if is_dated(index):
        seconds = as_seconds(index)
    elif index.dtype.kind in "fiu":
        seconds = index.to_numpy(dtype=np.float64, na_value=np.nan) / _name_and_ticks(index.name)[1]
        if len(seconds) and np.median(np.abs(seconds)) >= _LATEST_SECONDS:
            raise MeasurementError(f"{what}: {index[0]} is too large for seconds; name it t_ms, t_us or t_ns")
    else:
        cure = "convert it with pandas.to_datetime or pandas.to_numeric"
        raise MeasurementError(f"{what}: expected numbers, dates or durations, got the type {index.dtype}; {cure}")
    for row in np.flatnonzero(~np.isfinite(seconds))[:1]:
        raise MeasurementError(f"{what}: expected a time in every row, got {index[row]} in row {row}")
    return TimeIndex(index, seconds)


def as_seconds(dated: Any) -> _Array:
    """Returns dates as seconds since 1970, or durations as seconds. Dates without a zone count as UTC."""
    if not isinstance(dated, np.ndarray):
        import pandas

        index = without_periods(pandas.Index(dated))
        dated = (index if getattr(index, "tz", None) is None else index.tz_convert(None)).to_numpy()
    # A float would round nanoseconds before they are divided, so the whole seconds are taken off first.
    whole = dated.astype(f"{dated.dtype.kind}8[s]")
    seconds = whole.astype(np.int64) + (dated - whole) / np.timedelta64(1, "s")
    return np.asarray(seconds, dtype=np.float64)


def one_as_seconds(dated: Any) -> float:
    """As `as_seconds`, for one date or duration of Python, NumPy or pandas."""
    if hasattr(dated, "to_numpy"):
        dated = dated.to_numpy()
    elif isinstance(dated, datetime):
        dated = np.datetime64(dated.astimezone(timezone.utc).replace(tzinfo=None) if dated.tzinfo else dated)
    elif isinstance(dated, timedelta):
        dated = np.timedelta64(dated)
    return math.nan if np.isnat(dated) else float(as_seconds(np.array([dated]))[0])


def without_periods(index: Any) -> Any:
    return index.to_timestamp() if hasattr(index, "to_timestamp") else index


def _name_and_ticks(label: Any) -> tuple[str, float]:
    """Splits a name such as `t_ms` into `t` and the number of its units in a second."""
    match = _UNIT_AT_END.fullmatch(name := str(label).strip())
    return (match[1], _TICKS.get(match[2].lower(), 1.0)) if match else (name, 1.0)


def _is_named_for_time(label: Any) -> bool:
    return bool(_TIME_NAME.fullmatch(_name_and_ticks(label)[0]))
