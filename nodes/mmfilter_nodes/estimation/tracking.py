"""From a measurement to estimate messages: the step that `mmfilter run` and the estimator node share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mmfilter_nodes.bus.messages import Body, Measurement, estimate_body
from mmfilter_nodes.estimation.health import Health

if TYPE_CHECKING:
    from mmfilter import Estimate, Estimator


class Tracker:
    def __init__(self, estimator: Estimator) -> None:
        import numpy as np  # not at the top, as listing the plugins imports this module

        self._array = np.array
        self.health = Health(estimator.config)
        self.estimates: tuple[Estimate, ...] = ()
        """All that the last step gave, fused or not."""
        self._estimator = estimator
        self._states = list(estimator.states)
        self._first_sensor = next(iter(estimator.config.sensors))
        self._seq = 0
        self._unfused = 0

    def step(self, sensor: str | None, measurement: Measurement) -> list[Body]:
        """None for a measurement that was set aside, and several if it confirms earlier ones.

        Without a sensor, the values are control inputs.
        """
        stamp, values, variances, matrix, control = measurement
        if sensor is None:
            newest = self._estimator.step(None, stamp, self._first_sensor, control=values)
        else:
            y = self._array(values, float)  # the estimator's quickest way in; None becomes NaN
            newest = self._estimator.step(y, stamp, sensor, variances=variances, C=matrix, control=control)
        bodies = []
        self.estimates = (*newest.released, newest)
        for estimate in self.estimates:
            body = estimate_body(estimate, self._states, self._seq)
            if body["status"] == "ok" or estimate.fused:  # the first is the quicker test, and the usual case
                self._seq += 1
                self.health.observe(body["sensor"], body["weights"], estimate)
                bodies.append(body)
        self._unfused += 1 - len(bodies)
        return bodies

    def counters(self) -> dict[str, int]:
        return {**self._estimator.counters, "unfused": self._unfused, **self.health.counters}
