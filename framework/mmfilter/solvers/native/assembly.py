"""Builds the kernels' workspace from a configuration."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mmfilter.arrays import Array, aligned_zeros, lower_root
from mmfilter.config.constraint_functions import StackedRows
from mmfilter.config.constraints import SPHERE, ConstraintTable
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.plugin.forms import Dynamics
from mmfilter.solvers import codes
from mmfilter.solvers.native import workspace
from mmfilter.solvers.native.binding import Binder, differentiable
from mmfilter.solvers.native.buffers import aligned_matrix, indices, mask, zeros
from mmfilter.solvers.native.functions import ArrayFunction, ScalarFunction
from mmfilter.solvers.native.sensor_assembly import assemble_sensor
from mmfilter.solvers.record import RecordLayout
from mmfilter.solvers.rules import random_starts

_SOLVERS = {"native": codes.NATIVE, "ipopt": codes.IPOPT, "auto": codes.AUTO}


def assemble(config: EstimatorConfig, layout: RecordLayout, memory: Array, binder: Binder) -> workspace.Workspace:
    """Returns a workspace whose record is a view of `memory`."""
    system = system_of(config)
    n, m, p = len(config.states), max(layout.channel_counts), len(system.constraints.rows)
    parts = {name: layout.part(memory, name) for name in workspace.Record.slots}
    record = workspace.Record(**{**parts, "header": workspace.Header(parts["header"])})
    sensors = [assemble_sensor(system, index, binder) for index in range(len(system.sensors))]
    curvature = system.curvature.channel
    longest_mixture = max(sensor.law.mixture_variances.shape[1] for sensor in sensors)
    return workspace.Workspace(
        state_count=n,
        max_channels=m,
        channel_count=sum(layout.channel_counts),
        model=_model(config, record.control, binder),
        sensor_count=len(sensors),
        sensors=sensors,
        constraints=_constraints(system.constraints),
        error=binder.error,
        has_curvature=curvature is not None,
        curvature=ScalarFunction() if curvature is None else binder.scalar(curvature, system.surrogate_label),
        is_isotropic=int(system.curvature.isotropic),
        uses_moments=config.covariance == "moments",
        solver=codes.IPOPT if system.constraints.code_conditions else _SOLVERS[config.solver],
        tolerance=config.tolerance,
        max_iterations=config.max_iterations,
        patience=config.recovery.patience if config.recovery.enabled else 0,
        reading=workspace.Reading(
            **zeros(m, "values", "variances"),
            matrix=np.zeros((m, n)),
            correlation=np.zeros((m, m)),
            control=np.zeros_like(record.control),
        ),
        record=record,
        problem=_problem(n, m, len(config.constraints)),
        qp=workspace.LeastDistance(
            **zeros(p, "bounds", "lengths", "signs", "multipliers"),
            **zeros(n + 1, "solution", "dual_step"),
            **zeros((n + 1, n + 1), "basis", "triangle"),
            normals=np.zeros((p, n)),
            active=indices(range(n + 1)),
        ),
        **zeros(n, "state", "deviations"),
        scratch=aligned_zeros(max(n + 1, m, longest_mixture)),
        scratch_matrix=aligned_matrix(n + 1, n),
    )


def _model(config: EstimatorConfig, control: Array, binder: Binder) -> workspace.Model:
    system = system_of(config)
    model, form, n, own = system.model, system.model.form, len(system.mean), len(system.model.states)
    added = np.zeros((3, n))
    for i, state in enumerate(system.states.added, own):
        added[:, i] = state.mean, state.deviation, state.correlation_time
    out = workspace.Model(
        **zeros((n, n), "transition", "noise_root"),
        noise=np.zeros((own, own)),
        control_gain=np.zeros((own, len(control))),
        state_count=own,
        control_count=len(control),
        controls_are_commands=config.controls_apply == "after",
        is_stepwise=model.stepwise,
        dt=np.nan,
        # Wrapping a constrained angle could carry it out of its bounds.
        is_wrapped=mask(n, (i for i in system.states.angles if not system.constraints.constrained[i])),
        **dict(zip(("added_means", "added_deviations", "correlation_times"), added, strict=True)),
    )
    if isinstance(form, Dynamics):

        def bind(function: Callable[..., Any], result: Array) -> ArrayFunction:
            return binder.array(function, model.label, own, result, form.parameters, control)

        out.noise_function, jacobian = bind(form.noise, out.noise), out.transition[:own]
        out.nonlinear = differentiable(bind, form.transition, form.jacobian, [*range(own)], model.angles, jacobian)
    if model.polynomials is not None:
        transitions, gains, noises = model.polynomials
        out.is_linear, out.coefficient_count = 1, len(transitions)
        flat = (stack.reshape(len(transitions), -1) for stack in model.polynomials)
        out.transition_polynomial, out.control_polynomial, out.noise_polynomial = flat
        if model.stepwise:
            out.transition[:own, :own], out.control_gain = transitions[0], gains[0]
            out.noise_root[:own, :own] = lower_root(noises[0])
    return out


def _constraints(table: ConstraintTable) -> workspace.Constraints:
    rows, p, n = StackedRows(table), len(table.rows), table.size
    (equality_rows, equality_targets), (lower, upper) = table.equalities(), table.bounds()
    return workspace.Constraints(
        row_count=p,
        owners=indices(table.owners),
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
        **zeros(m, "scales", "shapes", "prior_residuals", "spreads", "rounding_errors", "joint_variances"),
        **zeros((m, m), "correlation_factor", "joint_covariance"),
        joint_rows=np.zeros((m, max(m, n))),
        **{name: aligned_matrix(m, n) for name in ("jacobian_x", "jacobian_z")},
        point=point,
        trial=trial,
        **zeros(n, "gradient", "step", "model_gradient", "best_z", "first_z"),
        first_flags=np.zeros(constraints),
        **{name: aligned_matrix(n, n) for name in ("hessian", "factor")},
    )
