"""Constraints that plugins write as Pyomo expressions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from mmfilter.arrays import Array
from mmfilter.plugin.conditions import Expression


def bodies(condition: Expression, x: Sequence[Any]) -> list[tuple[Any, bool]]:
    """Each of the rule's relations as a g, and whether it says g == 0 rather than g <= 0."""
    given = condition.rule(x)
    found = []
    for relation in given if isinstance(given, (list, tuple)) else [given]:
        if not isinstance(relation, (EqualityExpression, InequalityExpression, RangedExpression)):
            raise TypeError(f"the rule gave {relation!s}, where a relation of the states was expected")
        sides = relation.args
        found += [(sides[i] - sides[i + 1], isinstance(relation, EqualityExpression)) for i in range(len(sides) - 1)]
    return found


class Evaluator:
    """The values and gradients of a rule's relations at a point."""

    def __init__(self, condition: Expression, size: int) -> None:
        self._model = pyo.ConcreteModel()
        self._model.x = pyo.Var(range(size))
        self._x = list(self._model.x.values())
        found = bodies(condition, self._x)
        self.equalities = [equality for _, equality in found]
        self._rows = [[g, *differentiate(g, wrt_list=self._x, mode=Modes.reverse_symbolic)] for g, _ in found]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        for variable, value in zip(self._x, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        table = np.array([[_value(entry) for entry in row] for row in self._rows])
        return table[:, 0], table[:, 1:]


def _value(expression: Any) -> float:
    try:
        return float(pyo.value(expression, exception=False))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan  # outside its domain, which counts as infeasible
