"""A restored snapshot, and a copy, go on exactly as the original would have."""

import copy
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mmfilter import ConfigError, Estimator, EstimatorConfig, MMFilterError
from scenarios import STUDENT

SHARP = {**STUDENT, "scale": 0.1}
LEVEL = EstimatorConfig(
    model={"type": "random_walk", "states": ["x"], "process_noise": 1e-6},
    initial={"mean": [0], "covariance": 0.01},
    sensors={"a": {"type": "direct", "states": ["x"], "noise": SHARP}},
)
PLANE = EstimatorConfig(
    model={"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 0.01},
    sensors={name: {"type": "direct", "states": ["x", "y"], "noise": SHARP} for name in "ab"},
    constraints={"speed": {"type": "speed_limit", "states": ["vx", "vy"], "limit": 1.0}},
    recovery={"patience": 6},
)


def restored(estimator):
    other = Estimator(estimator.config)
    other.restore(json.loads(json.dumps(estimator.snapshot(), allow_nan=False)))
    return other


def assert_same(one, other):
    assert [(each.status, each.time, each.active) for each in (*one.released, one)] == [
        (each.status, each.time, each.active) for each in (*other.released, other)
    ]
    assert_array_equal(one.mean, other.mean)
    assert_allclose(one.covariance, other.covariance, rtol=1e-12, atol=1e-15)


def check_restoring_before_every_step(config, readings):
    original, successor = Estimator(config), Estimator(config)
    for reading in readings:
        successor.restore(json.loads(json.dumps(successor.snapshot(), allow_nan=False)))
        assert_same(successor.step(*reading), original.step(*reading))
        assert successor.health == original.health
    return original.counters


def test_through_a_lasting_jump():
    assert check_restoring_before_every_step(LEVEL, [(10.0 * (k >= 20), k) for k in range(100)])["recoveries"] == 1


@pytest.mark.parametrize(
    "times",
    [
        [0, 1, 2, 40, 3, 4],
        [0, 1, 2, 5000, 5001, 5002],
        100.0 * np.arange(8),
        [*range(20), 35, 20, 21, 22, 23],
        [*range(20), *range(20)],
    ],
    ids=["wild stamp", "gap", "slow", "false jump", "loop"],
)
def test_through_odd_stamps(times):
    check_restoring_before_every_step(LEVEL, [(np.inf if k == 3 else 0.01 * k, time) for k, time in enumerate(times)])


def test_between_readings_with_one_stamp():
    rng = np.random.default_rng(0)
    readings = [(0.1 * rng.standard_cauchy(2), k, name) for k in range(20) for name in rng.permutation(["a", "b"])]
    check_restoring_before_every_step(PLANE, readings)


def test_a_damaged_snapshot_is_refused_or_harmless():
    estimator = Estimator(PLANE)
    for time, name in ((0, "a"), (1, "a"), (15, "b"), (1e4, "a")):
        estimator.step([0.0, 0.0], time, name)
    snapshot, refused = estimator.snapshot(), 0
    places = [(key,) for key in snapshot] + [("stream", key) for key in snapshot["stream"]]
    places += [("stream", key, 0, i) for key in ("ties", "set_aside") for i in range(6)]
    for *path, last in places:
        for wrong in (None, -1, 7, 10**400, "x", [], [[1]], {}):
            target = damaged = copy.deepcopy(snapshot)
            for key in path:
                target = target[key]
            target[last] = wrong
            estimator.restore(snapshot)
            try:
                estimator.restore(damaged)
            except MMFilterError:
                refused += 1
                assert estimator.snapshot() == snapshot
            assert np.isfinite(estimator.step([0.0, 0.0], 16.0, "a").mean).all()
    assert refused > 5 * len(places)
    with pytest.raises(ConfigError, match="sensor"):
        estimator.restore({**snapshot, "sensor": 2})


@given(seed=st.integers(0, 2**32 - 1))
def test_any_interleaving_of_calls_gives_the_plain_sorted_run(seed):
    rng = np.random.default_rng(seed)
    estimator, plain, given_so_far = Estimator(PLANE), Estimator(PLANE), []
    now = oldest = 0.0

    def sorted_run():
        plain.reset()
        return [plain.step(*each) for each in sorted(given_so_far, key=lambda each: each[1:])]

    for action in rng.choice(["step"] * 12 + ["late"] * 4 + ["predict", "filter", "restore", "copy"], 70):
        if action in ("step", "late"):
            now += rng.uniform(0.1, 1.0) * (action == "step")
            time = now if action == "step" else rng.uniform(max(oldest, now - 5), now)
            values = 0.5 * time + 8.0 * (time > 15) + 0.1 * rng.standard_cauchy(2)
            given_so_far.append((np.where(rng.random(2) < 0.15, np.nan, values), time, rng.choice(["a", "b"])))
            if time == now and action == "late":  # no time has passed since the snapshot, so this would be a tie
                given_so_far.pop()
            else:
                estimator.step(*given_so_far[-1])
        elif action == "predict":
            estimator.predict(now + rng.uniform(0, 3))
        elif action == "filter":
            estimator.filter(rng.normal(size=(5, 2)), np.arange(5), "b")
        elif action == "restore":
            estimator, oldest = restored(estimator), now
        else:
            estimator = pickle.loads(pickle.dumps(estimator)) if rng.random() < 0.5 else copy.copy(estimator)
        if rng.random() < 0.01:
            estimator.reset()
            given_so_far.clear()
    sorted_run()
    assert_same(estimator.predict(now + 1), plain.predict(now + 1))
    assert estimator.health == plain.health
