"""The shortest vector within linear constraints, by Goldfarb and Idnani's dual active-set method.

It is exact, takes redundant rows, and proves an empty set empty.
"""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.solvers.codes import CONDITIONED, SPHERE
from mmfilter.solvers.constants import ROUNDING
from mmfilter.solvers.native.linalg import copy, fill, norm, remove_components, set_scaled
from mmfilter.solvers.native.workspace import Constraints, LeastDistance

INDEPENDENT = 1e-9
"""The sine of the angle below which a normal counts as a combination of the active ones."""


@kernel
def solve_least_distance(qp: LeastDistance, constraints: Constraints, size: int) -> bool:
    """Fills `solution` and `multipliers`, or marks the rows that contradict each other and gives False."""
    rows = constraints.enforced
    fill(qp.solution, 0.0, size)
    qp.active_count = 0
    for j in range(rows):
        qp.lengths[j] = norm(qp.normals[j], size)
        qp.multipliers[j] = 0.0
        qp.signs[j] = 0.0
    for _ in range(10 * rows + 10):
        worst = _most_violated(qp, constraints, size)
        if worst < 0:
            for j in range(rows):
                qp.multipliers[j] *= qp.signs[j]
            return True
        if not _activate(qp, constraints, worst, size):
            constraints.conflicting[worst] = 1
            for i in range(qp.active_count):
                if abs(qp.exchange[i]) * qp.lengths[qp.active[i]] > INDEPENDENT * qp.lengths[worst]:
                    constraints.conflicting[qp.active[i]] = 1
            return False
    return False


@kernel
def _most_violated(qp: LeastDistance, constraints: Constraints, size: int) -> int:
    worst, farthest = -1, 0.0
    reach = norm(qp.solution, size)
    for j in range(constraints.enforced):
        if qp.signs[j] != 0.0:
            continue
        excess = dot(qp.normals[j], qp.solution, size) - qp.bounds[j]
        if constraints.kinds[j] == SPHERE or constraints.kinds[j] == CONDITIONED:
            excess = abs(excess)
        if excess > 0.5 * constraints.tolerances[j] + ROUNDING * qp.lengths[j] * reach:
            distance = excess / qp.lengths[j] if qp.lengths[j] > 0.0 else math.inf
            if distance > farthest:
                worst, farthest = j, distance
    return worst


@kernel
def _activate(qp: LeastDistance, constraints: Constraints, j: int, size: int) -> bool:
    """Moves onto row j, letting go of each active row whose multiplier falls to zero on the way."""
    qp.signs[j] = math.copysign(1.0, dot(qp.normals[j], qp.solution, size) - qp.bounds[j])
    while True:
        count = qp.active_count
        length = _orthogonalise(qp, j, count, size)
        _express_in_active_normals(qp, count)
        excess = qp.signs[j] * (dot(qp.normals[j], qp.solution, size) - qp.bounds[j])
        stride = excess / (length * length) if length > 0.0 else math.inf
        blocking = -1
        for i in range(count):
            row = qp.active[i]
            falls = constraints.kinds[row] != SPHERE and qp.exchange[i] > 0.0
            if falls and qp.multipliers[row] < stride * qp.exchange[i]:
                blocking, stride = i, qp.multipliers[row] / qp.exchange[i]
        if not stride < math.inf:
            return False
        add_scaled(qp.solution, -stride * length, qp.basis[count], size)
        for i in range(count):
            qp.multipliers[qp.active[i]] -= stride * qp.exchange[i]
        qp.multipliers[j] += stride
        if blocking < 0:
            qp.active[count] = j
            qp.active_count += 1
            return True
        _release(qp, blocking, size)


@kernel
def _orthogonalise(qp: LeastDistance, j: int, place: int, size: int) -> float:
    """Puts row j's own direction at `place` in the basis, and gives its length: 0 if it has none."""
    direction = qp.basis[place]
    set_scaled(direction, qp.signs[j], qp.normals[j], size)
    remove_components(direction, qp.basis, place, qp.triangle[place], size)
    length = norm(direction, size)
    if place == size or not length > INDEPENDENT * qp.lengths[j]:
        return 0.0
    set_scaled(direction, 1.0 / length, direction, size)
    qp.triangle[place, place] = length
    return length


@kernel
def _express_in_active_normals(qp: LeastDistance, count: int) -> None:
    copy(qp.exchange, qp.triangle[count], count)
    for i in range(count - 1, -1, -1):
        qp.exchange[i] /= qp.triangle[i, i]
        add_scaled(qp.exchange, -qp.exchange[i], qp.triangle[i], i)


@kernel
def _release(qp: LeastDistance, place: int, size: int) -> None:
    qp.multipliers[qp.active[place]] = qp.signs[qp.active[place]] = 0.0
    qp.active_count -= 1
    for i in range(place, qp.active_count):
        qp.active[i] = qp.active[i + 1]
        _orthogonalise(qp, qp.active[i], i, size)
