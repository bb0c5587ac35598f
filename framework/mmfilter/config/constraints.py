"""Constraints' conditions, brought into the one form that the solvers read."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from mmfilter.arrays import EPSILON, Array, finite_array, one_each, positions
from mmfilter.config.system import label
from mmfilter.errors import ConfigError, blaming, unknown_name
from mmfilter.plugin.conditions import Condition, Distance, Expression, Linear, Quadratic, Smooth
from mmfilter.plugin.interfaces import Constraint
from mmfilter.solvers.codes import AT_MOST, CONDITIONED, OUTSIDE, SPHERE
from mmfilter.solvers.constants import SEED_ROUNDS, SEEDS_A_ROUND

_RELATIONS = ("<=", ">=", "==")


@dataclass(frozen=True)
class Row:
    """g = constant + linear . u + |convex u|^2 - |concave u|^2, with u = x - center.

    For the kind OUTSIDE, g = constant - |concave u|.
    """

    kind: int
    constant: float
    center: Array
    linear: Array
    convex: Array
    concave: Array

    @property
    def features(self) -> Array:
        return np.vstack([self.linear, self.convex, self.concave])

    @property
    def signs(self) -> list[float]:
        return [0.0] + [1.0] * len(self.convex) + [-1.0] * len(self.concave)

    @property
    def is_linear(self) -> bool:
        return not (len(self.convex) or len(self.concave))


@dataclass(frozen=True)
class OpenCondition:
    """A condition that is code, which only the Ipopt solver takes."""

    owner: int
    label: str
    states: list[int]
    condition: Smooth | Expression


@dataclass
class ConstraintTable:
    size: int
    names: tuple[str, ...]
    rows: list[Row] = field(default_factory=list)
    owners: list[int] = field(default_factory=list)
    open_conditions: list[OpenCondition] = field(default_factory=list)

    @functools.cached_property
    def constrained(self) -> NDArray[np.bool_]:
        """Whether each state enters a condition."""
        entered = np.zeros(self.size, dtype=np.bool_)
        for row in self.rows:
            entered |= row.features.any(axis=0)
        for entry in self.open_conditions:
            entered[entry.states] = True
        return entered

    @functools.cached_property
    def seeds(self) -> Array:
        """The fixed scatter that restoration starts from, at a few sizes."""
        count = SEED_ROUNDS * SEEDS_A_ROUND
        scatter = np.random.RandomState(0).standard_normal((count, self.size))  # a stream that never changes
        scatter *= np.resize([0.5, 1.0, 1.0, 3.0], count)[:, None]
        return scatter

    def equalities(self) -> tuple[Array, Array]:
        """Orthonormal rows and their targets for the linear equalities, with redundant ones left out."""
        basis: Array = np.zeros((0, self.size))
        targets: Array = np.zeros(0)
        for row in self.rows:
            if row.kind == CONDITIONED:
                normal, target = row.linear, row.linear @ row.center - row.constant
                for _ in range(2):
                    shares = basis @ normal
                    normal, target = normal - shares @ basis, target - shares @ targets
                length = np.linalg.norm(normal)
                if length > 1e-10 * np.linalg.norm(row.linear):
                    basis, targets = np.vstack([basis, normal / length]), np.append(targets, target / length)
        return basis, targets

    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds that linear rows put on single states."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for row in self.rows:
            if row.is_linear and np.count_nonzero(row.linear) == 1:
                i = int(np.flatnonzero(row.linear)[0])
                limit = row.center[i] - row.constant / row.linear[i] + 0.0
                if row.kind == CONDITIONED or row.linear[i] > 0:
                    upper[i] = min(upper[i], limit)
                if row.kind == CONDITIONED or row.linear[i] < 0:
                    lower[i] = max(lower[i], limit)
        return lower, upper


def read_constraints(constraints: Mapping[str, Constraint], states: Sequence[str]) -> ConstraintTable:
    table = ConstraintTable(len(states), tuple(constraints))
    for owner, (name, constraint) in enumerate(constraints.items()):
        with blaming(label(constraint, name), "constraints", name):
            chosen = positions(constraint.states, states, "states")
            spread = np.eye(len(states))[chosen]
            for condition in constraint.conditions():
                if isinstance(condition, Smooth) and not 0 <= (condition.lipschitz or 0.0) < np.inf:
                    raise ValueError(f"the Lipschitz constant {condition.lipschitz} gives no convex bound")
                if isinstance(condition, (Smooth, Expression)):
                    table.open_conditions.append(OpenCondition(owner, label(constraint, name), chosen, condition))
                    continue
                for row in rows_of(condition, len(chosen)):
                    parts = (part @ spread for part in (row.center, row.linear, row.convex, row.concave))
                    table.rows.append(Row(row.kind, row.constant, *parts))
                    table.owners.append(owner)
    return table


def rows_of(condition: Condition, size: int) -> Iterator[Row]:
    """The rows of a condition that is data, over the constraint's own states."""
    if isinstance(condition, (Linear, Distance)) and condition.relation not in _RELATIONS:
        raise ConfigError(unknown_name("relation", condition.relation, _RELATIONS))
    if isinstance(condition, Linear):
        return _linear_rows(condition, size)
    if isinstance(condition, Distance):
        return _distance_rows(condition, size)
    if isinstance(condition, Quadratic):
        return _quadratic_rows(condition, size)
    raise TypeError(f"{condition!r} is none of Linear, Quadratic, Distance, Smooth and Expression")


