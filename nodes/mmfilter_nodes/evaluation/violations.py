"""Where a track breaks an estimator's constraints, whichever filter made it."""

from collections.abc import Sequence

import numpy as np

from mmfilter import Array, Condition, Distance, EstimatorConfig, Linear, Quadratic, Smooth
from mmfilter_nodes.evaluation.scoring import Series

TOLERANCE = 1e-6


def breaches(config: EstimatorConfig, states: Sequence[str], track: Series) -> dict[str, list[float]]:
    """The stamps, for each constraint that involves only these states and is not a Pyomo expression."""
    found = {}
    for name, constraint in config.constraints.items():
        if track and set(constraint.states) <= set(states):
            points = np.array([[point[state] for state in constraint.states] for point in track.values()])
            excesses = [excess_over(condition, points) for condition in constraint.conditions()]
            known = [excess > TOLERANCE for excess in excesses if excess is not None]
            if known and len(known) == len(excesses):
                found[name] = np.array(list(track))[np.any(known, axis=0)].tolist()
    return found


def excess_over(condition: Condition, points: Array) -> Array | None:
    """For each point, a number that is positive where the condition is broken."""
    if isinstance(condition, Smooth):
        return np.array([condition.value(point) for point in points])
    if isinstance(condition, Quadratic):
        offsets = points - np.asarray(condition.center)
        terms = (offsets @ _rows(condition.D, points) + np.asarray(condition.linear)) * offsets
        return np.asarray(terms.sum(axis=1) + condition.constant)
    if isinstance(condition, Linear):
        gaps = points @ _rows(condition.A, points).T - np.asarray(condition.b)
    elif isinstance(condition, Distance):
        offsets = points - np.asarray(condition.center)
        if condition.transform is not None:
            offsets = offsets @ _rows(condition.transform, points).T
        gaps = np.linalg.norm(offsets, axis=1, keepdims=True) - condition.radius
    else:
        return None
    return np.asarray({"<=": gaps, ">=": -gaps, "==": np.abs(gaps)}[condition.relation].max(axis=1))


def _rows(matrix: object, points: Array) -> Array:
    return np.asarray(matrix, dtype=float).reshape(-1, points.shape[1])
