"""What real sensors, drivers and clocks do, and the right result for each."""

import logging
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mmfilter import Estimator
from scenarios import GAUSSIAN, SOLVERS, drive, linear, road

TIMES, TRUTH, YS = drive(1, 41)


def level(*sensors, noise="student_t", **more):
    """One slowly drifting state, P = 0.01 and Q = 1e-6, read with scale 0.1."""
    sensor = {"type": "direct", "states": ["x"], "noise": {"type": noise, "scale": 0.1}}
    model = {"type": "random_walk", "states": ["x"], "process_noise": 1e-6}
    named = dict.fromkeys(sensors or ["a"], sensor)
    return Estimator(**{"model": model, "initial": {"mean": [0], "covariance": 0.01}, "sensors": named, **more})


def stream(estimator, ys, times):
    return [estimator.step(y, t) for y, t in zip(ys, times, strict=True)]


def published(estimates):
    return [each for estimate in estimates for each in (*estimate.released, estimate) if each.fused]


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("constraints", [{}, road()["constraints"]], ids=["free", "road"])
def test_pause(constraints):
    times, truth, ys = drive(2, 720)
    quiet = np.repeat(times[10:510], 2)
    estimator = Estimator(**road(constraints=constraints))
    stream(estimator, ys[:10], times[:10])
    predictions = stream(estimator, [None] * 1000, quiet)
    assert {each.status for each in predictions} == {"predicted"}
    assert all(np.isfinite(each.covariance).all() for each in predictions)
    assert np.linalg.norm(stream(estimator, ys[510:], times[510:])[-1].mean[:2] - truth[-1]) < 2


@pytest.mark.parametrize("solver", SOLVERS)
def test_late_data(solver):
    estimator, order = Estimator(**road(solver=solver)), [1, 2, 4, 3]
    estimates = stream(estimator, YS[order], TIMES[order])
    assert [each.time for each in estimates] == [1, 2, 4, 4]
    assert_allclose(estimates[-1].mean, estimator.filter(YS[1:5], TIMES[1:5]).means[-1], rtol=0, atol=1e-9)
    assert_array_equal(estimator.filter(YS[order], TIMES[order]).means, [each.mean for each in estimates])
    assert estimator.counters["late"] == 1


@given(seed=st.integers(0, 2**32 - 1))
def test_any_arrival_order_within_the_window_gives_the_sorted_state(seed):
    rng = np.random.default_rng(seed)
    times, sensors = np.sort(rng.choice(np.repeat(np.arange(60), 2), 80, replace=False)), []
    for k in range(80):  # a stamp is shared by two sensors, never by one
        sensors.append("b" if k and times[k] == times[k - 1] else "a")
    ys = 0.1 * rng.standard_cauchy(80) + (times > 20)
    estimator = level("a", "b", initial={}, recovery={"patience": 8})
    for k in np.argsort(times + rng.uniform(0, 9.9, 80)):
        last = estimator.step(ys[k], times[k], sensors[k])
    track = estimator.filter(ys[:, None], times, sensors)
    assert_allclose(last.mean, track.means[-1], rtol=0, atol=1e-12)
    assert_allclose(last.covariance, track.covariances[-1], rtol=0, atol=1e-12)


@pytest.mark.parametrize("stale", [[5.5], [0.0], [3.0, 4.0, 5.0, 6.0], [0.0] * 40, [-1e300]])
def test_too_late(stale, caplog):
    estimator = Estimator(**road())
    before = stream(estimator, YS[:30], TIMES[:30])[-1]
    for estimate in stream(estimator, [YS[0]] * len(stale), stale):
        assert (estimate.status, estimate.fused, estimate.time) == ("too_late", False, 29)
        assert_array_equal(estimate.mean, before.mean)
    assert_array_equal(stream(estimator, YS[30:], TIMES[30:])[-1].mean, estimator.filter(YS, TIMES).means[-1])
    assert (estimator.counters["too_late"], estimator.counters["resets"]) == (len(stale), 0)
    assert "older than the history" in warnings(caplog)[0]


def test_same_stamp():
    estimator = level("a", "b", noise="gaussian")
    first, second = estimator.step(0.3, 1.0, "b"), estimator.step(0.6, 1.0, "a")
    assert (first.time, second.time, second.sensor) == (1, 1, "a")
    assert (second.mean[0], second.covariance[0, 0]) == pytest.approx((0.3, 0.01 / 3))
    assert estimator.counters["late"] == 0


