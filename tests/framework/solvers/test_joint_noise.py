"""Channels that share one weight, against SciPy's multivariate t, and readings with a covariance of their own."""

import numpy as np
import pytest
from filterpy.kalman import update
from scipy import optimize, stats

from mmfilter import Estimator, MeasurementError
from scenarios import GAUSSIAN, SOLVERS, linear, random_covariance

JOINT = {"type": "student_t", "scale": 0.7, "dof": 3, "joint": True}


def problem(seed, channels=3):
    rng = np.random.default_rng(seed)
    P, C, R = random_covariance(rng, 2), rng.normal(size=(channels, 2)), random_covariance(rng, channels)
    return P, C, R, rng.normal(size=channels) * rng.choice([0.5, 3, 8])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(6))
def test_the_estimate_and_its_covariance_are_those_of_the_multivariate_t(seed, solver):
    P, C, R, y = problem(seed, channels=2 + seed % 3)
    estimate = Estimator(**linear([0, 0], P, JOINT, C), solver=solver).step(y, covariance=R)

    def log_posterior(x):
        return stats.multivariate_normal(cov=P).logpdf(x) + stats.multivariate_t(y, R, df=3).logpdf(x @ C.T)

    mode = optimize.minimize(lambda x: -log_posterior(x), estimate.mean + 0.01, tol=1e-10).x
    np.testing.assert_allclose(estimate.mean, mode, atol=1e-5)
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 9, 301)] * 2), axis=-1).reshape(-1, 2) @ np.linalg.cholesky(P).T
    np.testing.assert_allclose(
        estimate.covariance, np.cov(grid.T, aweights=np.exp(log_posterior(grid)), ddof=0), atol=2e-4
    )
    assert np.ptp(estimate.weights) == 0


def test_an_outlier_in_one_channel_discounts_the_others():
    apart, together = (
        Estimator(**linear([0, 0], 1.0, {**JOINT, "joint": each})).step([1, 1e3]) for each in (False, True)
    )
    assert apart.mean[0] > 0.5
    assert together.mean[0] < 1e-4
    np.testing.assert_allclose(together.covariance, np.eye(2), atol=1e-4)


def test_a_lone_channel_of_a_joint_sensor_is_a_plain_student_t():
    apart, together = (
        Estimator(**linear([0, 0], 1.0, {**JOINT, "joint": each})).step([2, None]) for each in (False, True)
    )
    assert np.array_equal(apart.mean, together.mean)
    assert np.array_equal(apart.covariance, together.covariance)


@pytest.mark.parametrize(("prior", "y"), [(1e30, 5.0), (1e12, 1e3), (1e-20, 1.0), (1.0, 1e40), (0.0, 1.0)])
def test_extreme_priors_and_readings_keep_a_sound_covariance(prior, y):
    estimate = Estimator(**linear([0, 0], [prior, 1.0], JOINT)).step([y, 0.1])
    assert estimate.status == "ok"
    variance = estimate.covariance[0, 0]
    assert 0.4 < variance < 3 if prior > 1e6 else variance == pytest.approx(prior, rel=1e-3)


@pytest.mark.parametrize("law", ["student_t", "huber", "laplace"])
@pytest.mark.parametrize("rule", ["moments", "adaptive"])
def test_every_law_turns_with_the_axes_and_agrees_on_both_solvers(law, rule):
    P, _, _, y = problem(4, channels=2)
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    noise = {"type": law, "scale": 0.7, "joint": True}
    plain = Estimator(**linear([0, 0], P, noise), covariance=rule).step(y)
    turned = Estimator(**linear([0, 0], turn @ P @ turn.T, noise), covariance=rule, solver="ipopt").step(turn @ y)
    np.testing.assert_allclose(turned.mean, turn @ plain.mean, atol=1e-5)
    np.testing.assert_allclose(turned.covariance, turn @ plain.covariance @ turn.T, atol=1e-5)


def test_filter_and_smoother_are_honest_on_multivariate_t_noise():
    rng = np.random.default_rng(0)
    truth = np.cumsum(0.3 * rng.normal(size=(3000, 2)), axis=0)
    ys = truth + stats.multivariate_t(shape=0.49 * np.eye(2), df=3).rvs(3000, random_state=rng)
    walk = Estimator(**linear([0, 0], 1.0, JOINT, Q=0.09))
    for track in (walk.filter(ys), walk.smooth(ys)):
        errors = track.means - truth
        assert np.einsum("ti,tij,tj", errors, np.linalg.inv(track.covariances), errors) / 6000 == pytest.approx(
            1, abs=0.15
        )


CORRELATED = np.array([[4, 3.9], [3.9, 4]])


@pytest.mark.parametrize("noise", [GAUSSIAN, {"type": "gaussian", "covariance": [[1, -0.5], [-0.5, 1]]}])
def test_a_readings_covariance_gives_the_kalman_update(noise):
    plane = Estimator(**linear([0, 0], [2.0, 1.0], noise))
    mean, covariance = update(np.zeros(2), np.diag([2.0, 1.0]), np.array([1.0, -1.0]), CORRELATED, np.eye(2))
    track = plane.filter([[1, -1], [2, 2], [3, None]], covariances=[CORRELATED, None, CORRELATED])
    np.testing.assert_allclose(track.means[0], mean, atol=1e-12)
    np.testing.assert_allclose(track.covariances[0], covariance, atol=1e-12)
    plane.step([1, -1], covariance=CORRELATED), plane.step([2, 2])
    np.testing.assert_allclose(plane.step([3, None], variances=[4, 4]).mean, track.means[2], atol=1e-12)


@pytest.mark.parametrize("matrix", [[[4, 4], [4, 4]], [[4, 9], [9, 4]], [[4, np.inf], [np.inf, 4]]])
def test_a_covariance_that_is_not_positive_definite_gives_its_variances(matrix, caplog):
    plane = Estimator(**linear([0, 0], 4.0, GAUSSIAN))
    assert plane.step([2, -2], covariance=matrix).mean == pytest.approx([1, -1])
    assert plane.counters["odd_variances"] == 1
    assert "not positive definite" in caplog.text


def test_a_bad_covariance_is_refused_by_name():
    plane = Estimator(**linear([0, 0], 4.0, GAUSSIAN))
    for arguments, words in (
        ({"covariance": [[4, 1], [2, 4]]}, "covariance: expected a symmetric matrix"),
        ({"covariance": [4, 4]}, r"covariance: expected a matrix of the shape \(2, 2\)"),
        ({"covariance": CORRELATED, "variances": [1, 1]}, "either variances or a covariance"),
    ):
        with pytest.raises(MeasurementError, match=words):
            plane.step([1, 1], **arguments)
    with pytest.raises(MeasurementError, match="covariances, row 1: expected a symmetric"):
        plane.filter(np.ones((2, 2)), covariances=np.array([CORRELATED, [[4, 1], [2, 4]]]))
    with pytest.raises(MeasurementError, match="for each of the 3 rows"):
        plane.filter(np.ones((3, 2)), covariances=CORRELATED)
