"""The feasible set as one step sees it, where the state is mean + root @ z."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmfilter.arrays import Array
from mmfilter.config.constraints import ConstraintTable, OpenCondition
from mmfilter.errors import blaming
from mmfilter.plugin.conditions import Expression, Smooth
from mmfilter.solvers.codes import AT_MOST, CONDITIONED, OUTSIDE, SPHERE
from mmfilter.solvers.constants import ACTIVITY, COLLAPSE, FEASIBILITY, NO_FREEDOM, ROUNDING
from mmfilter.solvers.ipopt.expressions import Evaluator

_LEEWAY = 20.0
"""An interior-point method meets its constraints less exactly than an active-set one."""


class Check(NamedTuple):
    """Every row's true value and gradient at one point."""

    state: Array
    values: Array
    gradients: Array
    tolerances: Array
    violated: NDArray[np.bool_]
    feasible: bool

    @property
    def active(self) -> NDArray[np.bool_]:
        return self.values >= -ACTIVITY / _LEEWAY * self.tolerances


class Region:
    """The rows are the table's, then the smooth conditions, then the relations of the Pyomo expressions."""

    def __init__(self, table: ConstraintTable) -> None:
        self.table = table
        rows, n = table.rows, table.size
        self.smooth = [each for each in table.open_conditions if isinstance(each.condition, Smooth)]
        self.expressions = [each for each in table.open_conditions if isinstance(each.condition, Expression)]
        self._evaluators = [_evaluator(each) for each in self.expressions]
        relations = [
            (each.owner, equality)
            for each, evaluator in zip(self.expressions, self._evaluators, strict=True)
            for equality in evaluator.equalities
        ]
        owners = [*table.owners, *(each.owner for each in self.smooth), *(owner for owner, _ in relations)]
        self.owners = np.array(owners, dtype=np.intp)
        self.bounded = len(rows) + len(self.smooth)
        """How many rows a subproblem takes a bound of. It takes the rest as they are."""
        equalities = [row.kind in (SPHERE, CONDITIONED) for row in rows] + [False] * len(self.smooth)
        self.equalities = np.array(equalities + [equality for _, equality in relations], dtype=np.bool_)
        self._mirror = np.where(self.equalities, -1.0, 1.0)
        self.curved = [j for j, row in enumerate(rows) if len(row.convex)] + list(range(len(rows), self.bounded))
        self.conditioned = [j for j, row in enumerate(rows) if row.kind == CONDITIONED]

        row_of = np.array([j for j, row in enumerate(rows) for _ in row.signs], dtype=np.intp)
        signs = np.array([sign for row in rows for sign in row.signs])
        member = row_of == np.arange(len(rows))[:, None]
        self._linear, self._squares = 1.0 * (member & (signs == 0)), member * signs
        self._doubled = 2 * self._squares
        self._weights = np.vstack([np.zeros((0, n)), *(row.features for row in rows)])
        self._units = np.linalg.norm(self._weights, axis=1)
        self._centers = np.array([row.center for row in rows]).reshape(-1, n)[row_of]
        self._sizes = np.abs(self._weights)
        self._center_sizes = (self._sizes * np.abs(self._centers)).sum(axis=1)
        self._constants = np.array([row.constant for row in rows])
        self._convex_features = [np.flatnonzero(squares > 0) for squares in self._squares if (squares > 0).any()]
        self._cones = [j for j, row in enumerate(rows) if row.kind == AT_MOST and len(row.concave)]
        self._concave = self._squares[self._cones] < 0
        self._outside = [j for j, row in enumerate(rows) if row.kind == OUTSIDE]

    def place(self, mean: Array, root: Array, spreads: Array) -> None:
        """Starts a step. Features are taken about the prediction, which keeps a map's digits."""
        self.mean, self.root, self.spreads = mean, root, spreads
        self.blamed = np.zeros(len(self.owners), dtype=np.bool_)
        """The rows that restoration has found in its way."""
        self._offsets = (self._weights * (mean - self._centers)).sum(axis=1)
        magnitudes = self._sizes @ np.abs(mean) + self._center_sizes
        slopes = self._weights @ root
        deviations = np.hypot.reduce(slopes, axis=1, initial=0.0)
        free = deviations > NO_FREEDOM * (self._sizes @ spreads)
        self._slopes = slopes * free[:, None]
        reach = np.minimum(np.where(free, _LEEWAY * deviations, magnitudes), _LEEWAY * self._units)
        self._slacks = FEASIBILITY * reach + ROUNDING * magnitudes
        self._least_tolerances = self._linear @ self._slacks + ROUNDING * np.abs(self._constants)
        self._factors = [self._slopes[features] for features in self._convex_features]
        self._concavities: Array = np.zeros(len(self._cones))
        self._lipschitz = [getattr(each.condition, "lipschitz", None) or 0.0 for each in self.smooth]

    def check(self, z: Array) -> Check:
        state = self.mean + self.root @ z
        values, gradients, tolerances = parts = self._check_table(z)
        if self.table.open_conditions:
            values, gradients, tolerances = map(np.concatenate, zip(parts, *self._check_code(state), strict=True))
        violated = ~(np.maximum(values, self._mirror * values) <= tolerances)
        return Check(state, values, gradients, tolerances, violated, True not in violated.tolist())

    def convex_factors(self) -> list[Array]:
        """For each curved row, the F by which its bound is value + gradient . step + |F step|^2."""
        if not self.smooth:
            return self._factors
        lifted = zip(self.smooth, self._lipschitz, strict=True)
        return self._factors + [(constant / 2) ** 0.5 * self.root[each.states] for each, constant in lifted]

    def learn_curvature(self, start: Check, end: Check, step: Array) -> bool:
        """Fits each smooth row's Lipschitz constant to this step. True if one was too small to keep it feasible."""
        too_small = False
        for i, each in enumerate(self.smooth):
            j = len(self._constants) + i
            moved = float(np.sum((self.root[each.states] @ step) ** 2))
            excess = end.values[j] - start.values[j] - start.gradients[j] @ step
            if moved > 0 and abs(excess) > 0.1 * end.tolerances[j]:
                least = 2 * self._lipschitz[i] if end.violated[j] else self._lipschitz[i] / 4
                self._lipschitz[i] = max(least, 1.25 * 2 * excess / moved)
                too_small |= bool(end.violated[j])
        return too_small

    def mirror_collapsing_rows(self, z: Array, check: Check) -> Check | None:
        """Tangents that put each collapsing row's bound on the opposite side of its apex. None if there is none."""
        if not len(self._cones):
            return None
        features = self._concave * (self._offsets + self._slopes @ z)
        concavities = (features**2).sum(axis=1)
        collapsing = concavities < COLLAPSE * self._concavities
        self._concavities = np.where(collapsing, concavities, np.maximum(concavities, self._concavities))
        if not collapsing.any():
            return None
        values, gradients = check.values.copy(), check.gradients.copy()
        values[self._cones] += 4 * concavities * collapsing
        gradients[self._cones] += 4 * (features * collapsing[:, None]) @ self._slopes
        return check._replace(values=values, gradients=gradients)

    def sits_on_a_tip(self, check: Check) -> bool:
        """Whether a curved row is met with no gradient, as at a cone's apex, where its bound has no inside."""
        if check.gradients.any(axis=1).all():
            return False
        stuck = (check.values >= -check.tolerances) & ~check.gradients.any(axis=1)
        table = len(self._constants)
        return bool(stuck.any()) and bool(
            (self._squares[stuck[:table]] ** 2 @ self._slopes**2).any() or (stuck[table:].any() and self.root.any())
        )

    def extent(self) -> float:
        """How large the curved constraints are, and how far off, in the states' units."""
        radii = np.sqrt(np.abs(self._constants))
        radii[self._outside] = self._constants[self._outside]
        rows, features = np.nonzero(self._squares * self._units)
        return float((np.maximum(radii[rows], np.abs(self._offsets[features])) / self._units[features]).max(initial=0))

    def _check_table(self, z: Array) -> tuple[Array, Array, Array]:
        features = self._offsets + self._slopes @ z
        squares = self._squares @ features**2
        slopes = features * self._doubled
        slack = np.abs(slopes) @ self._slacks
        for j in self._outside:  # the tangent of a distance touches the ball; that of its square would not
            distance = (-squares[j]) ** 0.5
            per_square = 0.5 / distance if distance > 1e-9 * self._constants[j] else 0.0
            squares[j] = -distance
            slopes[j] *= per_square
            slack[j] *= per_square
        values = self._constants + self._linear @ features + squares
        return values, (self._linear + slopes) @ self._slopes, self._least_tolerances + slack

    def _check_code(self, state: Array) -> list[tuple[Array, Array, Array]]:
        found = [_call_smooth(each, state[each.states]) for each in self.smooth]
        found += [call(state[each.states]) for each, call in zip(self.expressions, self._evaluators, strict=True)]
        parts = []
        for each, (values, slopes) in zip((*self.smooth, *self.expressions), found, strict=True):
            slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
            slacks = _LEEWAY * FEASIBILITY * np.minimum(self.spreads, 1.0) + ROUNDING * np.abs(state)
            tolerances = np.minimum(np.abs(slopes) @ slacks[each.states], 1e-7) + ROUNDING * (
                np.abs(slopes) @ np.abs(state[each.states])
            )
            parts.append((values, slopes @ self.root[each.states], tolerances))
        return parts


def _evaluator(entry: OpenCondition) -> Evaluator:
    assert isinstance(entry.condition, Expression)
    with blaming(entry.label):
        return Evaluator(entry.condition, len(entry.states))


def _call_smooth(entry: OpenCondition, x: Array) -> tuple[Array, Array]:
    assert isinstance(entry.condition, Smooth)
    with blaming(entry.label):
        value = np.asarray(entry.condition.value(x.copy()), dtype=np.float64).reshape(1)
        return value, np.asarray(entry.condition.gradient(x.copy()), dtype=np.float64).reshape(1, len(x))
