"""Draws any plugin's constraints, by evaluating their conditions on a grid."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeGuard

import numpy as np
from matplotlib.axes import Axes

from mmfilter import Array, Condition, Distance, EstimatorConfig, Expression, Linear, Smooth, violation
from mmfilter_nodes.evaluation.violations import constraints_on

FORBIDDEN, BOUNDARY = "#ececec", "#707070"
_FINE, _COARSE = 400, 120
"""The grid's points along each side. A condition that is Python code is slow, and gets the coarse grid."""


def draw_in_plane(panel: Axes, config: EstimatorConfig, plane: Sequence[str]) -> None:
    """Shades what is forbidden within the panel's present limits."""
    limits = panel.get_xlim(), panel.get_ylim()
    for constraint in constraints_on(config, plane).values():
        for condition in constraint.conditions():
            size = _COARSE if isinstance(condition, (Smooth, Expression)) else _FINE
            grid = np.meshgrid(*(np.linspace(low, high, size) for low, high in limits))
            points = np.column_stack([grid[plane.index(state)].ravel() for state in constraint.states])
            excess = _signed_violation(condition, points)
            heights = np.ma.masked_invalid(excess.reshape(size, size))
            if not _is_equality(condition) and (excess > 0).any():
                panel.contourf(*grid, heights, levels=[0, np.inf], colors=[FORBIDDEN], zorder=0)
            if (excess > 0).any() and (excess < 0).any():
                panel.contour(*grid, heights, levels=[0], colors=[BOUNDARY], linewidths=0.8, zorder=1)


def draw_on_axis(panel: Axes, config: EstimatorConfig, state: str) -> None:
    """Shades the forbidden values of one state, which is on the panel's vertical axis."""
    values = np.linspace(*panel.get_ylim(), _FINE).astype(np.float64)
    for constraint in constraints_on(config, [state]).values():
        for condition in constraint.conditions():
            if not _is_equality(condition):
                is_forbidden = (_signed_violation(condition, values[:, None]) > 0).tolist()
                across = panel.get_yaxis_transform()
                panel.fill_betweenx(values, 0, 1, is_forbidden, transform=across, color=FORBIDDEN, zorder=0)


def _is_equality(condition: Condition) -> TypeGuard[Linear | Distance]:
    return isinstance(condition, (Linear, Distance)) and condition.relation == "=="


def _signed_violation(condition: Condition, points: Array) -> Array:
    """Returns the violation (T,) at points (T, d), with NaN where the condition is not defined.

    An equality is evaluated as an inequality, so that the sign changes along the line that it allows.
    """
    if _is_equality(condition):
        condition = dataclasses.replace(condition, relation="<=")
    elif isinstance(condition, Smooth):  # drawing needs no gradient, so the plugin's is not called
        condition = Smooth(functools.partial(_value_or_nan, condition.value), np.zeros_like)
    with np.errstate(all="ignore"):
        return violation(condition, points)


def _value_or_nan(function: Callable[[Array], float], point: Array) -> float:
    try:
        return float(function(point))
    except Exception:  # the grid reaches places where a plugin's function need not be defined; they stay blank
        return math.nan
