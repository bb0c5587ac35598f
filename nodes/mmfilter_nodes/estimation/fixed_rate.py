"""One estimate for each tick of a timer, whether measurements came or not."""

import math

from mmfilter import Estimator
from mmfilter_nodes.bus.messages import Body, estimate_body

_MEASUREMENT_KEYS = ("sensor", "weights", "residuals")


class FixedRate:
    """Stamps may be on any clock, so the present is the newest stamp plus the time since it arrived."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._seq = 0
        self.restart(None, 0.0)

    def restart(self, stamp: float | None, now: float) -> None:
        """After a reset, or a state that was set at `stamp`."""
        self._stamp, self._arrived = stamp, now
        self._published = -math.inf
        self.unpublished: Body | None = None

    def record(self, body: Body, now: float) -> None:
        """Takes the estimate for a measurement."""
        if self._stamp is None or body["stamp"] < self._stamp:  # the sensors' clock began again
            self.restart(body["stamp"], now)
        elif body["stamp"] > self._stamp:
            self._stamp, self._arrived = body["stamp"], now
        self.unpublished = body

    def tick(self, now: float) -> Body | None:
        """None while there is no state to predict from."""
        newest = self._estimator.time
        if self._stamp is None or newest is None or newest < self._stamp:  # the last: a restart with no estimate yet
            return None
        body, self.unpublished = self.unpublished, None
        if body is None or body["stamp"] < self._published:
            time = max(self._stamp + (now - self._arrived), self._published, newest)
            prediction = self._estimator.predict(time)
            if not prediction.fused:
                return None
            measured, body = body, estimate_body(prediction.as_dict(), prediction.states, self._seq)
            if measured:  # overtaken by a prediction on its way here, but no less a measurement
                body.update({key: measured[key] for key in _MEASUREMENT_KEYS})
                if body["status"] == "predicted":
                    body["status"] = measured["status"]
        body["seq"], self._published = self._seq, body["stamp"]
        self._seq += 1
        return body
