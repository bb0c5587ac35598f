"""One geodetic origin for an estimator, which a bad first fix cannot fix for good."""

import numpy as np
import pymap3d
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lost_tracks import PLANE
from mmfilter import ConfigError, Estimator

HOME = (48.0, 11.0, 0.0)
TIMES = np.arange(80.0)
RECEIVER = {"type": "geodetic", "states": ["x", "y"], "noise": {"type": "student_t", "scale": 1.0}}


def fixes(home=HOME):
    """A drive east at 10 m/s."""
    return np.column_stack(pymap3d.enu2geodetic(10 * TIMES, 0 * TIMES, 0 * TIMES, *home)[:2])


def receivers(own=(None,), **more):
    sensors = {name: RECEIVER | ({"origin": each} if each else {}) for name, each in zip("ab", own, strict=False)}
    return Estimator(model=PLANE["model"], sensors=sensors, **more)


def off_by(track, places):
    east, north, _ = pymap3d.geodetic2enu(*places.T, 0, *track.origin)
    return np.hypot(track.means[:, 0] - east, track.means[:, 1] - north)


def stepped(estimator, *log):
    estimates = [estimator.step(*reading) for reading in zip(*log, strict=True)]
    track = estimator.filter(*log)
    assert_allclose([each.mean for each in estimates], track.means, rtol=0, atol=1e-7)
    assert [each.status for each in estimates] == list(track.statuses)
    assert estimator.origin == estimates[-1].origin == track.origin
    return track


@pytest.mark.parametrize(
    ("own", "top", "origin"),
    [
        ((None, None), None, HOME),
        ((None, [48.01, 11]), None, (48.01, 11, 0)),
        ((None, None), [48, 11.01], (48, 11.01, 0)),
    ],
    ids=["the first fix", "one sensor's", "the file's"],
)
@pytest.mark.parametrize("first", "ab")
def test_two_receivers_share_one_frame(own, top, origin, first):
    names = [first if time < 10 or time % 2 else "ab".replace(first, "") for time in TIMES]
    track = stepped(receivers(own, origin=top), fixes(), TIMES, names)
    assert_allclose(track.origin, origin, rtol=0, atol=1e-9)
    assert off_by(track, fixes()).max() < 0.5


def test_a_sensors_own_origin_keeps_its_meaning():
    estimator = receivers(([48.0, 11.0], None), origin=[49.0, 11.0])
    assert_allclose(estimator.step([48.0, 11.0], 0.0, "a").mean, 0, atol=1e-6)


def test_zeros_before_the_first_fix_are_set_aside(caplog):
    estimator, places = receivers(), np.where(TIMES[:, None] < 50, 0.0, fixes())
    track = stepped(estimator, places, TIMES)
    assert_array_equal(track.origin[:2], places[50])
    assert list(track.statuses) == ["waiting"] * 50 + ["ok"] * 30
    assert estimator.counters["not_finite"] == 100
    assert "latitude 0 and longitude 0" in caplog.text


def test_zeros_are_a_fix_near_a_stated_origin():
    estimate = receivers(origin=[0.001, 0.0]).step([0.0, 0.0], 0.0)
    assert (estimate.status, round(estimate.mean[1])) == ("ok", -111)


@pytest.mark.parametrize("repeats", [1, 25])
@pytest.mark.parametrize("stale", [(50.7, 11.0), (-33.0, 151.0)])
def test_a_stale_first_fix(stale, repeats, caplog):
    places = np.where(TIMES[:, None] < repeats, stale, fixes())
    track = stepped(receivers(), places, TIMES)
    restart = list(track.statuses).index("recovered")
    assert restart < repeats + (5 if repeats == 1 else 42)
    assert_array_equal(track.origin[:2], places[restart])
    assert off_by(track, places)[restart:].max() < 0.5
    assert caplog.text.count("origin was taken again") == 2

    smoothed = receivers().smooth(places, TIMES)
    assert smoothed.origin == track.origin
    assert off_by(smoothed, fixes())[0 if repeats == 1 else repeats :].max() < 1.0


def test_the_origin_stays_if_it_was_stated_or_near():
    places = fixes()
    places[0] = 50.7, 11.0
    assert stepped(receivers(origin=HOME), places, TIMES).origin == HOME
    places[0] = 48.001, 11.0
    track = stepped(receivers(), places, TIMES)
    assert track.origin == (48.001, 11.0, 0.0)
    assert off_by(track, places)[7:].max() < 0.5


def test_a_snapshot_keeps_the_origin_and_refuses_another():
    estimator, other = receivers(), receivers()
    assert estimator.origin is None
    estimator.step(HOME[:2], 0.0)
    other.restore(estimator.snapshot())
    assert other.origin == HOME
    with pytest.raises(ConfigError, match="another"):
        receivers(origin=[1, 2]).restore(estimator.snapshot())
    with pytest.raises(ConfigError, match=r"origin: expected \[latitude"):
        receivers(origin=[100, 2])


def test_wild_fixes_after_a_pause_do_not_move_a_confirmed_origin():
    places = fixes()
    places[60:65] = 48.5, 11.0
    track = stepped(receivers(max_gap=1e3), places, TIMES + 100 * (TIMES >= 60))
    assert "recovered" in track.statuses
    assert_allclose(track.origin, HOME, rtol=0, atol=1e-9)
