import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmfilter import ConfigError, Estimator

EXACT = {"type": "gaussian", "scale": 1e-3}


def still(states, sensor, **more):
    model = {"type": "random_walk", "states": states, "process_noise": 1e4}
    return Estimator(**{"model": model, "sensors": {"it": {"states": states, "noise": EXACT, **sensor}}, **more})


def test_range_allows_for_the_heights_of_tag_and_anchors():
    anchors = {3: [0, 0, 3], 5: [10, 0, 1], 9: [0, 10]}
    estimator = still(["x", "y"], {"type": "range", "anchors": anchors, "height": 1.0})
    assert estimator.config.channels("it") == ("3", "5", "9")
    assert_allclose(estimator.step(np.sqrt([29, 65, 45]), 0.0).mean, [3, 4], atol=1e-6)


def test_a_bearing_wraps_behind_the_station():
    initial = {"mean": [-9, 2.1], "covariance": 1}
    estimator = still(["x", "y"], {"type": "range_bearing", "station": [1, 2]}, initial=initial)
    estimate = estimator.step([np.hypot(10, 0.1), np.arctan2(-0.1, -10)], 0.0)
    assert_allclose(estimate.mean, [-9, 1.9], atol=1e-3)
    assert abs(estimate.residuals[1]) < 1e-4


def test_landmarks_give_the_whole_pose():
    sensor = {
        "type": "range_bearing",
        "states": ["x", "y", "heading"],
        "landmarks": {"door": [4, 1], "post": [1, 6]},
        "noise": {"type": "student_t", "scale": [0.1, 0.01]},
    }
    model = {"type": "unicycle", "acceleration_noise": 1, "yaw_acceleration_noise": 1}
    estimator = Estimator(model=model, sensors={"lidar": sensor})
    assert_allclose(estimator.step([3, -3.0, 5, np.pi / 2 - 3.0], 0.0).mean[:3], [1, 1, 3], atol=1e-4)


def test_geodetic_fixes_become_metres_by_the_ellipsoids_radii():
    latitude, squared_eccentricity, step = np.radians(35.0), 6.69437999014e-3, np.radians(1e-4)
    prime_vertical = 6_378_137.0 / np.sqrt(1 - squared_eccentricity * np.sin(latitude) ** 2)
    meridian = prime_vertical * (1 - squared_eccentricity) / (1 - squared_eccentricity * np.sin(latitude) ** 2)
    estimator = still(["x", "y", "z"], {"type": "geodetic", "origin": [35, 139, 0]})
    expected = [-2 * step * prime_vertical * np.cos(latitude), step * meridian, 5]
    assert_allclose(estimator.step([35.0001, 138.9998, 5], 0.0).mean, expected, atol=1e-3)


def test_the_origin_is_the_earliest_sound_fix_in_any_arrival_order_and_across_the_date_line():
    fixes = np.array([[np.nan, np.nan], [91, 0], [0, 179.99999], [0, -179.99999], [1e-5, -179.99999]])
    estimator = still(["x", "y"], {"type": "geodetic"})
    track = estimator.filter(fixes, np.arange(5))
    assert track.fused.tolist() == [False, False, True, True, True]
    assert_allclose(track.means[2:], [[0, 0], [2.2264, 0], [2.2264, 1.1057]], atol=1e-3)
    for row in (3, 0, 1, 4, 2):
        estimate = estimator.step(fixes[row], row)
    assert_array_equal(estimate.mean, track.means[-1])


@pytest.mark.parametrize(
    ("sensor", "words"),
    [
        ({"type": "range", "anchors": {"a": [1]}}, r"anchors\.a: expected 2 or 3 coordinates"),
        ({"type": "range", "anchors": {}}, "anchors"),
        ({"type": "range_bearing", "station": [0, 0], "landmarks": {"a": [1, 1]}}, "either station or landmarks"),
        ({"type": "geodetic", "origin": [139, 35]}, r"origin: expected \[latitude"),
    ],
)
def test_bad_geometry_is_refused(sensor, words):
    with pytest.raises(ConfigError, match=words):
        still(["x", "y"], sensor)
