"""An extended Kalman filter for stamped logs, in plain NumPy. With a linear model and sensors it is Kalman's own.

It takes the mapping that configures mmfilter, so that both have the same model, start and tuning. Whatever the noise
law, its scale is taken as a Gaussian's deviation.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from benchmarks.scenarios import Array

Settings: TypeAlias = Mapping[str, Any]
_Channel: TypeAlias = Callable[[Array], tuple[float, Array]]
"""From the state to one expected reading and its gradient."""


def extended_kalman(
    settings: Settings, values: Array, times: Array, sensors: Sequence[str], gate: float = math.inf
) -> tuple[Array, Array]:
    """Skips a channel that is NaN, or whose innovation is more than `gate` of its own deviations."""
    states, move = _MODELS[settings["model"]["type"]]
    channels = {name: _channels(sensor, states) for name, sensor in settings["sensors"].items()}
    mean = np.array([settings["initial"]["mean"].get(state, 0.0) for state in states])
    covariance = np.eye(len(states)) * settings["initial"]["covariance"]
    means, covariances = [], []
    for row, dt, sensor in zip(values.tolist(), np.diff(times, prepend=times[0]).tolist(), sensors, strict=True):
        if dt > 0:
            mean, F, Q = move(settings["model"], mean, dt)
            covariance = F @ covariance @ F.T + Q
        variance = settings["sensors"][sensor]["noise"]["scale"] ** 2
        for channel, value in zip(channels[sensor], row, strict=False):  # a row is as wide as the widest sensor
            if math.isnan(value):
                continue
            expected, gradient = channel(mean)
            cross = covariance @ gradient
            innovation, total = value - expected, gradient @ cross + variance
            if innovation**2 <= gate**2 * total:
                mean = mean + cross * (innovation / total)
                covariance = covariance - np.outer(cross, cross) / total
        means.append(mean)
        covariances.append(covariance)
    return np.array(means), np.array(covariances)


def _channels(sensor: Settings, states: Sequence[str]) -> list[_Channel]:
    def linear(row: Array) -> _Channel:
        return lambda state: (float(row @ state), row)

    def distance(x: float, y: float, z: float | None = None) -> _Channel:
        rise = 0.0 if z is None else z - sensor.get("height", 0.0)

        def channel(state: Array) -> tuple[float, Array]:
            offset = rows @ state - (x, y)
            length = math.hypot(*offset, rise)
            return length, offset @ rows / length

        return channel

    if sensor["type"] == "linear":
        return [linear(row) for row in np.array(sensor["C"], dtype=float)]
    rows = np.eye(len(states))[[states.index(state) for state in sensor["states"]]]
    if sensor["type"] == "direct":
        return [linear(row) for row in rows]
    if sensor["type"] == "range":
        return [distance(*place) for place in sensor["anchors"].values()]
    raise ValueError(f"expected a sensor of type direct, linear or range, got {sensor['type']!r}")


def _constant_velocity(model: Settings, state: Array, dt: float) -> tuple[Array, Array, Array]:
    F = np.eye(4) + dt * np.eye(4, k=2)
    a, b = dt**3 / 3, dt**2 / 2
    Q = np.array([[a, 0, b, 0], [0, a, 0, b], [b, 0, dt, 0], [0, b, 0, dt]])
    return F @ state, F, model["acceleration_noise"] * Q


def _unicycle(model: Settings, state: Array, dt: float) -> tuple[Array, Array, Array]:
    """Moves along the arc's chord. Its noises act along and across that chord."""
    _, _, heading, speed, yaw_rate = state.tolist()
    half = yaw_rate * dt / 2
    ratio, slope = (math.sin(half) / half, (math.cos(half) - math.sin(half) / half) / half) if half else (1.0, 0.0)
    cos, sin = math.cos(heading + half), math.sin(heading + half)
    ahead, left = np.array([cos, sin, 0, 0, 0]), np.array([-sin, cos, 0, 0, 0])
    F = np.eye(5)
    F[:, 2] += speed * dt * ratio * left
    F[:, 3] += dt * ratio * ahead
    F[:, 4] += speed * dt**2 / 2 * (slope * ahead + ratio * left)
    F[2, 4] = dt
    moved = state + speed * dt * ratio * ahead
    moved[2] += yaw_rate * dt

    # A time s after an impulse, the state has moved by a polynomial in s. Its coefficients are the rows here.
    unit, powers = np.eye(5), np.add.outer(range(3), range(3)) + 1
    push, twist = np.array([unit[3], ahead, np.zeros(5)]), np.array([unit[4], unit[2], speed * left / 2])
    integrals = dt**powers / powers
    Q = model["acceleration_noise"] * push.T @ integrals @ push
    Q += model["yaw_acceleration_noise"] * twist.T @ integrals @ twist
    Q[:2, :2] += model["position_noise"] * dt * unit[:2, :2]
    return moved, F, Q


_MODELS = {
    "constant_velocity": (("x", "y", "vx", "vy"), _constant_velocity),
    "unicycle": (("x", "y", "heading", "speed", "yaw_rate"), _unicycle),
}
