"""Gathers the statistics that show whether a channel's noise settings fit its readings."""

import math

import numpy as np
from numpy.typing import NDArray

from mmfilter import Array
from mmfilter_nodes.evaluation.reports.decimation import DecimatedSeries

EDGES = np.linspace(-6.0, 6.0, 49)
"""The bin edges of the histogram of normalised innovations."""
_SIZES = np.geomspace(1e-6, 1e6, 1201)
"""The bin edges of a fine histogram of absolute innovations, which gives their median in bounded memory."""
_NORMAL_MEDIAN = 0.6745
_CLIP = 3.0


class ChannelStatistics:
    """Accumulates one channel's residuals, weights and normalised innovations."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.readings = DecimatedSeries(3)
        """Rows of time, residual and weight."""
        self.outliers = DecimatedSeries(3)
        self.histogram = np.zeros(len(EDGES) - 1)
        self.innovations = 0
        self._sizes = np.zeros(len(_SIZES) + 1)
        self._last = self._products = self._squares = 0.0

    def extend(self, readings: Array, is_outlier: NDArray[np.bool_], innovations: Array) -> None:
        self.readings.extend(readings)
        self.outliers.extend(readings[is_outlier])
        innovations = innovations[np.isfinite(innovations)]
        self.innovations += len(innovations)
        self.histogram += np.histogram(innovations, EDGES)[0]
        self._sizes += np.bincount(np.searchsorted(_SIZES, np.abs(innovations)), minlength=len(self._sizes))
        clipped = np.concatenate([[self._last], innovations.clip(-_CLIP, _CLIP)])  # or outliers would dominate
        self._products += float(clipped[1:] @ clipped[:-1])
        self._squares += float(clipped[1:] @ clipped[1:])
        self._last = float(clipped[-1])

    @property
    def outlier_share(self) -> float:
        return self.outliers.count / max(self.readings.count, 1)

    @property
    def spread(self) -> float:
        """The median absolute innovation divided by a unit normal's. It is near 1 if the settings are right."""
        if not self.innovations:
            return math.nan
        middle = int(np.searchsorted(self._sizes.cumsum(), self.innovations / 2))
        return float(_SIZES[min(middle, len(_SIZES) - 1)]) / _NORMAL_MEDIAN

    @property
    def correlation(self) -> float:
        """The innovations' autocorrelation at lag 1. Their mean is not removed, so that a bias shows too."""
        return self._products / self._squares if self._squares else math.nan
