"""Keeps a series of any length small enough to draw, without losing its peaks."""

from __future__ import annotations

import numpy as np

from mmfilter import Array

STRETCHES = 1500
"""More than a picture has pixels across."""


class Thinned:
    """Rows of a time and some values. Of each stretch of a long series, it keeps those where a value is extreme."""

    def __init__(self, width: int) -> None:
        self.rows: Array = np.empty((0, width))
        self.count = 0
        self._places: np.typing.NDArray[np.int64] = np.empty(0, np.int64)
        self._stride = 1

    def extend(self, rows: Array) -> None:
        self.rows = np.vstack([self.rows, rows])
        self._places = np.concatenate([self._places, np.arange(self.count, self.count + len(rows))])
        self.count += len(rows)
        # Doubling merges whole stretches, so what was dropped before cannot be an extreme now.
        while self.count > 2 * STRETCHES * self._stride:
            self._stride *= 2
        if self._stride > 1 and len(rows):
            kept = self._extremes()
            self.rows, self._places = self.rows[kept], self._places[kept]

    def _extremes(self) -> np.typing.NDArray[np.bool_]:
        stretches = self._places // self._stride
        is_first = np.diff(stretches, prepend=-1) > 0
        starts, owners = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        kept = is_first.copy()
        kept[-1] = True
        for column in self.rows.T[1:]:
            for extreme in (np.fmin, np.fmax):
                hits = np.flatnonzero(column == extreme.reduceat(column, starts)[owners])
                kept[hits[np.diff(owners[hits], prepend=-1) > 0]] = True
        return kept
