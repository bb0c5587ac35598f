"""One measurement from start to finish, and a batch of them."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import dot
from mmfilter.solvers.codes import (
    AUTO,
    DONE,
    DOUBTFUL,
    FLAG_COLUMNS,
    HAND_OVER,
    INFEASIBLE,
    IPOPT,
    ITERATIONS_COLUMN,
    MOTION_FAILED,
    NATIVE,
    OK,
    OVERFLOWED,
    PREDICTED,
    RECOVERED,
    SENSOR_COLUMN,
    SENSOR_FAILED,
    SOLVER_COLUMN,
    STATUS_COLUMN,
)
from mmfilter.solvers.native.covariance import square_root_out, update_root
from mmfilter.solvers.native.linalg import all_finite, copy, fill, semidefinite_root, wrap
from mmfilter.solvers.native.loop import is_doubtful, minimise, move_to_least_squares
from mmfilter.solvers.native.measurement import evaluate, linearise, load_reading, locate
from mmfilter.solvers.native.predict import concentrate_root, condition_on_equalities, predict
from mmfilter.solvers.native.recovery import recover_if_lost, watch_channels
from mmfilter.solvers.native.workspace import Workspace


@kernel
def step(work: Workspace) -> int:
    """Fuses `work.reading`. On HAND_OVER, Python solves the problem and calls `finish`."""
    header = work.record.header
    outcome = _advance(work)
    if outcome == DONE:
        outcome = _pose_problem(work)
    if outcome != DONE:
        return outcome
    if work.solver == IPOPT:
        return HAND_OVER
    # Where both solvers found the last step infeasible, asking Ipopt again would only be slow.
    was_infeasible = header.status == INFEASIBLE
    header.solver, header.status = NATIVE, minimise(work)
    if work.solver == AUTO and header.status != OK and not (was_infeasible and header.status == INFEASIBLE):
        return HAND_OVER
    return finish(work)


@kernel
def start_again(work: Workspace) -> None:
    """After DOUBTFUL: solves from a second start, or under `ipopt` leaves the point there for Python."""
    move_to_least_squares(work)
    if work.solver != IPOPT:
        work.record.header.solver, work.record.header.status = NATIVE, minimise(work)


@kernel
def _advance(work: Workspace) -> int:
    header, reading = work.record.header, work.reading
    if header.steps and reading.time != header.time and not predict(work, reading.time - header.time):
        return MOTION_FAILED
    header.time, header.sensor, header.recovered = reading.time, reading.sensor, 0
    header.steps += 1
    return DONE if all_finite(work.record.mean, work.states) else OVERFLOWED


@kernel
def _pose_problem(work: Workspace) -> int:
    problem, record, n = work.problem, work.record, work.states
    sensor = problem.sensor = work.sensors[work.reading.sensor]
    problem.size = n if work.reading.has_matrix else sensor.directions
    problem.started_again = 0
    while True:
        condition_on_equalities(work)
        if problem.size < n:
            concentrate_root(work, sensor.span, problem.size)
        fill(problem.point.z, 0.0, problem.size)
        if not (load_reading(work) and move_to_point(work)):
            return SENSOR_FAILED
        if not (work.patience and not record.header.recovered and recover_if_lost(work)):
            break
        record.header.recovered = 1
    fill(record.innovations, math.nan, work.widest)
    for i in range(problem.count):
        variance = 1.0 + dot(problem.rows[i], problem.rows[i], problem.size)
        record.innovations[problem.channels[i]] = problem.innovations[i] / math.sqrt(variance)
        if not variance < math.inf:
            return OVERFLOWED
    return DONE


@kernel
def move_to_point(work: Workspace) -> bool:
    """Brings the problem up to date with `point.z`."""
    point = work.problem.point
    if not linearise(work, point):
        return False
    evaluate(work, point)
    return bool(point.objective < math.inf)


@kernel
def finish(work: Workspace) -> int:
    """Makes the problem's point the estimate."""
    problem, record, header = work.problem, work.record, work.record.header
    if is_doubtful(work):
        return DOUBTFUL
    report_channels(work)
    if work.patience:
        watch_channels(work)
    locate(work, problem.point.z)
    update_root(work)
    for i in range(work.states):
        value = wrap(work.state[i]) if work.motion.wraps[i] else work.state[i]
        if work.constraints.rows and header.status != INFEASIBLE:  # so that x >= 0 never reads -1e-17
            value = min(max(value, work.constraints.lower[i]), work.constraints.upper[i])
        record.mean[i] = value
    if header.status == OK and (header.recovered or not problem.count):
        header.status = RECOVERED if header.recovered else PREDICTED
    header.notable = header.status + header.solver + header.not_finite + header.odd_variances
    return DONE if square_root_out(work) and all_finite(record.mean, work.states) else OVERFLOWED


@kernel
def report_channels(work: Workspace) -> None:
    problem, record = work.problem, work.record
    law, point = problem.sensor.law, problem.point
    fill(record.weights, math.nan, work.widest)
    fill(record.residuals, math.nan, work.widest)
    for i in range(problem.count):
        channel = problem.channels[i]
        record.weights[channel] = min(1.0, point.weights[i] * max(1.0 / law.peaks[channel], law.least_variance))
        residual = point.residuals[i]
        if law.correlated:
            residual = residual / problem.whitener[i, i] + dot(problem.whitener[i], point.residuals, i)
        record.residuals[channel] = residual * problem.scales[i]


@kernel
def load_row(work: Workspace) -> None:
    batch, reading, row = work.batch, work.reading, work.batch.next
    reading.time = batch.times[row]
    if batch.has_sensors:
        reading.sensor = batch.sensors[row]
    channels = work.sensors[reading.sensor].channels
    copy(reading.values, batch.values[row], channels)
    if batch.has_variances:
        copy(reading.variances, batch.variances[row], channels)
    if batch.has_matrices:
        for i in range(channels):
            for j in range(work.states):
                reading.matrix[i, j] = batch.matrices[row, i * work.states + j]
    if batch.restarts:
        _restart_from_row(work)
    if batch.has_controls:
        for i in range(work.motion.controls):
            if not math.isnan(batch.controls[row, i]):
                work.record.control[i] = batch.controls[row, i]


@kernel
def _restart_from_row(work: Workspace) -> None:
    batch, record, n = work.batch, work.record, work.states
    record.header.steps = 0
    copy(record.mean, batch.means[batch.next], n)
    for i in range(n):
        for j in range(n):
            record.covariance[i, j] = batch.covariances[batch.next, i * n + j]
    semidefinite_root(record.root, record.covariance, n)


@kernel
def store_row(work: Workspace) -> None:
    """Copies the record into the batch's next row."""
    batch, record, header, n = work.batch, work.record, work.record.header, work.states
    row = batch.next
    copy(batch.means[row], record.mean, n)
    covariance, codes = batch.covariances[row], batch.codes[row]
    for i in range(n):
        for j in range(n):
            covariance[i * n + j] = record.covariance[i, j]
    copy(batch.weights[row], record.weights, work.widest)
    copy(batch.residuals[row], record.residuals, work.widest)
    codes[STATUS_COLUMN], codes[SOLVER_COLUMN] = header.status, header.solver
    codes[ITERATIONS_COLUMN], codes[SENSOR_COLUMN] = header.iterations, header.sensor
    for j in range(work.constraints.names):
        codes[FLAG_COLUMNS + j] = int(record.flags[j])
    batch.not_finite += header.not_finite
    batch.odd_variances += header.odd_variances
    batch.log_evidence += header.log_evidence
    batch.next += 1
