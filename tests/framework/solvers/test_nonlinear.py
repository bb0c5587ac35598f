"""Nonlinear models and sensors, plain and compiled."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import reference
from mmfilter import Dynamics, Estimator, Model, Observation, PluginError, Sensor
from scenarios import GAUSSIAN, SOLVERS, STUDENT, linear, random_covariance

ANCHORS = np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 8.0], [9.0, 9.0]])


def swing(x, u, dt):
    return [x[0] + dt * x[1], x[1] + dt * (u[0] - np.sin(x[0]))]


def swing_jacobian(x, u, dt):
    return [[1, dt], [-dt * np.cos(x[0]), 1]]


class Pendulum(Model):
    exact: bool

    def dynamics(self):
        return Dynamics(
            states=["angle", "rate"],
            controls=["torque"],
            transition=swing,
            jacobian=swing_jacobian if self.exact else None,
            noise=lambda x, u, dt: np.diag([0, 0.1 * dt]),
        )


def ranges(x, anchors=ANCHORS):
    return np.linalg.norm(x - anchors, axis=1)


class PlainRanges(Sensor):
    shift: float = 0.0

    def observation(self, states):
        return Observation(states=states[:2], channels=list("abcd"), function=lambda x: ranges(x, ANCHORS + self.shift))


def ranging(states, shift=0.0, scale=0.1):
    anchors = dict(zip("abcd", ANCHORS + shift, strict=True))
    return {"type": "range", "states": states, "anchors": anchors, "noise": {**STUDENT, "scale": scale}}


@pytest.mark.parametrize("exact", [True, False])
def test_a_plain_model_with_a_control_equals_filterpys_extended_filter(exact):
    rng = np.random.default_rng(0)
    times, ys, torques = np.cumsum(rng.random(30)), rng.normal(size=30), rng.normal(size=(30, 1))
    torques[5::3] = np.nan  # the last one holds
    sensors = {"angle": {"type": "direct", "states": ["angle"], "noise": GAUSSIAN}}
    estimator = Estimator(model=Pendulum(exact=exact), initial={"mean": [1, 0], "covariance": 1}, sensors=sensors)
    track = estimator.filter(ys, times, controls=torques)

    peer = ExtendedKalmanFilter(2, 1)
    peer.x = np.array([1.0, 0.0])
    for k, dt in enumerate(np.diff(times, prepend=times[0])):
        torque = torques[k - 1] if np.isnan(torques[k, 0]) else torques[k]
        peer.F, peer.Q = np.array(swing_jacobian(peer.x, torque, dt)), np.diag([0, 0.1 * dt])
        moved = np.array(swing(peer.x, torque, dt))
        peer.predict()
        peer.x = moved
        peer.update(ys[k : k + 1], lambda x: np.eye(1, 2), lambda x: x[:1])
        assert_allclose(track.means[k], peer.x, atol=1e-7)
        assert_allclose(track.covariances[k], peer.P, atol=1e-7)
        assert_array_equal(estimator.step(ys[k], times[k], control=torques[k]).mean, track.means[k])


@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32 - 1))
def test_relinearising_never_raises_the_objective_and_ends_at_a_minimum(solver, seed):
    rng = np.random.default_rng(seed)
    mean, P = rng.uniform(-3, 13, 2), random_covariance(rng, 2) * 10 ** rng.uniform(-1, 3)
    y = ranges(rng.uniform(0, 10, 2)) + 0.1 * rng.standard_cauchy(4)
    y[rng.permutation(4)[: rng.integers(4)]] = np.nan

    def objective(x):
        return (x - mean) @ np.linalg.solve(P, x - mean) + np.nansum(reference.student_penalty((y - ranges(x)) / 0.1))

    def step(**more):
        return Estimator(**linear(mean, P, None, sensors={"uwb": ranging(["s0", "s1"])}, solver=solver, **more)).step(y)

    final = step()
    values = [objective(x) for x in (mean, *(step(max_iterations=limit).mean for limit in (1, 2, 4, 8)), final.mean)]
    assert np.diff(values).max() <= 1e-9
    assert final.status == "ok"
    assert values[-1] - minimize(objective, final.mean).fun < 1e-6


@pytest.mark.parametrize("shift", [0.0, 5.4e6])
def test_a_plain_sensor_with_no_jacobian_equals_the_compiled_one_anywhere_on_a_map(shift):
    rng = np.random.default_rng(1)
    times = np.arange(50) / 5
    ys = np.array([ranges(np.array([2 + t / 2, 4])) for t in times]) + 0.05 * rng.standard_cauchy((50, 4))

    def track(sensor, shift):
        model = {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 0.1}
        initial = {"mean": [2 + shift, 4 + shift, 0, 0], "covariance": 1}
        found = Estimator(model=model, initial=initial, sensors={"uwb": sensor}, solver="native").filter(ys, times)
        assert set(found.statuses) == {"ok"}
        return found.means - [shift, shift, 0, 0]

    plain = PlainRanges(shift=shift, noise={**STUDENT, "scale": 0.1})
    assert_allclose(track(plain, shift), track(ranging(["x", "y"]), 0.0), atol=1e-4)


@pytest.mark.parametrize("shift", [0.0, 4.5e5])
@pytest.mark.parametrize("place", [[3.0, 4.0], [-40.0, 25.0], [0.0, 0.0]])
def test_the_first_state_comes_from_the_first_ranges(shift, place):
    model = {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 0.1}
    estimator = Estimator(model=model, sensors={"uwb": ranging(["x", "y"], shift)})
    distances = ranges(np.array(place))
    estimates = [estimator.step({"abcd"[k % 4]: distances[k % 4]}, k / 100) for k in range(12)]
    assert [each.status for each in estimates[:4]] == ["waiting"] * 3 + ["ok"]
    for estimate in estimates[3:]:
        assert_allclose(estimate.mean[:2] - shift, place, atol=1e-2)


def test_a_silent_sensor_delays_the_first_estimate_by_the_history_at_most():
    sensors = {name: {"type": "direct", "states": [name], "noise": STUDENT} for name in ("x", "vx")}
    model = {"type": "constant_velocity", "axes": ["x"], "acceleration_noise": 0.1}
    track = Estimator(model=model, sensors=sensors, history=3).filter(np.full(6, 5e6), np.arange(6), "x")
    assert track.fused.tolist() == [False] * 3 + [True] * 3
    assert_allclose(track.means[-1], [5e6, 0], atol=1e-6)


def test_one_lying_anchor_is_not_followed_but_a_kidnapping_is():
    model = {"type": "random_walk", "states": ["x", "y"], "process_noise": 1e-5}
    estimator = Estimator(model=model, sensors={"uwb": ranging(["x", "y"])})
    here, there = np.array([3.0, 4.0]), np.array([7.0, 1.0])
    ys = np.repeat([ranges(here), ranges(here) - [3, 0, 0, 0], ranges(there)], 200, axis=0)
    ys[np.arange(600)[:, None] % 4 != np.arange(4)] = np.nan
    track = estimator.filter(np.repeat(ys.reshape(3, 200, 4), 2, axis=0).reshape(-1, 4), np.arange(1200) / 40)
    assert np.abs(track.means[3:800] - here).max() < 0.1
    assert_allclose(track.means[-1], there, atol=0.1)


class Fragile(Sensor):
    def observation(self, states):
        return Observation(states=states, channels=["root"], function=np.sqrt)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_step_backs_away_from_where_the_function_is_undefined():
    sensors = {"root": Fragile(noise={"type": "gaussian", "scale": 0.01})}
    assert Estimator(**linear([4.0], 100.0, None, sensors=sensors)).step(0.1).mean[0] == pytest.approx(0.01, abs=1e-4)
    with pytest.raises(PluginError, match=r"sensor 'root'.*not finite"):
        Estimator(**linear([-4.0], 100.0, None, sensors=sensors)).step(0.1)
