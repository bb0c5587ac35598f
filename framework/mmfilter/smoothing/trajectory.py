"""MM over a sorted log: reweight and linearise about the trajectory, solve the linear problem, and repeat."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mmfilter.arrays import Array, lower_root, wrapped
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.filtering.engine import Engine
from mmfilter.filtering.readings import Readings
from mmfilter.smoothing.admm import Pulls
from mmfilter.solvers import codes
from mmfilter.solvers.native.workspace import Batch, Chain

SETTLED = 1e-4
UNSETTLED = 1e-2
"""In the filter's deviations: the last pass's root mean square move, and the most that any one state may move."""


class Trajectory:
    """Moves `batch.means`, which hold the filter's estimates at first, to the smoothed ones."""

    def __init__(self, engine: Engine, config: EstimatorConfig, readings: Readings, batch: Batch) -> None:
        self._engine, self._config, self._readings, self._batch = engine, config, readings, batch
        self._system = system = system_of(config)
        self._means, (length, n) = batch.means, batch.means.shape
        self._deviations = np.sqrt(batch.covariances[:, :: n + 1])
        self._prior_mean = np.where(system.unknown, self._means[0], system.mean)
        self._pulls = Pulls(system.constraints, self._means, self._deviations)
        self._channels = batch.weights.shape[1]
        width = self._channels + self._pulls.width
        self._chain = Chain(
            width=width,
            angles=np.isin(np.arange(n), system.motion.angles).astype(np.int64),
            transitions=np.tile(np.eye(n), (length, 1)),
            rows=np.zeros((length * width, n)),
            **{name: np.zeros((length, width)) for name in ("residuals", "weights")},
            **{name: np.zeros((length, n)) for name in ("gaps", "shifts", "centers")},
            **{name: np.zeros((length * n, n)) for name in ("noise_roots", "roots", "couplings", "spreads")},
            covariances=np.zeros((length * n, n)),
            **{name: np.zeros((2 * n, 2 * n)) for name in ("factor", "joint", "extra")},
            **{name: np.zeros(2 * n) for name in ("slope", "direction", "later")},
        )
        self._chain.noise_roots[:n] = lower_root(system.covariance)
        self.jumps: dict[int, Array] = {}
        """By row, deviations to add to the process noise where the state is known to have jumped."""

    def settle(self) -> tuple[int, NDArray[np.bool_]]:
        """Gives the number of passes, and which rows were still moving after the last."""
        chain, pulled = self._chain, slice(self._channels, None)
        rows = chain.rows.reshape(len(self._means), chain.width, -1)[:, pulled]
        units = np.maximum(self._deviations, 1e-9 * np.abs(self._means) + 1e-100)
        stride, last, passes = 1.0, np.zeros_like(self._means), 0
        while passes < self._config.max_iterations:
            passes += 1
            self._linearise()
            self._pulls.write(rows, chain.residuals[:, pulled], chain.weights[:, pulled])
            self._engine.sweep(codes.SOLVE_CHAIN, self._batch, chain)
            move = chain.shifts / units
            # Relinearising can overshoot, which shows as a move straight back.
            swings = np.vdot(move, last) < -0.7 * np.vdot(last, last)
            stride, last = max(0.1, stride / 2) if swings else min(1.0, 1.2 * stride), move
            self._means += stride * chain.shifts
            unrest = np.maximum(np.abs(move).max(axis=1), self._pulls.update(self._means))
            if not (np.sqrt(np.mean(unrest**2)) > SETTLED or unrest.max() > UNSETTLED):
                break
        return passes, ~(unrest <= UNSETTLED)

    def covariances(self, by_rule: bool) -> Array:
        """Under the MM weights; or, once that has been asked, under the covariance rule and the equalities."""
        self._chain.for_covariance = by_rule
        self._linearise()
        self._pulls.write_equalities(self._chain.weights[:, self._channels :], by_rule)
        self._chain.for_covariance = True
        self._engine.sweep(codes.SOLVE_CHAIN, self._batch, self._chain)
        return self._chain.covariances.reshape(len(self._means), -1)

    def _linearise(self) -> None:
        chain, n, angles = self._chain, self._means.shape[1], self._system.motion.angles
        for row in self.jumps:
            chain.noise_roots[row * n : (row + 1) * n] = 0.0
        self._engine.sweep(codes.LINEARISE_CHAIN, self._batch, chain, self._readings)
        chain.gaps[0] = self._prior_mean - self._means[0]
        chain.gaps[0, angles] = wrapped(chain.gaps[0, angles])
        for row, widths in self.jumps.items():
            root = chain.noise_roots[row * n : (row + 1) * n]
            root[:] = lower_root(root @ root.T + np.diag(widths**2))
