"""A simulated robot with one sensor spoilt: the diagnosis names that sensor, and its cure brings the track back."""

import math

import numpy as np
import pytest

from mmfilter import Estimator, diagnose
from robots import drive, settings

PLAIN, WITH_COMPASS = ("wheels", "gps"), ("wheels", "gps", "compass")
MISTAKES = {
    "turned compass": (
        WITH_COMPASS,
        "compass",
        {"bias": math.pi / 2},
        "offset",
        "channel heading has a constant offset of 1.5",
    ),
    "clockwise compass": (WITH_COMPASS, "compass", {"gain": -1, "bias": 1}, "sign", "flipped sign, and an offset"),
    "clock offset": (PLAIN, "gps", {"delay": 5}, "delay", " s ahead"),
    "flipped gyro": (PLAIN, "wheels", {"gain": [1, -1]}, "sign", "`gain: {mean: [1.0, -1.0]}`"),
    "kilometres an hour": (PLAIN, "wheels", {"gain": [3.6, 1]}, "gain", "channel speed has a wrong gain"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_put_down_to_its_sensor_and_cured(name):
    sensors, faulty, fault, kind, words = MISTAKES[name]
    clean = drive(11, sensors, seconds=90)
    log, robot = clean.spoilt(faulty, **fault).log, Estimator(**settings(sensors))
    (found,) = diagnose(robot, *log)
    assert (found.sensor, found.kind) == (faulty, kind)
    assert words in str(found)
    cured = Estimator(**settings(sensors, **{faulty: found.cure}))
    assert clean.error(cured.filter(*log)) < 1 < clean.error(robot.filter(*log)) / 2
    assert found.cure.get("delay", 5) == pytest.approx(5, abs=0.25)


@pytest.mark.slow
def test_an_antenna_off_centre_is_not_taken_for_a_clock_offset():
    precise = {"noise": {"type": "student_t", "scale": 0.5}}
    (found,) = diagnose(Estimator(**settings(WITH_COMPASS, gps=precise)), *drive(1, WITH_COMPASS, antenna=4.0).log)
    assert (found.sensor, found.cure) == ("gps", {"lever_arm": pytest.approx([4, 0], abs=0.6)})


def test_without_a_speed_a_compass_is_turned_so_that_the_robot_drives_forwards():
    log = drive(2, ("gps", "compass"), seconds=80).spoilt("compass", bias=-2.0).log
    (found,) = diagnose(Estimator(**settings(("gps", "compass"))), *log)
    assert found.cure["bias"]["mean"] == pytest.approx(-2, abs=0.1)


def test_degrees_are_named_with_their_key():
    log = drive(0, WITH_COMPASS, seconds=30).spoilt("compass", gain=180 / math.pi).log
    (found,) = diagnose(Estimator(**settings(WITH_COMPASS)), *log)
    assert (found.sensor, found.cure) == ("compass", {"units": "degrees"})


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_log_has_no_diagnosis(seed):
    sensors = WITH_COMPASS if seed % 2 else PLAIN
    assert diagnose(Estimator(**settings(sensors)), *drive(seed, sensors, seconds=60).log) == ()


def test_poor_tuning_is_no_mistake_of_a_sensor():
    stiff = {**settings(), "model": {"type": "unicycle", "acceleration_noise": 1e-4, "yaw_acceleration_noise": 1e-5}}
    log, robot = drive(3, seconds=60).log, Estimator(**stiff)
    assert "inconsistent" in robot.filter(*log).statuses
    assert diagnose(robot, *log) == ()


def test_a_lone_sensor_has_nothing_to_be_checked_against():
    times = np.arange(100.0)
    model = {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 1e-6}
    lone = Estimator(model=model, sensors=settings(["gps"])["sensors"])
    assert diagnose(lone, 50 * np.column_stack([np.sin(times / 5), np.cos(times / 5)]), times) == ()
