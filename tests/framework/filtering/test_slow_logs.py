"""Logs whose first intervals are long, and wild stamps that could be taken for them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mmfilter import Estimator


def level(**keys):
    gauge = {"type": "direct", "states": ["x"], "noise": {"type": "gaussian", "scale": 1}}
    model = {"type": "random_walk", "states": ["x"], "process_noise": 1e-3}
    return Estimator(model=model, sensors={"gauge": gauge}, **keys)


@pytest.mark.parametrize(
    ("times", "statuses"),
    [
        ([0, 120], "ok ok"),
        ([0, 120, 240], "ok ok ok"),
        ([0, 3600, 7200, 10_800], "ok held ok ok"),
        ([0, 86_400, 4 * 86_400], "ok held ok"),
    ],
)
def test_a_short_slow_log_is_fused_whole(times, statuses):
    ys, estimator = np.arange(len(times)) / 10, level()
    estimates = [estimator.step(y, time) for y, time in zip(ys, times, strict=True)]
    assert [each.status for each in estimates] == statuses.split()
    expected = level(max_gap=1e9).filter(ys, times).means
    assert_array_equal([each.mean for last in estimates for each in (*last.released, last) if each.fused], expected)
    assert_array_equal(level().filter(ys, times).means, expected)


@pytest.mark.parametrize("wild", [[120], [1000], [1e9], [1e4, 1e9]])
def test_wild_stamps_after_the_first_leave_no_trace(wild):
    track = level().filter([0, *[9] * len(wild), 1, 0, 1, 0], [0, *wild, 1, 2, 3, 4])
    assert_array_equal(track.means[-4:], level().filter([0, 1, 0, 1, 0], range(5)).means[-4:])
