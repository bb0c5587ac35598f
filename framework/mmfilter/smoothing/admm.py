"""Constraints over a trajectory, as pseudo-measurements that pull each state into them.

This is the alternating direction method of multipliers, with a stiffness for each row and time.
It rises while a row presses and falls while it does not, so idle constraints put no drag on the rest.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.constraints import ConstraintTable, Row
from mmfilter.solvers.codes import CONDITIONED, OUTSIDE, SPHERE

_STIFFENING = 2.0
_SOFTEST, _STIFFEST = 1e-4, 1e4
_EXACT = 1e14
"""Stiffnesses, against the filter's own precision along the row."""


class Pulls:
    def __init__(self, table: ConstraintTable, means: Array, deviations: Array) -> None:
        self._rows, self._deviations, self._region = table.rows, deviations, None
        equalities = [row.kind in (SPHERE, CONDITIONED) for row in table.rows]
        if table.open_conditions:
            from mmfilter.solvers.ipopt.constraints import Region

            self._region = Region(dataclasses.replace(table, rows=[], owners=[]))
            self._region.place(np.zeros(table.size), np.eye(table.size), np.ones(table.size))
            equalities += self._region.equalities.tolist()
        self._equalities = np.array(equalities, dtype=np.bool_)
        self._bends = np.vstack([np.zeros((0, table.size)), *(row.convex for row in table.rows)])
        self._bent = [j for j, row in enumerate(table.rows) for _ in row.convex]
        self.width = len(equalities) + len(self._bent)
        self._forces: Array = np.zeros((len(means), len(equalities)))
        self._stiffness = np.ones_like(self._forces)
        self._look(means)
        self._goals = np.where(self._equalities, 0.0, np.minimum(self._values, 0.0))

    def write(self, rows: Array, residuals: Array, weights: Array) -> None:
        """The pulls for the next pass, and then the curvature of the rows that press."""
        count = len(self._equalities)
        rows[:, :count], rows[:, count:] = self._gradients, self._bends
        weights[:, :count] = self._stiffness / self._scales**2
        weights[:, count:] = 2 * np.maximum(self._forces[:, self._bent], 0.0)
        residuals[:, :count] = self._goals - self._values - self._forces / weights[:, :count]

    def write_equalities(self, weights: Array, with_them: bool) -> None:
        """For the covariance, which linear equalities condition and nothing else does."""
        weights[:] = 0.0
        conditioned = [j for j, row in enumerate(self._rows) if row.kind == CONDITIONED and with_them]
        weights[:, conditioned] = _EXACT / self._scales[:, conditioned] ** 2

    def update(self, means: Array) -> Array:
        """Takes in the new trajectory, and gives how far each time is from settled, in deviations."""
        weights = self._stiffness / self._scales**2
        self._look(means)
        wanted = self._values + self._forces / weights
        pressing = self._equalities | (wanted > 0)
        self._goals = np.where(pressing, 0.0, wanted)
        self._forces = np.where(pressing, weights * wanted, 0.0)
        change = np.where(pressing, _STIFFENING, 1 / _STIFFENING)
        self._stiffness = np.clip(self._stiffness * change, _SOFTEST, _STIFFEST)
        return np.asarray((np.abs(self._values - self._goals) / self._scales).max(axis=1, initial=0.0))

    def _look(self, means: Array) -> None:
        self._values, self._gradients = np.zeros_like(self._forces), np.zeros((*self._forces.shape, means.shape[1]))
        for j, row in enumerate(self._rows):
            self._values[:, j], self._gradients[:, j] = _value_and_gradient(row, means)
        if self._region:
            for k, check in enumerate(map(self._region.check, means)):
                self._values[k, len(self._rows) :] = np.nan_to_num(check.values, posinf=0.0, neginf=0.0)
                self._gradients[k, len(self._rows) :] = check.gradients
        scales = np.einsum("tjn,tn->tj", np.abs(self._gradients), self._deviations)
        self._scales = np.where(scales > 1e-100, scales, 1.0)


def _value_and_gradient(row: Row, means: Array) -> tuple[Array, Array]:
    u = means - row.center
    convex, concave = u @ row.convex.T, u @ row.concave.T
    if row.kind == OUTSIDE:
        distance = np.maximum(np.sqrt((concave**2).sum(axis=1)), 1e-300)
        return row.constant - distance, -concave @ row.concave / distance[:, None]
    value = row.constant + u @ row.linear + (convex**2).sum(axis=1) - (concave**2).sum(axis=1)
    return value, row.linear + 2 * (convex @ row.convex - concave @ row.concave)
