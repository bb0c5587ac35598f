"""Sensors as they are on robots: in degrees, turned, late and off centre. And control inputs that are commands."""

import itertools
import json
import math

import numpy as np
import pytest

from lost_tracks import RANGES, ROOM, carried
from mmfilter import ConfigError, Estimator, LinearDynamics, Model
from robots import drive, settings
from scenarios import GAUSSIAN, linear, random_covariance

WITH_COMPASS = ("wheels", "gps", "compass")


def in_degrees(log):
    ys, times, sensors = log
    return np.where((np.array(sensors) == "compass")[:, None], np.degrees(ys) % 360, ys), times, sensors


def test_degrees_are_warned_of_and_with_their_key_give_the_same_track(caplog):
    log, robot = drive(1, WITH_COMPASS, seconds=20).log, Estimator(**settings(WITH_COMPASS))
    robot.filter(*in_degrees(log))
    for y, time, sensor in zip(*in_degrees(log), strict=True):
        robot.step(y[: len(robot.config.channels(sensor))], time, sensor)
    warnings = [each.message for each in caplog.records if "`units: degrees`" in each.message]
    assert len(warnings) == 2
    assert all("'compass'" in each for each in warnings)

    caplog.clear()
    compass = {"units": "degrees", "noise": {"type": "student_t", "scale": math.degrees(0.05)}}
    track = Estimator(**settings(WITH_COMPASS, compass=compass)).filter(*in_degrees(log))
    np.testing.assert_allclose(track.means, robot.filter(*log).means, atol=1e-9)
    assert not caplog.records


def test_radians_that_are_not_wrapped_are_not_taken_for_degrees(caplog):
    model = {"type": "constant_velocity", "axes": ["heading"], "angles": ["heading"], "acceleration_noise": 0.1}
    times = np.arange(2000) / 10
    headings = times + 0.05 * np.random.default_rng(0).standard_t(3, size=len(times))
    Estimator(model=model, sensors=settings(["compass"])["sensors"]).filter(headings, times)
    assert not caplog.records


@pytest.mark.parametrize("offset", [math.pi / 2, -2.0, 3.1])
@pytest.mark.parametrize("deviation", [1.6, 3.0])
def test_a_turned_compass_is_learnt(offset, deviation):
    for seed in range(3):
        path = drive(seed, WITH_COMPASS, seconds=40).spoilt("compass", bias=offset)
        track = Estimator(**settings(WITH_COMPASS, compass={"bias": {"sd": deviation}})).filter(*path.log)
        assert math.remainder(track.means[-1, 5] - offset, math.tau) == pytest.approx(0, abs=0.05)
        assert path.error(track) < 1.5


def test_a_lever_arm_gives_the_axles_track():
    path, centred = drive(2, antenna=1.0), drive(2)
    plain, stated = (Estimator(**settings(gps=keys)).filter(*path.log) for keys in ({}, {"lever_arm": [1, 0]}))
    assert path.error(stated) < 1.1 * centred.error(Estimator(**settings()).filter(*centred.log)) < path.error(plain)


@pytest.mark.parametrize("delay", [0.35, 25.0, -25.0])
def test_a_delay_puts_readings_in_their_place_however_short_the_history(delay):
    path, start = drive(3, seconds=40), {"mean": [0, 0, 0, 2, 0]}
    expected = Estimator(**settings(), initial=start).filter(*path.log)
    late = Estimator(**settings(gps={"delay": delay}), initial=start, history=0.01)
    for row in zip(*path.spoilt("gps", delay=delay + 1e-9).log, strict=True):
        last = late.step(*row)
    assert late.counters["fused"] == len(path.times)
    np.testing.assert_allclose(last.mean, expected.means[-1], atol=1e-6)


@pytest.mark.parametrize("keys", [{"bias": {"sd": 0.1}}, {"gain": {"sd": 0.02, "shared": True}}])
def test_a_robot_that_is_carried_away_does_not_blame_its_sensors_errors(keys):
    log, wheels = carried(np.random.default_rng(0), pause=0.0), {"type": "direct", "states": ["vx"], "noise": GAUSSIAN}
    track = Estimator(**{**ROOM, "sensors": {"uwb": RANGES | keys, "wheels": wheels}}, initial={"mean": {"vx": 0}})
    track = track.filter(log.ys, log.times, "uwb")
    assert "recovered" in track.statuses
    assert log.errors(track)[-20:].max() < 0.3
    assert np.abs(track.means[-1, 4:] - ("gain" in keys)).max() < 0.15


def test_a_narrow_sensor_is_challenged_beside_a_wide_one():
    meter = {"type": "direct", "states": ["vx"], "noise": {"type": "student_t", "scale": 0.01}, "bias": {"mean": 1}}
    model = {**ROOM["model"], "acceleration_noise": 1e-6}
    room = Estimator(model=model, sensors={"uwb": RANGES, "meter": meter}, initial={"mean": [3, 3, 0, 0]})
    track = room.filter(np.repeat([1.0, 6.0], 60), np.arange(120) / 10, "meter")
    assert track.means[-1, 2] == pytest.approx(5, abs=0.01)


