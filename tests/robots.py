"""A simulated robot whose speed and turn rate vary, with wheels, fixes and a compass that can each be spoilt."""

from typing import NamedTuple

import numpy as np

STATES = {"wheels": ["speed", "yaw_rate"], "gps": ["x", "y"], "compass": ["heading"], "beacon": ["x", "y"]}
SCALES = {"wheels": [0.05, 0.02], "gps": 1.0, "compass": 0.05, "beacon": 0.5}
EVERY = {"wheels": 1, "gps": 10, "compass": 2, "beacon": 5}
MODEL = {"type": "unicycle", "acceleration_noise": 0.05, "yaw_acceleration_noise": 0.02}


class Drive(NamedTuple):
    ys: np.ndarray
    times: np.ndarray
    sensors: np.ndarray
    path: np.ndarray
    """The time and the unicycle's states, at 100 Hz."""

    @property
    def log(self):
        order = np.argsort(self.times, kind="stable")
        return self.ys[order], self.times[order], self.sensors[order].tolist()

    def spoilt(self, sensor, gain=1.0, bias=0.0, delay=0.0):
        rows = self.sensors == sensor
        ys = np.where(rows[:, None], self.ys * gain + bias, self.ys)
        return self._replace(ys=ys, times=self.times + delay * rows)

    def error(self, track):
        """The RMSE of the position over the later half."""
        rows = track.fused & (track.times > self.path[-1, 0] / 2) & (track.times <= self.path[-1, 0])
        truth = np.column_stack([np.interp(track.times[rows], self.path[:, 0], self.path[:, i]) for i in (1, 2)])
        return np.sqrt(np.mean(np.sum((track.means[rows, :2] - truth) ** 2, axis=1)))


def settings(names=("wheels", "gps"), **keys):
    """`keys` has more keys for some of the sensors."""
    sensors = {
        name: {"type": "direct", "states": STATES[name], "noise": {"type": "student_t", "scale": SCALES[name]}}
        | keys.get(name, {})
        for name in names
    }
    return {"model": MODEL, "sensors": sensors}


def drive(seed, names=("wheels", "gps"), seconds=120, antenna=0.0):
    """Three fixes in a hundred are outliers. `antenna` is how far ahead of the axle they are taken."""
    rng, t = np.random.default_rng(seed), np.arange(100 * seconds) / 100
    speed, rate = (
        sum(size * np.sin(rng.uniform(0.1, 0.5) * t + rng.uniform(0, 7)) for _ in range(2)) for size in (0.5, 0.15)
    )
    speed, heading = speed + 2, rng.uniform(-3, 3) + (np.cumsum(rate) - rate / 2) / 100
    ahead = np.column_stack([np.cos(heading), np.sin(heading)])
    places = np.cumsum(speed[:, None] * ahead, axis=0) / 100
    ideal = {
        "wheels": np.column_stack([speed, rate]),
        "gps": places + antenna * ahead + 30 * rng.normal(size=places.shape) * (rng.random((len(t), 1)) < 0.03),
        "compass": np.column_stack([np.angle(np.exp(1j * heading)), t * np.nan]),
        "beacon": places,
    }
    parts = [(ideal[name] + SCALES[name] * rng.normal(size=places.shape))[:: 10 * EVERY[name]] for name in names]
    times = np.concatenate([t[:: 10 * EVERY[name]] for name in names])
    path = np.column_stack([t, places, heading, speed, rate])
    return Drive(np.vstack(parts), times, np.repeat(names, list(map(len, parts))), path)