def test_looped_log(caplog):
    estimator = Estimator(**road())
    first, second = ([each.mean for each in published(stream(estimator, YS, TIMES))] for _ in range(2))
    assert_array_equal(second, first)
    assert len(warnings(caplog)) == 1
    assert (estimator.counters["resets"], estimator.counters["too_late"]) == (1, 0)
    assert_array_equal(estimator.filter(np.vstack([YS, YS]), np.tile(TIMES, 2)).means, first + first)


def test_a_clock_that_steps_back_for_good_is_followed():
    estimator = level()
    estimates = stream(estimator, np.zeros(200), np.r_[np.arange(100.0), np.arange(50.0, 150.0)])
    assert len(published(estimates)) == 200
    assert (estimator.time, estimator.counters["resets"]) == (149, 1)


@pytest.mark.parametrize("wild", [1e3, 1.7e9, 1e300, -1e9])
@pytest.mark.parametrize("row", [1, 20, 40])
def test_wild_clock(wild, row):
    estimator, times = Estimator(**road()), np.where(row == TIMES, wild, TIMES)
    expected = estimator.filter(np.delete(YS, row, axis=0), np.delete(TIMES, row)).means
    assert_array_equal([each.mean for each in published(stream(estimator, YS, times))], expected)
    assert estimator.counters["wild_stamps"] + estimator.counters["too_late"] == 1
    track = estimator.filter(YS, times)
    assert_array_equal(track.means[track.fused], expected)


def test_a_jump_is_judged_by_the_streams_own_rate():
    assert [each.time for each in published(stream(level(), np.zeros(7), [0, 1, 2, 40, 3, 4, 5]))] == list(range(6))
    assert all(each.fused for each in stream(level(), np.zeros(4), [0, 5, 10, 48]))


@pytest.mark.parametrize(("row", "wild"), [(20, 35.0), (0, 1e9)])
def test_a_wild_stamp_that_got_in_is_taken_back(row, wild):
    estimator = Estimator(**road())
    last = stream(estimator, YS, np.where(row == TIMES, wild, TIMES))[-1]
    assert_array_equal(last.mean, estimator.filter(np.delete(YS, row, axis=0), np.delete(TIMES, row)).means[-1])


@pytest.mark.parametrize("times", [np.r_[0:20, 5000:5021], 86_400.0 * np.arange(41)], ids=["one gap", "daily"])
def test_a_gap_that_later_stamps_confirm_is_real(times):
    estimator, ys = level(), np.linspace(0, 0.2, 41)
    estimates = published(stream(estimator, ys, times))
    assert [each.time for each in estimates] == times.tolist()
    assert_array_equal([each.mean for each in estimates], level(max_gap=1e9).filter(ys, times).means)
    assert_array_equal([each.mean for each in estimates], estimator.filter(ys, times).means)
    assert estimator.counters["wild_stamps"] == 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_reset(solver):
    estimator = Estimator(**road(solver=solver))
    first = [each.mean for each in stream(estimator, YS[:12], TIMES[:12])]
    estimator.reset()
    assert estimator.time is None
    assert_array_equal([each.mean for each in stream(estimator, YS[:12], TIMES[:12])], first)


def test_set_state_goes_on_from_there_and_shuts_out_the_past():
    estimator = Estimator(**road(constraints={}))
    velocity = stream(estimator, YS[:5], TIMES[:5])[-1].mean[2:]
    estimator.set_state({"x": 1, "y": 2}, covariance=0.0)
    assert_allclose(estimator.predict(6.0).mean, [*([1, 2] + 2 * velocity), *velocity])
    assert estimator.step(YS[3], 3.5).status == "too_late"


