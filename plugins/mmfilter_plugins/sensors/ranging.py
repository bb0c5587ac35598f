"""Sensors of range and bearing to known positions."""

import math
from collections.abc import Mapping, Sequence

from pydantic import Field

from mmfilter import Array, ConfigError, Name, Names, Number, Observation, Sensor, Vector, compiled


class Range(Sensor):
    """The distance to each anchor, with one channel for each, as from UWB or acoustic beacons."""

    states: Names = Field(description="The position's states: two or three.")
    anchors: Mapping[Name, Vector] = Field(min_length=1, description="Each anchor's [x, y] or [x, y, z], by name.")
    height: Number = Field(default=0.0, description="The tag's z, where there are two states and anchors have a z.")

    def observation(self, states: Sequence[str]) -> Observation:
        size = len(self.states)
        if size > 3:
            raise ConfigError(f"expected at most 3 states, got {size}", ["states"])
        rows = []
        for name, place in self.anchors.items():
            if len(place) != size and (len(place), size) != (3, 2):
                expected = "2 or 3" if size == 2 else size
                raise ConfigError(f"expected {expected} coordinates, got {len(place)}", ["anchors", name])
            rows.append([*place[:size], place[2] - self.height if len(place) > size else 0.0])
        return Observation(
            states=self.states,
            channels=list(self.anchors),
            function=_ranges,
            jacobian=_ranges_jacobian,
            parameters=rows,
        )


@compiled
def _distance(position: Array, anchors: Array, anchor: int) -> float:
    """Returns sqrt(|p - a|^2 + h^2) for the position p (d,) and one anchor.

    `anchors` is (m, d + 1), flattened. Each row has an anchor's coordinates a, and then its height h above the tag.
    """
    first = anchor * (len(position) + 1)
    squares = anchors[first + len(position)] ** 2
    for axis in range(len(position)):
        squares += (position[axis] - anchors[first + axis]) ** 2
    return math.sqrt(squares)


@compiled
def _ranges(position: Array, anchors: Array, out: Array) -> None:
    for anchor in range(len(out)):
        out[anchor] = _distance(position, anchors, anchor)


@compiled
def _ranges_jacobian(position: Array, anchors: Array, out: Array) -> None:
    """Writes the Jacobian (m, d), in which an anchor's row is (p - a) / distance."""
    for anchor in range(len(out)):
        distance = _distance(position, anchors, anchor)
        if distance == 0.0:
            out[anchor, 0] = 1.0  # at the anchor the gradient is undefined, and any unit vector will do
            continue
        for axis in range(len(position)):
            out[anchor, axis] = (position[axis] - anchors[anchor * (len(position) + 1) + axis]) / distance


class RangeBearing(Sensor):
    """Range and bearing in the plane: of a target from a station, or of landmarks from on board.

    Bearings are radians, anticlockwise from the x axis, or from the heading where that is the third state.
    """

    states: Names = Field(description="x and y; with landmarks, also the heading if bearings are relative to it.")
    station: Vector | None = Field(default=None, description="The [x, y] that the target is seen from; else [0, 0].")
    landmarks: Mapping[Name, Vector] | None = Field(
        default=None,
        min_length=1,
        description="Each landmark's [x, y], by name, in place of a station. It has the channels NAME_range and "
        "NAME_bearing, and the noise may be given as one such pair for all.",
    )

    def observation(self, states: Sequence[str]) -> Observation:
        if self.landmarks and self.station:
            raise ConfigError("expected either station or landmarks")
        if len(self.states) not in ((2, 3) if self.landmarks else (2,)):
            raise ConfigError("expected x and y, and a heading only with landmarks", ["states"])
        places = self.landmarks or {"": self.station or (0.0, 0.0)}
        for name, place in places.items():
            if len(place) != 2:
                raise ConfigError(f"expected [x, y], got {list(place)}", ["landmarks", name] if name else ["station"])
        channels = [f"{name}_{part}" if name else part for name in places for part in ("range", "bearing")]
        return Observation(
            states=self.states,
            channels=channels,
            angles=channels[1::2],
            group=2,
            function=_range_bearing,
            jacobian=_range_bearing_jacobian,
            parameters=[*(value for place in places.values() for value in place), -1.0 if self.landmarks else 1.0],
        )


@compiled
def _range_bearing(pose: Array, places: Array, out: Array) -> None:
    """Writes |v| and atan2(v_y, v_x) - heading for each of k places, as (2 k,), where v = sign (position - place).

    `places` is (2 k + 1,): each place's x and y, and then the sign, which is 1 for a station and -1 for landmarks.
    """
    for i in range(0, len(out), 2):
        dx, dy = places[-1] * (pose[0] - places[i]), places[-1] * (pose[1] - places[i + 1])
        out[i] = math.hypot(dx, dy)
        out[i + 1] = math.atan2(dy, dx) - (pose[2] if len(pose) > 2 else 0.0)


@compiled
def _range_bearing_jacobian(pose: Array, places: Array, out: Array) -> None:
    """Writes the Jacobian (2 k, 2 or 3). With u = position - place, its rows are u / |u| and (-u_y, u_x) / |u|^2."""
    for i in range(0, len(out), 2):
        dx, dy = pose[0] - places[i], pose[1] - places[i + 1]
        distance = math.hypot(dx, dy)
        if distance > 1e-100:
            out[i, 0], out[i, 1] = dx / distance, dy / distance
            out[i + 1, 0], out[i + 1, 1] = -dy / distance**2, dx / distance**2
        else:
            out[i, 0] = 1.0
        if len(pose) > 2:
            out[i + 1, 2] = -1.0
