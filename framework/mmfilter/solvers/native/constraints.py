"""The constraint rows, in the coordinates of one step."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.backend.structs import Vector
from mmfilter.solvers.codes import ACTIVE, AT_MOST, CONDITIONED, INACTIVE, OUTSIDE, SPHERE, VIOLATED
from mmfilter.solvers.constants import ACTIVITY, COLLAPSE, FEASIBILITY, ROUNDING
from mmfilter.solvers.native.linalg import combine_rows, copy, fill, norm
from mmfilter.solvers.native.predict import is_free, measure_spreads
from mmfilter.solvers.native.workspace import Constraints, Workspace


@kernel
def load_constraints(work: Workspace) -> None:
    """States each feature as offset + slope . z, about the prediction."""
    constraints, mean, n, size = work.constraints, work.record.mean, work.states, work.problem.size
    measure_spreads(work)
    for j in range(constraints.rows):
        constraints.multipliers[j] = constraints.concavities[j] = 0.0
        constraints.conflicting[j] = 0
        center = constraints.centers[j]
        for f in range(constraints.starts[j], constraints.starts[j + 1]):
            weights, slope = constraints.weights[f], constraints.slopes[f]
            offset = magnitude = 0.0
            for i in range(n):
                offset += weights[i] * (mean[i] - center[i])
                magnitude += abs(weights[i]) * (abs(mean[i]) + abs(center[i]))
            combine_rows(slope, weights, work.record.root, n, size)
            deviation, unit = norm(slope, size), norm(weights, n)
            if not is_free(work, weights, deviation):
                fill(slope, 0.0, size)
                deviation = magnitude  # it cannot be corrected, so leave room for rounding to add up
            constraints.offsets[f] = offset
            constraints.slacks[f] = FEASIBILITY * min(deviation, unit) + ROUNDING * magnitude


@kernel
def check_constraints(constraints: Constraints, z: Vector, size: int) -> bool:
    """Evaluates the true constraints at z, with their gradients, and tells whether they all hold."""
    feasible = True
    for j in range(constraints.enforced):
        _evaluate_row(constraints, j, z, size)
        feasible &= holds(constraints, j, constraints.values[j])
    return feasible


@kernel
def is_equality(constraints: Constraints, j: int) -> bool:
    return bool(constraints.kinds[j] == SPHERE or constraints.kinds[j] == CONDITIONED)


@kernel
def holds(constraints: Constraints, j: int, value: float) -> bool:
    return bool((abs(value) if is_equality(constraints, j) else value) <= constraints.tolerances[j])


@kernel
def _evaluate_row(constraints: Constraints, j: int, z: Vector, size: int) -> None:
    gradient, first, last = constraints.gradients[j], constraints.starts[j], constraints.starts[j + 1]
    linear = constraints.offsets[first] + dot(constraints.slopes[first], z, size)
    tolerance = constraints.slacks[first] + ROUNDING * abs(constraints.constants[j])
    squares = squares_slack = 0.0
    copy(gradient, constraints.slopes[first], size)
    for f in range(first + 1, last):
        feature = constraints.offsets[f] + dot(constraints.slopes[f], z, size)
        squares += constraints.signs[f] * feature * feature
        squares_slack += (2.0 * abs(feature) + constraints.slacks[f]) * constraints.slacks[f]
        add_scaled(gradient, 2.0 * constraints.signs[f] * feature, constraints.slopes[f], size)
    if constraints.kinds[j] == OUTSIDE:
        # The tangent of a distance touches the ball; that of its square would stand off from it.
        distance = math.sqrt(-squares)
        per_square = 0.5 / distance if distance > 1e-9 * constraints.constants[j] else 0.0
        for i in range(size):
            gradient[i] *= per_square
        squares, squares_slack = -distance, per_square * squares_slack
    constraints.values[j] = constraints.constants[j] + linear + squares
    constraints.tolerances[j] = tolerance + squares_slack


@kernel
def sits_on_a_tip(constraints: Constraints, size: int) -> bool:
    """Whether a curved row is met with no gradient, as at a cone's apex, where its bound has no inside."""
    for j in range(constraints.enforced):
        first, last = constraints.starts[j], constraints.starts[j + 1]
        if constraints.values[j] >= -constraints.tolerances[j] and norm(constraints.gradients[j], size) == 0.0:
            for f in range(first + 1, last):
                if norm(constraints.slopes[f], size) > 0.0:
                    return True
    return False


@kernel
def mirror_collapsing_rows(constraints: Constraints, z: Vector, size: int) -> bool:
    """Moves the bound of each row that is collapsing to the opposite side of its apex. False if there is none."""
    mirrored = False
    for j in range(constraints.enforced):
        first, last = constraints.starts[j], constraints.starts[j + 1]
        if constraints.kinds[j] != AT_MOST or constraints.signs[last - 1] >= 0.0:
            continue
        concavity = 0.0
        for f in range(first, last):
            if constraints.signs[f] < 0.0:
                concavity += (constraints.offsets[f] + dot(constraints.slopes[f], z, size)) ** 2
        if concavity >= COLLAPSE * constraints.concavities[j]:
            constraints.concavities[j] = max(concavity, constraints.concavities[j])
            continue
        mirrored, constraints.concavities[j] = True, concavity
        constraints.values[j] += 4.0 * concavity
        for f in range(first, last):
            if constraints.signs[f] < 0.0:
                feature = constraints.offsets[f] + dot(constraints.slopes[f], z, size)
                add_scaled(constraints.gradients[j], 4.0 * feature, constraints.slopes[f], size)
    return mirrored


@kernel
def flag_constraints(work: Workspace, infeasible: bool) -> None:
    """Reports each named constraint as inactive, active or violated at the point that was checked last."""
    constraints, flags = work.constraints, work.record.flags
    fill(flags, float(INACTIVE), constraints.names)
    for j in range(constraints.rows):
        owner, value = constraints.owners[j], constraints.values[j]
        if infeasible:
            if constraints.conflicting[j] or not holds(constraints, j, value):
                flags[owner] = VIOLATED
        elif value >= -ACTIVITY * constraints.tolerances[j]:
            flags[owner] = ACTIVE
