"""The first state, from the first measurements."""

from __future__ import annotations

import numpy as np

from mmfilter.arrays import Array, wrapped
from mmfilter.config.estimator_config import System
from mmfilter.config.system import Channels
from mmfilter.errors import blaming
from mmfilter.filtering.readings import Reading
from mmfilter.plugin.forms import Observation
from mmfilter.solvers.native.binding import call_plainly
from mmfilter.solvers.record import RecordLayout

_SCATTERED_STARTS = 12


class Starter:
    """Gives each unknown state a value as soon as a sensor that reads it has had a full look."""

    def __init__(self, system: System, layout: RecordLayout, record: Array, longest_wait: float) -> None:
        self._system, self._layout, self._record, self._longest_wait = system, layout, record, longest_wait
        self._unknown = layout.part(record, "unknown")
        self._first_time = layout.part(record, "first_time")
        self._reads = np.zeros((len(system.sensors), len(system.mean)), dtype=np.bool_)
        for reads, sensor in zip(self._reads, system.sensors, strict=True):
            reads[sensor.states if sensor.matrix is None else sensor.matrix.any(axis=0)] = True
        self.awaited = system.unknown & self._reads.any(axis=0)

    def is_pending(self) -> bool:
        return bool(self._unknown.any())

    def is_waiting(self, time: float) -> bool:
        """Whether estimates are still withheld. A sensor that stays silent cannot hold them up for ever."""
        nothing_known = np.array_equal(self._unknown, self.awaited)
        return self.is_pending() and (nothing_known or time - self._first_time[0] < self._longest_wait)

    def offer(self, reading: Reading) -> bool:
        """Takes in a reading, and tells whether it can be fused yet."""
        if np.isnan(self._first_time[0]):
            self._first_time[0] = reading.time
        wanted = self._reads[reading.sensor] & (self._unknown > 0)
        if not wanted.any():
            return True
        sensor, present = self._system.sensors[reading.sensor], np.abs(reading.values) < 1e100
        gathered = self._layout.sensor_part(self._record, "gathered", reading.sensor)
        repeats = bool((present & ~np.isnan(gathered)).any())
        gathered[present] = reading.values[present]
        seen = ~np.isnan(gathered)
        mean, overdue = (
            self._layout.part(self._record, "mean"),
            reading.time - self._first_time[0] >= self._longest_wait,
        )
        if sensor.matrix is not None:
            wanted = self._fit_linear(reading, mean, overdue)
        else:
            if not (seen.all() or (repeats and (seen.sum() > wanted.sum() or overdue))):
                return False
            with blaming(sensor.label):
                mean[wanted] = _best_fit(sensor, gathered, mean, wanted)
        self._unknown[wanted] = 0.0
        return True

    def _fit_linear(self, reading: Reading, mean: Array, overdue: bool) -> np.typing.NDArray[np.bool_]:
        """Fits the unknown states to all linear channels heard, and gives those that need wait no longer."""
        linear = [(i, sensor.matrix) for i, sensor in enumerate(self._system.sensors) if sensor.matrix is not None]
        rows = np.vstack(
            [reading.matrix if i == reading.sensor and reading.matrix is not None else C for i, C in linear]
        )
        values = np.concatenate([self._layout.sensor_part(self._record, "gathered", i) for i, _ in linear])
        seen = ~np.isnan(values)
        touched = (self._unknown > 0) & rows[seen].any(axis=0)
        inverse = np.linalg.pinv(rows[seen][:, touched])
        mean[touched] += inverse @ (values[seen] - rows[seen] @ mean)
        determined = np.zeros_like(touched)
        determined[touched] = np.einsum("ij,ji->i", inverse, rows[seen][:, touched]) > 1 - 1e-9
        return np.asarray(touched & (determined | overdue | ~rows[~seen].any(axis=0)))


def _best_fit(sensor: Channels, values: Array, mean: Array, wanted: np.typing.NDArray[np.bool_]) -> Array:
    """The wanted states that explain the readings best. Several starts guard against mirror images."""
    from scipy.optimize import least_squares

    form, seen, state = sensor.form, ~np.isnan(values), mean.copy()
    assert isinstance(form, Observation)

    def residuals(shift: Array, origin: Array) -> Array:
        state[wanted] = origin + shift
        miss = values - call_plainly(form.function, [state[sensor.states]], form.parameters, values.shape)
        miss[sensor.angles] = wrapped(miss[sensor.angles])
        return np.asarray(np.nan_to_num((miss / sensor.scales)[seen], nan=1e50, posinf=1e50, neginf=-1e50))

    def descend(origin: Array, loss: str) -> tuple[float, Array]:
        fit = least_squares(residuals, np.zeros_like(origin), args=(origin,), loss=loss, max_nfev=200)
        return fit.cost, origin + fit.x

    rough = descend(mean[wanted], "linear")[1]
    scatter = np.random.RandomState(0).standard_normal((_SCATTERED_STARTS, len(rough)))
    starts = [rough, *(rough + np.abs(values[seen]).max() * scatter)]
    fits = [descend(descend(start, "soft_l1")[1], "cauchy") for start in starts]
    least = min(cost for cost, _ in fits)
    return next(point for cost, point in fits if cost <= least + 1e-3)
