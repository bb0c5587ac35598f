"""The MM iteration. `mmfilter.solvers.native.loop` is the same, compiled."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mmfilter.arrays import Array
from mmfilter.solvers import constants as policy
from mmfilter.solvers.codes import MAX_ITERATIONS, OK, SOLVER_FAILED
from mmfilter.solvers.ipopt.constraints import Check, Region
from mmfilter.solvers.ipopt.objective import Objective, Point
from mmfilter.solvers.ipopt.restoration import restore
from mmfilter.solvers.ipopt.subproblem import Step, Subproblem, inverse_root

_IPOPT_NOISE = 1e-10
"""How far from its least value Ipopt may leave the objective, relatively."""


@dataclass
class Descent:
    """A point that each iteration moves downhill, within the region if there is one."""

    objective: Objective
    region: Region | None
    subproblem: Subproblem
    point: Point
    tolerance: float
    iterations: int = 0
    status: int = MAX_ITERATIONS
    check: Check | None = field(default=None, init=False)
    _last_step: Step | None = field(default=None, init=False)

    def become_feasible(self, rounds: int) -> bool:
        """A bound lies inside its constraint wherever it was made, so a subproblem's solution is feasible."""
        region = self.region
        if region is None:
            return True
        self.check = region.check(self.point.z)
        on_a_tip = region.sits_on_a_tip(self.check)
        if self.check.feasible and not on_a_tip:
            return True
        self.iterations = 1
        whitener = inverse_root(self.objective.weighted_curvature(self.point, 1.0))
        step = None if on_a_tip else self._solve(whitener)
        trial, check = self._visit(step)
        if trial is None:
            self._last_step = None
            trial = restore(self.objective, region, self.subproblem, self.point, rounds)
            if trial is None:
                return False
            check = region.check(trial.z)
        self.point, self.check = trial, check
        return True

    def iterate(self, limit: int) -> Iterator[Point]:
        """Yields each better point, until it converges or `iterations` reaches the limit."""
        surrogate = self.objective.surrogate
        loose, caution = surrogate.channel is not None or surrogate.isotropic, 1.0
        while self.iterations < limit:
            self.iterations += 1
            self._try_beyond_the_apex()
            loose &= self.iterations <= policy.LOOSE_BOUND_ITERATIONS
            majorize = self.objective.surrogate_curvature if loose else self.objective.weighted_curvature
            hessian = majorize(self.point, caution)
            whitener = inverse_root(hessian)
            step = self._solve(self._stiffen_across_held_rows(hessian) if whitener is None else whitener)
            trial, check = self._visit(step if step and (caution >= 1 or self._is_trusted(step)) else None)
            if step and check and self._learn_curvature(step, check):
                continue  # a smooth constraint's bound was too flat, and is now steeper
            squared_size = float(step.direction @ hessian @ step.direction) if step else math.inf
            gain = self._gain(step, trial, squared_size) if step and trial else -math.inf
            if not (step and trial and gain >= policy.LEAST_GAIN):
                caution = policy.warier(caution)
                if caution > policy.MOST_CAUTION:
                    self.status = SOLVER_FAILED
                    return
                continue
            self.point, self.check = trial, check
            yield trial
            if squared_size <= policy.NEARLY_THERE:
                precision = self._precision() / math.sqrt(max(caution, 1.0))
                short = squared_size <= precision**2
                if not loose and self._is_stationary(step, hessian, 10 * precision if short else precision):
                    self.status = OK
                    return
                loose &= not short  # a loose bound hides how far there is to go, so the weights must judge
            if gain > policy.GOOD_GAIN and (caution > 1 or not loose):
                caution = policy.bolder(caution, squared_size)

    def _try_beyond_the_apex(self) -> None:
        """Within one half of a cone the best point may be the apex, which is no minimum and where MM would stick."""
        if self.region and self.check and (mirrored := self.region.mirror_collapsing_rows(self.point.z, self.check)):
            whitener = inverse_root(self.objective.weighted_curvature(self.point, 1.0))
            if whitener is not None:
                trial, check = self._visit(self.subproblem.solve(self.point.gradient, whitener, mirrored, None))
                if trial and trial.objective < self.point.objective:
                    self.point, self.check = trial, check

    def _stiffen_across_held_rows(self, hessian: Array) -> Array | None:
        """The true curvature need only be positive along a row that holds the point. Across it, this makes up."""
        if self.check and self._last_step:
            stiffness = self.point.weights @ (self.point.tangent.rows**2).sum(axis=1)
            normals = self.check.gradients[self._last_step.held]
            hessian += policy.STIFFENING * stiffness * normals.T / (1e-300 + (normals**2).sum(axis=1)) @ normals
        return inverse_root(hessian)

    def _solve(self, whitener: Array | None) -> Step | None:
        if whitener is None:
            return None
        self._last_step = self.subproblem.solve(self.point.gradient, whitener, self.check, self._last_step)
        return self._last_step

    def _visit(self, step: Step | None) -> tuple[Point | None, Check | None]:
        """The point that a step leads to, if it is feasible on the true constraints."""
        if step is None:
            return None, None
        z = self.point.z + step.direction
        check = self.region.check(z) if self.region else None
        return self.objective.at(z) if check is None or check.feasible else None, check

    def _learn_curvature(self, step: Step, end: Check) -> bool:
        return bool(self.region and self.check and self.region.learn_curvature(self.check, end, step.direction))

    def _is_trusted(self, step: Step) -> bool:
        """A long, bold step could cross to another minimum than the one that MM is heading for."""
        changes = (self.point.tangent.rows @ step.direction).tolist()
        return all(
            w * change**2 <= policy.TRUST for w, change in zip(self.point.weights.tolist(), changes, strict=True)
        )

    def _gain(self, step: Step, trial: Point, squared_size: float) -> float:
        """The objective's fall as a share of what the bound promised."""
        point = self.point
        promised = -2 * float(point.gradient @ step.direction) - squared_size
        fall = point.objective - trial.objective
        noise = policy.ROUNDING * (1 + point.objective)
        noise += 2 * float((point.weights * np.abs(point.tangent.residuals)) @ point.tangent.roundings)
        if self.check:
            noise += 4 * float(np.abs(step.multipliers) @ self.check.tolerances)
            noise += _IPOPT_NOISE * float(point.z @ point.z)
        if promised > 4 * noise:
            return fall / promised
        return policy.LEAST_GAIN if fall >= -4 * noise else -math.inf

    def _precision(self) -> float:
        """The tolerance, plus the length of a step that rounding alone could cause."""
        return self.tolerance + math.sqrt(self.point.weights @ self.point.tangent.roundings**2)

    def _is_stationary(self, step: Step, hessian: Array, precision: float) -> bool:
        """The KKT check on the true problem. Feasibility and the multipliers' signs hold already."""
        if self.region is None or self.check is None:
            return bool(self.point.gradient @ np.linalg.solve(hessian, self.point.gradient) <= precision**2)
        for j, factor in zip(self.region.curved, self.region.convex_factors(), strict=True):
            if step.held[j] and step.multipliers[j] > 0:
                hessian = hessian + 2 * step.multipliers[j] * factor.T @ factor
        whitener = inverse_root(hessian)
        if whitener is None:
            return False
        pull = self.point.gradient @ whitener
        imbalance = pull + step.multipliers @ self.check.gradients @ whitener
        slackness = np.abs(step.multipliers) @ np.maximum(np.abs(self.check.values) - self.check.tolerances, 0)
        allowed = precision * (1 + math.sqrt(pull @ pull))
        return bool(math.sqrt(imbalance @ imbalance) <= allowed and slackness <= allowed)
