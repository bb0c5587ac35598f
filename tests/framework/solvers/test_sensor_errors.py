"""With Gaussian noise, each key of a sensor equals a FilterPy filter whose state was augmented by hand."""

import math

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, update
from pydantic import Field
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from mmfilter import ConfigError, Estimator, Observation, Sensor
from scenarios import SOLVERS, random_covariance

STATES = ["x", "y", "heading", "vx", "vy", "vheading"]
MODEL = {"type": "constant_velocity", "axes": STATES[:3], "angles": ["heading"], "acceleration_noise": 0.3}
MEAN, SCALE = np.array([3.0, -2.0, 0.4, 1.0, 0.5, 0.05]), 0.5
NOISE = {"type": "gaussian", "scale": SCALE}
ANCHORS = np.array([[30.0, 0.0], [0.0, 25.0], [-20.0, -20.0]])
FIXES = {"type": "direct", "states": ["x", "y"], "noise": NOISE}
RANGES = {"type": "range", "states": ["x", "y"], "anchors": dict(zip("abc", ANCHORS.tolist(), strict=True))}


class Beacon(Sensor):
    """A stranger's sensor, in plain Python."""

    def observation(self, states):
        return Observation(
            states=["x", "y"],
            channels=["product"],
            function=lambda p: [0.1 * p[0] * p[1]],
            jacobian=lambda p: [[0.1 * p[1], 0.1 * p[0]]],
        )


def estimator(sensor, solver="native", **more):
    initial = {"mean": MEAN, "covariance": 0.2}
    return Estimator(model=MODEL, initial=initial, sensors={"s": sensor}, solver=solver, tolerance=1e-12, **more)


def reference(h, times, ys, added=(), covariances=None):
    """FilterPy's filter, relinearised until it settles. `added` has each state's mean, deviation and time."""
    means, deviations, taus = np.array(added).reshape(-1, 3).T
    x, P = np.r_[MEAN, means], block_diag(0.2 * np.eye(6), np.diag(deviations**2))
    found = []
    for row, (dt, y) in enumerate(zip(np.diff(times, prepend=times[0]), ys, strict=True)):
        decay, kf = np.exp(-dt / taus), KalmanFilter(len(x), len(y), len(x))
        kf.x, kf.P, kf.B = x, P, np.eye(len(x))
        kf.F = block_diag(np.kron([[1, dt], [0, 1]], np.eye(3)), np.diag(decay))
        motion = np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], 0.3 * np.eye(3))
        kf.Q = block_diag(motion, np.diag(deviations**2 * (1 - decay**2)))
        kf.predict(u=np.r_[np.zeros(6), (1 - decay) * means])
        x, R = kf.x, SCALE**2 * np.eye(len(y)) if covariances is None else covariances[row]
        for _ in range(100):
            H = np.column_stack([h(x + 1e-30j * step).imag / 1e-30 for step in np.eye(len(x))])
            x, P = update(kf.x, kf.P, y - h(x) + H @ x, R, H)
        found.append((x, P))
    return [np.array(part) for part in zip(*found, strict=True)]


def log(h, true_added=(), rows=8):
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.1, 0.5, rows))
    ideal = np.array([h(np.r_[MEAN[:3] + (t - times[0]) * MEAN[3:], MEAN[3:], true_added]) for t in times])
    return times, ideal + 0.5 * SCALE * rng.normal(size=ideal.shape)


def ranges(p):
    return np.sqrt(((p - ANCHORS) ** 2).sum(axis=1))


def turned(x, arm=(0.8, -0.3)):
    return np.array([[np.cos(x[2]), -np.sin(x[2])], [np.sin(x[2]), np.cos(x[2])]]) @ arm


