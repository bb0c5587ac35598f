"""Turns estimates in metres back into latitude, longitude and height, and puts an origin into words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mmfilter_nodes.logs.tables.layouts import model_states

if TYPE_CHECKING:
    from mmfilter import EstimatorConfig

Origin = tuple[float, float, float]
"""Latitude and longitude in degrees, and height in metres."""
COORDINATES = ("latitude", "longitude", "height")
_EARTH_RADIUS = 6.371e6
_HEIGHT_TOLERANCE, _MAX_ITERATIONS = 1e-4, 20


def geodetic_forms(config: EstimatorConfig) -> dict[str, Any]:
    """Returns the observation form of each geodetic sensor, by the sensor's name."""
    forms = {name: sensor.observation(model_states(config)) for name, sensor in config.sensors.items()}
    return {name: form for name, form in forms.items() if getattr(form, "geodetic", False)}


def own_origins(config: EstimatorConfig) -> dict[str, Origin]:
    """Returns the origins that sensors state for themselves. For those sensors, they override the estimator's."""
    stated = {name: form.origin for name, form in geodetic_forms(config).items() if form.origin is not None}
    return {name: (each[0], each[1], each[2] if len(each) > 2 else 0.0) for name, each in stated.items()}


def describe_origin(origin: Origin) -> str:
    """Nine decimals of a degree are a tenth of a millimetre, so the figures can be copied into an estimator file."""
    latitude, longitude, height = origin
    return f"latitude {round(latitude, 9)}, longitude {round(longitude, 9)}, height {round(height, 4)} m"


class GeodeticColumns:
    """Inverts one geodetic sensor: the first of those with the most states.

    Without one, the states x, y and any z are taken as east, north and up.
    """

    def __init__(self, config: EstimatorConfig) -> None:
        read = {sensor: form.states for sensor, form in geodetic_forms(config).items()}
        sensor = max(read, key=lambda name: len(read[name]), default="")
        states = read.get(sensor) or [state for state in "xyz" if state in config.states]
        self.names = COORDINATES[: len(states)]
        self._indices = [config.states.index(state) for state in states]
        self._own_origin = own_origins(config).get(sensor)

    def values(self, mean: Sequence[float], origin: Origin | None) -> Sequence[float] | None:
        """Returns a number for each name, or None if there is no origin yet or the estimate is no place on earth."""
        import pymap3d

        origin, local = self._own_origin or origin, [mean[index] for index in self._indices]
        if origin is None or not math.hypot(*local) < 1e3 * _EARTH_RADIUS:
            return None
        if len(local) == 3:
            return [float(each) for each in pymap3d.enu2geodetic(*local, *origin)]
        # With two states the sensor puts each fix at the origin's height, which curves away below the plane of east
        # and north. Taking up as 0 would be 1.5 m off at 50 km, so Newton's method finds it.
        if (sine := math.hypot(*local) / _EARTH_RADIUS) >= 1:
            return None
        cosine = math.sqrt(1 - sine**2)
        up = _EARTH_RADIUS * (cosine - 1)
        for _ in range(_MAX_ITERATIONS):
            latitude, longitude, height = map(float, pymap3d.enu2geodetic(*local, up, *origin))
            if abs(height - origin[2]) * sine < _HEIGHT_TOLERANCE * cosine:
                return latitude, longitude
            up -= (height - origin[2]) / cosine
        return None
