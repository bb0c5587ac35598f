"""What a report shows, gathered from a run's estimates in bounded memory."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmfilter import Array, EstimatorConfig
from mmfilter_nodes.bus.messages import Body
from mmfilter_nodes.estimation.health import OUTLIER_DEVIATIONS, OUTLIER_WEIGHT
from mmfilter_nodes.evaluation.reports.accuracy import CHUNK, KalmanBaseline, TruthErrors
from mmfilter_nodes.evaluation.reports.channels import ChannelStatistics
from mmfilter_nodes.evaluation.reports.decimation import DecimatedSeries
from mmfilter_nodes.evaluation.scoring import Rmse
from mmfilter_nodes.evaluation.truth import Truth, direct_channels, position_states


class ReportData:
    def __init__(self, config: EstimatorConfig, truth: Truth | None, *, is_smoothed: bool) -> None:
        self.config, self.truth, self.is_smoothed = config, truth, is_smoothed
        self.states = {name: DecimatedSeries(4) for name in config.states}
        """Time, mean, deviation and true value."""
        self.sensors = {name: [ChannelStatistics(each) for each in config.channels(name)] for name in config.sensors}
        self.plane = _plane(config)
        """The two states that the map shows, or none."""
        self.track = DecimatedSeries(5)
        """Time, then the estimate and the truth in the plane."""
        self.fixes, self.outliers = DecimatedSeries(3), DecimatedSeries(5)
        """Time and where a reading lies in the plane, and for an outlier where the estimate was too."""
        self.statuses: defaultdict[str, DecimatedSeries] = defaultdict(lambda: DecimatedSeries(1))
        self.active: defaultdict[str, DecimatedSeries] = defaultdict(lambda: DecimatedSeries(1))
        self.violated: Counter[str] = Counter()
        self.solvers: Counter[str] = Counter()
        self.errors = TruthErrors(config, truth) if truth else None
        self.baseline = KalmanBaseline(config, truth) if truth else None
        self.raw: Rmse | None = None
        self.counters: Mapping[str, int] = {}
        self.health: Mapping[str, Mapping[str, Any]] = {}
        self._pending: list[tuple[Body, Array]] = []
        self._chunk = max(64, min(CHUNK, CHUNK * 100 // len(config.states) ** 2))  # a covariance grows as the square

    @property
    def count(self) -> int:
        return self.solvers.total()

    def add(self, body: Body, innovations: Array) -> None:
        self._pending.append((body, innovations))
        if len(self._pending) >= self._chunk:
            self._flush()

    def finish(self, counters: Mapping[str, int], health: Mapping[str, Mapping[str, Any]], raw: Rmse | None) -> None:
        self.counters, self.health, self.raw = counters, health, raw if raw and raw.count else None
        if self._pending:
            self._flush()
        if self.baseline:
            self.baseline.flush()

    def _flush(self) -> None:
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
        weights, residuals = (np.array([body[key] for body, _ in steps], float) for key in ("weights", "residuals"))
        innovations = np.array([each for _, each in steps])
        normalised_innovations = np.abs(innovations)
        if self.is_smoothed:  # hindsight rejects readings that the filter had followed without surprise
            scales = np.resize(np.asarray(self.config.sensors[sensor].noise.law().scale, float), weights.shape[1])
            normalised_innovations = np.fmax(normalised_innovations, np.abs(residuals) / scales)
        is_outlier = (weights < OUTLIER_WEIGHT) & (normalised_innovations > OUTLIER_DEVIATIONS)
        for index, channel in enumerate(self.sensors[sensor]):
            read = ~np.isnan(weights[:, index])
            readings = np.column_stack([times, residuals[:, index], weights[:, index]])
            channel.extend(readings[read], is_outlier[read, index], innovations[read, index])
        if not self.plane:
            return
        measured, direct = estimated, direct_channels(self.config).get(sensor, ())
        if set(self.plane) <= set(direct):
            measured = estimated + np.nan_to_num(residuals[:, [direct.index(name) for name in self.plane]])
            self.fixes.extend(
                np.column_stack([times, measured])[~np.isnan(weights).all(axis=1) & ~is_outlier.any(axis=1)]
            )
        self.outliers.extend(np.column_stack([times, measured, estimated])[is_outlier.any(axis=1)])


def _plane(config: EstimatorConfig) -> tuple[str, ...]:
    pairs = [position_states(config)[:2], *(constraint.states for constraint in config.constraints.values())]
    return next((tuple(pair) for pair in pairs if len(pair) == 2), ())
