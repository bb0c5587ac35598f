"""Evaluates constraints with NumPy, for the plain MM loop, the smoother, the check for contradictions and plots.

Shapes use n states, p constraint functions g, and q terms of the table's rows.
"""

import numpy as np
from numpy.typing import ArrayLike

from mmfilter.arrays import Array, in_shape
from mmfilter.config.constraints import KEEP_OUT, LINEAR_EQUALITY, SPHERE, CodeCondition, ConstraintTable
from mmfilter.errors import blaming
from mmfilter.plugin.conditions import Condition, Expression, Smooth


def violation(condition: Condition, points: ArrayLike) -> Array:
    """Returns, for each of T points (T, d), a number that is positive where the point breaks the condition.

    It is the largest g among the condition's rows, with |g| for an equality. For a `Distance`, g is a distance.
    """
    states = np.atleast_2d(np.asarray(points, dtype=np.float64))
    table = ConstraintTable(states.shape[1], ())
    table.add(condition, list(range(table.size)), 0, f"a {type(condition).__name__} condition")
    functions = ConstraintFunctions(table, balls_as_distances=True)
    blocks = 1 + states.size * len(functions.rows.signs) // 1_000_000  # so that wide constraints fit in memory
    values = np.vstack([functions.at(block)[0] for block in np.array_split(states, min(blocks, len(states) or 1))])
    return np.asarray(np.where(functions.is_equality, np.abs(values), values).max(axis=1, initial=-np.inf))


class StackedRows:
    """A table's rows as flat arrays. Row j owns the terms from `starts[j]` up to the next row's start."""

    def __init__(self, table: ConstraintTable) -> None:
        rows = table.rows
        self.kinds = np.array([row.kind for row in rows], dtype=np.int64)
        self.constants = np.array([row.constant for row in rows], dtype=np.float64)
        self.centers = np.array([row.center for row in rows], dtype=np.float64).reshape(-1, table.size)
        self.signs = np.array([sign for row in rows for sign in row.term_signs], dtype=np.float64)
        self.weights = np.vstack([np.zeros((0, table.size)), *(row.term_weights for row in rows)])
        self.starts = np.flatnonzero(self.signs == 0)
        self.row_of_term = np.cumsum(self.signs == 0) - 1

    def terms_at(self, states: Array) -> Array:
        """Returns t = W (x - center), (..., q), for states (..., n)."""
        return np.asarray((self.weights * (states[..., None, :] - self.centers[self.row_of_term])).sum(axis=-1))

    def sum_by_row(self, by_term: Array, axis: int = -1) -> Array:
        return np.add.reduceat(by_term, self.starts, axis=axis)


class ConstraintFunctions:
    """The functions g of a table: first its rows, then its `Smooth` conditions, then its expressions' relations.

    With `balls_as_distances`, a ball's g is its distance minus its radius, and not the difference of their squares.
    """

    def __init__(self, table: ConstraintTable, balls_as_distances: bool = False) -> None:
        self.table, self.rows = table, StackedRows(table)
        radii = np.array([(balls_as_distances and row.ball_radius) or 0.0 for row in table.rows])
        self._constants = np.where(radii > 0, -radii, self.rows.constants)
        self._is_distance = (radii > 0) | (self.rows.kinds == KEEP_OUT)
        self.smooth = [each for each in table.code_conditions if isinstance(each.condition, Smooth)]
        self.expressions = [each for each in table.code_conditions if isinstance(each.condition, Expression)]
        self._evaluators = []
        owners = [*table.owners, *(each.owner for each in self.smooth)]
        is_equality = [row.kind in (SPHERE, LINEAR_EQUALITY) for row in table.rows] + [False] * len(self.smooth)
        for each in self.expressions:
            from mmfilter.config.expressions import Evaluator  # Pyomo takes a second to import

            self._evaluators.append(evaluator := Evaluator(each))
            owners += [each.owner] * len(evaluator.is_equality)
            is_equality += evaluator.is_equality
        self.owners, self.is_equality = np.array(owners, dtype=np.intp), np.array(is_equality, dtype=np.bool_)

    def at(self, states: Array) -> tuple[Array, Array]:
        """Returns every g, (T, p), and its gradient, (T, p, n), at states (T, n)."""
        values, gradients, _ = self.rows_from_terms(self.rows.terms_at(states), self.rows.weights)
        if self.table.code_conditions:
            code_values, code_gradients = map(np.array, zip(*map(self.code_at, states), strict=True))
            return np.hstack([values, code_values]), np.hstack([gradients, code_gradients])
        return values, gradients

    def rows_from_terms(self, terms: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        """Returns each row's g, its gradient and dg/dt, given the terms t (..., q) and their Jacobian (q, any).

        g = constant + t_0 + sum_i sign_i t_i^2. For a distance, the signed square root of the sum replaces the sum.
        """
        rows = self.rows
        signed = rows.signs * terms
        squares = rows.sum_by_row(signed * terms)
        distances = np.sqrt(np.abs(squares))
        curved = np.where(self._is_distance, np.copysign(distances, squares), squares)
        # d sqrt(s) = ds / (2 sqrt(s)). At the center a distance has no gradient, and gets zero.
        divisors = np.where(distances > 1e-9 * np.abs(self._constants), distances, np.inf)
        derivatives = signed / np.where(self._is_distance, divisors, 0.5)[..., rows.row_of_term] + (rows.signs == 0)
        values = self._constants + terms[..., rows.starts] + curved
        return values, rows.sum_by_row(derivatives[..., None] * jacobian, axis=-2), derivatives

    def code_at(self, state: Array) -> tuple[Array, Array]:
        """Returns g and its gradient over all n states, for the conditions that are code, at one state (n,)."""
        found = [_call_smooth(each, state[each.states]) for each in self.smooth]
        found += [call(state[each.states]) for each, call in zip(self.expressions, self._evaluators, strict=True)]
        identity = np.eye(len(state))
        gradients = [
            np.nan_to_num(gradient, posinf=0.0, neginf=0.0) @ identity[each.states]
            for each, (_, gradient) in zip((*self.smooth, *self.expressions), found, strict=True)
        ]
        return np.concatenate([values for values, _ in found]), np.vstack(gradients)


def _call_smooth(entry: CodeCondition, x: Array) -> tuple[Array, Array]:
    assert isinstance(entry.condition, Smooth)
    with blaming(entry.label):
        value = in_shape(entry.condition.value(x.copy()), (1,), "value")
        return value, in_shape(entry.condition.gradient(x.copy()), (1, len(x)), "gradient")
