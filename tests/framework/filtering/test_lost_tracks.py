"""Ways to lose a track for good that a curved problem, or a faltering sensor, could open."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmfilter import Estimator, MeasurementError, fit
from scenarios import SOLVERS, STUDENT, drive, linear, road

SHARP = {**STUDENT, "scale": 0.1}
CORNERS = np.array([[0.0, 0.0], [30.0, 0.0], [0.0, 30.0], [30.0, 30.0]])


def drifting(mean, *sensors, **more):
    states = ["x", "y"][: len(mean)]
    return Estimator(
        model={"type": "random_walk", "states": states, "process_noise": 1e-6},
        initial={"mean": mean, "covariance": 0.01},
        sensors={name: {"type": "direct", "states": states, "noise": SHARP} for name in sensors or ["a"]},
        **more,
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("pause", [30, 100, 1000])
def test_a_pause_on_the_road(solver, pause):
    times, truth, _ = drive(0, pause + 30)
    kept = np.r_[0:20, pause + 20 : pause + 30]
    track = Estimator(**road(solver=solver)).filter(truth[kept], times[kept])
    assert_allclose(track.means[20:, :2], truth[kept][20:], atol=1.5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_pause_among_anchors(solver):
    times = np.r_[np.arange(30), 330 + np.arange(10)] / 10
    truth = np.column_stack([5 + np.minimum(times, 3), np.full(40, 5.0)])
    sensor = {"type": "range", "states": ["x", "y"], "anchors": dict(enumerate(CORNERS)), "noise": SHARP}
    model = {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 1}
    ranges = np.linalg.norm(truth[:, None] - CORNERS, axis=2)
    track = Estimator(model=model, sensors={"uwb": sensor}, solver=solver).filter(ranges, times)
    assert_allclose(track.means[30:, :2], truth[30:], atol=0.2)


@pytest.mark.parametrize(
    ("rule", "before", "after"),
    [
        ({"type": "annulus", "inner": 99.9, "outer": 100.1}, [100, 0], [100 * np.cos(2), 100 * np.sin(2)]),
        ({"type": "keep_out", "center": [5, 0.1], "radius": 3}, [0, 0], [10, 0]),
        ({"type": "unit_norm"}, [1, 0], [np.cos(3), np.sin(3)]),
    ],
)
def test_a_lasting_jump_to_the_far_side_of_a_constraint(rule, before, after):
    estimator = drifting(before, constraints={"rule": {**rule, "states": ["x", "y"]}})
    track = estimator.filter([before] * 50 + [after] * 100, np.arange(150))
    assert_allclose(track.means[-1], after, atol=0.1)


@pytest.mark.parametrize(
    "honest",
    [
        lambda k: None if 200 <= k < 210 else 0.0,
        lambda k: 50.0 if 200 <= k < 205 else 0.0,
        lambda k: 0.0 if k % 30 < 2 else None,
        lambda k: 0.0 if k % 300 == 0 else None,
    ],
    ids=["drops out", "has a burst", "speaks in pairs", "was heard once"],
)
def test_a_liar_is_not_followed_while_the_honest_sensor_falters(honest):
    estimator = drifting([0.0], "honest", "liar")
    for k in range(500):
        estimator.step(honest(k), k / 10, "honest")
        assert abs(estimator.step(10.0 * (k >= 100), k / 10, "liar").mean[0]) < 0.5


@pytest.mark.parametrize("times", [np.repeat(100.0 * np.arange(20), 2), [0, 1, 2, 3, 1e3, 1e3, 1e3, 1001, 1002, 1003]])
def test_repeated_stamps_after_a_gap_are_all_fused(times):
    estimator, ys = drifting([0.0]), np.linspace(0, 0.1, len(times))
    estimates = [
        each for y, t in zip(ys, times, strict=True) for e in [estimator.step(y, t)] for each in (*e.released, e)
    ]
    assert_array_equal([each.mean for each in estimates if each.fused], estimator.filter(ys, times).means)


@pytest.mark.parametrize("steps", [5, 12, 13])
def test_a_loop_about_as_short_as_the_history(steps):
    times, _, ys = drive(0, steps)
    twice = (np.vstack([ys, ys]), np.tile(times, 2))
    means = Estimator(**road()).filter(*twice).means
    assert_array_equal(means[steps:], means[:steps])
    with pytest.raises(MeasurementError, match=f"starts over at row {steps}"):
        Estimator(**road()).smooth(*twice)


def test_two_sensors_that_each_tell_half_give_the_first_state():
    sensors = {
        name: {"type": "linear", "C": [row], "noise": SHARP} for name, row in (("sum", [1, 1]), ("gap", [1, -1]))
    }
    track = Estimator(**linear([0, 0], 1, None, initial={}, sensors=sensors)).filter(
        [[1e3], [800]], [0, 0], ["sum", "gap"]
    )
    assert track.fused.tolist() == [False, True]
    assert_allclose(track.means[1], [900, 100])


def test_fixes_with_no_height_still_move():
    model = {"type": "random_walk", "states": ["x", "y", "z"], "process_noise": 1e4}
    estimator = Estimator(model=model, sensors={"gps": {"type": "geodetic", "states": ["x", "y", "z"], "noise": SHARP}})
    track = estimator.filter([[35 + k * 1e-5, 137, np.nan] for k in range(20)], np.arange(20))
    assert track.means[-1, 1] == pytest.approx(21.08, abs=0.02)


def test_filter_takes_every_row_that_step_takes():
    rows = [[1, 2], np.ma.array([1, 99], mask=[0, 1]), None, {"y": 2}]
    for some in (rows, rows[:2]):
        estimator = drifting([1, 2])
        stepped = [estimator.step(row, k).weights for k, row in enumerate(some)]
        assert_array_equal(estimator.filter(some, range(len(some))).weights, stepped)
    with pytest.raises(MeasurementError, match="unknown sensor 5"):
        estimator.filter([[1, 2]], [0], 5)


def test_a_fit_leaves_a_silent_sensor_alone_and_distrusts_a_stuck_one():
    found = fit(drifting([0.0], "stuck", "silent"), np.zeros(30), np.arange(30), "stuck", fixed=["dof", "model"])
    assert list(found.parameters) == ["sensors.stuck.noise.scale"]
    assert "shrank to nothing" in found.warnings[-1]
