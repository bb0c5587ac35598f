"""One iteration's subproblem as a Pyomo model, built once; only its parameters change.

The variable is the step, whitened by the bound's curvature and scaled to about unit length, and
each row is scaled to about unit slope. Ipopt so sees the same problem in any units, anywhere on a map.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray
from scipy.linalg import lapack

from mmfilter.arrays import Array
from mmfilter.errors import blaming
from mmfilter.plugin.conditions import Expression
from mmfilter.solvers.ipopt.constraints import Check, Region
from mmfilter.solvers.ipopt.cyipopt_link import IpoptSolver, Solution
from mmfilter.solvers.ipopt.expressions import bodies

_HELD = 1e-7
"""A scaled multiplier above this means that its row held the solution."""


@dataclass(frozen=True)
class Step:
    direction: Array
    multipliers: Array
    """One for each of the region's rows."""
    held: NDArray[np.bool_]
    """The rows that press on the solution."""


def inverse_root(hessian: Array) -> Array | None:
    """A T with T' hessian T = I, or None where the matrix is not positive definite."""
    factor, failed = lapack.dpotrf(hessian)
    return None if failed else lapack.dtrtri(factor)[0]


class Subproblem:
    """min gradient . step + step' hessian step / 2, within the region's bounds at a point."""

    warm_starts = True

    def __init__(self, region: Region | None, size: int) -> None:
        self._region = region
        rows = [j for j in range(len(region.owners)) if j not in region.conditioned] if region else []
        self._rows = np.array(rows, dtype=np.intp)
        self._bounded = [j for j in rows if region and j < region.bounded]
        self._linked = sorted({i for each in region.expressions for i in each.states}) if region else []
        self.model = pyo.ConcreteModel()
        self._build(size)
        self._solver = IpoptSolver(self.model)
        parameters = self.model.component_objects(pyo.Param)
        self._keys = {parameter.local_name: (parameter, list(parameter.index_set())) for parameter in parameters}

    def _build(self, size: int) -> None:
        model, region, axes = self.model, self._region, range(size)
        model.y = pyo.Var(axes)
        model.pull = _parameters(axes)
        model.objective = pyo.Objective(expr=sum(model.pull[i] * model.y[i] + model.y[i] ** 2 / 2 for i in axes))
        model.rows = pyo.ConstraintList()
        if region is None:
            return
        model.level = _parameters(self._bounded)
        model.slope = _parameters(self._bounded, axes)
        pairs = list(itertools.combinations_with_replacement(axes, 2))
        self._triangle = np.array([a * size + b for a, b in pairs], dtype=np.intp)
        self._repeats = np.array([1.0 if a == b else 2.0 for a, b in pairs])
        model.bend = _parameters(region.curved, range(len(pairs)))
        for j in self._bounded:
            body = model.level[j] + sum(model.slope[j, i] * model.y[i] for i in axes)
            if j in region.curved:
                body += sum(model.bend[j, k] * model.y[a] * model.y[b] for k, (a, b) in enumerate(pairs))
            model.rows.add(body == 0 if region.equalities[j] else body <= 0)
        if self._linked:
            self._build_expressions(region, axes)

    def _build_expressions(self, region: Region, axes: range) -> None:
        """A plugin's expression reads states, which are origin + unit * shift, with the shifts tied to y."""
        model, linked = self.model, self._linked
        model.shift = pyo.Var(linked)
        model.origin, model.unit, model.link = (
            _parameters(linked),
            _parameters(linked),
            _parameters(linked, axes),
        )
        model.emphasis = _parameters(range(region.bounded, len(region.owners)))
        emphases = iter(model.emphasis.values())
        for each in region.expressions:
            assert isinstance(each.condition, Expression)
            with blaming(each.label):
                states = [model.origin[i] + model.unit[i] * model.shift[i] for i in each.states]
                for body, equality in bodies(each.condition, states):
                    scaled = next(emphases) * body
                    model.rows.add(scaled == 0 if equality else scaled <= 0)
        for i in linked:
            model.rows.add(model.shift[i] - sum(model.link[i, a] * model.y[a] for a in axes) == 0)

    def solve(
        self,
        gradient: Array,
        whitener: Array,
        check: Check | None,
        last: Step | None,
        bend: bool = True,
    ) -> Step | None:
        """`whitener` is the hessian's `inverse_root`. Without `bend`, the bounds are mere tangents."""
        pull = gradient @ whitener
        region, rows = self._region, self._rows
        if region is None or check is None:
            length = math.sqrt(pull @ pull) or 1.0
            self._set(pull=pull / length)
            solution = self._solver.solve(Solution(-pull / length, np.zeros(0)) if self.warm_starts else None)
            return (
                None
                if solution is None
                else Step(whitener @ solution.values * length, np.zeros(0), np.zeros(0, np.bool_))
            )

        levels, slopes = check.values, check.gradients @ whitener
        steepness, length = np.hypot.reduce(slopes, axis=1, initial=0.0), math.sqrt(pull @ pull)
        if not check.feasible:
            length = np.max(np.abs(levels / steepness)[check.violated], initial=length)
        if not length < math.inf:
            return None
        length = length or 1.0
        if (
            0.0 in steepness.tolist()
        ):  # a row that holds, and cannot be moved, must not empty the subproblem by rounding
            levels = np.where(steepness > 0, levels, np.where(region.equalities, 0.0, np.minimum(levels, 0.0)))
            steepness[steepness == 0] = 1e-100
        norms, transform = np.maximum(steepness * length, np.abs(levels)), whitener * length
        factors = [factor @ transform for factor in region.convex_factors()]
        bends = [
            (f.T @ f).take(self._triangle) * self._repeats * (bend / norms[j])
            for j, f in zip(region.curved, factors, strict=True)
        ]
        pull, levels, slopes = pull / length, (levels / norms)[rows], (slopes * (length / norms)[:, None])[rows]
        self._set(
            pull=pull, level=levels[: len(self._bounded)], slope=slopes[: len(self._bounded)], bend=np.array(bends)
        )
        if self._linked:
            self._link_states(region, check, transform, norms)
        held = None if last is None else last.held[rows]
        solution = self._solver.solve(self._guess(pull, levels, slopes, held))
        if solution is None:
            return None
        found = np.zeros(len(norms))
        found[self._rows] = solution.multipliers[: len(self._rows)]
        return Step(transform @ solution.values[: len(pull)], found * length**2 / norms, np.abs(found) > _HELD)

    def _guess(self, pull: Array, levels: Array, slopes: Array, held: NDArray[np.bool_] | None) -> Solution | None:
        """The minimiser on the tangents of the rows that held the last solution, or of the worst violated row."""
        if not self.warm_starts:
            return None
        excess = levels - slopes @ pull
        multipliers = np.zeros(len(levels) + len(self._linked))
        rows = excess.argsort()[-1:] if held is None else held.nonzero()[0]
        y = -pull
        if len(rows) and (held is not None or excess[rows[0]] > 0):
            normals = slopes[rows]
            _, found, failed = lapack.dposv(normals @ normals.T, excess[rows])
            if not failed:
                multipliers[rows], y = found, y - found @ normals
        return Solution(np.concatenate((y, np.zeros(len(self._linked)))) if self._linked else y, multipliers)

    def _link_states(self, region: Region, check: Check, transform: Array, norms: Array) -> None:
        links = region.root[self._linked] @ transform
        units = np.linalg.norm(links, axis=1)
        self._set(
            origin=check.state[self._linked],
            unit=units,
            link=links / np.where(units > 0, units, 1.0)[:, None],
            emphasis=1 / norms[region.bounded :],
        )

    def _set(self, **arrays: Array) -> None:
        for name, array in arrays.items():
            parameter, keys = self._keys[name]
            if keys:
                parameter.store_values(dict(zip(keys, array.ravel().tolist(), strict=True)), check=False)


def _parameters(*index_sets: Any) -> Any:
    return pyo.Param(*index_sets, mutable=True, initialize=0.0, within=pyo.Reals)
