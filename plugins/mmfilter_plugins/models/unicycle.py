"""The unicycle model, with constant turn rate and velocity (CTRV)."""

import math
from typing import ClassVar

from pydantic import Field

from mmfilter import Array, Dynamics, Model, Number, compiled
from mmfilter_plugins.models.linear import VARIANCE_BOUNDS

X, Y, HEADING, SPEED, YAW_RATE = range(5)


class Unicycle(Model):
    """The states x, y, heading, speed and yaw_rate, moving on exact arcs. Heading is anticlockwise from x."""

    tunable: ClassVar = dict.fromkeys(
        ("acceleration_noise", "yaw_acceleration_noise", "position_noise", "heading_noise"), VARIANCE_BOUNDS
    )

    acceleration_noise: Number = Field(ge=0, description="The spectral density along the heading, in m^2/s^3.")
    yaw_acceleration_noise: Number = Field(ge=0, description="The spectral density, in rad^2/s^3.")
    position_noise: Number = Field(default=0.0, ge=0, description="Slip in any direction, in m^2/s.")
    heading_noise: Number = Field(default=0.0, ge=0, description="Turning that the yaw rate misses, in rad^2/s.")

    def dynamics(self) -> Dynamics:
        return Dynamics(
            states=("x", "y", "heading", "speed", "yaw_rate"),
            angles=("heading",),
            transition=_transition,
            jacobian=_transition_jacobian,
            noise=_process_noise,
            parameters=(self.acceleration_noise, self.yaw_acceleration_noise, self.position_noise, self.heading_noise),
        )


@compiled
def _chord(state: Array, dt: float) -> tuple[float, float, float, float]:
    """Describes the chord of the arc that is driven in dt. Let h = yaw_rate dt / 2 be half of the turn.

    Returns cos(heading + h), sin(heading + h), the ratio sin(h) / h of chord to arc, and that ratio's derivative in h.
    """
    half = 0.5 * state[YAW_RATE] * dt
    if abs(half) < 1e-3:
        ratio, derivative = 1.0 - half * half / 6.0, -half / 3.0
    else:
        ratio = math.sin(half) / half
        derivative = (math.cos(half) - ratio) / half
    return math.cos(state[HEADING] + half), math.sin(state[HEADING] + half), ratio, derivative


@compiled
def _transition(state: Array, _: Array, dt: float, densities: Array, out: Array) -> None:
    """Writes the next state (5,). The position moves by speed dt sin(h) / h in the direction heading + h."""
    cos, sin, ratio, _derivative = _chord(state, dt)
    out[X] = state[X] + state[SPEED] * dt * ratio * cos
    out[Y] = state[Y] + state[SPEED] * dt * ratio * sin
    out[HEADING] = state[HEADING] + state[YAW_RATE] * dt
    out[SPEED], out[YAW_RATE] = state[SPEED], state[YAW_RATE]


@compiled
def _transition_jacobian(state: Array, _: Array, dt: float, densities: Array, out: Array) -> None:
    """Writes the nonzero entries of the transition's Jacobian (5, 5)."""
    cos, sin, ratio, derivative = _chord(state, dt)
    arc = state[SPEED] * dt
    for i in range(5):
        out[i, i] = 1.0
    out[X, HEADING], out[Y, HEADING] = -arc * ratio * sin, arc * ratio * cos
    out[X, SPEED], out[Y, SPEED] = dt * ratio * cos, dt * ratio * sin
    out[X, YAW_RATE] = 0.5 * dt * arc * (derivative * cos - ratio * sin)
    out[Y, YAW_RATE] = 0.5 * dt * arc * (derivative * sin + ratio * cos)
    out[HEADING, YAW_RATE] = dt


@compiled
def _process_noise(state: Array, _: Array, dt: float, densities: Array, out: Array) -> None:
    """Adds up Q (5, 5), the sum over the white noises of q times the integral of g(s) g(s)' from 0 to dt.

    q is a noise's density, and g(s), (5,), is the state's response to an impulse of that noise after a time s.
    """
    cos, sin, _ratio, _derivative = _chord(state, dt)
    left_x, left_y = -state[SPEED] * sin, state[SPEED] * cos
    _integrate(out, densities[0], dt, (cos, sin, 0.0, 1.0, 0.0), (1, 1, 0, 0, 0))
    _integrate(out, densities[1], dt, (left_x / 2, left_y / 2, 1.0, 0.0, 1.0), (2, 2, 1, 0, 0))
    _integrate(out, densities[3], dt, (left_x, left_y, 1.0, 0.0, 0.0), (1, 1, 0, 0, 0))
    out[X, X] += densities[2] * dt
    out[Y, Y] += densities[2] * dt


@compiled
def _integrate(out: Array, density: float, dt: float, factors: tuple[float, ...], powers: tuple[int, ...]) -> None:
    """Adds to Q the term of one noise, whose impulse response is g_i(s) = factors[i] s^powers[i]."""
    integrals = (dt, dt**2 / 2, dt**3 / 3, dt**4 / 4, dt**5 / 5)
    for i in range(5):
        for j in range(5):
            out[i, j] += density * factors[i] * factors[j] * integrals[powers[i] + powers[j]]
