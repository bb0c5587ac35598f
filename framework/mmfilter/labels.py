"""Reads labelled data by its labels: a data frame, a series, a structured array or a named tuple.

These are recognised by their attributes, so that pandas need not be installed.
"""

from collections.abc import Sequence
from typing import Any

from mmfilter.errors import MeasurementError, listed

Spellings = Sequence[Sequence[str]]
"""Ways to name the same values in order, such as a sensor's columns and its channels. The last is their own."""


def columns_of(data: Any) -> Any:
    """Returns the labels of a table's columns or of a record's fields, or None if it has none."""
    fields = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "_fields", None)
    return fields or getattr(data, "columns", None)


def index_of(data: Any) -> Any:
    """Returns the labels of a series' entries or of a frame's rows, or None if it has none."""
    index = getattr(data, "index", None)
    return None if callable(index) else index


def match(labels: Any, spellings: Spellings, what: str) -> list[Any] | None:
    """Returns the labels to read, in the order of the names, or None if the data goes by position.

    Data that lacks some of the names goes by position, unless a name that it has would then be misread.
    """
    is_numbering = hasattr(labels, "step")  # pandas numbers unlabelled data with a RangeIndex
    if labels is None or (is_numbering and labels.start == 0):
        return None
    texts = [str(label) for label in labels]
    by_text = dict(zip(texts, labels, strict=True))
    for names in spellings:
        if by_text.keys() >= set(names):
            for name in names if len(by_text) < len(texts) else ():
                if texts.count(name) > 1:
                    raise MeasurementError(f"{what}: the label {name!r} occurs twice")
            return [by_text[name] for name in names]
    for place, text in enumerate(() if is_numbering else texts):
        places = [names.index(text) for names in spellings if text in names]
        if places and place not in places:
            raise MeasurementError(
                f"{what}: expected the labels {listed(spellings[-1])}, got {listed(texts)}. With some missing it would "
                f"go by position, but {text!r} is out of place"
            )
    return None


def select_columns(data: Any, spellings: Spellings, what: str) -> list[Any] | None:
    """Returns the named columns or fields in order, or None if the data is to be read as it stands."""
    labels = columns_of(data)
    chosen = match(labels, spellings, what)
    if isinstance(data, tuple):
        return chosen and [getattr(data, label) for label in chosen]
    if chosen is None and isinstance(labels, tuple):  # NumPy cannot turn a structured array into plain numbers
        chosen = list(labels)
    return chosen and [data[label] for label in chosen]


def in_order(data: Any, rows: Spellings, columns: Spellings, what: str) -> Any:
    """Returns a series or a frame with its rows and columns in the order of their names. Other data is unchanged."""
    if chosen := match(index_of(data), rows, what):
        data = data.loc[chosen]
    if hasattr(data, "loc") and (chosen := match(columns_of(data), columns, what)):
        data = data[chosen]
    return data


def labels_of(data: Any) -> Sequence[Any] | None:
    """Returns the labels of a series, a record or a list of settings that was made from one, or else None."""
    if isinstance(data, list):
        return getattr(data, "labels", None)
    is_record = not hasattr(data, "loc") and getattr(data, "ndim", 0) == 0
    labels = columns_of(data) if is_record else index_of(data)
    if hasattr(labels, "step"):
        return range(labels.start, labels.stop, labels.step) if labels.start else None
    return None if labels is None else tuple(map(str, labels))


def setting_in_order(data: Any, names: Spellings, what: str, depth: int = 3) -> Any:
    """Returns a setting with each labelled vector in it, such as a polygon's corners, in the order of the names."""
    if hasattr(data, "loc"):
        return in_order(data, names, names, what)
    if labels := labels_of(data):
        chosen = match(labels, names, what)
        return [data[labels.index(label)] for label in chosen] if chosen else data
    if depth and type(data) is dict:
        return {key: setting_in_order(item, names, what, depth - 1) for key, item in data.items()}
    if depth and type(data) in (list, tuple) and not all(isinstance(item, (int, float, str)) for item in data):
        return type(data)(setting_in_order(item, names, what, depth - 1) for item in data)
    return data
