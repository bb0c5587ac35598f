"""The steps of the compiled MM loop. ipopt/iteration.py has the plain ones."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.solvers import rules
from mmfilter.solvers.native.constraints import check_constraints, is_at_apex, load_constraints, mirror_bounds_near_apex
from mmfilter.solvers.native.linalg import copy, fill, norm, quadratic_form, solve_lower
from mmfilter.solvers.native.majorize import update_gradient, weighted_hessian
from mmfilter.solvers.native.measurement import evaluate, linearise
from mmfilter.solvers.native.restoration import restore_feasibility
from mmfilter.solvers.native.subproblem import solve_subproblem
from mmfilter.solvers.native.workspace import Workspace

ratio_of_decreases = kernel(rules.ratio_of_decreases)


@kernel
def find_feasible_start(work: Workspace) -> bool:
    """Moves the point into the constraints if it is outside them. Returns False if it finds no way in.

    The subproblem's constraints lie inside the true ones, even if they were built at an infeasible point. So
    its solution is feasible, and one subproblem is usually enough.
    """
    constraints, problem = work.constraints, work.problem
    work.record.header.iterations, constraints.enforced_count = 0, constraints.row_count
    update_gradient(work)
    if not constraints.row_count:
        return True
    load_constraints(work)
    feasible = check_constraints(constraints, problem.point.z, problem.size)
    at_apex = is_at_apex(constraints, problem.size)
    if feasible and not at_apex:
        return True
    work.record.header.iterations = 1
    weighted_hessian(work, 1.0)
    if at_apex or not (solve_subproblem(work) and evaluate_trial(work)):
        if not restore_feasibility(work):
            return False
        fill(constraints.multipliers, 0.0, constraints.row_count)
        check_constraints(constraints, problem.trial.z, problem.size)
        evaluate(work, problem.trial)
    return accept_trial(work)


@kernel
def drop_constraints(work: Workspace) -> None:
    work.constraints.enforced_count = 0


@kernel
def has_loose_bound(work: Workspace) -> bool:
    """Tells whether the surrogate plugin asks for more curvature than the MM weights give."""
    return work.has_curvature != 0 or work.is_isotropic != 0


@kernel
def escape_apex(work: Workspace) -> None:
    """If the point is sliding into a cone's apex, tries one step into the cone's other half.

    A constraint such as x^2 <= y^2 has two halves that meet at an apex. That can be the best point of one half
    without being a minimum of the whole, and MM would stick there.
    """
    problem = work.problem
    if work.constraints.enforced_count and mirror_bounds_near_apex(work.constraints, problem.point.z, problem.size):
        weighted_hessian(work, 1.0)
        if solve_subproblem(work) and evaluate_trial(work) and problem.trial.objective < problem.point.objective:
            accept_trial(work)
        check_constraints(work.constraints, problem.point.z, problem.size)


@kernel
def is_in_trust_region(work: Workspace) -> bool:
    """Tells whether no residual changes much. A longer Newton step could cross to another minimum than MM's."""
    problem = work.problem
    for i in range(problem.channel_count):
        if problem.point.weights[i] * dot(problem.jacobian_z[i], problem.step, problem.size) ** 2 > rules.TRUST_REGION:
            return False
    return True


@kernel
def evaluate_trial(work: Workspace) -> bool:
    """Evaluates the trial point z + step. Returns whether it meets the true constraints and has a finite F."""
    problem = work.problem
    for i in range(problem.size):
        problem.trial.z[i] = problem.point.z[i] + problem.step[i]
    if work.constraints.enforced_count and not check_constraints(work.constraints, problem.trial.z, problem.size):
        return False
    evaluate(work, problem.trial)
    return bool(problem.trial.objective < math.inf)


@kernel
def squared_step_length(work: Workspace) -> float:
    """Returns step' H step. H is about the posterior's precision, so the length is in posterior deviations."""
    return quadratic_form(work.problem.hessian, work.problem.step, work.problem.size)


@kernel
def gain_ratio(work: Workspace, squared_length: float) -> float:
    """Returns the decrease of F over the predicted decrease, which is -2 gradient . step - step' H step."""
    problem, constraints, point = work.problem, work.constraints, work.problem.point
    predicted = -2.0 * dot(problem.gradient, problem.step, problem.size) - squared_length
    rounding = rules.ROUNDING * (1.0 + point.objective)
    for i in range(problem.channel_count):
        rounding += 2.0 * point.weights[i] * abs(point.residuals[i]) * problem.rounding_errors[i]
    for j in range(constraints.enforced_count):
        rounding += 4.0 * abs(constraints.multipliers[j]) * constraints.tolerances[j]
    return ratio_of_decreases(point.objective - problem.trial.objective, predicted, rounding)


@kernel
def accept_trial(work: Workspace) -> bool:
    """Makes the trial the current point. Returns False if a nonlinear sensor has no finite Jacobian there."""
    problem, point, trial = work.problem, work.problem.point, work.problem.trial
    if not problem.sensor.is_linear and not linearise(work, trial):
        return False
    copy(point.z, trial.z, problem.size)
    for i in range(problem.channel_count):
        point.residuals[i], point.weights[i] = trial.residuals[i], trial.weights[i]
    point.objective = trial.objective
    update_gradient(work)
    return True


@kernel
def reject_trial(work: Workspace) -> None:
    """Evaluates the constraints at the current point again, since the trial overwrote their values."""
    check_constraints(work.constraints, work.problem.point.z, work.problem.size)


@kernel
def reachable_tolerance(work: Workspace) -> float:
    """Returns the configured tolerance, plus the length of a step that rounding error alone could cause."""
    problem, total = work.problem, 0.0
    for i in range(problem.channel_count):
        total += problem.point.weights[i] * problem.rounding_errors[i] ** 2
    return work.tolerance + math.sqrt(total)


@kernel
def is_stationary(work: Workspace, tolerance: float) -> bool:
    """Checks the KKT conditions of the true problem: a small gradient of the Lagrangian, and complementarity.

    Gradients are whitened by the Lagrangian's Hessian. Feasibility and the multipliers' signs hold already.
    """
    problem, constraints, size = work.problem, work.constraints, work.problem.size
    gradient, lagrangian_gradient = work.scratch, problem.model_gradient  # borrowed as scratch
    copy(gradient, problem.gradient, size)
    solve_lower(problem.factor, gradient, size)
    if not constraints.enforced_count:
        return dot(gradient, gradient, size) <= tolerance * tolerance
    copy(lagrangian_gradient, problem.gradient, size)
    complementarity = 0.0
    for j in range(constraints.enforced_count):
        if constraints.multipliers[j] != 0.0:
            add_scaled(lagrangian_gradient, constraints.multipliers[j], constraints.gradients[j], size)
            slack = max(0.0, abs(constraints.values[j]) - constraints.tolerances[j])
            complementarity += abs(constraints.multipliers[j]) * slack
    solve_lower(problem.factor, lagrangian_gradient, size)
    allowed = tolerance * (1.0 + norm(gradient, size))
    return norm(lagrangian_gradient, size) <= allowed and complementarity <= allowed