@pytest.mark.parametrize("rule", ["moments", "adaptive"])
@pytest.mark.parametrize("jitter", [0.0, 0.1])
class TestJumps:
    def run(self, ys, rule, jitter, **more):
        noisy = ys + jitter * np.random.default_rng(0).normal(size=len(ys))
        return level(covariance=rule, **more).filter(noisy, np.arange(len(ys)))

    def test_burst(self, rule, jitter):
        track = self.run(np.tile(np.r_[np.zeros(30), np.full(20, 10.0)], 6), rule, jitter)
        assert np.abs(track.means).max() < 0.5

    @pytest.mark.parametrize("size", [10.0, -2.0, 1e7])
    @pytest.mark.parametrize("calm", [0, 200])
    def test_lasting_jump(self, rule, jitter, size, calm, caplog):
        track = self.run(np.r_[np.zeros(calm), np.full(300, size)], rule, jitter)
        assert np.abs(track.means[calm + 99 :] - size).max() < 0.5
        reports = [each for each in warnings(caplog) if size != -2 or "inconsistent" not in each]
        assert (list(track.statuses).count("recovered"), len(reports)) in [(1, 1), (0, 0)][: 1 + (size == -2)]

    def test_a_jump_is_followed_through_stray_outliers(self, rule, jitter):
        ys = np.r_[np.zeros(50), np.where(np.arange(100) % 10 == 3, -50.0, 10.0)]
        assert abs(self.run(ys, rule, jitter).means[-1, 0] - 10) < 0.5

    def test_wild_values_are_not_a_jump(self, rule, jitter):
        ys = np.r_[np.zeros(50), np.random.default_rng(1).uniform(5, 500, 400)]
        assert np.abs(self.run(ys, rule, jitter).means).max() < 0.5

    def test_recovery_can_be_hurried_or_turned_off(self, rule, jitter):
        ys = np.r_[np.zeros(50), np.full(100, 10.0)]
        assert list(self.run(ys, rule, jitter, recovery={"patience": 5}).statuses).index("recovered") == 55
        assert self.run(ys, rule, jitter, recovery=False).means.max() < 0.5


def test_a_lost_velocity_is_recovered_with_the_position():
    model = {"type": "constant_velocity", "axes": ["x"], "acceleration_noise": 1e-9}
    times = np.arange(400.0)
    truth = np.where(times < 200, 0.0, 20 + 0.5 * (times - 200))
    track = level(model=model, initial={"mean": [0, 0], "covariance": 0.01}).filter(truth, times)
    assert_allclose(track.means[-1], [truth[-1], 0.5], atol=0.01)
    assert list(track.statuses).count("recovered") == 1


@pytest.mark.parametrize("honest_period", [1, 100])
def test_one_sensor_lies(honest_period):
    estimator = level("honest", "liar")
    for t in range(700):
        if t % honest_period == 0:
            estimator.step(0.0, t, "honest")
        estimate = estimator.step(10.0 * (t > 210), t, "liar")
        assert abs(estimate.mean[0]) < 0.5
    assert estimate.weights[0] < 0.01
    assert (estimator.counters["recoveries"], estimator.disagreeing) == (0, {"liar": ("x",)})


@pytest.mark.parametrize("other", [10.0, None], ids=["both jump", "the other falls silent"])
def test_a_sensor_is_followed_once_no_other_vouches(other):
    estimator = level("a", "b")
    for t in range(200):
        if t < 100 or other is not None:
            estimator.step(other * (t >= 100) if other else 0.0, t, "a")
        estimate = estimator.step(10.0 * (t >= 100), t, "b")
    assert abs(estimate.mean[0] - 10) < 0.5
    assert estimator.disagreeing == {}


def test_a_sensor_of_velocity_does_not_vouch_for_position():
    estimator = Estimator(
        model={"type": "constant_velocity", "axes": ["x"], "acceleration_noise": 1e-6},
        initial={"mean": [0, 0], "covariance": 0.01},
        sensors={name: {**direct([name]), "noise": {"type": "student_t", "scale": 0.1}} for name in ("x", "vx")},
    )
    for t in range(200):
        estimator.step(0.0, t / 10, "vx")
        estimate = estimator.step(10.0 * (t >= 100), t / 10, "x")
    assert abs(estimate.mean[0] - 10) < 0.5


@pytest.mark.parametrize("turns", [0, 1, -1000])
def test_angle(turns):
    model = {"type": "random_walk", "states": ["x"], "process_noise": 0, "angles": ["x"]}
    estimate = level(model=model, initial={"mean": [3.13], "covariance": 1.0}).step(-3.13 + turns * 2 * np.pi, 0.0)
    assert estimate.innovations[0] * np.sqrt(1.01) == pytest.approx(0.023, abs=5e-4)
    assert estimate.weights[0] > 0.99
    assert estimate.mean[0] == pytest.approx(-3.13, abs=1e-3)


