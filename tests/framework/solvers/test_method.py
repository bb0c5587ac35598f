"""The MM iteration and the covariance rules, against independent references."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reference
from mmfilter import Estimator
from scenarios import SOLVERS, STUDENT, contaminated, drive, linear, random_covariance, rmse, road

seeds = st.integers(0, 2**32 - 1)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@pytest.mark.parametrize("rule", ["moments", "adaptive"])
def test_a_run_equals_textbook_mm(rule):
    rng = np.random.default_rng(2)
    A, C, Q = 0.5 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), 0.1 * random_covariance(rng, 3)
    ys = contaminated(rng, (400, 2))
    track = Estimator(**linear(np.zeros(3), 1.0, STUDENT, C, A, Q, covariance=rule)).filter(ys)

    mean, covariance = np.zeros(3), np.eye(3)
    for k, y in enumerate(ys):
        mean, covariance = reference.student_update(mean, covariance, y, C, 0.6, 3, rule)
        assert_allclose(track.means[k], mean, atol=1e-4)
        assert_allclose(track.covariances[k], covariance, atol=1e-4)
        mean, covariance = A @ mean, A @ covariance @ A.T + Q


@pytest.mark.parametrize("rule", ["moments", "adaptive"])
def test_both_solvers_agree_on_the_road_and_stay_on_it(rule, capfd):
    times, truth, ys = drive(3, 100)
    native, ipopt = (Estimator(**road(solver=name, covariance=rule)).filter(ys, times) for name in SOLVERS)
    assert_allclose(native.means, ipopt.means, rtol=0, atol=1e-4)
    assert_allclose(native.covariances, ipopt.covariances, rtol=0, atol=1e-4)
    for track, solver in zip((native, ipopt), SOLVERS, strict=True):
        offset = np.abs(np.hypot(*track.means[:, :2].T) - 100)
        assert offset.max() <= 0.1 + 1e-6
        assert set(track.statuses) == {"ok"}
        assert set(track.solvers) == {solver}
        assert np.array_equal(track.active["road"], offset > 0.1 - 1e-6)
    assert rmse(native.means[:, :2], truth) < 0.6 * rmse(ys, truth)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=15)
@given(seed=seeds)
def test_the_objective_never_rises_from_a_feasible_iterate(solver, seed):
    rng = np.random.default_rng(seed)
    mean, P, y = rng.normal(size=3), random_covariance(rng, 3), 2 * rng.normal(size=3)
    ring = {"ring": {"type": "annulus", "states": ["s0", "s1"], "inner": 1.0, "outer": 1.2}}
    values = []
    for limit in range(1, 8):
        x = Estimator(**linear(mean, P, STUDENT, constraints=ring, solver=solver, max_iterations=limit)).step(y).mean
        assert 1 - 1e-7 <= np.hypot(x[0], x[1]) <= 1.2 + 1e-7
        values.append(reference.objective(x, mean, P, y, np.eye(3), 0.6))
    assert np.diff(values).max() <= 1e-7


@settings(max_examples=150)
@given(d=st.one_of(st.floats(0, 12), powers_of_ten(0, 7)), p=powers_of_ten(-6, 9), dof=powers_of_ten(-0.3, 6))
def test_moments_match_numerical_integration(d, p, dof):
    noise = {"type": "student_t", "scale": 1.0, "dof": dof}
    variance = Estimator(**linear([0.0], p, noise)).step(d).covariance[0, 0]
    _, expected = reference.posterior_moments(d, p, lambda r: reference.student_penalty(r, dof))
    assert variance == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize("d", [1e9, -1e30, 1e99])
def test_a_reading_from_nowhere_changes_nothing(d):
    estimate = Estimator(**linear([0.0], 2.0, STUDENT)).step(d)
    assert estimate.status == "ok"
    assert estimate.mean[0] == pytest.approx(0, abs=1e-7)
    assert estimate.covariance[0, 0] == pytest.approx(2.0, rel=1e-6)


def test_only_moments_lets_an_ambiguous_reading_widen_the_covariance():
    moments, adaptive = (
        Estimator(**linear([0.0], 1.0, STUDENT, covariance=rule)).step(5.0).covariance[0, 0]
        for rule in ("moments", "adaptive")
    )
    assert adaptive < 1 < moments


def test_adaptive_takes_its_limit_at_a_residual_of_zero():
    noise = 3 * 0.36 / 4
    estimate = Estimator(**linear([1.0], 1.0, STUDENT, covariance="adaptive")).step(1.0)
    assert estimate.covariance[0, 0] == pytest.approx(noise / (1 + noise))


@given(seed=seeds, rule=st.sampled_from(["moments", "adaptive"]), size=powers_of_ten(-8, 8))
def test_the_covariance_stays_a_covariance(seed, rule, size):
    rng = np.random.default_rng(seed)
    P, Q = (
        size * random_covariance(rng, 4, rng.integers(1, 5)),
        random_covariance(rng, 4, 1) * rng.integers(2),
    )
    ys = np.where(rng.random((50, 3)) < 0.2, np.nan, rng.standard_cauchy((50, 3)))
    A, C = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(3, 4))
    track = Estimator(**linear(np.zeros(4), P, STUDENT, C, A, Q, covariance=rule)).filter(ys)
    assert np.array_equal(track.covariances, track.covariances.transpose(0, 2, 1))
    spectra = np.linalg.eigvalsh(track.covariances)
    assert (spectra[:, 0] >= -1e-14 * spectra[:, -1]).all()
    assert set(track.statuses) <= {"ok", "predicted", "recovered", "inconsistent"}


def test_the_kernels_give_the_same_run_as_plain_python_with_bounds_checked():
    script = (
        "import mmfilter, scenarios\n"
        "times, _, ys = scenarios.drive(4, 40)\n"
        "print(mmfilter.Estimator(**scenarios.road()).filter(ys, times).means.tolist())"
    )
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True).stdout
    times, _, ys = drive(4, 40)
    assert_allclose(json.loads(printed), Estimator(**road()).filter(ys, times).means, rtol=0, atol=1e-7)
