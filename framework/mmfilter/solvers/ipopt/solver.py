"""Takes the problem that the kernels have posed, solves it with the plain loop, and gives it back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.errors import blaming
from mmfilter.solvers import codes
from mmfilter.solvers.constants import SEED_ROUNDS
from mmfilter.solvers.ipopt.constraints import Region
from mmfilter.solvers.ipopt.loop import Descent
from mmfilter.solvers.ipopt.objective import Objective, Tangent
from mmfilter.solvers.ipopt.subproblem import Subproblem
from mmfilter.solvers.native.workspace import Workspace


class Handover:
    def __init__(self, config: EstimatorConfig, work: Workspace, obey: Callable[[int], int]) -> None:
        self._config, self._system, self._work, self._obey = config, system_of(config), work, obey
        region = Region(self._system.constraints)
        self._region = region if len(region.owners) else None
        self._subproblems: dict[tuple[int, bool], Subproblem] = {}

    def prepare(self) -> None:
        """Builds the Pyomo models ahead of the first step."""
        for sensor in self._work.sensors:
            if sensor.directions:
                self._subproblem(sensor.directions, self._region)

    def solve(self) -> None:
        """Leaves the solution, its status and its flags in the workspace."""
        work, header = self._work, self._work.record.header
        z = work.problem.point.z[: work.problem.size]
        earlier_status, earlier_z = header.status, z.copy()
        with np.errstate(all="ignore"), blaming(self._system.sensors[header.sensor].noise_label):
            # Under ipopt alone the header still tells of the last step. If a wide search failed then, skip it.
            hopeless = work.solver == codes.IPOPT and earlier_status == codes.INFEASIBLE
            descent, flags = self._minimise(z.copy() * work.problem.started_again, 0 if hopeless else SEED_ROUNDS)
        if work.solver == codes.AUTO and earlier_status < descent.status:
            z[:] = earlier_z  # the native answer, unconverged as it is, is the better one
        else:
            z[:], work.record.flags[:] = descent.point.z, flags
            header.solver, header.status, header.iterations = codes.IPOPT, descent.status, descent.iterations

    def _descent(self, z: Array, constrained: bool) -> Descent:
        """The posed problem, at a start."""
        work, region = self._work, self._region if constrained else None
        problem, record = work.problem, work.record
        size, sensor = problem.size, self._system.sensors[record.header.sensor]
        root, present = record.root[:, :size].copy(), problem.channels[: problem.count]
        shapes, peaks = sensor.shapes[present].tolist(), sensor.peaks[present].tolist()
        objective = Objective(
            self._tangent_at, sensor.law, shapes, peaks, root, self._system.curvature, self._system.surrogate_label
        )
        start = objective.at(np.zeros(size))
        if start is not None and sensor.matrix is not None:
            objective = dataclasses.replace(objective, tangent_at=start.tangent.moved_by)
        assert start is not None, "the kernels have evaluated this point already"
        if region:
            region.place(record.mean.copy(), root, np.sqrt((record.root**2).sum(axis=1)))
        return Descent(
            objective,
            region,
            self._subproblem(size, region),
            (z.any() and objective.at(z)) or start,
            self._config.tolerance,
        )

    def _minimise(self, z: Array, rounds: int) -> tuple[Descent, Array]:
        descent = self._descent(z, constrained=True)
        region, flags = self._region, np.zeros(len(self._system.constraints.names))
        if not descent.become_feasible(rounds):
            descent = self._descent(z, constrained=False)
        for _ in descent.iterate(self._config.max_iterations):
            pass
        if region:
            check = descent.check or region.check(descent.point.z)
            if check.feasible:
                flags[region.owners[check.active]] = codes.ACTIVE
            else:
                flags[region.owners[check.violated | region.blamed]] = codes.VIOLATED
                descent.status = codes.INFEASIBLE
        return descent, flags

    def _tangent_at(self, z: Array) -> Tangent | None:
        problem = self._work.problem
        count = problem.count
        problem.point.z[: len(z)] = z
        if self._obey(codes.LINEARISE) != codes.DONE:
            return None
        parts = (problem.point.residuals, problem.rows[:, : len(z)], problem.jacobian, problem.roundings)
        return Tangent(*[part[:count].copy() for part in parts])

    def _subproblem(self, size: int, region: Region | None) -> Subproblem:
        key = (size, region is not None)
        if key not in self._subproblems:
            self._subproblems[key] = Subproblem(region, size)
        return self._subproblems[key]