@pytest.mark.parametrize(
    "y",
    [
        [1, np.nan], (1, None), {"s0": 1}, np.ma.array([1, 7], mask=[0, 1]), [1.0, np.ma.masked],
        np.array([1, np.nan], dtype=np.float32), np.array([[1], [np.nan]]), [Decimal(1), None], [Fraction(1), None],
        np.array([1, np.nan], dtype=">f8"), np.array([1, 0, np.nan, 0])[::2], [np.uint8(1), None],
    ],
    ids=repr,
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:Warning. converting a masked")
def test_missing_part(y):
    estimator = Estimator(**linear([0, 0], 1.0, GAUSSIAN, sensors={"y": direct(["s0", "s1"])}))
    estimate = estimator.step(y)
    assert_allclose(estimate.mean, [0.5, 0])
    assert_allclose(estimate.covariance, np.diag([0.5, 1]))
    assert estimator.counters["not_finite"] == 0


def direct(states):
    return {"type": "direct", "states": states, "noise": GAUSSIAN}


def test_filter_honours_a_mask():
    ys = np.ma.array([[1.0, 7.0]], mask=[[0, 1]])
    for rows in (ys, list(ys)):
        assert_allclose(Estimator(**linear([0, 0], 1.0, GAUSSIAN)).filter(rows).means, [[0.5, 0]])


@pytest.mark.parametrize("bad", [np.inf, -np.inf, 1.7e308, 10**400])
def test_not_finite(bad):
    estimator = Estimator(**linear([0, 0], 1.0, GAUSSIAN))
    assert_allclose(estimator.step([1, bad]).mean, [0.5, 0])
    assert estimator.counters["not_finite"] == 1


def test_odd_variance(caplog):
    estimator = Estimator(**linear([0, 0], 1.0, GAUSSIAN))
    for odd in (0, -1, np.nan, None, np.inf, 5e-324):
        estimator.reset()
        assert_allclose(estimator.step([1, 1], variances=[odd, 3]).mean, [0.5, 0.25])
    assert (len(warnings(caplog)), estimator.counters["odd_variances"]) == (1, 6)
    assert_allclose(estimator.filter([[1, 1]], variances=[[0, 3]]).means, [[0.5, 0.25]])
    estimator.reset()
    assert_allclose(estimator.step([1, 1]).mean, [0.5, 0.5])


@pytest.mark.parametrize("solver", SOLVERS)
def test_bound(solver):
    bound = {"positive": {"type": "box", "states": ["s0"], "lower": 0}}
    estimate = Estimator(**linear([0.1], 1.0, GAUSSIAN, constraints=bound, solver=solver)).step(-1)
    assert 0 <= estimate.mean[0] < 1e-9
    assert (estimate.status, estimate.active) == ("ok", ("positive",))


def test_a_dense_stream_keeps_a_bounded_history():
    estimator = level()
    for k in range(12_000):
        estimator.step(0.0, k * 1e-4)
    assert (estimator.step(0.0, 0.1).status, estimator.step(0.0, 1.19).status) == ("too_late", "ok")


@pytest.mark.parametrize(("first", "rest"), [(-1e308, 0.0), (-1e200, 0.0), (-1e308, 1.7e9), (1e308, 0.0)])
def test_an_absurd_first_stamp_does_not_stop_the_clock(first, rest):
    model = {"type": "constant_velocity", "axes": ["x"], "acceleration_noise": 1.0}
    estimator, times, ys = level(model=model, initial={}), np.r_[first, rest + np.arange(9)], 0.1 * np.arange(10)
    expected = estimator.filter(ys[1:], times[1:]).means
    assert_array_equal([each.mean for each in published(stream(estimator, ys, times))][1:], expected)
    assert_array_equal(estimator.filter(ys, times).means[1:], expected)
    assert estimator.counters["resets"] == 1


@pytest.mark.parametrize("after", [[20, 18.5, 21, 22, 23], [3, 20, 21, 22]])
def test_a_false_jump_is_undone_although_a_stale_reading_comes_between(after):
    estimator = level()
    last = stream(estimator, np.zeros(21 + len(after)), [*range(20), 35, *after])[-1]
    assert (last.status, last.time) == ("ok", after[-1])
