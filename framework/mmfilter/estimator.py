"""The estimator that the library, the command line and the nodes all drive."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mmfilter.arrays import covariance_matrix
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.errors import MeasurementError
from mmfilter.filtering import snapshots
from mmfilter.filtering.intake import Intake
from mmfilter.filtering.readings import Reading, as_time, as_vector
from mmfilter.filtering.timeline import Timeline
from mmfilter.results import Estimate, Track

if TYPE_CHECKING:
    from mmfilter.filtering.engine import Engine

Values = ArrayLike | Sequence[float | None] | Mapping[str, float | None] | None


class Estimator:
    """A robust, constrained filter. One instance serves one thread at a time.

    It takes the keys of an estimator file as keywords, with plugin objects or mappings as values.
    """

    def __init__(self, config: EstimatorConfig | None = None, /, **settings: Any) -> None:
        self.config = EstimatorConfig.load({} if config is None else config, **settings)
        self._intake = Intake(system_of(self.config))

    @classmethod
    def from_config(
        cls, source: str | os.PathLike[str] | Mapping[str, Any] | EstimatorConfig, **overrides: Any
    ) -> Estimator:
        """From an estimator file or a mapping like one. `overrides` replace whole top-level keys."""
        return cls(EstimatorConfig.load(source, **overrides))

    @property
    def states(self) -> tuple[str, ...]:
        return self.config.states

    @property
    def time(self) -> float | None:
        """The newest stamp fused."""
        return self._timeline.time if self._timeline.time > -math.inf else None

    @property
    def counters(self) -> dict[str, int]:
        """How often each notable thing has happened in `step`, resets notwithstanding."""
        return dict(self._timeline.tally.counts)

    @property
    def disagreeing(self) -> dict[str, tuple[str, ...]]:
        """By sensor, the channels that have outlasted the recovery's patience while others vouch against them."""
        layout, record, found = self._engine.layout, self._timeline.record, {}
        for index, sensor in enumerate(layout.sensors):
            streaks = zip(self.config.channels(sensor), layout.sensor_part(record, "streaks", index), strict=True)
            found[sensor] = tuple(channel for channel, streak in streaks if streak > self.config.recovery.patience)
        return {sensor: channels for sensor, channels in found.items() if channels}

    def compile(self) -> None:
        """Compiles or loads now what the first step would otherwise wait for."""
        engine = self._engine
        if self.config.solver == "ipopt" or system_of(self.config).constraints.open_conditions:
            engine.handover.prepare()

    def step(
        self,
        y: Values,
        time: float | None = None,
        sensor: str | None = None,
        *,
        variances: Values = None,
        C: ArrayLike | None = None,
        control: Values = None,
    ) -> Estimate:
        """Fuses one measurement. If it raises, the estimator is as it was.

        `y` has a value for each channel, in order or by name; NaN, None or a mask marks a missing one.
        `variances` replace the squares of the configured scales, and `C` a linear sensor's matrix, for
        this measurement. `control` is the model's input since the last stamp, and holds until the next.
        """
        timeline = self._timeline
        if time is None:
            time = self._next_step()
        records = timeline.submit(self._intake.reading(y, time, sensor, variances, C, control))
        layout = self._engine.layout
        estimate = Estimate(records.pop(), layout)
        if records:
            estimate.released = tuple(Estimate(record, layout) for record in records)
        return estimate

    def predict(self, time: float | None = None, *, control: Values = None) -> Estimate:
        """Looks ahead to a time, or by one step of a stepwise model, within the constraints. Changes nothing."""
        timeline, layout = self._timeline, self._engine.layout
        time = self._next_step() if time is None else as_time(time)
        if time < timeline.time:
            raise MeasurementError(f"time: expected {timeline.time} or later, got {time}")
        sensor = layout.integer(timeline.record, "sensor")
        nothing = np.full(layout.channel_counts[sensor], np.nan)
        reading = Reading(time, sensor, nothing, control=None if control is None else self._intake.control(control))
        return Estimate(self._engine.fuse(timeline.record, reading), layout)

    def filter(
        self,
        ys: ArrayLike | Sequence[Values],
        times: ArrayLike | None = None,
        sensor: str | Sequence[str] | None = None,
        *,
        variances: ArrayLike | Sequence[Values] | None = None,
        C: ArrayLike | None = None,
        controls: ArrayLike | None = None,
    ) -> Track:
        """What `step` gives for each row in turn, from the prior. Leaves the estimator as it was.

        `sensor` may name a sensor for each row. The other arguments are those of `step`, a row each.
        """
        from mmfilter.filtering.batch import as_track, fill_batch

        readings = self._intake.readings(ys, times, sensor, variances, C, controls)
        return as_track(self._engine, fill_batch(self._engine, self.config, readings))

    def smooth(
        self,
        ys: ArrayLike | Sequence[Values],
        times: ArrayLike | None = None,
        sensor: str | Sequence[str] | None = None,
        *,
        variances: ArrayLike | Sequence[Values] | None = None,
        C: ArrayLike | None = None,
        controls: ArrayLike | None = None,
    ) -> Track:
        """As `filter`, but each row's state is estimated from the whole log. Rows may come in any order."""
        from mmfilter.smoothing.smoother import smooth_readings

        readings = self._intake.readings(ys, times, sensor, variances, C, controls)
        return smooth_readings(self._engine, self.config, readings)

    def reset(self) -> None:
        """Goes back to the prior."""
        self._timeline.restart(self._engine.prior)

    def set_state(self, mean: Values, covariance: ArrayLike | None = None, time: float | None = None) -> None:
        """Goes on from this state, at `time` or at the newest stamp. Older measurements no longer count.

        States that `mean` leaves out keep their values. The covariance is the initial one by default.
        """
        engine, record = self._engine, self._timeline.record
        given = as_vector(mean, self.states, "mean")
        if np.isinf(given).any() or np.isnan(given).all():
            raise MeasurementError(f"mean: expected finite numbers, got {given.tolist()}")
        spread = system_of(self.config).covariance if covariance is None else covariance
        record = engine.with_state(
            record,
            np.where(np.isnan(given), engine.layout.part(record, "mean"), given),
            covariance_matrix(spread, len(given), "covariance"),
        )
        engine.layout.part(record, "unknown")[~np.isnan(given)] = 0.0
        if time is not None:
            record[engine.layout.header["time"]] = as_time(time)
            engine.layout.set_integer(record, "steps", 1)
        self._timeline.restart(record)

    def snapshot(self) -> dict[str, Any]:
        """The present state as plain, versioned data for `restore`. It holds no history for late data."""
        return snapshots.take(self.config, self._engine.layout, self._timeline.record)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Goes on from a snapshot. One that is damaged, or of another configuration, is refused."""
        self._timeline.restart(snapshots.read(self.config, self._engine.layout, self._engine.prior, snapshot))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes on from the same state, with a workspace of its own."""
        return type(self), (self.config,), self.snapshot() if "_timeline" in vars(self) else None

    def __setstate__(self, snapshot: Mapping[str, Any]) -> None:
        self.restore(snapshot)

    def _next_step(self) -> float:
        self._intake.require_stepwise()
        time = self._timeline.time
        return time + 1.0 if time > -math.inf else 0.0

    @functools.cached_property
    def _engine(self) -> Engine:
        from mmfilter.filtering.engine import Engine

        return Engine(self.config)

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._engine, self.config.history, self.config.max_gap)
