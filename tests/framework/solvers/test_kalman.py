"""With Gaussian noise and no constraint, mmfilter is a Kalman filter."""

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

from mmfilter import Estimator
from scenarios import SOLVERS, drive, linear, random_covariance, road


def kalman_filter(mean, covariance, **matrices):
    peer = KalmanFilter(len(mean), len(matrices["H"]))
    peer.x, peer.P = np.array(mean, dtype=float), covariance.copy()
    for name, matrix in matrices.items():
        setattr(peer, name, matrix)
    return peer


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rule", ["moments", "adaptive"])
@pytest.mark.parametrize(("states", "channels", "rank"), [(4, 3, 4), (6, 2, 2), (2, 5, 1), (30, 11, 30)])
def test_equals_filterpy_with_full_matrices(solver, rule, states, channels, rank):
    rng = np.random.default_rng(states)
    A, C = rng.normal(size=(states, states)) * 0.8 / states**0.5, rng.normal(size=(channels, states))
    Q, P = random_covariance(rng, states, rank), random_covariance(rng, states, rank)
    R, mean, ys = (
        random_covariance(rng, channels),
        rng.normal(size=states),
        3 * rng.normal(size=(30, channels)),
    )
    settings = linear(mean, P, {"type": "gaussian", "covariance": R}, C, A, Q, solver=solver, covariance=rule)
    track = Estimator(**settings).filter(ys)

    peer = kalman_filter(mean, P, F=A, H=C, Q=Q, R=R)
    for k, y in enumerate(ys):
        if k:
            peer.predict()
        peer.update(y)
        assert_allclose(track.means[k], peer.x, rtol=0, atol=1e-8)
        assert_allclose(track.covariances[k], peer.P, rtol=0, atol=1e-8)
        assert_allclose(track.residuals[k], y - C @ peer.x, rtol=0, atol=1e-7)
    assert set(track.solvers) == {solver}


def test_missing_channels_of_correlated_noise_are_marginalised():
    rng = np.random.default_rng(1)
    P, R, C = random_covariance(rng, 3), random_covariance(rng, 3), rng.normal(size=(3, 3))
    estimate = Estimator(**linear(np.zeros(3), P, {"type": "gaussian", "covariance": R}, C)).step([1, None, 2])

    peer = kalman_filter(np.zeros(3), P, H=C[::2], R=R[::2, ::2])
    peer.update(np.array([1.0, 2.0]))
    assert_allclose(estimate.mean, peer.x, atol=1e-12)
    assert_allclose(estimate.covariance, peer.P, atol=1e-12)
    assert_allclose(estimate.weights, [1, np.nan, 1])


def test_constant_velocity_on_an_irregular_clock():
    _, _, ys = drive(0, 40)
    times = np.cumsum(np.random.default_rng(0).exponential(size=40))
    gps = {"type": "direct", "states": ["x", "y"], "noise": {"type": "gaussian", "scale": [0.5, 2]}}
    track = Estimator(**road(constraints={}, sensors={"gps": gps})).filter(ys, times)

    peer = kalman_filter([0, 100, 4, 0], np.eye(4), H=np.eye(2, 4), R=np.diag([0.25, 4]))
    for k, dt in enumerate(np.diff(times, prepend=times[0])):
        Q = Q_continuous_white_noise(2, dt, 1.0, block_size=2, order_by_dim=False)
        peer.predict(F=np.eye(4) + dt * np.eye(4, k=2), Q=Q)
        peer.update(ys[k])
        assert_allclose(track.means[k], peer.x, rtol=0, atol=1e-8)
        assert_allclose(track.covariances[k], peer.P, rtol=0, atol=1e-8)


def test_a_vast_prior_does_not_drown_a_precise_reading():
    """Two exact positions a second apart fix the velocity; P = (I - K C) P would have lost it to rounding."""
    settings = {
        "model": {"type": "constant_velocity", "axes": ["x"], "acceleration_noise": 0},
        "initial": {"mean": [0, 0], "covariance": 1e12},
        "sensors": {"x": {"type": "direct", "states": ["x"], "noise": {"type": "gaussian", "scale": 1e-4}}},
    }
    track = Estimator(**settings).filter([5.0, 7.0], [0.0, 1.0])
    assert_allclose(track.means[-1], [7, 2], atol=1e-8)
    assert_allclose(track.covariances[-1], 1e-8 * np.array([[1, 1], [1, 2]]), rtol=1e-4)
