"""Learning the noise settings."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.optimize import minimize
from scipy.signal import lfilter

from benchmarks.scenarios import rotation
from mmfilter import ConfigError, Estimator, MeasurementError, fit
from scenarios import GAUSSIAN, STUDENT, linear, rmse

UNTUNED = {**STUDENT, "scale": 1.0}


def walk(seed, steps, deviation):
    rng = np.random.default_rng(seed)
    return rng, np.cumsum(deviation * rng.normal(size=steps))


def test_the_first_experiment_is_tuned_from_its_measurements_alone():
    seen, fresh = rotation(1, 3000, seed=11), rotation(20, 1000, seed=12)
    found = fit(Estimator(**linear([0, 0], 1.0, UNTUNED, A=seen.system.A, Q=np.eye(2))), seen.measurements[0])
    tuned = Estimator.from_config(found.config.to_mapping())
    tracks, truth = [tuned.filter(ys) for ys in fresh.measurements], np.vstack(fresh.truth)
    errors, covariances = np.vstack([t.means for t in tracks]) - truth, np.vstack([t.covariances for t in tracks])
    anees = np.mean(errors * np.linalg.solve(covariances, errors[..., None])[..., 0])
    smoothed = rmse(np.vstack([tuned.smooth(ys).means for ys in fresh.measurements]), truth)
    print(f"RMSE {rmse(errors, 0):.3f}, ANEES {anees:.2f}, smoothed RMSE {smoothed:.3f}")
    assert rmse(errors, 0) <= 0.45
    assert 0.85 <= anees <= 1.15
    assert smoothed <= 0.37
    assert (found.after < found.before, found.warnings) == (True, ())


def test_with_gaussian_noise_it_finds_the_maximum_of_filterpys_likelihood():
    rng, truth = walk(0, 200, 0.3)
    ys = truth + 2 * rng.normal(size=200)

    def surprise(logarithms):
        peer, total = KalmanFilter(1, 1), 0.0
        peer.H[:], peer.Q[:], peer.R[:] = 1, np.exp(logarithms[0]), np.exp(2 * logarithms[1])
        for y in ys:
            peer.update(y)
            total += 0.5 * (np.log(2 * np.pi * peer.S.item()) + peer.y.item() ** 2 / peer.S.item())
            peer.predict()
        return total / len(ys)

    best = minimize(surprise, [0, 0])
    found = fit(Estimator(**linear([0.0], 1.0, GAUSSIAN, Q=1.0)), ys)
    assert found.before == pytest.approx(surprise([0, 0]))
    assert found.after == pytest.approx(best.fun, abs=2e-4)
    assert found.parameters["sensors.y.noise.scale"][0] == pytest.approx(np.exp(best.x[1]), rel=0.03)


def test_each_channel_gets_its_own_law_from_far_off_and_fixed_ones_stay():
    rng, truth = walk(1, 3000, 0.001)
    ys = truth[:, None] + np.column_stack([0.002 * rng.standard_t(2, 3000), 0.05 * rng.normal(size=3000)])
    estimator = Estimator(**linear([0.0], 1.0, UNTUNED, C=[[1], [1]], Q=1e-6))
    found = fit(estimator, ys, fixed=["model"])
    noise = found.config.sensors["y"].noise
    assert noise.scale == pytest.approx([0.002, 0.05], rel=0.15)
    assert (noise.dof[0] < 3, noise.dof[1] > 15, found.config.model.Q) == (True, True, [[1e-6]])
    assert list(fit(estimator, ys[:50], fixed=["dof", "model.Q"]).parameters) == ["sensors.y.noise.scale"]


def test_errors_that_persist_draw_a_warning_and_a_truth_mends_the_fit(caplog):
    rng, truth = walk(2, 1500, 0.05)
    ys = truth + lfilter([1], [1, -0.8], rng.standard_t(3, 1500) * np.repeat(rng.choice([0.1, 1.0], 30), 50))
    estimator = Estimator(**linear([0.0], 1.0, UNTUNED, Q=1.0))
    blind, guided = fit(estimator, ys), fit(estimator, ys, truth={"s0": truth})
    assert "correlated in time: y.y0" in blind.warnings[0]
    assert blind.warnings[0] in caplog.text
    errors = [rmse(Estimator(each.config).filter(ys).means, truth[:, None]) for each in (blind, guided)]
    assert errors[1] < 0.5 * errors[0]
    assert guided.held_out_after < guided.held_out_before


def test_the_held_out_error_comes_from_a_fit_that_never_saw_that_part():
    rng, truth = walk(3, 120, 0.1)
    ys, estimator = truth + rng.normal(size=120), Estimator(**linear([0.0], 1.0, GAUSSIAN, Q=1.0))
    # Where it is held out, the truth is the raw reading; elsewhere it rewards smoothing.
    unseen = np.arange(120) // 10 % 4 == 3
    found = fit(estimator, ys, truth={"s0": np.where(unseen, ys, truth)}, fixed=["scale"])
    assert found.held_out_after > 0.8 * np.std((ys - truth)[unseen]) > found.held_out_before
    assert "held out" in found.warnings[0]
    assert found.after < found.before


def test_the_gnss_drive(data):
    def table(name):
        return np.genfromtxt(data / "gnss_nagoya" / name, delimiter=",", names=True)

    log, reference = table("measurements.csv"), table("truth.csv")
    truth = {
        state: np.interp(log["t"], reference["t"], reference[c]) for state, c in (("x", "east_m"), ("y", "north_m"))
    }
    ys = np.column_stack([log[column] for column in ("east_m", "north_m", "v_east_mps", "v_north_mps")])
    estimator = Estimator(
        model={"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 1.0},
        sensors={"gps": {"type": "direct", "states": ["x", "y", "vx", "vy"], "noise": UNTUNED}},
    )
    track = Estimator(fit(estimator, ys, log["t"], truth=truth).config).filter(ys, log["t"])
    assert rmse(track.means[:, :2], np.column_stack(list(truth.values()))) <= 3.2


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"fixed": ["model.q"]}, ConfigError, "did you mean 'model.Q'"),
        ({"fixed": ["model", "sensors"]}, ConfigError, "no parameter is left"),
        ({"truth": {"s1": np.zeros(30)}}, MeasurementError, "unknown state 's1'"),
        ({"truth": {"s0": np.full(30, np.nan)}}, MeasurementError, "cover at least"),
        ({"ys": np.zeros(5)}, MeasurementError, "at least 20 measurements"),
    ],
)
def test_refusals(arguments, error, words):
    with pytest.raises(error, match=words):
        fit(Estimator(**linear([0.0], 1.0, UNTUNED, Q=1.0)), **{"ys": np.zeros(30), **arguments})
