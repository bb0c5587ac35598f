"""Decimates a series of any length until it is small enough to draw, without losing its peaks."""

import numpy as np
from numpy.typing import NDArray

from mmfilter import Array

BINS = 1500
"""The least number of bins in a decimated series. It is more than a picture has pixels across."""


class DecimatedSeries:
    """Holds rows of a time and some values. `count` is the number of rows before decimation.

    A long series is divided into bins of consecutive rows. Each bin keeps its first row, and the rows with each value's
    minimum and maximum.
    """

    def __init__(self, width: int) -> None:
        self.rows: Array = np.empty((0, width))
        self.count = 0
        self._indices: NDArray[np.int64] = np.empty(0, np.int64)
        self._stride = 1

    def extend(self, rows: Array) -> None:
        self.rows = np.vstack([self.rows, rows])
        self._indices = np.concatenate([self._indices, np.arange(self.count, self.count + len(rows))])
        self.count += len(rows)
        # Doubling merges whole bins, so a row that was dropped earlier cannot be an extreme of its new bin.
        while self.count > 2 * BINS * self._stride:
            self._stride *= 2
        if self._stride > 1 and len(rows):
            kept = self._extremes()
            self.rows, self._indices = self.rows[kept], self._indices[kept]

    def _extremes(self) -> NDArray[np.bool_]:
        """Returns a mask of the rows to keep."""
        bins = self._indices // self._stride
        is_first = np.diff(bins, prepend=-1) > 0
        starts, bin_of_row = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        kept = is_first.copy()
        kept[-1] = True
        for column in self.rows.T[1:]:
            for extreme in (np.fmin, np.fmax):
                hits = np.flatnonzero(column == extreme.reduceat(column, starts)[bin_of_row])
                kept[hits[np.diff(bin_of_row[hits], prepend=-1) > 0]] = True
        return kept
