"""A track that is lost is found again, and one that is right is kept."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lost_tracks import CORNERS, FIXES, PLANE, RANGES, ROBOT, ROOM, carried, plane, robot
from mmfilter import Constraint, Estimator, Observation, PluginError, Sensor, Smooth, fit
from scenarios import SOLVERS

calls = []


class PlainRanges(Sensor):
    """Plain Python without a Jacobian, which is not defined far from the room."""

    def observation(self, states):
        def ranges(x):
            calls.append(1)
            if np.abs(x).max() > 1e7:
                raise ValueError("off the map")
            return np.linalg.norm(x - CORNERS, axis=1)

        return Observation(states=["x", "y"], channels=list("0123"), function=ranges)


class North(Constraint):
    def conditions(self):
        return [Smooth(lambda x: -x[0], lambda x: [-1.0])]


def rng(seed=0):
    return np.random.default_rng(seed)


def bad_start(row=0, seed=0):
    log = plane(rng(seed))
    log.ys[row] += [60.0, -80.0]
    return log


CASES = {
    "bad first fix": (PLANE, bad_start(), 7, 4.0),
    "facing west": (ROBOT, robot(rng(), np.pi, seconds=17), 165, 4.0),
    "carried away": (ROOM, carried(rng(1), count=70), 129, 0.5),
    "carried at once": (ROOM, carried(rng(), pause=0.0, count=70), 129, 0.5),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", CASES)
def test_the_track_is_found_again(case, solver):
    keys, log, settled, limit = CASES[case]
    track = Estimator(**keys, solver=solver).filter(*log[:3])
    assert log.errors(track)[settled:].max() < limit
    assert set(track.solvers[track.fused]) == {solver}
    assert list(track.statuses[-5:]) == ["ok"] * 5


@pytest.mark.parametrize("case", ["bad first fix", "facing west", "carried at once"])
def test_without_recovery_it_stays_lost_and_says_so(case):
    keys, log, _, limit = CASES[case]
    track = Estimator(**keys, recovery=False).filter(*log[:3])
    assert log.errors(track)[-1] > limit
    assert "recovered" not in track.statuses
    assert track.statuses[-1] == "inconsistent"


@pytest.mark.parametrize("case", CASES)
def test_the_smoother_mends_the_rows_before_a_restart(case):
    keys, log, _, limit = CASES[case]
    track = Estimator(**keys).smooth(*log[:3])
    assert log.errors(track).max() < 0.7 * limit
    assert "inconsistent" not in track.statuses


@settings(max_examples=20)
@given(seed=st.integers(0, 2**32 - 1))
def test_any_start_heading_pause_and_early_outlier(seed):
    draw = rng(seed)
    outlier = 10 ** draw.uniform(1.5, 4) * np.exp(1j * draw.uniform(0, 7))

    log = plane(draw, draw.uniform(-5, 5, 2))
    log.ys[draw.integers(5)] += [outlier.real, outlier.imag]
    assert log.errors(Estimator(**PLANE).filter(*log[:3]))[9:].max() < 4

    parked = draw.choice([0, 20])
    log = robot(draw, draw.uniform(-np.pi, np.pi), parked, draw.uniform(1, 5))
    log.ys[draw.integers(30)] += [outlier.real, outlier.imag]
    assert log.errors(Estimator(**ROBOT).filter(*log[:3]))[log.times >= parked + 17].max() < 4

    log = carried(draw, *draw.uniform(0, [20, 12], (2, 2)), pause=10 ** draw.uniform(-1, 5))
    log.ys[draw.integers(8)] *= draw.uniform(0, 10)
    errors = log.errors(Estimator(**ROOM).filter(*log[:3]))
    assert max(errors[60:100].max(), errors[159:].max()) < 0.5


@pytest.mark.parametrize("case", CASES)
def test_step_late_data_snapshots_and_copies_all_give_the_same(case):
    keys, log, *_ = CASES[case]
    readings = list(zip(*log[:3], strict=True))
    track = Estimator(**keys).filter(*log[:3])

    estimator = Estimator(**keys, max_gap=1e9)
    for row, reading in enumerate(readings):
        if row % 3 == 0:
            estimator.restore(json.loads(json.dumps(estimator.snapshot())))
        elif row % 7 == 0:
            estimator = pickle.loads(pickle.dumps(estimator))
            estimator.filter(*bad_start()[:2], "gps") if case == "bad first fix" else estimator.predict(1e5)
        estimate = estimator.step(*reading)
        assert_array_equal(estimate.mean, track.means[row])
        assert estimate.status == track.statuses[row]

    estimator.reset()
    for row in np.argsort(log.times + rng().uniform(0, 3, len(readings))):
        last = estimator.step(*readings[row])
    assert_array_equal(last.mean, track.means[-1])
    assert_array_equal(last.covariance, track.covariances[-1])


@pytest.mark.parametrize(
    "north", [{"type": "box", "states": ["y"], "lower": 0}, North(states=["y"])], ids=["arrays", "code"]
)
def test_challengers_obey_the_constraints(north):
    """Anchors on a line cannot tell the two sides apart, so only the constraint can."""
    anchors = np.array([[0.0, 0.0], [10.0, 0.0], [20.0, 0.0]])
    truth = np.repeat([[3.0, 4.0], [17.0, 6.0]], [10, 12], axis=0)
    ys = np.linalg.norm(truth[:, None] - anchors, axis=2) + 0.05 * rng().normal(size=(22, 3))
    sensors = {"uwb": {**RANGES, "anchors": dict(enumerate(anchors.tolist()))}}
    estimator = Estimator(**ROOM | {"sensors": sensors}, initial={"mean": [3, 4, 0, 0]}, constraints={"north": north})
    track = estimator.filter(ys, np.arange(22) / 20)
    assert "recovered" in track.statuses
    assert track.means[:, 1].min() >= 0
    assert_allclose(track.means[-1, :2], truth[-1], atol=0.3)


def test_a_plain_plugin_is_challenged_with_bounded_work():
    estimator = Estimator(**ROOM | {"sensors": {"uwb": PlainRanges(noise=RANGES["noise"])}})
    log = carried(rng(), pause=0.0)
    assert log.errors(estimator.filter(*log[:3]))[160:].max() < 0.5

    log, work = carried(rng(), count=250), []
    log.ys[100:] *= rng().uniform(0.2, 3, (400, 1))  # nothing explains these
    for reading in zip(log.ys, np.arange(500) / 20, strict=True):
        calls.clear()
        estimator.step(*reading)
        work.append(len(calls))
    healthy = np.mean(work[20:100])
    assert max(work[100:]) < 2000 * healthy
    assert np.mean(work[100:]) < 30 * healthy


def test_a_failed_late_reading_leaves_the_challengers_readings_as_they_were():
    def fail_on_replay(ys, first):
        if failures and not np.isnan(ys[0, 3]) and ys[0, 3] != 1.0:
            raise failures.pop()
        return ys

    class Failing(PlainRanges):
        def observation(self, states):
            return dataclasses.replace(super().observation(states), convert=fail_on_replay)

    estimator, failures = Estimator(**ROOM | {"sensors": {"uwb": Failing(noise=RANGES["noise"])}}), []
    log = carried(rng(), pause=0.0)
    for row, reading in enumerate(zip(*log[:3], strict=True)):
        if 100 < row < 115:
            failures.append(ValueError("once"))
            with pytest.raises(PluginError):
                estimator.step([1.0] * 4, log.times[row] - 0.27)
        last = estimator.step(*reading)
    assert_array_equal(last.mean, estimator.filter(*log[:3]).means[-1])


@pytest.mark.parametrize(("length", "is_followed"), [(35, False), (45, True)])
def test_an_established_track_sits_out_a_lone_sensor_for_its_patience(length, is_followed):
    log = plane(rng(), steps=120)
    log.ys[60 : 60 + length] += 1e4
    track = Estimator(**PLANE).filter(*log[:3])
    assert (log.errors(track).max() > 1e3) == is_followed
    assert log.errors(track)[-1] < 4 or is_followed


def test_a_burst_on_one_anchor_or_on_a_parked_robots_fixes_is_not_followed():
    log = carried(rng(), after=(3.0, 3.0), pause=0.0, count=300)
    log.ys[100:500, 2] -= 5.0
    assert log.errors(Estimator(**ROOM).filter(*log[:3]))[20:].max() < 0.3
    log = robot(rng(), 1.0, parked=80, seconds=0)
    log.ys[(np.array(log.sensors) == "gps") & (log.times >= 50) & (log.times < 70)] += 7.0
    assert log.errors(Estimator(**ROBOT).filter(*log[:3]))[400:].max() < 2


def test_a_restart_of_the_wheels_keeps_the_heading():
    log = robot(rng(), 2.0, seconds=60)
    log.ys[(np.array(log.sensors) == "wheels") & (log.times >= 40), 0] += 0.4
    keys = ROBOT | {"model": ROBOT["model"] | {"acceleration_noise": 1e-6}}
    track = Estimator(**keys).filter(*log[:3])
    [row] = np.flatnonzero((track.statuses == "recovered") & (track.sensors == "wheels"))
    assert track.means[row, 2] == pytest.approx(2.0, abs=0.2)
    assert track.covariances[row, 2, 2] < 0.2**2


def test_a_fit_is_not_misled_by_a_bad_first_fix():
    log = plane(rng(), steps=150)
    clean, scales = (
        fit(Estimator(**PLANE), ys, log.times, fixed=["model", "dof"]).parameters["sensors.gps.noise.scale"]
        for ys in (log.ys, log.ys + 100.0 * (log.times[:, None] == 0))
    )
    assert_allclose(scales, clean, rtol=0.1)


def test_a_precise_sensor_earns_its_patience_too():
    sensors = {"gps": {**FIXES, "noise": {"type": "student_t", "scale": 0.02}}}
    log = plane(rng(), steps=110)
    ys = log.truth + 0.02 * (log.ys - log.truth) + 50.0 * np.isin(log.times, range(100, 105))[:, None]
    assert log.errors(Estimator(**PLANE | {"sensors": sensors}).filter(ys, log.times)).max() < 2


def test_two_anchors_that_are_briefly_blocked_do_not_throw_the_track():
    for seed in range(4):
        log = carried(rng(seed), (12.0, 5.0), (12.0, 5.0), pause=0.0)
        log.ys[140:160, :2] += [2.0, 3.5]
        track = Estimator(**ROOM, initial={"mean": [12, 5, 0, 0]}).filter(*log[:3])
        assert "recovered" not in track.statuses


def test_with_gaussian_noise_it_stays_a_kalman_filter():
    sensors = {
        name: {**each, "noise": {**each["noise"], "type": "gaussian"}} for name, each in ROBOT["sensors"].items()
    }
    log = robot(rng(), 3.0)
    on, off = (Estimator(**ROBOT | {"sensors": sensors}, recovery=each).filter(*log[:3]) for each in (True, False))
    assert_array_equal(on.means, off.means)


def test_a_reading_that_is_a_thousand_steps_late_still_meets_the_same_challenge():
    log = carried(rng(), pause=0.0, count=1200)
    readings = list(zip(log.ys, log.times / 10, strict=True))
    estimator = Estimator(**ROOM, initial={"mean": [3, 3, 0, 0]})
    for reading in (*readings[:1203], *readings[1204:], readings[1203]):
        last = estimator.step(*reading)
    assert_array_equal(last.mean, estimator.filter(log.ys, log.times / 10).means[-1])
    assert estimator.counters["late"] == 1
