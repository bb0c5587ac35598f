"""The steps of the plain MM loop. native/iteration.py has the compiled ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmfilter.arrays import Array
from mmfilter.solvers import rules
from mmfilter.solvers.codes import ACTIVE, VIOLATED
from mmfilter.solvers.ipopt.constraints import ConstraintValues, StepConstraints
from mmfilter.solvers.ipopt.objective import Objective, Point
from mmfilter.solvers.ipopt.restoration import restore_feasibility
from mmfilter.solvers.ipopt.subproblem import Step, Subproblem, inverse_root

_IPOPT_ACCURACY = 1e-10
"""Ipopt may leave the objective this far above its minimum, relatively."""


@dataclass
class Problem:
    """One step's minimisation, and the state of its iteration."""

    objective: Objective
    constraints: StepConstraints | None
    subproblem_for: Callable[[int, StepConstraints | None], Subproblem]
    point: Point
    """The current iterate."""
    tolerance: float
    max_iterations: int
    tries_random_starts: bool

    def __post_init__(self) -> None:
        self.iterations = 0
        self.flags = np.zeros(len(self.objective.system.constraints.names))
        self._subproblem = self.subproblem_for(len(self.point.z), self.constraints)
        self._step: Step | None = None
        self._trial: Point | None = None
        # The constraints at the point and at the trial. Both are None while no constraint is enforced.
        self._at_point: ConstraintValues | None = None
        self._at_trial: ConstraintValues | None = None

    def find_feasible_start(self) -> bool:
        """Moves the point into the constraints if it is outside them. Returns False if it finds no way in.

        The subproblem's constraints lie inside the true ones, even if they were built at an infeasible point. So
        its solution is feasible, and one subproblem is usually enough.
        """
        if self.constraints is None:
            return True
        self._at_point = self.constraints.check(self.point.z)
        at_apex = self.constraints.is_at_apex(self._at_point)
        if self._at_point.feasible and not at_apex:
            return True
        self.iterations = 1
        self.majorize(1.0, use_loose_bound=False)
        if at_apex or not (self.solve_subproblem() and self.evaluate_trial()):
            self._step = None
            self._trial = restore_feasibility(
                self.objective, self.constraints, self._subproblem, self.point, self.tries_random_starts
            )
            if self._trial is None:
                return False
            self._at_trial = self.constraints.check(self._trial.z)
        return self.accept_trial()

    def drop_constraints(self) -> None:
        self._subproblem, self._at_point, self.iterations = self.subproblem_for(len(self.point.z), None), None, 0

    def has_loose_bound(self) -> bool:
        """Tells whether the surrogate plugin asks for more curvature than the MM weights give."""
        curvature = self.objective.system.curvature
        return curvature.channel is not None or curvature.isotropic

    def escape_apex(self) -> None:
        """If the point is sliding into a cone's apex, tries one step into the cone's other half.

        A constraint such as x^2 <= y^2 has two halves that meet at an apex. That can be the best point of one half
        without being a minimum of the whole, and MM would stick there.
        """
        if not (self.constraints and self._at_point):
            return
        if mirrored := self.constraints.mirror_bounds_near_apex(self.point.z, self._at_point):
            whitener = inverse_root(self.objective.weighted_hessian(self.point, 1.0))
            step = None if whitener is None else self._subproblem.solve(self.point.gradient, whitener, mirrored, None)
            if step and (trial := self._evaluate(step)) and trial.objective < self.point.objective:
                self.accept_trial()

    def majorize(self, damping: float, use_loose_bound: bool) -> None:
        """Makes the Hessian H, from the surrogate plugin or from the noise law's own weights."""
        make = self.objective.surrogate_hessian if use_loose_bound else self.objective.weighted_hessian
        self._hessian = make(self.point, damping)
        self._whitener = inverse_root(self._hessian)
        if self._whitener is None and self._at_point and self._step:
            # At a constrained minimum the true curvature may be negative across an active row. No step goes that
            # way, so add curvature along those rows' normals.
            stiffness = self.point.weights @ (self.point.linearisation.jacobian_z**2).sum(axis=1)
            normals = self._at_point.gradients[self._step.active]
            self._hessian += rules.STIFFENING * stiffness * normals.T / (1e-300 + (normals**2).sum(axis=1)) @ normals
            self._whitener = inverse_root(self._hessian)

    def solve_subproblem(self) -> bool:
        """Finds the step with Ipopt. Returns False if H is not positive definite, or no step is feasible."""
        self._at_trial = None
        if self._whitener is None:
            return False
        self._step = self._subproblem.solve(self.point.gradient, self._whitener, self._at_point, self._step)
        return self._step is not None

    def is_in_trust_region(self) -> bool:
        """Tells whether no residual changes much. A longer Newton step could cross to another minimum than MM's."""
        changes = self.point.linearisation.jacobian_z @ self._solved_step.direction
        return False not in (self.point.weights * changes**2 <= rules.TRUST_REGION).tolist()

    def evaluate_trial(self) -> bool:
        """Evaluates the trial point z + step. Returns whether it meets the true constraints, and F exists there."""
        return self._evaluate(self._solved_step) is not None

    def correct_lipschitz_constants(self) -> bool:
        """Fits the bounds of `Smooth` constraints to the trial. Returns whether one was too flat for it."""
        if not (self.constraints and self._at_point and self._at_trial):
            return False
        return self.constraints.fit_lipschitz_constants(self._at_point, self._at_trial, self._solved_step.direction)

    def squared_step_length(self) -> float:
        """Returns step' H step. H is about the posterior's precision, so the length is in posterior deviations."""
        return float(self._solved_step.direction @ self._hessian @ self._solved_step.direction)

    def gain_ratio(self, squared_length: float) -> float:
        """Returns the decrease of F over the predicted decrease, which is -2 gradient . step - step' H step."""
        point, step, linear = self.point, self._solved_step, self.point.linearisation
        assert self._trial is not None
        predicted = -2 * float(point.gradient @ step.direction) - squared_length
        rounding = rules.ROUNDING * (1 + point.objective)
        rounding += 2 * float((point.weights * np.abs(linear.residuals)) @ linear.rounding_errors)
        if self._at_point:
            rounding += 4 * float(np.abs(step.multipliers) @ self._at_point.tolerances)
            rounding += _IPOPT_ACCURACY * float(point.z @ point.z)
        return rules.ratio_of_decreases(point.objective - self._trial.objective, predicted, rounding)

    def accept_trial(self) -> bool:
        """Makes the trial the current point."""
        if self._trial is not None:
            self.point, self._at_point = self._trial, self._at_trial
        return self._trial is not None

    def reject_trial(self) -> None:
        self._trial = self._at_trial = None

    def reachable_tolerance(self) -> float:
        """Returns the configured tolerance, plus the length of a step that rounding error alone could cause."""
        return self.tolerance + math.sqrt(self.point.weights @ self.point.linearisation.rounding_errors**2)

    def is_stationary(self, tolerance: float) -> bool:
        """Checks the KKT conditions of the true problem: a small gradient of the Lagrangian, and complementarity.

        Gradients are whitened by the Lagrangian's Hessian. Feasibility and the multipliers' signs hold already.
        """
        step, hessian, at_point = self._solved_step, self._hessian, self._at_point
        if not (self.constraints and at_point):
            return bool(self.point.gradient @ np.linalg.solve(hessian, self.point.gradient) <= tolerance**2)
        for j, factor in zip(self.constraints.curved, self.constraints.convex_factors(), strict=True):
            if step.active[j] and step.multipliers[j] > 0:
                hessian = hessian + 2 * step.multipliers[j] * factor.T @ factor
        whitener = inverse_root(hessian)
        if whitener is None:
            return False
        gradient = self.point.gradient @ whitener
        lagrangian_gradient = gradient + step.multipliers @ at_point.gradients @ whitener
        complementarity = np.abs(step.multipliers) @ np.maximum(np.abs(at_point.values) - at_point.tolerances, 0)
        allowed = tolerance * (1 + math.sqrt(gradient @ gradient))
        return bool(math.sqrt(lagrangian_gradient @ lagrangian_gradient) <= allowed and complementarity <= allowed)

    def flag_constraints(self) -> bool:
        """Marks each named constraint as inactive, active or violated at the point. Returns whether all hold."""
        if self.constraints is None:
            return True
        at_point = self._at_point or self.constraints.check(self.point.z)
        if at_point.feasible:
            self.flags[self.constraints.owners[at_point.active]] = ACTIVE
        else:
            self.flags[self.constraints.owners[at_point.violated | self.constraints.is_conflicting]] = VIOLATED
        return at_point.feasible

    @property
    def _solved_step(self) -> Step:
        assert self._step is not None, "only used after a subproblem was solved"
        return self._step

    def _evaluate(self, step: Step) -> Point | None:
        z: Array = self.point.z + step.direction
        self._at_trial = self.constraints.check(z) if self.constraints and self._at_point else None
        self._trial = self.objective.at(z) if self._at_trial is None or self._at_trial.feasible else None
        return self._trial
