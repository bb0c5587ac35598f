"""Constraints that plugins write as Pyomo expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from mmfilter.arrays import Array
from mmfilter.config.constraints import CodeCondition
from mmfilter.config.derivatives import gradient, slopes_of, value_of
from mmfilter.errors import blaming
from mmfilter.plugin.conditions import Expression


def relations(entry: CodeCondition, x: Sequence[Any]) -> list[tuple[Any, bool]]:
    """Calls the rule on x. Returns each relation as an expression g, with True if it says g == 0 and not g <= 0."""
    assert isinstance(entry.condition, Expression)
    given = entry.condition.rule(x)
    found = []
    for relation in given if isinstance(given, (list, tuple)) else [given]:
        if not isinstance(relation, (EqualityExpression, InequalityExpression, RangedExpression)):
            raise TypeError(f"the rule gave {relation!s}, where a relation of the states was expected")
        sides = relation.args
        found += [(sides[i] - sides[i + 1], isinstance(relation, EqualityExpression)) for i in range(len(sides) - 1)]
    return found


class Evaluator:
    """Called with a point, it returns the values and gradients of a rule's relations there."""

    def __init__(self, entry: CodeCondition) -> None:
        self._model = pyo.ConcreteModel()
        self._model.x = pyo.Var(range(len(entry.states)))
        self._x = list(self._model.x.values())
        with blaming(entry.label):
            found = relations(entry, self._x)
            self._rows = [[g, *gradient(g, self._x)] for g, _ in found]
        self.is_equality = [equality for _, equality in found]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        for variable, value in zip(self._x, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        # A point outside the function's domain has the value NaN, which counts as infeasible.
        table = np.array([[value_of(g), *slopes_of(derivatives)] for g, *derivatives in self._rows])
        table[np.isnan(table[:, 0])] = np.nan
        return table[:, 0], table[:, 1:]
