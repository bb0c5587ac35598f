"""Two searches without derivatives, as the cost jumps wherever a reading changes from believed to ignored."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import optimize

from mmfilter.arrays import Array
from mmfilter.errors import MMFilterError
from mmfilter.fitting.tunable import Knobs

_HOPELESS = 1e100
_RESTARTS, _NO_GAIN = 4, 1e-3
_SWEEP = (-12, -8, -4, -2, -1, 1, 2, 4, 8, 12)

_GENERATIONS, _POPULATION, _ELITE = 20, 40, 10
_FIRST_SPREAD, _LEAST_SPREAD = 1.5, 0.4
_PRIOR = 0.05
"""The share of the error that must be saved to move a law's shape by a factor of e, or to set two channels apart."""


def lowest_point(cost: Callable[[Array], float], knobs: Knobs) -> Array:
    """For the likelihood."""
    safe = _forgiving(cost)
    best = _sweep(safe, knobs)
    for _ in range(_RESTARTS):  # a simplex that has flattened against a bound does not get up again
        before = safe(best)
        best = _nelder_mead(safe, best, knobs.bounds)
        if before - safe(best) < _NO_GAIN:
            break
    return best


def broad_valley(cost: Callable[[Array], float], knobs: Knobs, start: Array | None = None) -> Array:
    """For the error against a truth, by the cross-entropy method with a floor on its spread.

    A few outliers decide that error, so its lowest point is a crack that fits just those. This finds
    settings whose whole neighbourhood does well. And as a log cannot show the outliers that it lacks,
    the laws' tails keep their given shape, and similar channels stay alike, unless the gain is clear.
    """
    safe, rng = _forgiving(cost), np.random.default_rng(0)
    shapes = np.array([knobs.knobs[owner].is_shape for owner in knobs.owners])
    siblings = (knobs.owners == knobs.owners[:, None]) & ~np.eye(len(shapes), dtype=np.bool_)

    def penalised(logarithms: Array) -> float:
        sizes = logarithms + np.log(knobs.sizes)
        apart = np.sum(siblings * -np.expm1(-2 * (sizes - sizes[:, None]) ** 2)) / max(1, siblings.sum(axis=1).max())
        return safe(logarithms) * (1 + _PRIOR * float(np.sum(logarithms[shapes] ** 2) + apart))

    centers = [_sweep(penalised, knobs) if start is None else start]
    spread = np.where(shapes, _LEAST_SPREAD, _FIRST_SPREAD if start is None else _LEAST_SPREAD)
    for _ in range(_GENERATIONS if start is None else _GENERATIONS // 2):
        steps = spread * rng.standard_normal((_POPULATION // 2, len(spread)))
        population = np.clip(centers[-1] + np.vstack([steps, -steps]), *knobs.bounds.T)
        elite = population[np.argsort([penalised(each) for each in population])[:_ELITE]]
        spread = np.maximum(_LEAST_SPREAD, np.sqrt(np.mean((elite - centers[-1]) ** 2, axis=0)))
        centers.append(elite.mean(axis=0))
    return min([np.zeros(len(spread)), *centers[-5:]], key=penalised)


def _forgiving(cost: Callable[[Array], float]) -> Callable[[Array], float]:
    def safe(logarithms: Array) -> float:
        with contextlib.suppress(MMFilterError):  # settings so extreme that the filter overflows
            return min(_HOPELESS, cost(logarithms))
        return _HOPELESS

    return safe


def _sweep(cost: Callable[[Array], float], knobs: Knobs) -> Array:
    """Coarse moves of one parameter at a time, for settings that start many powers of ten away."""
    best = np.zeros(len(knobs.owners))
    for owner in 2 * list(range(len(knobs.knobs))):
        moved = [np.clip(best + shift * (knobs.owners == owner), *knobs.bounds.T) for shift in _SWEEP]
        best = min([best, *np.unique(moved, axis=0)], key=cost)
    return best


def _nelder_mead(cost: Callable[[Array], float], start: Array, bounds: Array) -> Array:
    inwards = np.where(start > bounds.mean(axis=1), -1.0, 1.0)
    simplex = np.vstack([start, start + np.diag(inwards)])
    options = {"initial_simplex": simplex, "adaptive": True, "xatol": 0.03, "fatol": 1e-4, "maxfev": 60 * len(start)}
    return np.asarray(optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options).x)
