"""Builds the kernels' workspace from a configuration."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mmfilter.arrays import Array, aligned_zeros, in_shape, lower_root, padded
from mmfilter.backend.structs import Indices
from mmfilter.config.constraint_functions import StackedRows
from mmfilter.config.constraints import SPHERE, ConstraintTable
from mmfilter.config.estimator_config import EstimatorConfig, System, system_of
from mmfilter.config.system import ResolvedModel, ResolvedSensor
from mmfilter.errors import blaming
from mmfilter.plugin.forms import Dynamics, Mixture, Observation
from mmfilter.solvers import codes
from mmfilter.solvers.native import workspace
from mmfilter.solvers.native.binding import Binder
from mmfilter.solvers.record import RecordLayout
from mmfilter.solvers.rules import random_starts

_SOLVERS = {"native": codes.NATIVE, "ipopt": codes.IPOPT, "auto": codes.AUTO}
_NO_MIXTURE = Mixture(variances=np.ones(1), log_weights=np.zeros(1), reaches=np.zeros(1))
"""It reaches no reading, so the kernels integrate the law's penalty."""


def assemble(config: EstimatorConfig, layout: RecordLayout, memory: Array, binder: Binder) -> workspace.Workspace:
    """Returns a workspace whose record is a view of `memory`."""
    system = system_of(config)
    n, m, p = len(config.states), max(layout.channel_counts), len(system.constraints.rows)
    parts = {name: layout.part(memory, name) for name in workspace.Record.slots}
    record = workspace.Record(**{**parts, "header": workspace.Header(parts["header"])})
    sensors = [_sensor(system, index, binder) for index in range(len(system.sensors))]
    curvature = system.curvature.channel
    longest_mixture = max(sensor.law.mixture_variances.shape[1] for sensor in sensors)
    return workspace.Workspace(
        state_count=n,
        max_channels=m,
        channel_count=sum(layout.channel_counts),
        model=_model(system.model, record.control, system.constraints, binder),
        sensor_count=len(sensors),
        sensors=sensors,
        constraints=_constraints(system.constraints),
        error=binder.error,
        has_curvature=curvature is not None,
        curvature=workspace.ScalarFunction() if curvature is None else binder.scalar(curvature, system.surrogate_label),
        is_isotropic=int(system.curvature.isotropic),
        uses_moments=config.covariance == "moments",
        solver=codes.IPOPT if system.constraints.code_conditions else _SOLVERS[config.solver],
        tolerance=config.tolerance,
        max_iterations=config.max_iterations,
        patience=config.recovery.patience if config.recovery.enabled else 0,
        reading=workspace.Reading(**zeros(m, "values", "variances"), matrix=np.zeros((m, n))),
        record=record,
        problem=_problem(n, m, len(config.constraints)),
        qp=workspace.LeastDistance(
            **zeros(p, "bounds", "lengths", "signs", "multipliers"),
            **zeros(n + 1, "solution", "dual_step"),
            **zeros((n + 1, n + 1), "basis", "triangle"),
            normals=np.zeros((p, n)),
            active=_indices(range(n + 1)),
        ),
        **zeros(n, "state", "deviations"),
        scratch=aligned_zeros(max(n + 1, m, longest_mixture)),
        scratch_matrix=_aligned_matrix(n + 1, n),
    )


def zeros(shape: int | tuple[int, int], *names: str) -> dict[str, Any]:
    """Returns a new array of zeros for each field name."""
    return {name: np.zeros(shape) for name in names}


def mask(size: int, marked: Iterable[int] = ()) -> Indices:
    """Returns `size` integers, with 1 at the marked indices and 0 elsewhere."""
    return np.isin(np.arange(size), list(marked)).astype(np.int64)


def _aligned_matrix(rows: int, columns: int) -> Array:
    return aligned_zeros(rows * padded(columns)).reshape(rows, -1)[:, :columns]


