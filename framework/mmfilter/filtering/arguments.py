"""Turns whatever a caller passes as numbers into float arrays, or raises `MeasurementError`."""

import math
import numbers
import reprlib
from collections.abc import Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from mmfilter.arrays import Array
from mmfilter.errors import MeasurementError, listed, unknown_name
from mmfilter.labels import Spellings, in_order, select_columns
from mmfilter.time_index import as_seconds, is_dated, one_as_seconds


def as_numbers(given: Any, what: str) -> Array:
    """Returns floats, with NaN for None and for masked entries. Text and complex numbers are refused."""
    try:
        if isinstance(given, np.ma.MaskedArray):
            return np.where(given.mask, np.nan, as_numbers(given.data, what))
        if isinstance(given, (list, tuple)) and np.ma.MaskedArray in map(type, given):
            return np.array([as_numbers(row, what) for row in given])
        array = np.asarray(given)
        if array.dtype.kind in "fiub":
            return np.asarray(array, dtype=np.float64, order="C")
        if array.dtype.kind == "O":
            return np.array([_as_float(item) for item in array.flat], dtype=np.float64).reshape(array.shape)
    except (TypeError, ValueError):
        pass
    raise MeasurementError(f"{what}: expected real numbers in a regular shape, got {reprlib.repr(given)}")


def _as_float(item: object) -> float:
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":  # the last is pandas.NA
        return math.nan
    if not isinstance(item, (numbers.Real, Decimal)):
        raise TypeError
    try:
        return float(item)
    except OverflowError:
        return math.inf


def as_vector(given: Any, spellings: Spellings, what: str) -> Array:
    """Returns a new vector with a number for each name, given a sequence, labelled data, or a mapping of some names."""
    names = spellings[-1]
    if given is None:
        return np.full(len(names), np.nan)
    if isinstance(given, Mapping):
        by_name = {str(name): value for name, value in given.items()}
        for name in by_name.keys() - set(names):
            raise MeasurementError(f"{what}: {unknown_name('name', name, names)}")
        given = [by_name.get(name) for name in names]
    elif not _is_plain(given):
        given = _vector_by_labels(given, spellings, what)
    array = as_numbers(given, what)
    if array.size != len(names) or (array.ndim > 1 and array.size not in array.shape):
        got = array.size if array.ndim < 2 else f"the shape {array.shape}"
        raise MeasurementError(f"{what}: expected {len(names)} ({listed(names)}), got {got}")
    return array.flatten()


def _is_plain(given: Any) -> bool:
    """A quick test for the usual arguments, which have no labels."""
    return type(given) in (list, tuple, float, int) or (type(given) is np.ndarray and not given.dtype.names)


def _vector_by_labels(given: Any, spellings: Spellings, what: str) -> Any:
    is_frame = getattr(given, "ndim", 0) == 2
    if is_frame and len(given) > 1:  # the values are in its one column
        return in_order(given, spellings, (), what)
    if columns := select_columns(given, spellings, what):
        return [as_numbers(column, what) for column in columns]
    return given if is_frame else in_order(given, spellings, (), what)


def by_labels(given: Any, spellings: Spellings, what: str) -> Any:
    """Returns a table whose columns or rows are labelled as plain numbers in order. Other data is unchanged."""
    if isinstance(given, (list, tuple)):
        if all(map(_is_plain, given)):
            return given
        return np.array([as_vector(row, spellings, f"{what}, row {i}") for i, row in enumerate(given)])
    columns = select_columns(given, spellings, what)
    return given if columns is None else np.column_stack([as_numbers(column, what) for column in columns])


def as_table(given: Any, length: int | None, width: int, what: str) -> Array:
    """Returns a table (length, width), of any length if that is None. A flat sequence is taken as one column."""
    array = as_numbers(given, what)
    if array.ndim == 1 and (width == 1 or not array.size):
        array = array.reshape(array.size, width)
    elif array.ndim == 3 and array.shape[2] == 1:
        array = array[:, :, 0]
    if array.ndim != 2 or array.shape[1] != width or length not in (None, len(array)):
        rows = "T" if length is None else length
        raise MeasurementError(f"{what}: expected the shape ({rows}, {width}), got {array.shape}")
    return np.ascontiguousarray(array)


def as_matrices(given: Any, shape: tuple[int, ...]) -> Array:
    array = as_numbers(given, "C")
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise MeasurementError(f"C: expected the shape {shape}, got {array.shape}")
    if not np.isfinite(array).all():
        raise MeasurementError("C: expected finite numbers")
    return array.reshape(shape)


def as_stamps(given: Any, length: int) -> Array:
    """Returns seconds, given those, or NumPy's or pandas' dates or durations."""
    stamps = as_table(as_seconds(given) if is_dated(given) else given, length, 1, "times").flatten()
    for row in np.flatnonzero(~np.isfinite(stamps))[:1]:
        raise MeasurementError(f"times: expected finite numbers, got {stamps[row]} in row {row}")
    return stamps


def refuse_newest_first(stamps: Array) -> None:
    """A filter takes rows as they arrive, and would see a restarted clock again and again in these."""
    steps = np.sign(np.diff(stamps))
    if steps.sum() < -0.5 * np.count_nonzero(steps):
        raise MeasurementError("ys: expected the oldest row first; sort the data by time, as with .sort_index()")


def as_time(given: Any) -> float:
    if isinstance(given, (datetime, timedelta, np.datetime64, np.timedelta64)):
        given = one_as_seconds(given)
    array = as_numbers(given, "time")
    if array.size != 1 or not np.isfinite(array).all() or isinstance(given, (bool, np.bool_)):
        raise MeasurementError(f"time: expected a finite number of seconds, got {reprlib.repr(given)}")
    return array.item()
