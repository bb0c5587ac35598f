"""Measures the noise of a series, and how briskly it moves, from quantiles of its differences.

A reading y, less the line through the readings a seconds before it and b seconds after, has the variance

    r (1 + (a^2 + b^2) / (a + b)^2) + q a^2 b^2 / (3 (a + b))

if its noise has the variance r, and its acceleration is white with the density q. Near neighbours show r, and far
ones q. The median gives r, so that outliers do not count. A high quantile gives q, so that the turns count and not
only the straights.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mmfilter import Array

LEAST_READINGS = 8
_BRISK, _BRISK_SQUARE, _MEDIAN_SQUARE = 0.9, 2.706, 0.455
"""A quantile, and the square of a standard normal variable at that quantile and at the median."""
_MOTION_SHOWS = 4
"""Motion outweighs noise where the residuals' variance is this many times that among the nearest neighbours."""
_BRISKEST, _SECOND = 0.99, 1.0
_OUTAGE = 20
"""In usual intervals."""


class _Spread(NamedTuple):
    """The variance at one lag is about r + q `exposure`."""

    usual: float
    brisk: float
    exposure: float


def scatter(times: Array, values: Array) -> float | None:
    """Returns the deviation of the noise that changes from one reading to the next, or None if that does not show."""
    times, values = _distinct(times, values)
    near, far = _spread(times, values, 1), _spread(times, values, 2)
    if near is None:
        return None
    motion = 0.0
    if far and far.exposure > near.exposure:
        motion = max(far.usual - near.usual, 0.0) * near.exposure / (far.exposure - near.exposure)
    return float(np.sqrt(max(near.usual - motion, near.usual / 10)))


def acceleration_density(times: Array, positions: Array) -> float | None:
    """Returns q. For something that stands still, it is the most that the noise could hide."""
    times, positions = _distinct(times, positions)
    lags = [2**power for power in range(max(len(times) // 4, 1).bit_length())]
    spreads = [spread for lag in lags if (spread := _spread(times, positions, lag))]
    if not spreads:
        return None
    noise = spreads[0].brisk
    moving = [(each.brisk - noise) / each.exposure for each in spreads if each.brisk > _MOTION_SHOWS * noise]
    return max(moving, default=spreads[-1].brisk / spreads[-1].exposure)


def walk_density(times: Array, values: Array) -> float | None:
    """Returns the density of a random walk that changes as much as the series does in its briskest seconds.

    A vehicle may cruise for minutes between manoeuvres, so this takes a higher quantile, once spikes are removed.
    """
    times, values = _distinct(times, values)
    if len(times) < 2 * LEAST_READINGS:
        return None
    times, values = times[2:-2], np.median(sliding_window_view(values, 5), axis=1)
    later = np.searchsorted(times, times + _SECOND)
    rows = np.flatnonzero(later < len(times))
    if len(rows) < LEAST_READINGS:
        return None
    squares, spans = (values[later[rows]] - values[rows]) ** 2, times[later[rows]] - times[rows]
    if not (rates := (squares / spans)[squares > 0]).size:
        return None
    return float(np.quantile(rates, _BRISKEST)) / _BRISK_SQUARE


def outage_density(times: Array, positions: Array) -> float:
    """Returns the least q with which the first reading after each outage is within two deviations of its prediction."""
    times, positions = _distinct(times, positions)
    steps, densities = np.diff(times), [0.0]
    for last in np.flatnonzero(steps > _OUTAGE * np.median(steps)).tolist() if len(steps) else ():
        if last:
            before, after = slice(max(last - 4, 0), last + 1), slice(last + 1, last + 4)
            velocity = np.median(np.diff(positions[before]) / np.diff(times[before]))
            error = np.median(positions[after] - positions[last] - velocity * (times[after] - times[last]))
            densities.append(float(3 * (error / 2) ** 2 / steps[last] ** 3))
    return max(densities)


def scatter_beside(times: Array, positions: Array, velocity: tuple[Array, Array]) -> float:
    """Returns the deviation by which positions jitter about the path that a velocity gives, in their rougher parts."""
    times, positions = _distinct(times, positions)
    if len(times) < LEAST_READINGS or not len(velocity[0]):
        return 0.0
    steps, speeds = np.diff(times), np.interp(times, *velocity, np.nan, np.nan)
    errors = np.diff(positions) - steps * (speeds[1:] + speeds[:-1]) / 2
    errors = errors[np.isfinite(errors) & (steps <= min(3 * np.median(steps), 2 * _SECOND))]
    return float(np.sqrt(np.quantile(errors**2, _BRISK) / _BRISK_SQUARE / 2)) if len(errors) else 0.0


def deviation(errors: Array) -> float:
    """Returns the deviation of errors about zero, leaving outliers out."""
    return float(np.sqrt(np.median(errors**2) / _MEDIAN_SQUARE))


def _distinct(times: Array, values: Array) -> tuple[Array, Array]:
    is_known = np.isfinite(values)
    times, firsts = np.unique(times[is_known], return_index=True)
    return times, values[is_known][firsts]


def _spread(times: Array, values: Array, lag: int) -> _Spread | None:
    if len(times) < max(2 * lag + 1, LEAST_READINGS):
        return None
    before, after = times[lag:-lag] - times[: -2 * lag], times[2 * lag :] - times[lag:-lag]
    span, middle = before + after, values[lag:-lag]
    residuals = ((middle - values[: -2 * lag]) * after + (middle - values[2 * lag :]) * before) / span
    share = 1 + (before**2 + after**2) / span**2
    # A reading that is only repeated, as at a standstill, says nothing of the noise. Nor does one beside a long gap.
    rows = (np.abs(residuals) > 1e-12 * np.abs(middle)) & (span <= 3 * np.median(span))
    if not rows.any():
        return None
    usual, brisk = np.quantile((residuals**2 / share)[rows], [0.5, _BRISK]).tolist()
    exposure = np.median(((before * after) ** 2 / (3 * span) / share)[rows])
    return _Spread(usual / _MEDIAN_SQUARE, brisk / _BRISK_SQUARE, float(exposure))
