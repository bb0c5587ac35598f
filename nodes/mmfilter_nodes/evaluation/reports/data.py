"""Gathers the data for a report from a run's estimates, in bounded memory."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mmfilter import Array, Diagnosis, EstimatorConfig, is_outlier
from mmfilter_nodes.bus.messages import Body
from mmfilter_nodes.estimation.misfits import Misfit
from mmfilter_nodes.evaluation.measures import Score
from mmfilter_nodes.evaluation.reports.accuracy import CHUNK, KalmanBaseline, TruthErrors
from mmfilter_nodes.evaluation.reports.channels import ChannelStatistics
from mmfilter_nodes.evaluation.reports.decimation import DecimatedSeries
from mmfilter_nodes.evaluation.truth import Truth, direct_channels, position_states, unit_factors


class ReportData:
    """Holds everything that a report shows. Call `add` for each estimate, and then `finish`."""

    def __init__(self, config: EstimatorConfig, truth: Truth | None, *, is_smoothed: bool) -> None:
        self.config, self.truth, self.is_smoothed = config, truth, is_smoothed
        self.states = {name: DecimatedSeries(4) for name in config.states}
        """For each state, rows of time, mean, standard deviation and true value."""
        self.sensors = {name: [ChannelStatistics(each) for each in config.channels(name)] for name in config.sensors}
        self.plane = _plane(config)
        """The two states that the map shows. It is empty if there is no map."""
        self.track = DecimatedSeries(5)
        """Rows of time, the estimate's two coordinates in the plane, and the truth's."""
        self.fixes, self.outliers = DecimatedSeries(3), DecimatedSeries(5)
        """Rows of time and a reading's coordinates in the plane. An outlier's row also has the estimate's."""
        self.statuses: defaultdict[str, DecimatedSeries] = defaultdict(lambda: DecimatedSeries(1))
        self.active: defaultdict[str, DecimatedSeries] = defaultdict(lambda: DecimatedSeries(1))
        self.violated: Counter[str] = Counter()
        self.solvers: Counter[str] = Counter()
        self.errors = TruthErrors(config, truth) if truth else None
        self.baseline = KalmanBaseline(config, truth) if truth else None
        self.raw: Score | None = None
        self.counters: Mapping[str, int] = {}
        self.health: Mapping[str, Mapping[str, Any]] = {}
        self.misfits: Sequence[Misfit] = ()
        self.diagnoses: Sequence[Diagnosis] = ()
        self.silences: Mapping[str, str] = {}
        """Words for the silent channels of each sensor that has any."""
        self.origins: Mapping[str, str] = {}
        """Words for the origin, and for each sensor's own, by title."""
        self.origin_move: str | None = None
        self._pending: list[tuple[Body, Array]] = []
        self._chunk = max(64, min(CHUNK, CHUNK * 100 // len(config.states) ** 2))  # to bound the covariances' memory

    @property
    def count(self) -> int:
        return self.solvers.total()

    def add(self, body: Body, innovations: Array) -> None:
        self._pending.append((body, innovations))
        if len(self._pending) >= self._chunk:
            self._flush()

    def finish(self, counters: Mapping[str, int], health: Mapping[str, Mapping[str, Any]], raw: Score | None) -> None:
        self.counters, self.health, self.raw = counters, health, raw if raw and raw.count else None
        if self._pending:
            self._flush()
        if self.baseline:
            self.baseline.flush()

    def _flush(self) -> None:
        """Adds the pending estimates to every series."""
        bodies = [body for body, _ in self._pending]
        times, means, covariances, statuses, sensors = (
            np.array([body[key] for body in bodies]) for key in ("stamp", "mean", "covariance", "status", "sensor")
        )
        true = self.errors.extend(times, means, covariances) if self.errors else np.full_like(means, np.nan)
        deviations = np.sqrt(covariances.diagonal(axis1=1, axis2=2).clip(0))
        for index, series in enumerate(self.states.values()):
            series.extend(np.column_stack([times, means[:, index], deviations[:, index], true[:, index]]))
        axes = [self.config.states.index(name) for name in self.plane]
        if axes:
            self.track.extend(np.column_stack([times, means[:, axes], true[:, axes]]))
        for status in np.unique(statuses).tolist():
            self.statuses[status].extend(times[statuses == status, None])
        for name in self.config.constraints:
            self.active[name].extend(times[[name in body["active"] for body in bodies], None])
        self.violated.update(name for body in bodies for name in body["violated"])
        self.solvers.update(body["solver"] for body in bodies)
        for name in np.unique(sensors).tolist():
            rows = np.flatnonzero(sensors == name)
            self._add_readings(name, [self._pending[row] for row in rows], times[rows], means[rows][:, axes])
        self._pending.clear()

    def _add_readings(self, sensor: str, steps: list[tuple[Body, Array]], times: Array, estimated: Array) -> None:
        """Adds one sensor's steps to its channels' statistics and to the map. `estimated` is in the map's plane."""
        weights, residuals = (np.array([body[key] for body, _ in steps], float) for key in ("weights", "residuals"))
        innovations = np.array([each for _, each in steps])
        magnitudes = np.abs(innovations)
        if self.is_smoothed:  # the smoother may reject a reading that had a small innovation in the filter
            scales = np.resize(np.asarray(self.config.sensors[sensor].noise.law().scale, float), weights.shape[1])
            magnitudes = np.fmax(magnitudes, np.abs(residuals) / (scales * unit_factors(self.config, sensor)))
        outliers = is_outlier(weights, magnitudes)
        for index, channel in enumerate(self.sensors[sensor]):
            read = ~np.isnan(weights[:, index])
            readings = np.column_stack([times, residuals[:, index], weights[:, index]])
            channel.extend(readings[read], outliers[read, index], innovations[read, index])
        if not self.plane:
            return
        measured, direct = estimated, direct_channels(self.config).get(sensor, ())
        if set(self.plane) <= set(direct):
            measured = estimated + np.nan_to_num(residuals[:, [direct.index(name) for name in self.plane]])
            is_inlier = ~np.isnan(weights).all(axis=1) & ~outliers.any(axis=1)
            self.fixes.extend(np.column_stack([times, measured])[is_inlier])
        self.outliers.extend(np.column_stack([times, measured, estimated])[outliers.any(axis=1)])


def _plane(config: EstimatorConfig) -> tuple[str, ...]:
    """Returns the two states for the map: the position's, or else those of a constraint on two states."""
    pairs = [position_states(config)[:2], *(constraint.states for constraint in config.constraints.values())]
    return next((tuple(pair) for pair in pairs if len(pair) == 2), ())
