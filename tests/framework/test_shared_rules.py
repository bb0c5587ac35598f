"""The estimator's own rules, as the nodes and other tools use them."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmfilter import (
    ChannelHealth,
    Distance,
    Estimator,
    Expression,
    Linear,
    Quadratic,
    Smooth,
    is_clock_restart,
    is_outlier,
    violation,
)
from scenarios import STUDENT, linear

POINTS = np.random.default_rng(0).normal(size=(20, 2)) * 3
X, Y = POINTS.T
DISTANCES = np.hypot(X - 1, Y)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (Linear([[1, 2], [0, -1]], "<=", [3, 1]), np.maximum(X + 2 * Y - 3, -Y - 1)),
        (Linear([[1, 2]], "==", 3), abs(X + 2 * Y - 3)),
        (Distance([1, 0], "<=", 2), DISTANCES - 2),
        (Distance([1, 0], ">=", 2), 2 - DISTANCES),
        (Distance([1, 0], "==", 2), abs(DISTANCES - 2)),
        (Quadratic(np.diag([1, -1]), [0, 1], 0.5), X**2 - Y**2 + Y + 0.5),
        (Smooth(lambda x: np.sin(x[0]) - x[1], lambda x: [np.cos(x[0]), -1]), np.sin(X) - Y),
        (Expression(lambda x: x[0] * x[1] >= 1), 1 - X * Y),
    ],
)
def test_violation_is_the_conditions_own_function(condition, expected):
    assert_allclose(violation(condition, POINTS), expected, atol=1e-12)


def test_a_restart_takes_3_stamps_from_the_start_and_30_from_elsewhere():
    assert [is_clock_restart(range(count), first_stamp=0) for count in (2, 3)] == [False, True]
    assert [is_clock_restart(range(5, 5 + count), first_stamp=0) for count in (29, 30)] == [False, True]
    assert not is_clock_restart([0.0] * 100, first_stamp=0)
    assert is_clock_restart(itertools.count(), first_stamp=0)


def test_health_counts_the_outliers_among_the_last_readings():
    estimator, outliers = Estimator(**linear([0, 0], 0.01, STUDENT)), []
    for step in range(120):
        estimate = estimator.step([0.0, (-1) ** step * 50.0 if 10 <= step < 50 else 0.0])
        outliers.append(is_outlier(estimate.weights, estimate.innovations)[1])
        steady, erratic = estimator.health["y"].values()
        assert steady == ChannelHealth(0, 40, False)
        assert erratic[:3] == (sum(outliers[-40:]), 40, 30 <= step < 79)
    assert sum(outliers) == 40
