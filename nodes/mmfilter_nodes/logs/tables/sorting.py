"""Sorts a table's rows by time on disk, so that memory use does not grow with the table."""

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
    """Yields the rows in order of time. Rows with equal stamps keep their order, or reverse it if `backwards`."""
    records = ((table.seconds(row, time), table.line, json.dumps(row)) for row in table.rows(time))
    try:
        with contextlib.closing(sqlite3.connect("")) as database:  # an empty name gives a temporary file
            database.execute("CREATE TABLE log (stamp REAL, line INTEGER, cells TEXT)")
            database.executemany("INSERT INTO log VALUES (?, ?, ?)", records)
            ordered = database.execute(f"SELECT * FROM log ORDER BY stamp, line {'DESC' if backwards else 'ASC'}")
            head = ordered.fetchmany(_HEAD_ROWS)
            # The estimator trusts its first stamps, so outlying ones go last, where it sets them aside and counts them.
            outliers = _count_leading_outliers([stamp for stamp, _, _ in head])
            for _, line, cells in itertools.chain(head[outliers:], ordered, head[:outliers]):
                table.line = line
                yield json.loads(cells)
    except sqlite3.Error as error:
        raise FileError(f"{table.path}: cannot be sorted: {error}; set TMPDIR to a folder with room") from None


def _count_leading_outliers(stamps: Sequence[float]) -> int:
    """Returns how many of the first stamps are far earlier than the rest.

    It counts at most two, because the estimator accepts three stamps in a row wherever they are.
    """
    if len(stamps) == _HEAD_ROWS:
        for count in (2, 1):
            if stamps[count] - stamps[count - 1] > max(_OUTLIER_SECONDS, _OUTLIER_SPANS * (stamps[-1] - stamps[count])):
                return count
    return 0
