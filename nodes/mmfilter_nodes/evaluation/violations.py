"""Finds where a track breaks an estimator's constraints, whichever filter made the track."""

from collections.abc import Sequence

import numpy as np

from mmfilter import Constraint, EstimatorConfig, Expression, violation
from mmfilter_nodes.evaluation.scoring import Series

TOLERANCE = 1e-6


def constraints_on(config: EstimatorConfig, states: Sequence[str]) -> dict[str, Constraint]:
    """Returns the constraints that involve only these states."""
    return {name: each for name, each in config.constraints.items() if set(each.states) <= set(states)}


def breaches(config: EstimatorConfig, states: Sequence[str], track: Series) -> dict[str, list[float]]:
    """Returns the stamps at which the track breaks each constraint.

    A constraint is left out if it involves other states than these, or has a Pyomo expression.
    """
    found = {}
    for name, constraint in constraints_on(config, states).items():
        conditions = list(constraint.conditions())
        if track and conditions and not any(isinstance(each, Expression) for each in conditions):
            points = [[point[state] for state in constraint.states] for point in track.values()]
            is_broken = np.any([violation(each, points) > TOLERANCE for each in conditions], axis=0)
            found[name] = np.array(list(track))[is_broken].tolist()
    return found
