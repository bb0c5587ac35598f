"""One step's objective, F(z) = |z|^2 + the sum of the residuals' penalties, and its quadratic bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmfilter.arrays import Array
from mmfilter.errors import blaming
from mmfilter.plugin.forms import Curvature, NoiseLaw
from mmfilter.solvers.constants import CURVATURE_PROBE


class Tangent(NamedTuple):
    """The residuals at a point, in scales, and how they fall with z and with the state."""

    residuals: Array
    rows: Array
    jacobian: Array
    roundings: Array

    def moved_by(self, z: Array) -> Tangent:
        """The tangent elsewhere, for a linear sensor."""
        return Tangent(self.residuals - self.rows @ z, self.rows, self.jacobian, self.roundings)


class Point(NamedTuple):
    z: Array
    tangent: Tangent
    weights: Array
    objective: float
    gradient: Array
    """Of half the objective, as are the curvatures below."""


@dataclass(frozen=True)
class Objective:
    tangent_at: Callable[[Array], Tangent | None]
    law: NoiseLaw
    shapes: list[float]
    peaks: list[float]
    root: Array
    surrogate: Curvature
    surrogate_label: str

    def at(self, z: Array) -> Point | None:
        """None where the sensor's function is not finite."""
        tangent = self.tangent_at(z)
        if tangent is None:
            return None
        residuals = tangent.residuals.tolist()
        weights = self._weights(residuals)
        objective = float(z @ z) + sum(map(self.law.penalty, residuals, self.shapes))
        return Point(z, tangent, weights, objective, z - (weights * tangent.residuals) @ tangent.rows)

    def weighted_curvature(self, point: Point, caution: float) -> Array:
        """The law's own weights at a caution of 1. Less leans towards the true curvature; more adds damping."""
        curvatures = point.weights
        if caution < 1:
            farther = self._weights((point.tangent.residuals * (1 + CURVATURE_PROBE)).tolist())
            curvatures = curvatures - (1 - caution) / CURVATURE_PROBE * (curvatures - farther)
        return _damped(point.tangent.rows.T * curvatures @ point.tangent.rows, caution)

    def surrogate_curvature(self, point: Point, caution: float) -> Array:
        """The curvature that the surrogate plugin asks for."""
        curvatures, tangent = point.weights, point.tangent
        if self.surrogate.channel is not None:
            with blaming(self.surrogate_label):
                curvatures = np.array(list(map(self.surrogate.channel, curvatures.tolist(), self.peaks)))
        if self.surrogate.isotropic:
            return _damped(curvatures @ (tangent.jacobian**2).sum(axis=1) * self.root.T @ self.root, caution)
        return _damped(tangent.rows.T * curvatures @ tangent.rows, caution)

    def _weights(self, residuals: list[float]) -> Array:
        return np.array(list(map(self.law.weight, residuals, self.shapes)), dtype=np.float64)


def _damped(measurement_part: Array, caution: float) -> Array:
    measurement_part.flat[:: len(measurement_part) + 1] += max(caution, 1.0)
    return measurement_part
