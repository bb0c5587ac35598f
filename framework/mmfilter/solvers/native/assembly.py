"""Lays a configuration out as the kernels' workspace."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mmfilter.arrays import Array, aligned_zeros, lower_root, padded
from mmfilter.backend.structs import Indices
from mmfilter.config import system
from mmfilter.config.constraints import ConstraintTable
from mmfilter.config.estimator_config import EstimatorConfig, System, system_of
from mmfilter.errors import blaming
from mmfilter.plugin.forms import Dynamics, Mixture, Observation
from mmfilter.solvers import codes
from mmfilter.solvers.native import workspace as layout
from mmfilter.solvers.native.binding import Binder
from mmfilter.solvers.record import RecordLayout

_SOLVERS = {"native": codes.NATIVE, "ipopt": codes.IPOPT, "auto": codes.AUTO}
_NO_MIXTURE = Mixture(variances=np.ones(1), log_weights=np.zeros(1), reaches=np.zeros(1))


def assemble(config: EstimatorConfig, places: RecordLayout, memory: Array, binder: Binder) -> layout.Workspace:
    """A workspace whose record is `memory`."""
    whole = system_of(config)
    n, widest, rows = len(config.states), max(places.channel_counts), len(whole.constraints.rows)
    parts = {name: places.part(memory, name) for name in layout.Record.slots}
    record = layout.Record(**{**parts, "header": layout.Header(parts["header"])})
    sensors = [_sensor(whole, index, binder) for index in range(len(whole.sensors))]
    curvature = whole.curvature.channel
    longest_mixture = max(sensor.law.mixture_variances.shape[1] for sensor in sensors)
    return layout.Workspace(
        states=n,
        widest=widest,
        motion=_motion(whole.motion, record.control, whole.constraints, binder),
        sensor_count=len(sensors),
        sensors=sensors,
        constraints=_constraints(whole.constraints),
        alarm=binder.alarm,
        has_curvature=int(curvature is not None),
        curvature=layout.Scalar() if curvature is None else binder.scalar(curvature, whole.surrogate_label),
        isotropic=int(whole.curvature.isotropic),
        moments=int(config.covariance == "moments"),
        solver=codes.IPOPT if whole.constraints.open_conditions else _SOLVERS[config.solver],
        tolerance=config.tolerance,
        max_iterations=config.max_iterations,
        patience=config.recovery.patience if config.recovery.enabled else 0,
        reading=layout.Reading(**_zeros(widest, "values", "variances"), matrix=np.zeros((widest, n))),
        record=record,
        problem=_problem(n, widest),
        projection=layout.LeastDistance(
            **_zeros(rows, "bounds", "lengths", "signs", "multipliers"),
            **_zeros(n + 1, "solution", "exchange"),
            **_zeros((n + 1, n + 1), "basis", "triangle"),
            normals=np.zeros((rows, n)),
            active=_indices(range(n + 1)),
        ),
        **_zeros(n, "state", "spreads"),
        vector=aligned_zeros(max(n + 1, widest, longest_mixture)),
        matrix=_matrix(n + 1, n),
    )


def _zeros(shape: int | tuple[int, int], *names: str) -> dict[str, Any]:
    return {name: np.zeros(shape) for name in names}


def _matrix(rows: int, columns: int) -> Array:
    return aligned_zeros(rows * padded(columns)).reshape(rows, -1)[:, :columns]


def _indices(values: Iterable[int]) -> Indices:
    return np.array(list(values), dtype=np.int64)


def _marks(size: int, marked: Iterable[int]) -> Indices:
    return np.isin(np.arange(size), list(marked)).astype(np.int64)


def _motion(motion: system.Motion, control: Array, table: ConstraintTable, binder: Binder) -> layout.Motion:
    n, form = len(motion.states), motion.form
    out = layout.Motion(
        **_zeros((n, n), "transition", "noise", "noise_root"),
        control_gain=np.zeros((n, len(control))),
        controls=len(control),
        stepwise=int(motion.stepwise),
        dt=np.nan,
        # Wrapping a constrained angle could carry it out of its bounds.
        wraps=_marks(n, (i for i in motion.angles if not table.constrained[i])),
    )
    if isinstance(form, Dynamics):

        def bind(function: Callable[..., Any], result: Array) -> layout.Function:
            return binder.function(function, motion.label, n, result, form.parameters, control)

        out.noise_function = bind(form.noise, out.noise)
        out.mapping = _mapping(bind, form.transition, form.jacobian, list(range(n)), motion.angles, out.transition)
    if motion.terms is not None:
        out.linear, out.terms = 1, len(motion.terms[0])
        flat = (stack.reshape(out.terms, -1) for stack in motion.terms)
        out.transition_terms, out.control_terms, out.noise_terms = flat
        if motion.stepwise:
            out.transition, out.control_gain = motion.terms[0][0], motion.terms[1][0]
            out.noise_root = lower_root(motion.terms[2][0])
    return out


def _mapping(
    bind: Callable[[Callable[..., Any], Array], layout.Function],
    function: Callable[..., Any],
    jacobian: Callable[..., Any] | None,
    states: list[int],
    angles: list[int],
    slope: Array,
) -> layout.Mapping:
    value = bind(function, np.zeros(len(slope)))
    return layout.Mapping(
        value=value,
        jacobian=value if jacobian is None else bind(jacobian, np.zeros((len(slope), len(states)))),
        has_jacobian=int(jacobian is not None),
        states=_indices(states),
        wraps=_marks(len(slope), angles),
        slope=slope,
    )


def _sensor(whole: System, index: int, binder: Binder) -> layout.Sensor:
    channels = whole.sensors[index]
    form, count, span = channels.form, len(channels.names), _span(whole, channels)
    out = layout.Sensor(
        channels=count,
        first_channel=sum(len(earlier.names) for earlier in whole.sensors[:index]),
        linear=int(channels.matrix is not None),
        matrix=np.zeros((count, len(whole.mean))) if channels.matrix is None else channels.matrix,
        wraps=_marks(count, channels.angles),
        law=_law(channels, binder),
        directions=len(span),
        span=span,
    )
    if isinstance(form, Observation):

        def bind(function: Callable[..., Any], result: Array) -> layout.Function:
            return binder.function(function, channels.label, len(channels.states), result, form.parameters)

        out.mapping = _mapping(bind, form.function, form.jacobian, channels.states, channels.angles, out.matrix)
    return out


def _span(whole: System, channels: system.Channels) -> Array:
    """The fewest rows that cover what the sensor reads and what the constraints bind."""
    identity, constrained = np.eye(len(whole.mean)), whole.constraints.constrained
    if whole.curvature.isotropic:
        return identity
    if channels.matrix is None:
        return identity[sorted({*np.flatnonzero(constrained).tolist(), *channels.states})]
    by_state: Array = identity[constrained | channels.matrix.any(axis=0)]
    return min(by_state, np.vstack([channels.matrix, identity[constrained]]), key=len)


def _law(channels: system.Channels, binder: Binder) -> layout.Law:
    law, count = channels.law, len(channels.names)
    with blaming(channels.noise_label):
        mixtures = [law.mixture(shape) if law.mixture else _NO_MIXTURE for shape in channels.shapes.tolist()]
    sizes = _indices(len(mixture.variances) for mixture in mixtures)
    variances, logs, reaches = np.zeros((3, count, sizes.max()))
    for i, mixture in enumerate(mixtures):
        # Scaled to 1 at a residual of zero, as exp(-penalty / 2) is.
        at_zero = np.logaddexp.reduce(mixture.log_weights - 0.5 * np.log(mixture.variances))
        variances[i, : sizes[i]], logs[i, : sizes[i]] = mixture.variances, mixture.log_weights - at_zero
        reaches[i, : sizes[i]] = mixture.reaches
    return layout.Law(
        penalty=binder.scalar(law.penalty, channels.noise_label),
        weight=binder.scalar(law.weight, channels.noise_label),
        scales=channels.scales,
        shapes=channels.shapes,
        peaks=channels.peaks,
        least_variance=float(law.least_variance),
        correlated=int(law.correlation is not None),
        correlation=np.eye(0) if law.correlation is None else np.array(law.correlation, np.float64, order="C"),
        mixture_sizes=sizes,
        mixture_variances=variances,
        mixture_logs=logs,
        mixture_reaches=reaches,
    )


def _constraints(table: ConstraintTable) -> layout.Constraints:
    rows, n = table.rows, table.size
    weights = np.vstack([np.zeros((0, n)), *(row.features for row in rows)])
    (equality_rows, equality_targets), (lower, upper) = table.equalities(), table.bounds()
    return layout.Constraints(
        rows=len(rows),
        owners=_indices(table.owners),
        names=len(table.names),
        convex=int(not table.open_conditions and not any(row.kind == codes.SPHERE or len(row.concave) for row in rows)),
        kinds=_indices(row.kind for row in rows),
        constants=np.array([row.constant for row in rows], dtype=np.float64),
        starts=_indices(np.cumsum([0, *(len(row.signs) for row in rows)])),
        signs=np.array([sign for row in rows for sign in row.signs], dtype=np.float64),
        weights=weights,
        centers=np.array([row.center for row in rows], dtype=np.float64).reshape(-1, n),
        equalities=len(equality_rows),
        equality_rows=equality_rows,
        equality_targets=equality_targets,
        lower=lower,
        upper=upper,
        constrained=table.constrained.astype(np.int64),
        seeds=table.seeds,
        **_zeros(len(weights), "offsets", "slacks"),
        slopes=np.zeros_like(weights),
        **_zeros(len(rows), "multipliers", "concavities", "values", "tolerances"),
        conflicting=_marks(len(rows), ()),
        gradients=np.zeros((len(rows), n)),
    )


def _problem(n: int, widest: int) -> layout.Problem:
    point, trial = (layout.Point(z=np.zeros(n), **_zeros(widest, "residuals", "weights")) for _ in range(2))
    return layout.Problem(
        channels=_marks(widest, ()),
        **_zeros(widest, "scales", "shapes", "innovations", "roundings"),
        whitener=np.zeros((widest, widest)),
        jacobian=_matrix(widest, n),
        rows=_matrix(widest, n),
        point=point,
        trial=trial,
        **_zeros(n, "gradient", "step", "correction", "best"),
        hessian=_matrix(n, n),
        factor=_matrix(n, n),
    )
