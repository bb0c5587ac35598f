"""From the last estimate to the prior of the next."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.backend.structs import Matrix, Vector
from mmfilter.solvers.constants import NO_FREEDOM, ROUNDING
from mmfilter.solvers.native.calls import call, differentiate
from mmfilter.solvers.native.linalg import (
    absorb_columns,
    combine_rows,
    copy,
    fill,
    norm,
    semidefinite_root,
    shrink_along,
)
from mmfilter.solvers.native.workspace import Motion, Workspace


@kernel
def predict(work: Workspace, dt: float) -> bool:
    """Moves the mean, and makes the root one of A P A' + Q. False if the model failed."""
    motion, root, n = work.motion, work.record.root, work.states
    if not move(work, dt):
        return False
    for i in range(n):
        combine_rows(work.matrix[i], motion.transition[i], root, n, n)
    _copy_rows(root, motion.noise_root, n)
    absorb_columns(root, work.matrix, work.vector, n)
    return True


@kernel
def move(work: Workspace, dt: float) -> bool:
    """Moves the mean alone, and leaves this step's matrices in `work.motion`."""
    return _move_linearly(work, dt) if work.motion.linear else _move_by_function(work, dt)


@kernel
def _copy_rows(target: Matrix, source: Matrix, size: int) -> None:
    for i in range(size):
        copy(target[i], source[i], size)


@kernel
def _move_linearly(work: Workspace, dt: float) -> bool:
    motion, record, n = work.motion, work.record, work.states
    if not motion.stepwise and dt != motion.dt and not _discretise(motion, dt, n):
        return False
    for i in range(n):
        work.state[i] = dot(motion.transition[i], record.mean, n)
    for i in range(n):
        record.mean[i] = work.state[i] + dot(motion.control_gain[i], record.control, motion.controls)
    return True


@kernel
def _discretise(motion: Motion, dt: float, n: int) -> bool:
    _evaluate_polynomial(motion.transition, motion.transition_terms, motion.terms, dt, n, n)
    _evaluate_polynomial(motion.control_gain, motion.control_terms, motion.terms, dt, n, motion.controls)
    _evaluate_polynomial(motion.noise, motion.noise_terms, motion.terms, dt, n, n)
    valid = semidefinite_root(motion.noise_root, motion.noise, n)
    motion.dt = dt if valid else math.nan
    return valid


@kernel
def _evaluate_polynomial(out: Matrix, terms: Matrix, count: int, dt: float, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            value = 0.0
            for power in range(count - 1, -1, -1):
                value = value * dt + terms[power, i * columns + j]
            out[i, j] = value


@kernel
def _move_by_function(work: Workspace, dt: float) -> bool:
    """The mapping's slope is `motion.transition`, and the noise function writes into `motion.noise`."""
    motion, mean = work.motion, work.record.mean
    mapping = motion.mapping
    mapping.value.dt = mapping.jacobian.dt = motion.noise_function.dt = dt
    if not (
        differentiate(work, mapping, mean)
        and call(motion.noise_function, mapping, mean)
        and semidefinite_root(motion.noise_root, motion.noise, work.states)
        and call(mapping.value, mapping, mean)
    ):
        return False
    copy(mean, mapping.value.out, work.states)
    return True


@kernel
def measure_spreads(work: Workspace) -> None:
    for i in range(work.states):
        work.spreads[i] = norm(work.record.root[i], work.states)


@kernel
def is_free(work: Workspace, weights: Vector, deviation: float) -> bool:
    """Whether the prior lets the combination `weights . x`, of this deviation, move at all."""
    uncancelled = 0.0
    for i in range(work.states):
        uncancelled += abs(weights[i]) * work.spreads[i]
    return deviation > NO_FREEDOM * uncancelled


@kernel
def condition_on_equalities(work: Workspace) -> None:
    """Conditions the prior on each linear equality. No step in its root's directions then breaks one."""
    constraints, root, n = work.constraints, work.record.root, work.states
    direction, gain = work.vector, work.state
    for j in range(constraints.equalities):
        row = constraints.equality_rows[j]
        measure_spreads(work)
        combine_rows(direction, row, root, n, n)
        variance = dot(direction, direction, n)
        if not is_free(work, row, math.sqrt(variance)):
            continue
        for i in range(n):
            gain[i] = dot(root[i], direction, n) / variance
        for _ in range(2):  # the second pass removes the first one's rounding
            miss = constraints.equality_targets[j] - dot(row, work.record.mean, n)
            add_scaled(work.record.mean, miss, gain, n)
            flatten_root(work, row, gain)
        for i in range(n):
            if norm(root[i], n) <= ROUNDING * work.spreads[i]:
                fill(root[i], 0.0, n)


@kernel
def flatten_root(work: Workspace, row: Vector, gain: Vector) -> None:
    """Leaves `row . x` no variance, by moving states in the proportions of `gain`, where row . gain = 1."""
    root, n = work.record.root, work.states
    combine_rows(work.vector, row, root, n, n)
    for i in range(n):
        add_scaled(root[i], -gain[i], work.vector, n)


@kernel
def concentrate_root(work: Workspace, span: Matrix, directions: int) -> None:
    """Rotates the root's columns so that the first few alone move what a step depends on."""
    root, n, reflector = work.record.root, work.states, work.vector
    for j in range(directions):
        combine_rows(reflector, span[j], root, n, n)
        head = reflector[j]
        fill(reflector, 0.0, j + 1)
        tail = dot(reflector, reflector, n)
        if tail == 0.0:
            continue
        length = math.copysign(math.sqrt(head * head + tail), head)
        reflector[j] = head + length
        shrink_along(root, 0, n, reflector, 1.0 / (length * reflector[j]), work.state, n)