def test_a_snapshot_keeps_added_states_and_the_covariances_that_a_challenge_replays():
    keys = {"bias": {"sd": 1, "correlation_time": 20}, "lever_arm": [1, 0], "delay": 0.05}
    ys, times, sensors = drive(4, seconds=20).log
    ys[150:] += np.where((np.array(sensors[150:]) == "gps")[:, None], 80, 0)
    R = random_covariance(np.random.default_rng(0), 2) + np.eye(2)
    first, second = (Estimator(**settings(gps=keys), recovery={"patience": 3}, history=1) for _ in range(2))
    for row, (y, time, sensor) in enumerate(zip(ys, times, sensors, strict=True)):
        if row == 170:
            second.restore(json.loads(json.dumps(first.snapshot())))
        for each in (first, second)[: 1 + (row >= 170)]:
            each.step(y, time, sensor, covariance=R if sensor == "gps" else None)
    assert second.counters["recoveries"] == 1
    assert np.array_equal(first.predict(21).mean, second.predict(21).mean)
    with pytest.raises(ConfigError, match="another model"):
        Estimator(**settings(gps={**keys, "lever_arm": [2, 0]})).restore(first.snapshot())


def test_the_smoother_keeps_the_track_that_ran_while_a_silent_channel_was_awaited():
    path = drive(5, WITH_COMPASS)
    path.ys[path.sensors == "wheels", 1] = np.nan
    track = Estimator(**settings(WITH_COMPASS), history=100).smooth(*path.log)
    assert path.error(track) < 0.5


def test_a_channel_that_is_silent_throughout_is_named(caplog):
    ys, times, sensors = drive(0, seconds=30).log
    is_fix = np.array(sensors) == "gps"
    ys[~is_fix, 1] = np.nan
    Estimator(**settings()).filter(ys, times, sensors, variances=np.where(is_fix[:, None], [-1.0, 1.0], np.nan))
    assert "Sensor 'wheels' has no value for yaw_rate in any row." in caplog.messages
    assert "Sensor 'gps' has no usable variance for x in any row." in caplog.messages


class Integrator(Model):
    """x' = u."""

    def dynamics(self):
        return LinearDynamics(states=["x"], controls=["u"], A=[[[1]]], B=[[[0]], [[1]]], Q=[[[0]], [[0.1]]])


def integrator(**more):
    sensors = {"meter": {"type": "direct", "states": ["x"], "noise": GAUSSIAN, **more}}
    return Estimator(model=Integrator(), sensors=sensors, initial={"mean": [0]}, controls_apply="after")


@pytest.mark.parametrize("empty", [[], [0.9], [0.5, 1.0, 1.5]])
def test_a_command_acts_from_its_stamp_whatever_comes_between(empty):
    commands = [(0.0, None, [0.0]), (1.0, None, [1.0]), (2.0, None, [-3.0]), (2.0, [1.0], None), (2.5, None, None)]
    for ordered in itertools.permutations(commands[2:4]):
        rows = sorted([*commands[:2], *ordered, commands[4], *((t, None, None) for t in empty)], key=lambda row: row[0])
        times, ys, controls = zip(*rows, strict=True)
        robot, expected = integrator(), np.interp(times, [0, 1, 2, 2.5], [0, 0, 1, -0.5])
        for method in (robot.filter, robot.smooth):
            track = method(ys, times, controls=[control or [None] for control in controls])
            np.testing.assert_allclose(track.means[:, 0], expected, atol=1e-9)
        for time, y, control in rows[:1] + rows[:0:-1]:  # all but the first come late
            last = robot.step(y, time, control=control)
        assert last.mean == pytest.approx([-0.5])
        assert robot.predict(3.5, control=[2.0]).mean == pytest.approx([1.5])


def test_a_command_keeps_its_stamp_beside_a_delayed_sensor():
    robot = integrator(delay=0.25)
    assert robot.step(None, 1.0, control=[1.0]).time == 1.0
    assert robot.step([np.nan], 2.0).mean == pytest.approx([0.75])
    assert robot.filter([None, [np.nan]], [1.0, 2.0], controls=[[1.0], [None]]).times.tolist() == [1.0, 1.75]


def test_readings_taken_before_a_set_state_do_not_restart_the_clock():
    robot = integrator(delay=0.5)
    robot.set_state([7.0], 1e-6, time=10.0)
    statuses = [robot.step([0.0], 10.005 + row / 100).status for row in range(51)]
    assert statuses == ["too_late"] * 50 + ["ok"]
    assert robot.predict(10.01).mean == pytest.approx([7], abs=0.01)


def test_steps_without_stamps_have_no_delay():
    plain = linear([0], 1.0, GAUSSIAN, Q=1.0)
    delayed = Estimator(**{**plain, "sensors": {"y": {**plain["sensors"]["y"], "delay": 1}}})
    expected = Estimator(**plain).filter([1, 2, 3])
    assert delayed.filter([1, 2, 3]).times.tolist() == [0, 1, 2]
    assert [delayed.step([y]).mean[0] for y in (1, 2, 3)] == expected.means[:, 0].tolist()