def _matrix(values: object, key: str, columns: int) -> Array:
    matrix = np.atleast_2d(finite_array(values, key))  # type: ignore[arg-type]
    if matrix.shape == (columns, 1):
        matrix = matrix.T
    return finite_array(matrix, key, (len(matrix), columns))


def _vector(values: object, size: int, key: str, of: str = "state") -> Array:
    return one_each(finite_array(values, key), size, key, of)  # type: ignore[arg-type]


def _linear_rows(condition: Linear, size: int) -> Iterator[Row]:
    matrix = _matrix(condition.A, "A", size)
    sign = -1.0 if condition.relation == ">=" else 1.0
    kind = CONDITIONED if condition.relation == "==" else AT_MOST
    for normal, bound in zip(matrix, _vector(condition.b, len(matrix), "b", "row"), strict=True):
        yield Row(kind, -sign * bound, np.zeros(size), sign * normal, matrix[:0], matrix[:0])


def _distance_rows(condition: Distance, size: int) -> Iterator[Row]:
    center, radius = _vector(condition.center, size, "center"), float(condition.radius)
    transform = np.eye(size) if condition.transform is None else _matrix(condition.transform, "transform", size)
    if not 0 <= radius < 1e150:
        raise ConfigError(f"expected a finite number, zero or more, got {radius}", ["radius"])
    if condition.relation == ">=":
        if radius > 0:
            yield Row(OUTSIDE, radius, center, np.zeros(size), transform[:0], transform)
    elif radius == 0:
        yield from _pinned(transform, center)
    else:
        kind = SPHERE if condition.relation == "==" else AT_MOST
        yield Row(kind, -(radius**2), center, np.zeros(size), transform, transform[:0])


def _quadratic_rows(condition: Quadratic, size: int) -> Iterator[Row]:
    matrix = finite_array(condition.D, "D", (size, size))
    center, linear = _vector(condition.center, size, "center"), _vector(condition.linear, size, "linear")
    constant = float(finite_array(condition.constant, "constant", ()))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    factors = (vectors * np.sqrt(np.abs(values))).T
    noise = 4 * EPSILON * size * np.abs(values).max()
    convex, concave = factors[values > noise], factors[values < -noise]
    if not linear.any() and not len(concave) and constant == 0:
        yield from _pinned(convex, center)
    elif not linear.any() and not len(convex) and len(concave) and constant >= 0:
        yield from _distance_rows(Distance(center, ">=", constant**0.5, concave), size)
    else:
        yield Row(AT_MOST, constant, center, linear, convex, concave)


def _pinned(transform: Array, center: Array) -> Iterator[Row]:
    """A sum of squares that may not exceed zero is a set of linear equalities, with no inside to move in."""
    for normal in transform:
        yield Row(CONDITIONED, 0.0, center, normal, transform[:0], transform[:0])
