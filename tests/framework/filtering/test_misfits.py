"""The status `inconsistent`, and the warning that says what does not fit."""

import numpy as np
import pytest

from mmfilter import Estimator

TIMES = np.arange(600) / 10
NORTH = np.array([0.0, 1.0])
PATH = np.column_stack([10 * np.sin(TIMES / 2), np.zeros(600)])


def estimator(*names, process_noise=10.0, law="student_t", scale=0.1):
    sensor = {"type": "direct", "states": ["x", "y"], "noise": {"type": law, "scale": scale}}
    model = {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": process_noise}
    return Estimator(model=model, sensors=dict.fromkeys(names, sensor))


def noisy(path, size=0.1, seed=0):
    return path + np.random.default_rng(seed).normal(size=path.shape) * size


def three_sensors(third):
    ys = np.stack([noisy(PATH, seed=1), noisy(PATH, seed=2), third], axis=1).reshape(-1, 2)
    return estimator("a", "b", "c"), ys, TIMES.repeat(3), ["a", "b", "c"] * 600


CASES = {
    "a biased sensor": (lambda: three_sensors(noisy(PATH + 0.4 * NORTH)), "c", "y", "offset"),
    "a sensor far off": (lambda: three_sensors(noisy(PATH + 30 * NORTH)), "c", "y", "offset"),
    "a noisy sensor": (lambda: three_sensors(noisy(PATH, [0.1, 0.6])), "c", "y", "scatter"),
    "a noisy lone sensor": (
        lambda: (estimator("a", law="gaussian"), noisy(PATH, [0.1, 1]), TIMES),
        "a",
        "y",
        "scatter",
    ),
    "late stamps": (lambda: three_sensors(noisy(np.roll(PATH, 1, axis=0))), "c", "x", "lag"),
    "a stiff model": (
        lambda: (estimator("a", process_noise=0.01, law="gaussian"), noisy(PATH), TIMES),
        "a",
        "x",
        "lag",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_warning_names_the_sensor_the_channel_and_the_way(case, caplog):
    make, sensor, channel, kind = CASES[case]
    tracker, *log = make()
    track = tracker.filter(*log)
    assert np.mean(track.statuses == "inconsistent") > 0.5
    [warning] = [each for each in caplog.messages if f"Sensor {sensor!r}" in each]
    assert f"channel {channel} show" in warning
    assert kind in warning

    caplog.clear()
    statuses, misfits = [], []
    for reading in zip(*log, strict=True):
        statuses.append(tracker.step(*reading).status)
        misfits.append(tracker.health[sensor][channel].misfit)
    assert statuses == list(track.statuses)
    assert max(set(misfits) - {None}, key=misfits.count) == kind
    assert kind in [each for each in caplog.messages if f"Sensor {sensor!r}" in each and "inconsistent" in each][-1]
    assert tracker.counters["inconsistent"] == statuses.count("inconsistent")


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.normal(size=shape),
        lambda rng, shape: rng.standard_t(3, shape),
        lambda rng, shape: rng.normal(size=shape) * np.where(rng.random(shape) < 0.1, 100, 1),
    ],
    ids=["gaussian", "student", "outliers"],
)
def test_noise_of_the_stated_scale_is_consistent(draw):
    ys = 0.1 * draw(np.random.default_rng(0), (20_000, 2))
    track = estimator("a", process_noise=1e-4).filter(ys, np.arange(20_000) / 10)
    assert np.mean(track.statuses != "ok") < 0.005


def test_it_ends_when_the_sensor_fits_again_or_falls_silent():
    for later in (0.0, np.nan):
        third = noisy(PATH) + np.where(TIMES < 20, 1.0, later)[:, None]
        tracker, *log = three_sensors(third)
        track = tracker.filter(*log)
        assert set(track.statuses[(track.times > 5) & (track.times < 20)]) == {"inconsistent"}
        assert "inconsistent" not in track.statuses[track.times > 25]


def test_the_smoother_says_so_too():
    tracker, *log = CASES["a biased sensor"][0]()
    assert np.mean(tracker.smooth(*log).statuses == "inconsistent") > 0.9
