"""Two searches that need no derivatives, since the cost jumps wherever a reading changes from believed to ignored."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import optimize

from mmfilter.arrays import Array
from mmfilter.errors import MMFilterError
from mmfilter.fitting.tunable import TunableParameters

_FAILED_COST = 1e100
_RESTARTS, _NO_GAIN = 4, 1e-3
_COARSE_STEPS = (-12, -8, -4, -2, -1, 1, 2, 4, 8, 12)

_GENERATIONS, _POPULATION, _ELITE = 20, 40, 10
_FIRST_SPREAD, _LEAST_SPREAD = 1.5, 0.4
_PRIOR = 0.05
"""Changing a law's shape by a factor of e, or making two channels differ, must lower the error by this share."""


def nelder_mead_search(cost: Callable[[Array], float], tunables: TunableParameters) -> Array:
    """Returns the log factors with the lowest cost. It is used for the likelihood."""
    safe = _with_errors_as_high_cost(cost)
    best = _coordinate_search(safe, tunables)
    for _ in range(_RESTARTS):  # a simplex that has collapsed against a bound cannot expand again
        before = safe(best)
        best = _nelder_mead(safe, best, tunables.bounds)
        if before - safe(best) < _NO_GAIN:
            break
    return best


def cross_entropy_search(
    cost: Callable[[Array], float], tunables: TunableParameters, start: Array | None = None
) -> Array:
    """Returns log factors around which the cost is low, by the cross-entropy method with a floor on its spread.

    It is used for the error against a truth. A few outliers decide that error, so its very lowest point overfits them.
    A log also cannot show outliers that it lacks. So the laws keep their given shape, and a sensor's channels stay
    alike, unless the gain is clear.
    """
    safe, rng = _with_errors_as_high_cost(cost), np.random.default_rng(0)
    shapes = np.array([tunables.items[owner].is_shape for owner in tunables.owners])
    siblings = (tunables.owners == tunables.owners[:, None]) & ~np.eye(len(shapes), dtype=np.bool_)

    def penalised(log_factors: Array) -> float:
        sizes = log_factors + np.log(tunables.sizes)
        apart = np.sum(siblings * -np.expm1(-2 * (sizes - sizes[:, None]) ** 2)) / max(1, siblings.sum(axis=1).max())
        return safe(log_factors) * (1 + _PRIOR * float(np.sum(log_factors[shapes] ** 2) + apart))

    centers = [_coordinate_search(penalised, tunables) if start is None else start]
    spread = np.where(shapes, _LEAST_SPREAD, _FIRST_SPREAD if start is None else _LEAST_SPREAD)
    for _ in range(_GENERATIONS if start is None else _GENERATIONS // 2):
        steps = spread * rng.standard_normal((_POPULATION // 2, len(spread)))
        population = np.clip(centers[-1] + np.vstack([steps, -steps]), *tunables.bounds.T)
        elite = population[np.argsort([penalised(each) for each in population])[:_ELITE]]
        spread = np.maximum(_LEAST_SPREAD, np.sqrt(np.mean((elite - centers[-1]) ** 2, axis=0)))
        centers.append(elite.mean(axis=0))
    return min([np.zeros(len(spread)), *centers[-5:]], key=penalised)


def _with_errors_as_high_cost(cost: Callable[[Array], float]) -> Callable[[Array], float]:
    def safe(log_factors: Array) -> float:
        with contextlib.suppress(MMFilterError):  # settings so extreme that the filter overflows
            return min(_FAILED_COST, cost(log_factors))
        return _FAILED_COST

    return safe


def _coordinate_search(cost: Callable[[Array], float], tunables: TunableParameters) -> Array:
    """Tries large moves of one parameter at a time, since the given values may be off by many powers of ten."""
    best = np.zeros(len(tunables.owners))
    for owner in 2 * list(range(len(tunables.items))):
        moved = [np.clip(best + shift * (tunables.owners == owner), *tunables.bounds.T) for shift in _COARSE_STEPS]
        best = min([best, *np.unique(moved, axis=0)], key=cost)
    return best


def _nelder_mead(cost: Callable[[Array], float], start: Array, bounds: Array) -> Array:
    inwards = np.where(start > bounds.mean(axis=1), -1.0, 1.0)
    simplex = np.vstack([start, start + np.diag(inwards)])
    options = {"initial_simplex": simplex, "adaptive": True, "xatol": 0.03, "fatol": 1e-4, "maxfev": 60 * len(start)}
    return np.asarray(optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options).x)
