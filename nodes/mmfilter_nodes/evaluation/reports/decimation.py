"""Keeps a series of any length small enough to draw, without losing its peaks."""

import numpy as np
from numpy.typing import NDArray

from mmfilter import Array

BINS = 1500
"""More than a picture has pixels across."""


class DecimatedSeries:
    """Rows of a time and some values. Of each stretch of a long series, it keeps those where a value is extreme."""

    def __init__(self, width: int) -> None:
        self.rows: Array = np.empty((0, width))
        self.count = 0
        self._indices: NDArray[np.int64] = np.empty(0, np.int64)
        self._stride = 1

    def extend(self, rows: Array) -> None:
        self.rows = np.vstack([self.rows, rows])
        self._indices = np.concatenate([self._indices, np.arange(self.count, self.count + len(rows))])
        self.count += len(rows)
        # Doubling merges whole stretches, so what was dropped before cannot be an extreme now.
        while self.count > 2 * BINS * self._stride:
            self._stride *= 2
        if self._stride > 1 and len(rows):
            kept = self._extremes()
            self.rows, self._indices = self.rows[kept], self._indices[kept]

    def _extremes(self) -> NDArray[np.bool_]:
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