CONSTANT = math.inf
CASES = {
    "bias": ({**FIXES, "bias": {"sd": 2}}, lambda x: x[:2] + x[6:], [(0, 2, CONSTANT)] * 2, ["bias.x", "bias.y"]),
    "wandering": (
        {**FIXES, "bias": {"sd": [2, 1], "mean": [0.5, 0], "correlation_time": [3, 0.2]}},
        lambda x: x[:2] + x[6:],
        [(0.5, 2, 3), (0, 1, 0.2)],
        ["bias.x", "bias.y"],
    ),
    "one channel": (
        {**FIXES, "bias": {"sd": [0, 1], "mean": [0.7, 0]}},
        lambda x: x[:2] + np.array([0.7, x[6]]),
        [(0, 1, CONSTANT)],
        ["bias.y"],
    ),
    "known": (
        {**FIXES, "gain": {"mean": [-1, 2]}, "bias": {"mean": 4}},
        lambda x: x[:2] * [-1, 2] + 4,
        [],
        [],
    ),
    "gain": ({**FIXES, "gain": {"sd": 0.1}}, lambda x: x[6:] * x[:2], [(1, 0.1, CONSTANT)] * 2, ["gain.x", "gain.y"]),
    "shared": (
        {**RANGES, "noise": NOISE, "gain": {"sd": 0.1, "shared": True}, "bias": {"sd": 0.3, "shared": True}},
        lambda x: x[7] * ranges(x[:2]) + x[6],
        [(0, 0.3, CONSTANT), (1, 0.1, CONSTANT)],
        ["bias", "gain"],
    ),
    "antenna": ({**FIXES, "lever_arm": [0.8, -0.3, 2]}, lambda x: x[:2] + turned(x), [], []),
    "mounting": (
        {**FIXES, "ros": {"topic": "/fix", "type": "NavSatFix", "mounting": {"xyz": [0.8, -0.3, 2]}}},
        lambda x: x[:2] + turned(x),
        [],
        [],
    ),
    "doppler": (
        {**FIXES, "states": ["vx", "vy"], "lever_arm": [0.8, -0.3]},
        lambda x: x[3:5] + x[5] * turned(x, (0.3, 0.8)),
        [],
        [],
    ),
    "stranger": (
        Beacon(noise=NOISE, lever_arm=[0.8, -0.3], gain={"sd": 0.1}, bias={"sd": 1, "correlation_time": 5}),
        lambda x: np.array([x[7] * 0.1 * np.prod(x[:2] + turned(x)) + x[6]]),
        [(0, 1, 5), (1, 0.1, CONSTANT)],
        ["bias.product", "gain.product"],
    ),
}


