"""Finding a feasible point when the first subproblem has none."""

from __future__ import annotations

import numpy as np

from mmfilter.arrays import Array
from mmfilter.solvers.constants import METRIC_RIDGE, PROJECTIONS, SEEDS_A_ROUND, SETBACKS
from mmfilter.solvers.ipopt.constraints import Region
from mmfilter.solvers.ipopt.objective import Objective, Point
from mmfilter.solvers.ipopt.subproblem import Subproblem, inverse_root


def restore(objective: Objective, region: Region, subproblem: Subproblem, start: Point, rounds: int) -> Point | None:
    """Projects the prediction onto the constraints; failing that, the unconstrained step; failing that,
    scattered points, keeping the one of least objective."""
    constrained = region.table.constrained
    root, spreads = region.root[constrained], region.spreads[constrained]
    # Plain distance among the constrained states. The prior's metric can be too lopsided to project in.
    whitener = inverse_root(root.T @ root + METRIC_RIDGE * (spreads @ spreads) * np.eye(len(start.z)))
    if whitener is None:
        return None
    unconstrained = start.z + np.linalg.lstsq(objective.weighted_curvature(start, 1.0), -start.gradient, rcond=None)[0]
    shifts = region.table.seeds[:, constrained] * np.maximum(region.extent(), spreads)
    scattered = (shifts @ root @ whitener @ whitener.T).reshape(-1, SEEDS_A_ROUND, len(start.z))
    for seeds in (start.z[None], unconstrained[None], *scattered[:rounds]):
        projected = (_project(region, subproblem, whitener, seed) for seed in seeds)
        points = [point for z in projected if z is not None and (point := objective.at(z)) is not None]
        if points:
            return min(points, key=lambda point: point.objective)
    return None


def _project(region: Region, subproblem: Subproblem, whitener: Array, z: Array) -> Array | None:
    """Newton's method: moves to the nearest point within the constraints' tangents, until it is feasible."""
    shortest, setbacks = np.inf, 0
    for _ in range(PROJECTIONS):
        check = region.check(z)
        if check.feasible:
            return None if region.sits_on_a_tip(check) else z
        region.blamed |= check.violated
        step = subproblem.solve(np.zeros_like(z), whitener, check, None, bend=False)
        if step is None:
            return None
        length = float(np.linalg.norm(np.linalg.solve(whitener, step.direction)))
        setbacks += length >= shortest
        if setbacks == SETBACKS:
            return None
        z, shortest = z + step.direction, min(shortest, length)
    return None
