"""A vehicle that drives where it points."""

import math
from typing import ClassVar

from pydantic import Field

from mmfilter import Array, Dynamics, Model, Number, compiled
from mmfilter_plugins.models.linear import ANY_VARIANCE

X, Y, HEADING, SPEED, YAW_RATE = range(5)


class Unicycle(Model):
    """The states x, y, heading, speed and yaw_rate, moving on exact arcs. Heading is anticlockwise from x."""

    tunable: ClassVar = dict.fromkeys(
        ("acceleration_noise", "yaw_acceleration_noise", "position_noise", "heading_noise"), ANY_VARIANCE
    )

    acceleration_noise: Number = Field(ge=0, description="The spectral density along the heading, in m^2/s^3.")
    yaw_acceleration_noise: Number = Field(ge=0, description="The spectral density, in rad^2/s^3.")
    position_noise: Number = Field(default=0.0, ge=0, description="Slip in any direction, in m^2/s.")
    heading_noise: Number = Field(default=0.0, ge=0, description="Turning that the yaw rate misses, in rad^2/s.")

    def dynamics(self) -> Dynamics:
        return Dynamics(
            states=("x", "y", "heading", "speed", "yaw_rate"),
            angles=("heading",),
            transition=_drive,
            jacobian=_drive_jacobian,
            noise=_drive_noise,
            parameters=(self.acceleration_noise, self.yaw_acceleration_noise, self.position_noise, self.heading_noise),
        )


@compiled
def _chord(state: Array, dt: float) -> tuple[float, float, float, float]:
    """The cosine and sine of the arc's chord, its length per arc length, and that ratio's slope in half the turn."""
    half = 0.5 * state[YAW_RATE] * dt
    if abs(half) < 1e-3:
        ratio, slope = 1.0 - half * half / 6.0, -half / 3.0
    else:
        ratio = math.sin(half) / half
        slope = (math.cos(half) - ratio) / half
    return math.cos(state[HEADING] + half), math.sin(state[HEADING] + half), ratio, slope


@compiled
def _drive(state: Array, _: Array, dt: float, densities: Array, out: Array) -> None:
    cos, sin, ratio, _slope = _chord(state, dt)
    out[X] = state[X] + state[SPEED] * dt * ratio * cos
    out[Y] = state[Y] + state[SPEED] * dt * ratio * sin
    out[HEADING] = state[HEADING] + state[YAW_RATE] * dt
    out[SPEED], out[YAW_RATE] = state[SPEED], state[YAW_RATE]


@compiled
def _drive_jacobian(state: Array, _: Array, dt: float, densities: Array, out: Array) -> None:
    cos, sin, ratio, slope = _chord(state, dt)
    arc = state[SPEED] * dt
    for i in range(5):
        out[i, i] = 1.0
    out[X, HEADING], out[Y, HEADING] = -arc * ratio * sin, arc * ratio * cos
    out[X, SPEED], out[Y, SPEED] = dt * ratio * cos, dt * ratio * sin
    out[X, YAW_RATE] = 0.5 * dt * arc * (slope * cos - ratio * sin)
    out[Y, YAW_RATE] = 0.5 * dt * arc * (slope * sin + ratio * cos)
    out[HEADING, YAW_RATE] = dt


@compiled
def _drive_noise(state: Array, _: Array, dt: float, densities: Array, out: Array) -> None:
    """Each white noise's effect after a time s is a polynomial in s. Its outer product is integrated over dt."""
    cos, sin, _ratio, _slope = _chord(state, dt)
    left_x, left_y = -state[SPEED] * sin, state[SPEED] * cos
    _integrate(out, densities[0], dt, (cos, sin, 0.0, 1.0, 0.0), (1, 1, 0, 0, 0))
    _integrate(out, densities[1], dt, (left_x / 2, left_y / 2, 1.0, 0.0, 1.0), (2, 2, 1, 0, 0))
    _integrate(out, densities[3], dt, (left_x, left_y, 1.0, 0.0, 0.0), (1, 1, 0, 0, 0))
    out[X, X] += densities[2] * dt
    out[Y, Y] += densities[2] * dt


@compiled
def _integrate(out: Array, density: float, dt: float, factors: tuple[float, ...], powers: tuple[int, ...]) -> None:
    """Adds the covariance from a noise whose effect on state i is factors[i] * s^powers[i]."""
    integrals = (dt, dt**2 / 2, dt**3 / 3, dt**4 / 4, dt**5 / 5)
    for i in range(5):
        for j in range(5):
            out[i, j] += density * factors[i] * factors[j] * integrals[powers[i] + powers[j]]
