"""Interpolates a truth to the times of the estimates."""

import numpy as np

from mmfilter.arrays import Array

_LONGEST_GAP = 5
"""In usual intervals. A straight line across a longer gap would be too inaccurate."""


def interpolated(times: Array, values: Array, wanted: Array, is_angle: bool) -> Array:
    """Returns the values at the wanted times, with NaN outside their span and within long gaps."""
    is_known = np.isfinite(values)
    times, firsts = np.unique(times[is_known], return_index=True)
    if len(times) < 2:
        return np.full(len(wanted), np.nan)
    gaps, known = np.diff(times), values[is_known][firsts]
    before = np.clip(np.searchsorted(times, wanted) - 1, 0, len(gaps) - 1)
    is_covered = (gaps[before] <= _LONGEST_GAP * _usual_interval(gaps)) | np.isin(wanted, times)
    found = np.interp(wanted, times, np.unwrap(known) if is_angle else known, np.nan, np.nan)
    return np.where(is_covered, found, np.nan)


def _usual_interval(gaps: Array) -> float:
    """Returns the gaps' lower quartile by their share of the time, as the median may lie within a burst of readings."""
    ordered = np.sort(gaps)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 4)])
