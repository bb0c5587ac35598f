"""The real recordings, each with its model and its grid of tunings. To add one, add an entry to `RECORDINGS`.

A grid lies around a setting that suits the vehicle and the sensor. It is chosen before any result is seen.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pymap3d import geodetic2enu

from benchmarks.rivals.extended import Settings
from benchmarks.scenarios import DOF, Array

Grid: TypeAlias = Sequence[tuple[float, float]]
"""Pairs of a factor on the model's noises, and a scale for the first sensor."""


class Stream(NamedTuple):
    """One sensor's settings and its readings."""

    settings: Settings
    rows: Array
    """The time, and then the channels, NaN where missing."""


@dataclass(frozen=True)
class Recording:
    streams: Mapping[str, Stream]
    truth: Array
    """The time, x and y."""
    model: Settings
    covariance: float | Sequence[float]
    grid: Grid
    at_rest: Sequence[str] = ()
    """States that a sensor reads and that start at 0. mmfilter would otherwise wait for their first readings."""

    def settings(self, factor: float, scale: float, law: str = "student_t") -> dict[str, Any]:
        """An estimator file for one tuning. It starts at the reference's first position, and knows no heading."""
        model = {key: factor * value if key.endswith("_noise") else value for key, value in self.model.items()}
        sensors = {name: dict(stream.settings) for name, stream in self.streams.items()}
        next(iter(sensors.values()))["noise"] = {"scale": scale}
        for sensor in sensors.values():
            sensor["noise"] = {"type": law, **sensor["noise"]} | ({"dof": DOF} if law == "student_t" else {})
        mean = {"x": self.truth[0, 1], "y": self.truth[0, 2]} | dict.fromkeys(self.at_rest, 0.0)
        return {"model": model, "initial": {"mean": mean, "covariance": self.covariance}, "sensors": sensors}

    def log(self) -> tuple[Array, Array, list[str]]:
        """The values, times and sensors of all readings, in the order of their stamps."""
        tables = [stream.rows for stream in self.streams.values()]
        width = max(table.shape[1] for table in tables)
        rows = np.vstack(
            [np.pad(each, ((0, 0), (0, width - each.shape[1])), constant_values=np.nan) for each in tables]
        )
        sensors = np.repeat(list(self.streams), [len(table) for table in tables])
        order = np.argsort(rows[:, 0], kind="stable")
        return rows[order, 1:], rows[order, 0], sensors[order].tolist()


def _read(path: Path, columns: int | None = 3) -> Array:
    return np.loadtxt(path, delimiter=",", skiprows=1)[:, :columns]


def _fixes(rows: Array) -> dict[str, Stream]:
    return {"fixes": Stream({"type": "direct", "states": ["x", "y"]}, rows)}


def _ranges(path: Path, divisor: float = 1.0, height: float = 0.0) -> dict[str, Stream]:
    """Reads rows of a time, an anchor and a range. The anchors' places are beside them, in anchors.csv."""
    rows, anchors = _read(path), _read(path.with_name("anchors.csv"), None)
    places = {int(name): place for name, *place in anchors.tolist()}
    channels = np.where(rows[:, 1:2] == anchors[:, 0], rows[:, 2:] / divisor, np.nan)
    settings = {"type": "range", "states": ["x", "y"], "anchors": places, "height": height}
    return {"ranges": Stream(settings, np.column_stack([rows[:, 0], channels]))}


def _around(factor: float, scale: float) -> Grid:
    return [(factor * a, scale * b) for a, b in itertools.product((0.1, 0.3, 1, 3, 10), (0.5, 1, 2))]


_CONSTANT_VELOCITY = {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 1.0}
_CAR = list(itertools.product((0.1, 0.3, 1, 3), (0.7, 1.5, 3, 6, 12)))


def _plain_fixes(data: Path, file: str, grid: Grid) -> Recording:
    path = data / file
    return Recording(_fixes(_read(path)), _read(path.with_name("truth.csv")), _CONSTANT_VELOCITY, 10.0, grid)


def _road_gendarmenmarkt(data: Path) -> Recording:
    fixes, truth = (_read(data / "road_gendarmenmarkt" / name) for name in ("fixes.csv", "truth.csv"))
    origin = truth[0, 1:].tolist()
    for rows in (fixes, truth):
        rows[:, 1], rows[:, 2], _ = geodetic2enu(rows[:, 1], rows[:, 2], 0.0, *origin, 0.0)
    return Recording(_fixes(fixes), truth, _CONSTANT_VELOCITY, 10.0, _CAR)


def _uwb_outdoor(data: Path) -> Recording:
    ranges = _ranges(data / "uwb_outdoor/measurements.csv", height=1.0)
    return Recording(ranges, _read(data / "uwb_outdoor/truth.csv"), _CONSTANT_VELOCITY, 1.0, _around(0.5, 0.1))


def _uwb_indoor(data: Path) -> Recording:
    """The model and sensors of launch/uwb_wheels.yaml, without its box, which the rivals could not use."""
    folder = data / "uwb_indoor"
    model = {"type": "unicycle", "acceleration_noise": 0.015, "yaw_acceleration_noise": 6.0, "position_noise": 1e-3}
    wheels = {"type": "linear", "C": [[0, 0, 0, 1, -0.0785], [0, 0, 0, 1, 0.0785]], "noise": {"scale": 0.01}}
    streams = _ranges(folder / "measurements.csv") | {"wheels": Stream(wheels, _read(folder / "odometry.csv"))}
    truth = _read(folder / "truth.csv")
    return Recording(streams, truth, model, [1, 1, 3.3, 0.1, 1], _around(1, 0.1), at_rest=("speed", "yaw_rate"))


def _plaza(data: Path, divisor: float = 1.0) -> Recording:
    ranges, grid = _ranges(data / "plaza/ranges.csv", divisor), itertools.product((0.03, 0.1, 0.3, 1, 3), (0.6, 1.5))
    return Recording(ranges, _read(data / "plaza/truth.csv"), _CONSTANT_VELOCITY, 1.0, list(grid))


RECORDINGS: dict[str, Callable[[Path], Recording]] = {
    "gnss_nagoya": partial(_plain_fixes, file="gnss_nagoya/measurements.csv", grid=_CAR),
    "road_gendarmenmarkt": _road_gendarmenmarkt,
    "drive_half_synthetic": partial(_plain_fixes, file="drive/gnss_urban.csv", grid=_CAR),
    "ble_office": partial(_plain_fixes, file="ble_office/fixes.csv", grid=_around(0.1, 2.0)),
    "uwb_outdoor": _uwb_outdoor,
    "uwb_indoor": _uwb_indoor,
    "plaza": _plaza,
    "plaza_corrected": partial(_plaza, divisor=1.07),
}
"""Each takes the folder that MMFILTER_DATA names."""