def _indices(values: Iterable[int]) -> Indices:
    return np.array(list(values), dtype=np.int64)


def _model(model: ResolvedModel, control: Array, table: ConstraintTable, binder: Binder) -> workspace.Model:
    n, form = len(model.states), model.form
    out = workspace.Model(
        **zeros((n, n), "transition", "noise", "noise_root"),
        control_gain=np.zeros((n, len(control))),
        control_count=len(control),
        is_stepwise=model.stepwise,
        dt=np.nan,
        # Wrapping a constrained angle could carry it out of its bounds.
        is_wrapped=mask(n, (i for i in model.angles if not table.constrained[i])),
    )
    if isinstance(form, Dynamics):

        def bind(function: Callable[..., Any], result: Array) -> workspace.ArrayFunction:
            return binder.array(function, model.label, n, result, form.parameters, control)

        out.noise_function = bind(form.noise, out.noise)
        out.nonlinear = _differentiable(bind, form.transition, form.jacobian, [*range(n)], model.angles, out.transition)
    if model.polynomials is not None:
        transitions, gains, noises = model.polynomials
        out.is_linear, out.coefficient_count = 1, len(transitions)
        flat = (stack.reshape(len(transitions), -1) for stack in model.polynomials)
        out.transition_polynomial, out.control_polynomial, out.noise_polynomial = flat
        if model.stepwise:
            out.transition, out.control_gain, out.noise_root = transitions[0], gains[0], lower_root(noises[0])
    return out


def _differentiable(
    bind: Callable[[Callable[..., Any], Array], workspace.ArrayFunction],
    function: Callable[..., Any],
    derivative: Callable[..., Any] | None,
    states: list[int],
    angles: list[int],
    jacobian: Array,
) -> workspace.Differentiable:
    bound = bind(function, np.zeros(len(jacobian)))
    return workspace.Differentiable(
        function=bound,
        derivative=bound if derivative is None else bind(derivative, np.zeros((len(jacobian), len(states)))),
        has_derivative=derivative is not None,
        states=_indices(states),
        is_angle=mask(len(jacobian), angles),
        jacobian=jacobian,
    )


def _sensor(system: System, index: int, binder: Binder) -> workspace.Sensor:
    sensor = system.sensors[index]
    form, count, span = sensor.form, len(sensor.channels), _span(system, sensor)
    hidden_angles = _indices(i for i in system.model.angles if system.hidden_angles[index, i])
    rivals = _indices(sensor.is_rival(other) for other in system.sensors for _ in other.channels)
    out = workspace.Sensor(
        channel_count=count,
        first_channel=sum(len(earlier.channels) for earlier in system.sensors[:index]),
        is_linear=sensor.matrix is not None,
        matrix=np.zeros((count, len(system.mean))) if sensor.matrix is None else sensor.matrix,
        is_angle=mask(count, sensor.angles),
        law=_law(sensor, binder),
        is_redundant=sensor.is_redundant,
        hidden_angle_count=len(hidden_angles),
        hidden_angles=hidden_angles,
        has_rivals=bool(rivals.any()),
        rivals=rivals,
        span_size=len(span),
        span=span,
    )
    if isinstance(form, Observation):

        def bind(function: Callable[..., Any], result: Array) -> workspace.ArrayFunction:
            return binder.array(function, sensor.label, len(sensor.states), result, form.parameters)

        out.nonlinear = _differentiable(bind, form.function, form.jacobian, sensor.states, sensor.angles, out.matrix)
    return out


def _span(system: System, sensor: ResolvedSensor) -> Array:
    """Returns few rows that span all that the sensor reads and the constraints depend on. Each is one unknown."""
    identity, constrained = np.eye(len(system.mean)), system.constraints.constrained
    if system.curvature.isotropic:
        return identity
    if sensor.matrix is None:
        return identity[sorted({*np.flatnonzero(constrained).tolist(), *sensor.states})]
    by_state: Array = identity[constrained | sensor.matrix.any(axis=0)]
    return min(by_state, np.vstack([sensor.matrix, identity[constrained]]), key=len)