def assert_equal(track, expected):
    np.testing.assert_allclose(track.means, expected[0], atol=1e-8, rtol=0)
    np.testing.assert_allclose(track.covariances, expected[1], atol=1e-8, rtol=0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", CASES)
def test_each_key_equals_an_augmented_filter(case, solver):
    sensor, h, added, names = CASES[case]
    times, ys = log(h, [mean + 0.5 * deviation for mean, deviation, _ in added])
    track = estimator(sensor, solver).filter(ys, times)
    assert track.states == (*STATES, *(f"s.{name}" for name in names))
    assert set(track.solvers) == {solver}
    assert_equal(track, reference(h, times, ys, added))


@pytest.mark.parametrize("solver", SOLVERS)
def test_delay_degrees_joint_and_a_covariance_together(solver):
    times, ys = log(lambda x: x[:3])
    Rs = np.array([0.1 * random_covariance(np.random.default_rng(row), 3) for row in range(len(ys))])
    expected = reference(lambda x: x[:3] + np.r_[0, 0, x[6]], times, ys, [(0.1, 0.2, CONSTANT)], Rs)
    units = np.array([1, 1, 180 / math.pi])
    bias = {"sd": [0, 0, 0.2] * units, "mean": [0, 0, 0.1] * units}
    pose = {**FIXES, "states": STATES[:3], "noise": {**NOISE, "joint": True}}
    robot = estimator({**pose, "units": "degrees", "delay": 0.25, "bias": bias}, solver)
    ys, Rs = ys * units, Rs * units * units[:, None]

    track = robot.filter(ys, times + 0.25, covariances=Rs)
    assert_equal(track, expected)
    np.testing.assert_allclose(track.times, times)
    steps = [robot.step(y, t + 0.25, covariance=R) for y, t, R in zip(ys, times, Rs, strict=True)]
    np.testing.assert_allclose([each.mean for each in steps], track.means, atol=1e-12)
    assert [each.time for each in steps] == track.times.tolist()


def test_a_bias_is_smoothed_as_by_rauch_tung_and_striebel():
    sensor, h, added, _ = CASES["wandering"]
    times, ys = np.arange(8) / 2, log(h, [1, 1])[1]
    means, covariances = reference(h, times, ys, added)
    decay, centers = np.exp(-0.5 / np.array([3, 0.2])), np.r_[np.zeros(6), 0.5, 0]
    kf = KalmanFilter(8, 2)
    kf.F = block_diag(np.kron([[1, 0.5], [0, 1]], np.eye(3)), np.diag(decay))
    kf.Q = block_diag(np.kron([[1 / 24, 1 / 8], [1 / 8, 1 / 2]], 0.3 * np.eye(3)), np.diag([4, 1] * (1 - decay**2)))
    smoothed, covariances, *_ = kf.rts_smoother(means - centers, covariances)
    assert_equal(estimator(sensor).smooth(ys, times), (smoothed + centers, covariances))


@pytest.mark.parametrize("key", [{"bias": {"sd": 1}}, {"gain": {"sd": 0.2}}])
def test_a_readings_own_matrix_covers_the_models_states(key):
    C = np.random.default_rng(1).normal(size=(2, 6))
    times, ys = log(lambda x: C @ x[:6])
    fixed = estimator({"type": "linear", "C": C, "noise": NOISE, **key}).filter(ys, times)
    given = estimator({"type": "linear", "C": np.eye(6)[:2], "noise": NOISE, **key})
    assert_equal(given.filter(ys, times, C=[C] * len(ys)), (fixed.means, fixed.covariances))
    np.testing.assert_allclose(given.step(ys[0], times[0], C=C).mean, fixed.means[0], atol=1e-10)


def test_a_lever_arm_turns_with_a_quaternion():
    rng, arm = np.random.default_rng(2), np.array([0.5, -0.2, 1.2])
    attitude = Rotation.from_rotvec(rng.normal(size=3))
    x, y, z, w = attitude.as_quat()
    # The prior lies along the sphere, so that the covariance shows the Jacobian in those directions.
    tangents = 0.5 * np.array([[-x, -y, -z], [w, z, -y], [-z, w, x], [y, -x, w]])
    body = Estimator(
        model={"type": "random_walk", "states": ["x", "y", "z", "qw", "qx", "qy", "qz"], "process_noise": 0},
        initial={"mean": [1, 2, 3, w, x, y, z], "covariance": block_diag(np.eye(3), tangents @ tangents.T)},
        sensors={"s": {**FIXES, "states": ["x", "y", "z"], "lever_arm": arm}},
    )
    estimate = body.step(attitude.apply(arm) + np.array([1, 2, 3]), 0.0)
    H = np.hstack([np.eye(3), np.cross(np.eye(3), attitude.apply(arm)).T])
    posterior = update(np.zeros(6), np.eye(6), np.zeros(3), SCALE**2 * np.eye(3), H)[1]
    lift = block_diag(np.eye(3), tangents)
    np.testing.assert_allclose(estimate.residuals, 0, atol=1e-12)
    np.testing.assert_allclose(estimate.covariance, lift @ posterior @ lift.T, atol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_added_state_can_be_constrained(solver):
    limit = {"type": "box", "states": ["s.bias.x"], "lower": [-0.1], "upper": [0.1]}
    estimate = estimator({**FIXES, "bias": {"sd": 5}}, solver, constraints={"limit": limit}).step([9, -2], 0.0)
    assert estimate.active == ("limit",)
    assert estimate.mean[[0, 6]] == pytest.approx([3 + 5.9 * 0.2 / 0.45, 0.1], abs=1e-6)


def test_a_bias_on_an_angle_wraps():
    compass = {"type": "direct", "states": ["heading"], "noise": NOISE, "bias": {"sd": 10, "mean": 3}}
    robot = estimator(compass)
    assert robot.config.angles == ("heading", "s.bias.heading")
    assert robot.step([0.4 + 3.5], 0.0).mean[6] == pytest.approx(3.5 - math.tau, abs=0.01)


def test_the_first_state_may_cover_the_model_alone_or_all_states():
    def first(**initial):
        estimate = Estimator(model=MODEL, initial=initial, sensors={"s": CASES["bias"][0]}).predict(0.0)
        return estimate.mean[5:].tolist(), estimate.covariance.diagonal()[5:].round(9).tolist()

    assert first(mean=MEAN, covariance=9) == ([0.05, 0, 0], [9, 4, 4])
    assert first(mean=range(8), covariance=range(8)) == ([5, 6, 7], [5, 6, 7])
    assert first(mean={"s.bias.y": 1}, covariance=np.eye(6)) == ([0, 0, 1], [1, 4, 4])
    robot = estimator(CASES["bias"][0])
    robot.set_state(2 * MEAN, np.eye(6), 1.0)
    assert robot.predict(1.0).covariance.diagonal() == pytest.approx([1] * 6 + [4, 4])


def test_a_plugin_keeps_a_name_that_it_uses_itself():
    class Amplifier(Sensor):
        gain: float = 2.0
        reach: float = Field(default=0.0, alias="lever_arm")

        @property
        def units(self):
            return "volts"

        def delay(self):
            return 3

        def observation(self, states):
            return Observation(states=["x"], channels=["v"], function=lambda x: self.gain * x)

    sensor = Amplifier(gain=4, lever_arm=7, noise=NOISE, bias={"mean": 1})
    assert (sensor.gain, sensor.reach, sensor.units, sensor.delay()) == (4, 7, "volts", 3)
    estimate = estimator(sensor).step([13], 5.0)
    assert (estimate.time, estimate.residuals[0]) == (5, pytest.approx(0))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"bias": {}}, "bias.sd: expected a deviation above zero"),
        ({"bias": {"sd": -1}}, "bias.sd: expected numbers from 0"),
        ({"bias": {"sd": [1, 2, 3]}}, r"bias.sd: expected one number, or one for each channel \(2\)"),
        ({"bias": {"sd": [1, 2], "shared": True}}, "bias.sd: expected one number, as it is shared"),
        ({"bias": {"sd": 1, "shared": True}, "states": ["x", "heading"]}, "bias.shared: angles and other"),
        ({"bias": {"sd": 1, "correlation_time": 0}}, "bias.correlation_time: expected numbers above zero"),
        ({"gain": {"mean": 0}}, "gain.mean: expected a gain other than zero"),
        ({"gain": 2}, "gain: expected a mapping"),
        ({"units": "degrees"}, r"units: none of its channels \(x, y\) is an angle"),
        ({"lever_arm": [1]}, r"lever_arm: expected \[forward, left\]"),
        ({"lever_arm": [1, 0], "states": ["heading"]}, "lever_arm: it moves x, y, z"),
        ({"noise": {"type": "student_t", "scale": 1, "dof": [3, 4], "joint": True}}, "noise.dof: expected one number"),
    ],
)
def test_a_bad_key_is_named(keys, words):
    with pytest.raises(ConfigError, match=f"sensors.s.{words}"):
        estimator({**FIXES, **keys})


def test_a_lever_arm_needs_a_heading():
    model = {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 1}
    with pytest.raises(ConfigError, match="lever_arm: it needs a model with a heading"):
        Estimator(model=model, sensors={"s": {**FIXES, "lever_arm": [1, 0]}})
