"""Resolves the keys with which any sensor states its systematic errors, and the states that they add.

reading(t) = gain * ideal(state at t - delay, moved along the lever arm) + bias + noise
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmfilter.arrays import Array, one_each
from mmfilter.errors import ConfigError, listed
from mmfilter.plugin.calibration import Calibration
from mmfilter.plugin.interfaces import SensorModel, common_setting

NO_STATE = -1
_POSITIONS = (("x", "y", "z"), ("east", "north", "up"), ("px", "py", "pz"))
_HEADINGS, _QUATERNION = ("heading", "yaw", "theta"), ("qw", "qx", "qy", "qz")


class AddedState(NamedTuple):
    """A Gauss-Markov process. It is constant if its correlation time is infinite."""

    name: str
    mean: float
    deviation: float
    correlation_time: float
    is_angle: bool


class Term(NamedTuple):
    """Each channel's bias or gain, (m,): its mean, and its index among the sensor's added states, or NO_STATE."""

    means: Array
    states: NDArray[np.int64]


class LeverArm(NamedTuple):
    """The arm (3,), and indices of the model's states, with NO_STATE for those that it lacks."""

    arm: Array
    moved: list[int]
    """x, y, z, vx, vy and the forward speed."""
    attitude: list[int]
    """The heading and its rate, or a quaternion."""


@dataclass(frozen=True)
class SensorErrors:
    delay: float
    units: Array | None
    """For a sensor in degrees: the factors (m,) that bring its channels into the states' units."""
    gain: Term
    bias: Term
    added: list[AddedState]
    lever_arm: LeverArm | None

    @property
    def is_additive(self) -> bool:
        """Whether the errors only add states to the reading, so that a linear sensor stays linear."""
        has_gain = (self.gain.means != 1).any() or (self.gain.states != NO_STATE).any()
        return not (has_gain or self.lever_arm or self.bias.means[self.bias.states == NO_STATE].any())

    @property
    def changes_reading(self) -> bool:
        return bool(self.added) or not self.is_additive

    def undo(self, values: Array) -> Array:
        """Returns the ideal reading (m,), if the bias and gain are at their means. It is good enough for a start."""
        return np.asarray((values - self.bias.means) / np.where(self.gain.means == 0, 1.0, self.gain.means))


class Channels(NamedTuple):
    """A sensor's channels. `angles` holds indices of them, and `group` is as in `Observation`."""

    names: Sequence[str]
    angles: list[int]
    group: int

    def one_each(self, given: ArrayLike, key: str) -> Array:
        """Returns a number for each channel, given those, or one for all, or those of one group."""
        count = len(self.names)
        return one_each(np.resize(given, count) if np.size(given) == self.group else given, count, key, "channel")


def resolve_errors(
    name: str, sensor: SensorModel, channels: Channels, states: Sequence[str], angles: list[int], reads: list[int]
) -> SensorErrors:
    """`states` are the model's. `angles` and `reads` hold indices of its angles, and of what the sensor reads."""
    units, is_angle = None, np.isin(np.arange(len(channels.names)), channels.angles)
    if common_setting(sensor, "units") == "degrees":
        if not channels.angles:
            problem = f"none of its channels ({listed(channels.names)}) is an angle"
            raise ConfigError(f"{problem}; for a rate in degrees a second, use gain: {{mean: 57.29578}}", ["units"])
        units = np.where(is_angle, math.pi / 180, 1.0)
    added: list[AddedState] = []
    bias = _term(name, "bias", common_setting(sensor, "bias"), channels, added, is_angle, units)
    gain = _term(name, "gain", common_setting(sensor, "gain"), channels, added, np.zeros_like(is_angle), None)
    if not gain.means[gain.states == NO_STATE].all():
        raise ConfigError("expected a gain other than zero", ["gain", "mean"])
    arm = sensor._offset_in_body()
    lever_arm = _lever_arm(arm, states, angles, reads) if arm is not None and any(arm) else None
    return SensorErrors(common_setting(sensor, "delay"), units, gain, bias, added, lever_arm)


def _term(
    sensor: str,
    key: str,
    given: Calibration | None,
    channels: Channels,
    added: list[AddedState],
    is_angle: NDArray[np.bool_],
    units: Array | None,
) -> Term:
    """Resolves a bias or a gain, and appends its states to `added`."""
    count, neutral = len(channels.names), float(key == "gain")
    states = np.full(count, NO_STATE, dtype=np.int64)
    if given is None:
        return Term(np.full(count, neutral), states)
    try:
        means, deviations, times = (
            channels.one_each(default if (value := getattr(given, part)) is None else value, part)
            for part, default in (("mean", neutral), ("sd", 0.0), ("correlation_time", math.inf))
        )
    except ConfigError as error:
        raise error.under(key) from None
    if given.shared and is_angle.any() and not is_angle.all():
        raise ConfigError("angles and other channels cannot share a bias, as their units differ", [key, "shared"])
    if units is not None:
        means, deviations = means * units, deviations * units
    for i in np.flatnonzero(deviations).tolist():
        if not (given.shared and i):
            name = f"{sensor}.{key}" + ("" if given.shared else f".{channels.names[i]}")
            added.append(AddedState(name, means[i], deviations[i], times[i], bool(is_angle[i])))
        states[i] = len(added) - 1
    return Term(means, states)


def _lever_arm(arm: Sequence[float], states: Sequence[str], angles: list[int], reads: list[int]) -> LeverArm:
    """Finds the states that the arm moves, and those that turn it, by their names."""

    def index(*names: str) -> int:
        return next((states.index(name) for name in names if name in states), NO_STATE)

    if len(arm) not in (2, 3):
        raise ConfigError(f"expected [forward, left] or [forward, left, up], got {list(arm)}", ["lever_arm"])
    x, y, z = next((names for names in _POSITIONS if set(names[:2]) <= set(states)), _POSITIONS[0])
    moved = [index(x), index(y), index(z), index(f"v{x}"), index(f"v{y}"), index("speed")]
    attitude, rate = [index(name) for name in _QUATERNION], NO_STATE
    if NO_STATE in attitude:
        heading = index(*_HEADINGS, *[states[i] for i in angles if len(angles) == 1])
        if heading == NO_STATE:
            expected = "a state named heading, yaw or theta, or the states qw, qx, qy and qz"
            raise ConfigError(f"it needs a model with a heading or an attitude: expected {expected}", ["lever_arm"])
        rate = index("yaw_rate", f"v{states[heading]}", "omega")
        attitude = [heading, rate]
    if not set(moved) & set(reads):
        raise ConfigError(f"it moves {x}, {y}, {z} and their velocities, and this sensor reads none", ["lever_arm"])
    if rate == NO_STATE and set(moved[3:]) & set(reads):
        raise ConfigError("a velocity off centre depends on the rate of turn: expected a state yaw_rate", ["lever_arm"])
    return LeverArm(np.array([*arm, 0.0][:3]), moved, attitude)
