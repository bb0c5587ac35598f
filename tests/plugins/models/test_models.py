import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise, kinematic_state_transition
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from mmfilter import ConfigError, Estimator
from scenarios import GAUSSIAN, linear

UNICYCLE = {"type": "unicycle", "acceleration_noise": 0.3, "yaw_acceleration_noise": 0.2}


def coast(model, mean, dt, covariance=0.0):
    sensors = {"x": {"type": "direct", "states": ["x"], "noise": GAUSSIAN}}
    estimator = Estimator(model=model, initial={"mean": mean, "covariance": covariance}, sensors=sensors)
    estimator.step(None, 0.0)
    return estimator.predict(dt)


def test_random_walk_gains_variance_in_proportion_to_time():
    estimate = coast({"type": "random_walk", "states": ["x", "y"], "process_noise": [2, 0]}, [1, 2], 3.0, 1.0)
    assert_allclose(estimate.mean, [1, 2])
    assert_allclose(estimate.covariance, np.diag([7, 1]))


def test_constant_acceleration_equals_filterpys_matrices():
    estimate = coast({"type": "constant_acceleration", "axes": ["x"], "jerk_noise": 0.7}, [1, 2, 3], 1.5)
    assert estimate.states == ("x", "vx", "ax")
    assert_allclose(estimate.mean, kinematic_state_transition(2, 1.5) @ [1, 2, 3])
    assert_allclose(estimate.covariance, Q_continuous_white_noise(3, 1.5, 0.7))


@pytest.mark.parametrize("yaw_rate", [0.0, 1e-9, 9e-4, 0.7, -5.0])
def test_the_unicycle_follows_its_differential_equation(yaw_rate):
    start = [1.0, 2.0, 3.0, 1.5, yaw_rate]
    path = solve_ivp(
        lambda t, s: [s[3] * np.cos(s[2]), s[3] * np.sin(s[2]), s[4], 0, 0], (0, 2), start, rtol=1e-11, atol=1e-12
    )
    expected = path.y[:, -1]
    expected[2] = np.angle(np.exp(1j * expected[2]))
    assert_allclose(coast(UNICYCLE, start, 2.0).mean, expected, atol=1e-8)


def test_the_unicycles_noise_does_not_depend_on_how_a_straight_run_is_cut():
    model, start = {**UNICYCLE, "position_noise": 0.1, "heading_noise": 0.05}, [0, 0, 0.7, 2.0, 0]
    half = coast(model, start, 1.0)
    assert_allclose(
        coast(model, half.mean, 1.0, half.covariance).covariance, coast(model, start, 2.0).covariance, atol=1e-12
    )
    assert_allclose(half.covariance.diagonal()[3:], [0.3, 0.2])


def test_a_linear_model_takes_controls():
    settings = linear([0.0, 0.0], 0.0, GAUSSIAN)
    settings["model"] |= {"B": [[1], [2]], "controls": ["push"]}
    assert_allclose(Estimator(**settings).filter(np.full((3, 2), np.nan), controls=[9, 1, 2]).means[-1], [3, 6])
    settings["model"]["B"] = [[1, 2]]
    with pytest.raises(ConfigError, match=r"model\.B: expected a 2 by 1 matrix, got a 1 by 2"):
        Estimator(**settings)


def test_the_unicycles_nearly_singular_noise_is_taken_at_any_speed():
    rng = np.random.default_rng(0)
    estimator = Estimator(model=UNICYCLE, sensors={"x": {"type": "direct", "states": ["x"], "noise": GAUSSIAN}})
    for speed in np.geomspace(1e-12, 1, 2000):
        estimator.set_state([0, 0, rng.uniform(-3, 3), speed, 0], 0.0, time=0.0)
        assert estimator.predict(0.128).covariance.diagonal()[3:] == pytest.approx([0.3 * 0.128, 0.2 * 0.128])
