"""Turns a measurement into estimate messages. `mmfilter run` and the estimator node both take this step."""

import math
from collections import deque
from collections.abc import Sequence
from typing import cast

import numpy as np

from mmfilter import Estimate, Estimator, EstimatorConfig, Status
from mmfilter_nodes.bus.messages import Body, Measurement, estimate_body, input_delays
from mmfilter_nodes.estimation.health import Health

SET_ASIDE = (Status.HELD, Status.TOO_LATE)
"""The statuses of a measurement that is fused only if later ones confirm its stamp."""
_MAX_SET_ASIDE = 1000
"""The estimator itself keeps no more measurements than this aside."""


def fuse(estimator: Estimator, sensor: str | None, measurement: Measurement) -> tuple[Estimate, ...]:
    """Steps the estimator with a sensor's measurement, or with control inputs if `sensor` is None.

    Returns the estimates of any held measurements whose stamps this one confirms, and then its own.
    """
    stamp, values, variances, matrix, control, _, covariance = measurement
    if sensor is None:
        newest = estimator.step(None, stamp, next(iter(estimator.config.sensors)), control=values)
    elif covariance is not None:
        rows = cast("Sequence[Sequence[float]]", covariance)  # the estimator reads None as NaN
        newest = estimator.step(values, stamp, sensor, covariance=rows, C=matrix, control=control)
    else:
        # An array of floats is the estimator's fastest input. None becomes NaN.
        newest = estimator.step(np.array(values, float), stamp, sensor, variances=variances, C=matrix, control=control)
    return (*newest.released, newest)


def rank(config: EstimatorConfig, sensor: str | None, measurement: Measurement) -> tuple[float, int, int]:
    """Returns the key by which the estimator sorts measurements: time, sensor and first present channel."""
    if sensor is None:
        return measurement.stamp, 0, 0
    present = (index for index, value in enumerate(measurement.values) if value is not None and not math.isnan(value))
    return measurement.stamp - config.delay(sensor), list(config.sensors).index(sensor), next(present, 0)


class _ExactStamps:
    """Gives each estimate message the `stamp_ns` of the measurement whose time it has, less its sensor's delay."""

    def __init__(self, config: EstimatorConfig) -> None:
        self._config, self._delays = config, input_delays(config)
        self._set_aside: deque[tuple[str | None, Measurement]] = deque(maxlen=_MAX_SET_ASIDE)
        self._newest = Measurement(math.nan, ())

    def label(self, bodies: list[Body], sensor: str | None, measurement: Measurement) -> None:
        """Labels the messages of all the estimates that `fuse` returned for a measurement."""
        if bodies[-1]["status"] in SET_ASIDE:
            self._set_aside.append((sensor, measurement))
            return
        unmatched = [measurement.earlier_by(self._delays[sensor])]
        if len(bodies) > 1:
            confirmed = [*list(self._set_aside)[1 - len(bodies) :], (sensor, measurement)]
            confirmed.sort(key=lambda pair: rank(self._config, *pair))
            unmatched = [each.earlier_by(self._delays[name]) for name, each in confirmed]
            self._set_aside.clear()
        for body in bodies:
            # A late measurement matches nothing, as its estimate has the time of the newest one.
            if unmatched and unmatched[0].stamp == body["stamp"]:
                self._newest = unmatched.pop(0)
            if self._newest.stamp_ns is not None and self._newest.stamp == body["stamp"]:
                body["stamp_ns"] = self._newest.stamp_ns


class Tracker:
    """Steps an estimator, numbers its estimate messages, and monitors the health of its sensors."""

    def __init__(self, estimator: Estimator) -> None:
        self.health = Health(estimator)
        self.estimates: tuple[Estimate, ...] = ()
        """All the estimates that the last step gave, whether fused or not."""
        self._estimator = estimator
        self._states = list(estimator.states)
        self._exact_stamps = _ExactStamps(estimator.config)
        self._seq = 0
        self._unfused = 0

    def step(self, sensor: str | None, measurement: Measurement) -> list[Body]:
        """Fuses a measurement, and returns the estimate messages that result, usually one.

        The list is empty if the estimator holds or drops the measurement, or is still waiting for its first state.
        It has several messages if this measurement confirms the stamps of ones that were held.
        """
        bodies, every = [], []
        self.estimates = fuse(self._estimator, sensor, measurement)
        if sensor is not None and sensor in self.health.silent.watched:
            self.health.silent.observe(sensor, measurement)
        for estimate in self.estimates:
            body = estimate_body(estimate.as_dict(), self._states, self._seq)
            every.append(body)
            if body["status"] != "ok":
                if not estimate.fused:
                    continue
                if body["status"] != "predicted":  # a graver status can hide `inconsistent`
                    self.health.misfits.observe(body["sensor"], body["weights"], body["stamp"])
            self._seq += 1
            self.health.observe(body["sensor"], body["weights"], estimate)
            bodies.append(body)
        self._exact_stamps.label(every, sensor, measurement)
        self._unfused += 1 - len(bodies)
        return bodies

    def estimate(self, index: int) -> Estimate:
        """Returns the estimate behind the message at this index in the last step's result."""
        return [estimate for estimate in self.estimates if estimate.fused][index]

    def counters(self) -> dict[str, int]:
        return {**self._estimator.counters, "unfused": self._unfused, **self.health.counters}
