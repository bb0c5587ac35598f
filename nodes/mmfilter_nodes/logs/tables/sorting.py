"""Sorts a table's rows by time on disk, so that memory stays flat."""

import contextlib
import itertools
import json
import sqlite3
from collections.abc import Iterator, Sequence

from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.tables.table import Table

_HEAD_ROWS = 30
_OUTLIER_SECONDS, _OUTLIER_SPANS = 60.0, 20


def sorted_rows(table: Table, time: int, *, backwards: bool) -> Iterator[list[str]]:
    """Rows with one stamp keep their order, or reverse it in a table that runs backwards."""
    records = ((table.seconds(row, time), table.line, json.dumps(row)) for row in table.rows())
    try:
        with contextlib.closing(sqlite3.connect("")) as database:  # no name: a temporary file, gone when closed
            database.execute("CREATE TABLE log (stamp REAL, line INTEGER, cells TEXT)")
            database.executemany("INSERT INTO log VALUES (?, ?, ?)", records)
            ordered = database.execute(f"SELECT * FROM log ORDER BY stamp, line {'DESC' if backwards else 'ASC'}")
            head = ordered.fetchmany(_HEAD_ROWS)
            # At the start, a wild stamp would be believed. At the end, the estimator sets it aside and counts it.
            outliers = _count_leading_outliers([stamp for stamp, _, _ in head])
            for _, line, cells in itertools.chain(head[outliers:], ordered, head[:outliers]):
                table.line = line
                yield json.loads(cells)
    except sqlite3.Error as error:
        raise FileError(f"{table.path}: cannot be sorted: {error}; set TMPDIR to a folder with room") from None


def _count_leading_outliers(stamps: Sequence[float]) -> int:
    """At most two, as three stamps in a row are believed anywhere."""
    if len(stamps) == _HEAD_ROWS:
        for count in (2, 1):
            if stamps[count] - stamps[count - 1] > max(_OUTLIER_SECONDS, _OUTLIER_SPANS * (stamps[-1] - stamps[count])):
                return count
    return 0
