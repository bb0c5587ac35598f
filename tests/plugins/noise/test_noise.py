import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import reference
from mmfilter import ConfigError, Estimator
from scenarios import SOLVERS, linear

PENALTIES = {"laplace": reference.laplace_penalty, "huber": reference.huber_penalty, "gaussian": np.square}
laws = pytest.mark.parametrize("law", PENALTIES)


@laws
@given(d=st.floats(-30, 30), exponent=st.floats(-4, 5))
def test_moments_match_numerical_integration(law, d, exponent):
    estimate = Estimator(**linear([0.0], 10**exponent, {"type": law, "scale": 1.0})).step(d)
    _, expected = reference.posterior_moments(d, 10**exponent, PENALTIES[law])
    assert estimate.covariance[0, 0] == pytest.approx(expected, rel=2e-3)


@laws
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("d", [0.0, 0.5, 0.999, 1.0, 1.001, 1.4, 3.0, -50.0])
def test_the_estimate_minimises_the_objective_even_where_it_just_leaves_the_kink(law, solver, d):
    estimate = Estimator(**linear([0.0], 1.0, {"type": law, "scale": 1.0}, solver=solver)).step(d)
    best = minimize_scalar(lambda x: x * x + PENALTIES[law](d - x), bounds=(-60, 60), options={"xatol": 1e-9})
    assert estimate.status == "ok"
    assert estimate.mean[0] == pytest.approx(best.x, abs=3e-3)


@pytest.mark.parametrize("rule", ["moments", "adaptive"])
@pytest.mark.parametrize("law", ["laplace", "student_t", "huber"])
def test_the_covariance_is_about_honest_under_the_laws_own_noise(law, rule):
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.normal(size=5000))
    errors = {"laplace": rng.laplace(size=5000), "student_t": rng.standard_t(3, 5000), "huber": rng.normal(size=5000)}
    track = Estimator(**linear([0.0], 1.0, {"type": law, "scale": 1.0}, Q=1.0, covariance=rule)).filter(
        truth + errors[law]
    )
    anees = np.mean((track.means[:, 0] - truth) ** 2 / track.covariances[:, 0, 0])
    assert 0.8 < anees < (1.3 if rule == "moments" else 2.0)


def test_each_channel_has_its_own_scale_and_degrees_of_freedom():
    both = Estimator(**linear([0, 0], 1.0, {"type": "student_t", "scale": [0.5, 2], "dof": [1, 30]})).step([4, 4])
    for i, (scale, dof) in enumerate([(0.5, 1), (2, 30)]):
        mean, covariance = reference.student_update(
            np.zeros(1), np.eye(1), np.array([4.0]), np.eye(1), scale, dof, "moments"
        )
        assert (both.mean[i], both.covariance[i, i]) == pytest.approx((mean[0], covariance[0, 0]), abs=1e-4)


@pytest.mark.parametrize("settings", [{}, {"scale": 1, "covariance": 1}, {"covariance": [[1, 1], [1, 1]]}])
def test_gaussian_needs_one_sound_size(settings):
    with pytest.raises(ConfigError, match=r"sensors\.y\.noise"):
        Estimator(**linear([0, 0], 1.0, {"type": "gaussian", **settings}))