def _law(sensor: ResolvedSensor, binder: Binder) -> workspace.NoiseLaw:
    law = sensor.law
    with blaming(sensor.noise_label):
        mixtures = [_checked(law.mixture(shape)) if law.mixture else _NO_MIXTURE for shape in sensor.shapes.tolist()]
    sizes = _indices(len(mixture.variances) for mixture in mixtures)
    variances, log_weights, reaches = np.zeros((3, len(mixtures), sizes.max()))
    for i, mixture in enumerate(mixtures):
        # Scale the mixture to 1 at a residual of zero, to match exp(-penalty / 2).
        at_zero = np.logaddexp.reduce(mixture.log_weights - 0.5 * np.log(mixture.variances))
        variances[i, : sizes[i]], log_weights[i, : sizes[i]] = mixture.variances, mixture.log_weights - at_zero
        reaches[i, : sizes[i]] = mixture.reaches
    return workspace.NoiseLaw(
        penalty=binder.scalar(law.penalty, sensor.noise_label),
        weight=binder.scalar(law.weight, sensor.noise_label),
        scales=sensor.scales,
        shapes=sensor.shapes,
        peak_weights=sensor.peak_weights,
        least_variance=float(law.least_variance),
        is_correlated=law.correlation is not None,
        correlation=np.eye(0) if law.correlation is None else np.array(law.correlation, np.float64, order="C"),
        mixture_sizes=sizes,
        mixture_variances=variances,
        mixture_log_weights=log_weights,
        mixture_reaches=reaches,
    )


def _checked(mixture: Mixture) -> Mixture:
    shape = (max(1, np.size(mixture.variances)),)
    parts = {name: in_shape(getattr(mixture, name), shape, "mixture") for name in vars(_NO_MIXTURE)}
    if not (parts["variances"] > 0).all():
        raise ValueError("mixture gave a variance that is not above zero")
    return Mixture(**parts)


def _constraints(table: ConstraintTable) -> workspace.Constraints:
    rows, p, n = StackedRows(table), len(table.rows), table.size
    (equality_rows, equality_targets), (lower, upper) = table.equalities(), table.bounds()
    return workspace.Constraints(
        row_count=p,
        owners=_indices(table.owners),
        name_count=len(table.names),
        is_convex=not (table.code_conditions or SPHERE in rows.kinds or -1 in rows.signs),
        **{name: getattr(rows, name) for name in ("kinds", "constants", "signs", "weights", "centers")},
        starts=np.append(rows.starts, len(rows.signs)),
        equality_count=len(equality_rows),
        equality_rows=equality_rows,
        equality_targets=equality_targets,
        lower=lower,
        upper=upper,
        is_constrained=table.constrained.astype(np.int64),
        random_starts=random_starts(n),
        **zeros(len(rows.signs), "offsets", "term_tolerances"),
        term_jacobian=np.zeros_like(rows.weights),
        **zeros(p, "multipliers", "largest_concave_parts", "values", "tolerances"),
        is_conflicting=mask(p),
        gradients=np.zeros((p, n)),
    )


def _problem(n: int, m: int, constraints: int) -> workspace.Problem:
    point, trial = (workspace.Point(z=np.zeros(n), **zeros(m, "residuals", "weights")) for _ in range(2))
    return workspace.Problem(
        channels=mask(m),
        **zeros(m, "scales", "shapes", "prior_residuals", "spreads", "rounding_errors"),
        correlation_factor=np.zeros((m, m)),
        **{name: _aligned_matrix(m, n) for name in ("jacobian_x", "jacobian_z")},
        point=point,
        trial=trial,
        **zeros(n, "gradient", "step", "model_gradient", "best_z", "first_z"),
        first_flags=np.zeros(constraints),
        **{name: _aligned_matrix(n, n) for name in ("hessian", "factor")},
    )
