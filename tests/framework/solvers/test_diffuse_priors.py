"""A huge prior variance gives the covariances of exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

from mmfilter import Estimator
from scenarios import GAUSSIAN

TIMES = 0.7 * np.arange(8)
ROWS = {"position": [1, 0], "velocity": [0, 1], "both": [1, 2], "none": [0, 0]}


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(np.array(values, dtype=object))


def kalman_and_rts(variance, rows):
    P, steps = exact([[variance, 0], [0, variance]]), []
    for dt, c in zip(exact(np.diff(TIMES, prepend=0)), exact(rows), strict=True):
        A = exact([[1, dt], [0, 1]])
        predicted = A @ P @ A.T + exact([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        P = predicted - np.outer(predicted @ c, predicted @ c) / (c @ predicted @ c + 1)
        steps.append((A, predicted, P))
    smoothed = [P]
    for (A, predicted, _), (_, _, filtered) in zip(steps[:0:-1], steps[-2::-1], strict=True):
        (a, b), (_, d) = predicted
        gain = filtered @ A.T @ exact([[d, -b], [-b, a]]) / (a * d - b * b)
        smoothed.insert(0, filtered + gain @ (smoothed[0] - predicted) @ gain.T)
    return np.array([step[2] for step in steps], float), np.array(smoothed, float)


@pytest.mark.parametrize("variance", [1e16, 1e30, 1e100])
@pytest.mark.parametrize(
    "sensors",
    [
        ["position"] * 8,
        ["velocity"] * 8,
        ["both"] * 8,
        ["none"] * 2 + ["position"] * 6,
        ["none", "velocity", "velocity"] + ["position"] * 5,
    ],
)
def test_filter_and_smoother(sensors, variance):
    estimator = Estimator(
        model={"type": "constant_velocity", "axes": ["x"], "acceleration_noise": 1.0},
        initial={"mean": [0, 0], "covariance": variance},
        sensors={name: {"type": "linear", "C": [row], "noise": GAUSSIAN} for name, row in ROWS.items()},
    )
    rows = [ROWS[name] for name in sensors]
    ys = [[np.dot(row, [5 + time, 1])] for row, time in zip(rows, TIMES, strict=True)]
    for run, expected in zip((estimator.filter, estimator.smooth), kalman_and_rts(variance, rows), strict=True):
        track = run(ys, TIMES, sensors)
        scales = np.sqrt(np.einsum("tii,tjj->tij", expected, expected))
        assert np.abs((track.covariances - expected) / scales).max() < 1e-4
        assert track.means[-1, 1] == pytest.approx(1.0)
