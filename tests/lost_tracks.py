"""Simulated ways to lose a track, each as settings, a log and the true positions."""

from typing import NamedTuple

import numpy as np

CORNERS = np.array([[0.0, 0.0], [20.0, 0.0], [20.0, 12.0], [0.0, 12.0]])
FIXES = {"type": "direct", "states": ["x", "y"], "noise": {"type": "student_t", "scale": 1.0}}
PLANE = {
    "model": {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 0.1},
    "sensors": {"gps": FIXES},
}
ROBOT = {
    "model": {"type": "unicycle", "acceleration_noise": 0.1, "yaw_acceleration_noise": 0.1},
    "sensors": {
        "wheels": {"type": "direct", "states": ["speed", "yaw_rate"], "noise": {"type": "student_t", "scale": 0.05}},
        "gps": FIXES,
    },
}
RANGES = {
    "type": "range",
    "states": ["x", "y"],
    "anchors": dict(enumerate(CORNERS.tolist())),
    "noise": {"type": "student_t", "scale": 0.05},
}
ROOM = {**PLANE, "sensors": {"uwb": RANGES}}


class Log(NamedTuple):
    ys: np.ndarray
    times: np.ndarray
    sensors: list
    truth: np.ndarray

    def errors(self, track):
        return np.linalg.norm(track.means[:, :2] - self.truth, axis=1)


def plane(rng, velocity=(1.0, 0.5), steps=30):
    times = np.arange(float(steps))
    truth = np.outer(times, velocity)
    return Log(truth + rng.normal(size=truth.shape), times, ["gps"] * steps, truth)


def robot(rng, heading, parked=0, speed=2.0, seconds=25):
    """Wheels at 10 Hz and fixes at 1 Hz. After being parked, it takes 2 s to reach its speed."""
    times = np.arange(10 * (parked + seconds)) / 10
    speeds = speed * (np.clip((times - parked) / 2, 0, 1) if parked else np.ones_like(times))
    places = np.outer(np.r_[0, np.cumsum(speeds[1:] + speeds[:-1]) / 20], [np.cos(heading), np.sin(heading)])
    ticks = np.sort(np.r_[0 : len(times), 0 : len(times) : 10])
    is_fix = np.r_[False, ticks[1:] == ticks[:-1]][:, None]
    ideal = np.where(is_fix, places[ticks], np.outer(speeds[ticks], [1, 0]))
    ys = ideal + np.where(is_fix, 1.0, 0.05) * rng.normal(size=ideal.shape)
    return Log(ys, times[ticks], np.where(is_fix[:, 0], "gps", "wheels").tolist(), places[ticks])


def carried(rng, before=(3.0, 3.0), after=(18.0, 3.0), pause=7200.0, count=100):
    """One range a reading at 20 Hz: `count` at one place, a pause, and as many at another."""
    rows = np.arange(2 * count)
    truth, ys = np.repeat([before, after], count, axis=0), np.full((2 * count, 4), np.nan)
    ys[rows, rows % 4] = np.linalg.norm(truth - CORNERS[rows % 4], axis=1) + 0.05 * rng.normal(size=len(rows))
    return Log(ys, rows / 20 + pause * (rows >= count), ["uwb"] * len(rows), truth)
