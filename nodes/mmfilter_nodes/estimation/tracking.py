"""Turns a measurement into estimate messages. `mmfilter run` and the estimator node both take this step."""

import numpy as np

from mmfilter import Array, Estimate, Estimator
from mmfilter_nodes.bus.messages import Body, Measurement, estimate_body
from mmfilter_nodes.estimation.health import Health


def fuse(estimator: Estimator, sensor: str | None, measurement: Measurement) -> tuple[Estimate, ...]:
    """Steps the estimator with a sensor's measurement, or with control inputs if `sensor` is None.

    Returns the estimates of any held measurements whose stamps this one confirms, and then its own.
    """
    stamp, values, variances, matrix, control = measurement
    if sensor is None:
        newest = estimator.step(None, stamp, next(iter(estimator.config.sensors)), control=values)
    else:
        # An array of floats is the estimator's fastest input. None becomes NaN.
        newest = estimator.step(np.array(values, float), stamp, sensor, variances=variances, C=matrix, control=control)
    return (*newest.released, newest)


class Tracker:
    """Steps an estimator, numbers its estimate messages, and monitors the health of its sensors."""

    def __init__(self, estimator: Estimator) -> None:
        self.health = Health(estimator)
        self.estimates: tuple[Estimate, ...] = ()
        """All the estimates that the last step gave, whether fused or not."""
        self._estimator = estimator
        self._states = list(estimator.states)
        self._seq = 0
        self._unfused = 0

    def step(self, sensor: str | None, measurement: Measurement) -> list[Body]:
        """Fuses a measurement, and returns the estimate messages that result, usually one.

        The list is empty if the estimator holds or drops the measurement, or is still waiting for its first state.
        It has several messages if this measurement confirms the stamps of ones that were held.
        """
        bodies = []
        self.estimates = fuse(self._estimator, sensor, measurement)
        for estimate in self.estimates:
            body = estimate_body(estimate.as_dict(), self._states, self._seq)
            if body["status"] == "ok" or estimate.fused:  # "ok" is the usual case, and is faster to test
                self._seq += 1
                self.health.observe(body["sensor"], body["weights"], estimate)
                bodies.append(body)
        self._unfused += 1 - len(bodies)
        return bodies

    def innovations(self, index: int) -> Array:
        """Returns the normalised innovations for the message at this index in the last step's result."""
        return [estimate for estimate in self.estimates if estimate.fused][index].innovations

    def counters(self) -> dict[str, int]:
        return {**self._estimator.counters, "unfused": self._unfused, **self.health.counters}
