"""Draws any plugin's constraints, by evaluating their conditions on a grid."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from mmfilter import Array, Condition, Constraint, Distance, EstimatorConfig, Expression, Linear, Smooth
from mmfilter_nodes.evaluation.violations import excess_over

FORBIDDEN, BOUNDARY = "#ececec", "#707070"
_FINE, _COARSE = 400, 120
"""Points along each side: fewer for a condition that is Python code."""


def drawable(config: EstimatorConfig, states: Sequence[str]) -> dict[str, Constraint]:
    return {name: each for name, each in config.constraints.items() if set(each.states) <= set(states)}


def draw_in_plane(panel: Axes, config: EstimatorConfig, plane: Sequence[str]) -> None:
    """Shades what is forbidden within the panel's present limits."""
    limits = panel.get_xlim(), panel.get_ylim()
    for constraint in drawable(config, plane).values():
        for condition in constraint.conditions():
            size = _COARSE if isinstance(condition, (Smooth, Expression)) else _FINE
            grid = np.meshgrid(*(np.linspace(low, high, size) for low, high in limits))
            points = np.column_stack([grid[plane.index(state)].ravel() for state in constraint.states])
            excess, is_equality = _signed_excess(condition, points)
            heights = np.ma.masked_invalid(excess.reshape(size, size))
            if not is_equality and (excess > 0).any():
                panel.contourf(*grid, heights, levels=[0, np.inf], colors=[FORBIDDEN], zorder=0)
            if (excess > 0).any() and (excess < 0).any():
                panel.contour(*grid, heights, levels=[0], colors=[BOUNDARY], linewidths=0.8, zorder=1)


def draw_on_axis(panel: Axes, config: EstimatorConfig, state: str) -> None:
    """The same for the constraints on one state, which the panel has upright."""
    values = np.linspace(*panel.get_ylim(), _FINE).astype(np.float64)
    for constraint in drawable(config, [state]).values():
        for condition in constraint.conditions():
            excess, is_equality = _signed_excess(condition, values[:, None])
            if not is_equality:
                across = panel.get_yaxis_transform()
                panel.fill_betweenx(values, 0, 1, (excess > 0).tolist(), transform=across, color=FORBIDDEN, zorder=0)


def _signed_excess(condition: Condition, points: Array) -> tuple[Array, bool]:
    """An equality is taken as an inequality, whose sign changes along the line that it allows."""
    if isinstance(condition, (Smooth, Expression)):
        with np.errstate(all="ignore"):
            return np.array([_excess_of_code(condition, point) for point in points]), False
    is_equality = False
    if isinstance(condition, (Linear, Distance)) and condition.relation == "==":
        condition, is_equality = dataclasses.replace(condition, relation="<="), True
    return np.asarray(excess_over(condition, points)), is_equality


def _excess_of_code(condition: Smooth | Expression, point: Array) -> float:
    try:
        if isinstance(condition, Smooth):
            return float(condition.value(point))
        return -1.0 if np.all(condition.rule(point.tolist())) else 1.0  # on plain numbers, a relation is a bool
    except Exception:  # the grid reaches places where a plugin's function need not be defined; they stay blank
        return math.nan
