"""A reading as residuals: which channels count, and what they cost at a point."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.backend.structs import Vector
from mmfilter.solvers.constants import ROUNDING
from mmfilter.solvers.native.calls import call, call_scalar, differentiate
from mmfilter.solvers.native.linalg import cholesky, combine_rows, set_scaled, solve_lower, wrap
from mmfilter.solvers.native.workspace import Point, Problem, Workspace

LARGEST_RESIDUAL = 1e100
"""In scales. Beyond it squares overflow, so the value is treated as infinite."""


@kernel
def load_reading(work: Workspace) -> bool:
    """Chooses the channels to fuse and finds their innovations. False if the sensor's function failed."""
    problem, reading, header = work.problem, work.reading, work.record.header
    sensor = problem.sensor
    if not sensor.linear and not call(sensor.mapping.value, sensor.mapping, work.record.mean):
        return False
    count = header.not_finite = header.odd_variances = 0
    for channel in range(sensor.channels):
        value = reading.values[channel]
        if math.isnan(value):
            continue
        scale = _scale(work, channel)
        residual = value - _expected(work, channel)
        if not abs(residual) <= LARGEST_RESIDUAL * scale:
            header.not_finite += 1
            continue
        problem.channels[count] = channel
        problem.scales[count] = scale
        problem.shapes[count] = sensor.law.shapes[channel]
        problem.innovations[count] = (wrap(residual) if sensor.wraps[channel] else residual) / scale
        count += 1
    problem.count = count
    if sensor.law.correlated:
        _factor_correlation(problem)
        solve_lower(problem.whitener, problem.innovations, count)
    return True


@kernel
def _scale(work: Workspace, channel: int) -> float:
    if work.reading.has_variances:
        variance = work.reading.variances[channel]
        if 1e-200 < variance < math.inf:
            return math.sqrt(variance)
        work.record.header.odd_variances += 1
    scale: float = work.problem.sensor.law.scales[channel]
    return scale


@kernel
def _expected(work: Workspace, channel: int) -> float:
    sensor = work.problem.sensor
    if sensor.linear:
        return dot(sensor_row(work, channel), work.record.mean, work.states)
    expected: float = sensor.mapping.value.out[channel]
    return expected


@kernel
def sensor_row(work: Workspace, channel: int) -> Vector:
    """A channel's row of C, or of the Jacobian as last evaluated."""
    matrix = work.reading.matrix if work.reading.has_matrix else work.problem.sensor.matrix
    row: Vector = matrix[channel]
    return row


@kernel
def _factor_correlation(problem: Problem) -> None:
    for i in range(problem.count):
        for j in range(i + 1):
            problem.whitener[i, j] = problem.sensor.law.correlation[problem.channels[i], problem.channels[j]]
    cholesky(problem.whitener, problem.whitener, problem.count)


@kernel
def locate(work: Workspace, z: Vector) -> None:
    """Puts the state that z stands for in `work.state`."""
    for i in range(work.states):
        work.state[i] = work.record.mean[i] + dot(work.record.root[i], z, work.problem.size)


@kernel
def linearise(work: Workspace, point: Point) -> bool:
    """Makes the problem's rows the residuals' slopes at a point."""
    problem, n = work.problem, work.states
    sensor = problem.sensor
    if not sensor.linear:
        locate(work, point.z)
        if not differentiate(work, sensor.mapping, work.state):
            return False
    for i in range(problem.count):
        row = problem.jacobian[i]
        set_scaled(row, 1.0 / problem.scales[i], sensor_row(work, problem.channels[i]), n)
        if sensor.law.correlated:
            for j in range(i):
                add_scaled(row, -problem.whitener[i, j], problem.jacobian[j], n)
            set_scaled(row, problem.whitener[i, i], row, n)
        combine_rows(problem.rows[i], row, work.record.root, n, problem.size)
        problem.roundings[i] = ROUNDING * _magnitude(work, i)
    return True


@kernel
def _magnitude(work: Workspace, i: int) -> float:
    """The size of the numbers that a residual is the difference of."""
    problem = work.problem
    total: float = abs(problem.innovations[i])
    if not problem.sensor.linear:
        total += abs(work.reading.values[problem.channels[i]]) / problem.scales[i]
        for j in range(work.states):
            total += abs(problem.jacobian[i, j] * work.state[j])
    return total


@kernel
def evaluate(work: Workspace, point: Point) -> None:
    """Fills in a point's residuals, weights and objective. The objective is NaN where the sensor failed."""
    problem = work.problem
    law, size = problem.sensor.law, problem.size
    if problem.sensor.linear:
        for i in range(problem.count):
            point.residuals[i] = problem.innovations[i] - dot(problem.rows[i], point.z, size)
    elif not _nonlinear_residuals(work, point):
        point.objective = math.nan
        return
    objective = dot(point.z, point.z, size)
    for i in range(problem.count):
        if problem.trusting:
            objective += point.residuals[i] ** 2
            point.weights[i] = 1.0
            continue
        objective += call_scalar(law.penalty, point.residuals[i], problem.shapes[i])
        point.weights[i] = call_scalar(law.weight, point.residuals[i], problem.shapes[i])
    point.objective = objective


@kernel
def _nonlinear_residuals(work: Workspace, point: Point) -> bool:
    problem = work.problem
    sensor = problem.sensor
    locate(work, point.z)
    if not call(sensor.mapping.value, sensor.mapping, work.state):
        return False
    for i in range(problem.count):
        channel = problem.channels[i]
        residual = work.reading.values[channel] - sensor.mapping.value.out[channel]
        point.residuals[i] = (wrap(residual) if sensor.wraps[channel] else residual) / problem.scales[i]
    if sensor.law.correlated:
        solve_lower(problem.whitener, point.residuals, problem.count)
    return True
