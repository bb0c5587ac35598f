"""Proofs, at configuration, that constraints cannot hold together.

Linear programming over tangents proves it for convex rows. Of the nonconvex rows, a keep-out is
seen to contradict only a ball, or bounds, that lie wholly inside it. Other cases show at run time,
as the status `infeasible`.
"""

from __future__ import annotations

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.constraints import ConstraintTable, Row
from mmfilter.errors import ConfigError
from mmfilter.solvers.codes import CONDITIONED, OUTSIDE, SPHERE

_CUTTING_ROUNDS = 40
_MARGIN = 1e-9
_INFEASIBLE_PROGRAM = 2


def refuse_contradictions(table: ConstraintTable, guess: Array) -> None:
    """Names a smallest set of constraints that contradict each other, if there provably is one."""

    def contradict(owners: list[int]) -> bool:
        rows = [row for row, owner in zip(table.rows, table.owners, strict=True) if owner in owners]
        return _keep_out_covers_all(rows, table.size) or _convex_part_is_empty(rows, guess)

    culprits = sorted(set(table.owners))
    if not contradict(culprits):
        return
    for owner in list(culprits):
        others = [other for other in culprits if other != owner]
        if contradict(others):
            culprits = others
    names = [table.names[owner] for owner in culprits]
    if len(names) == 1:
        raise ConfigError("no state can satisfy this constraint", ["constraints", names[0]])
    listed = f"{', '.join(map(repr, names[:-1]))} and {names[-1]!r}"
    raise ConfigError(f"{listed} contradict each other: no state satisfies them all", ["constraints"])


def _convex_part_is_empty(rows: list[Row], guess: Array) -> bool:
    convex = [row for row in rows if not len(row.concave)]
    cuts: list[tuple[Array, float]] = []
    step = np.zeros_like(guess)
    for _ in range(_CUTTING_ROUNDS):
        new_cuts = [cut for row in convex for cut in _cuts(row, guess, step)]
        if not any(normal @ step - bound > _MARGIN * (1 + abs(bound)) for normal, bound in new_cuts):
            return False
        cuts += new_cuts
        from scipy.optimize import linprog

        # The nearest point in the 1-norm, so that the tangents are taken where they matter.
        normals = np.array([normal for normal, _ in cuts])
        bounds = np.array([bound + _MARGIN * abs(bound) for _, bound in cuts])
        program = linprog(np.ones(2 * len(guess)), np.hstack([normals, -normals]), bounds)
        if not program.success:
            return bool(program.status == _INFEASIBLE_PROGRAM and np.abs(bounds).max() < 1e15)
        step = program.x[: len(guess)] - program.x[len(guess) :]
    return False


def _cuts(row: Row, origin: Array, step: Array) -> list[tuple[Array, float]]:
    """Half-spaces `normal . step <= bound` that contain the row's set, tangent at origin + step."""
    u = origin - row.center + step
    features = row.convex @ u
    value = float(row.constant + row.linear @ u + features @ features)
    gradient = row.linear + 2 * features @ row.convex
    if _is_ball(row):  # the distance's tangent touches the ball, however far away it is taken
        distance = float(np.linalg.norm(features))
        value = 2 * distance * (distance - _ball(row)[1])
    length = np.linalg.norm(gradient) or 1.0
    normal, bound = gradient / length, float((gradient @ step - value) / length)
    return [(normal, bound), (-normal, -bound)] if row.kind == CONDITIONED else [(normal, bound)]


def _keep_out_covers_all(rows: list[Row], size: int) -> bool:
    lower, upper = ConstraintTable(size, (), rows).bounds()
    for row in rows:
        if row.kind not in (OUTSIDE, SPHERE):
            continue
        transform, radius = (row.concave, row.constant) if row.kind == OUTSIDE else _ball(row)
        used = transform.any(axis=0)
        corner = np.maximum(np.abs(lower - row.center), np.abs(upper - row.center))[used]
        farthest = [np.linalg.norm(np.abs(transform[:, used]) @ corner) if np.isfinite(corner).all() else np.inf]
        for other in rows:
            if _is_ball(other) and np.array_equal(other.convex, transform):
                farthest.append(np.linalg.norm(transform @ (other.center - row.center)) + _ball(other)[1])
        if min(farthest) < radius * (1 - _MARGIN):
            return True
    return False


def _is_ball(row: Row) -> bool:
    return not row.linear.any() and not len(row.concave) and row.constant < 0


def _ball(row: Row) -> tuple[Array, float]:
    return row.convex, (-row.constant) ** 0.5
