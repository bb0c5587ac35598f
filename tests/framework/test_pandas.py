"""pandas data gives what the same numbers give as plain arrays, and comes back as the table of `mmfilter run`."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from mmfilter import Estimator, MeasurementError, MMFilterError, diagnose, fit

NOISE = {"type": "student_t", "scale": 1}
PLANE = {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 0.1}
GPS = {"type": "direct", "states": ["x", "y"], "columns": ["east", "north"], "noise": NOISE}
DOPPLER = {"type": "direct", "states": ["vx", "vy"], "noise": NOISE}
TIMES = np.cumsum([0, *np.random.default_rng(0).integers(1, 4, 39)]).astype(float)
YS = np.outer(TIMES, [1, 0.5]) + np.random.default_rng(1).normal(size=(40, 2))
DATES = pd.Timestamp("2025-03-30 00:59:30") + pd.to_timedelta(TIMES, unit="s")  # Berlin's clocks change in it
START = 1_743_296_370


def plane(**sensors):
    return Estimator(model=PLANE, sensors=sensors or {"gps": GPS})


def fixes(index=None):
    return pd.DataFrame({"north": YS[:, 1], "note": "a", "east": YS[:, 0]}, index=index)


@pytest.mark.parametrize(
    ("index", "start"),
    [
        *((DATES.as_unit(unit), START) for unit in ("s", "ms", "us", "ns")),
        (DATES.tz_localize("UTC").tz_convert("Europe/Berlin"), START),
        (DATES.to_period("s"), START),
        (DATES - DATES[0], 0),
        (pd.Index(TIMES), 0),
        (pd.Index(TIMES.astype(int), name="Time"), 0),
        (pd.Index((1000 * TIMES).astype(int), name="t_ms"), 0),
    ],
)
def test_a_time_index_is_the_stamps_and_comes_back(index, start):
    estimator = plane()
    for method in (estimator.filter, estimator.smooth):
        track = method(fixes(index))
        assert_array_equal(track.times, TIMES + start)
        assert_array_equal(track.means, method(YS, TIMES + start).means)
        pd.testing.assert_index_equal(track.to_dataframe().index, index)
    assert len(track.plot("x", ax=Figure().subplots()).lines[0].get_xdata()) == 40
    assert "40 ok" in repr(track)


def test_dates_may_be_a_column_or_an_argument():
    expected = plane().filter(YS, TIMES + START).means
    for track in (plane().filter(fixes().assign(time=DATES)), plane().filter(fixes(), DATES)):
        assert_array_equal(track.means, expected)
        assert list(track.to_dataframe().index) == list(DATES)
    assert_array_equal(plane().filter(YS, DATES.to_numpy()).means, expected)


def test_given_times_and_a_stepwise_model_do_not_use_the_index():
    assert_array_equal(plane().filter(fixes(DATES), 2 * TIMES).means, plane().filter(YS, 2 * TIMES).means)
    model = {"type": "linear", "states": ["x"], "A": [[1]], "Q": 1, "B": [[1]], "controls": ["u"]}
    gauge = {"type": "direct", "states": ["x"], "noise": NOISE, "delay": 0.5}
    estimator = Estimator(model=model, sensors={"gauge": gauge})
    series = pd.Series(YS[:, 0], DATES[:1].repeat(40))
    track = estimator.filter(series)
    assert_array_equal(track.means, estimator.filter(YS[:, 0]).means)
    assert_array_equal(track.times, np.arange(40))
    pd.testing.assert_index_equal(track.to_dataframe().index, series.index)
    driven = estimator.filter(pd.DataFrame({"u": YS[:, 1], "x": YS[:, 0]}))
    assert_array_equal(driven.means, estimator.filter(YS[:, 0], controls=YS[:, 1]).means)


def test_a_channel_is_not_taken_for_the_time_and_c_is_read_from_its_columns():
    gauge = {"type": "linear", "C": [[1]], "channels": ["T"], "C_columns": ["c"], "noise": NOISE}
    estimator = Estimator(model={"type": "random_walk", "states": ["x"], "process_noise": 1}, sensors={"gauge": gauge})
    track = estimator.filter(pd.DataFrame({"T": YS[:, 0], "c": YS[:, 1]}, TIMES))
    assert_array_equal(track.means, estimator.filter(YS[:, 0], TIMES, C=YS[:, 1]).means)


def test_a_delayed_reading_is_labelled_with_the_time_at_which_it_was_taken():
    index = plane(gps=GPS | {"delay": 0.25}).filter(fixes(DATES.as_unit("s"))).to_dataframe().index
    assert list(index) == list(DATES - pd.Timedelta("250ms"))


def test_a_frame_of_several_sensors_gives_the_table_of_the_command_line(run_tables):
    radio = {"type": "range", "states": ["x", "y"], "anchors": {"3": [0, 9], "5": [9, 0]}, "noise": NOISE}
    settings = {
        "model": PLANE,
        "sensors": {
            "gps": GPS | {"sd_columns": ["sd"]},
            "doppler": DOPPLER | {"covariance_columns": ["a", "b", "a"]},
            "radio": radio | {"columns": ["anchor", "range"]},
        },
        "constraints": {"wall": {"type": "box", "states": ["x"], "upper": 70}},
    }
    frame = fixes().assign(t=TIMES, sd=np.linspace(1, 2, 40), vx=1.0, vy=0.5, a=0.2, b=0.1)
    frame = frame.assign(anchor=[3, None] * 20, range=np.hypot(*(YS - [0, 9]).T))
    frame.loc[1::3, ["east", "north"]] = frame.loc[1::4, ["vx", "vy"]] = np.nan
    run_tables(json.dumps(settings), log=frame.to_csv(index=False))
    expected = pd.read_csv("out.csv", index_col="t", keep_default_na=False, na_values={"min_weight": [""]})
    assert {"predicted", "ok"} <= set(expected.status)
    assert "wall" in set(expected.active)
    track = Estimator(**settings).filter(frame)
    pd.testing.assert_frame_equal(track.to_dataframe()[track.fused], expected, check_dtype=False)


@pytest.mark.parametrize(
    ("frame", "sensors", "words"),
    [
        (fixes(), {}, "needs a stamp in seconds. Give `times`"),
        (fixes().iloc[[0, 2, 3]], {}, "needs a stamp in seconds"),
        (fixes().assign(time=DATES.astype(str)), {}, "column 'time': .* pandas.to_datetime"),
        (fixes(DATES.where(TIMES[3] != TIMES)), {}, "got NaT in row 3"),
        (fixes(1e3 * (TIMES + START)), {}, "too large for seconds; name it t_ms"),
        (fixes(DATES), {"a": GPS, "b": GPS}, "'east' fits both sensors 'a' and 'b'"),
        (fixes(DATES).assign(vx=1, v_y=1), {"a": GPS, "b": DOPPLER}, "the columns vx, vy for 'b'"),
    ],
)
def test_an_unclear_frame_is_refused_with_the_cure(frame, sensors, words):
    with pytest.raises(MeasurementError, match=words):
        plane(**sensors).filter(frame)


@pytest.mark.slow
def test_fit_and_diagnose_take_frames():
    estimator, frame = plane(gps=GPS, doppler=DOPPLER), fixes(DATES).assign(vx=1.0, vy=0.5)
    fine = np.arange(0, TIMES[-1] + 1, 0.75)
    truth = pd.DataFrame({"east": fine, "y": fine / 2, "note": "a"}, DATES[0] + pd.to_timedelta(fine, unit="s"))
    times, ys = TIMES.repeat(2), np.column_stack([YS, np.ones(40), np.full(40, 0.5)]).reshape(80, 2)
    plain, fixed = (ys, times + START, ["gps", "doppler"] * 40), ["sensors"]
    expected = fit(estimator, *plain, truth={"x": times, "y": times / 2}, fixed=fixed)
    for given in (truth, pd.DataFrame({"x": TIMES, "y": TIMES / 2}), {"x": TIMES, "y": TIMES / 2}):
        found = fit(estimator, frame, truth=given, fixed=fixed)
        assert (found.before, found.after) == pytest.approx((expected.before, expected.after), rel=1e-4)
    assert diagnose(estimator, frame) == diagnose(estimator, *plain)


def test_the_plot_shows_the_path_or_the_states_in_their_bands():
    track = plane().filter(YS, TIMES)
    path = track.plot(ax=Figure().subplots())
    assert_array_equal(path.lines[0].get_xydata(), track.means[:, :2])
    offsets = path.patches[-1].get_xy() - track.means[-1, :2]
    squares = np.sum(offsets @ np.linalg.inv(track.covariances[-1, :2, :2]) * offsets, axis=1)
    assert_allclose(1 - np.exp(-squares / 2), 0.95, atol=1e-4)
    speeds = track.plot(["vy", "vx"], ax=Figure().subplots())
    assert_array_equal(speeds.lines[1].get_xydata(), np.column_stack([TIMES, track.means[:, 2]]))
    with pytest.raises(MMFilterError, match="unknown state 'z'"):
        track.plot("z")


def test_names_stay_text_wherever_they_are_shown():
    names = ["<b>$\\nope$\x1b", "status"]
    model = {"type": "random_walk", "states": names, "process_noise": 1}
    estimator = Estimator(model=model, sensors={"<i>": {"type": "direct", "states": names, "noise": NOISE}})
    track, estimate = estimator.filter(YS, TIMES), estimator.step(YS[0], 0)
    for result in (track, estimate):
        assert "\x1b" not in repr(result)
        assert all(f"&lt;{tag}&gt;" in result._repr_html_() and f"<{tag}>" not in result._repr_html_() for tag in "bi")
    assert len(repr(track).splitlines()) == 13
    assert_array_equal(track.to_dataframe()["state_status"], track.means[:, 1])
    track.plot(ax=Figure().subplots()).figure.savefig(io.BytesIO(), format="svg")


def test_results_load_neither_pandas_nor_matplotlib():
    program = "import sys, mmfilter.estimator; sys.exit('pandas' in sys.modules or 'matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def _walk():
    meter = {"type": "direct", "states": ["a", "b"], "noise": {"type": "gaussian", "scale": 1}}
    return Estimator(model={"type": "random_walk", "states": ["a", "b"], "process_noise": 1}, sensors={"meter": meter})


def test_a_frame_with_its_newest_row_first_is_smoothed_but_not_filtered():
    frame = pd.DataFrame({"a": np.arange(9.0), "b": 1.0}, index=pd.date_range("2026-01-01", periods=9, freq="min"))
    with pytest.raises(MeasurementError, match="sort_index"):
        _walk().filter(frame.iloc[::-1])
    np.testing.assert_allclose(_walk().smooth(frame.iloc[::-1]).means[::-1], _walk().smooth(frame).means)


def test_a_step_takes_a_date_or_a_duration_and_one_variance_for_all_channels():
    date = pd.Timestamp("1970-01-01 01:00:02.5", tz="Europe/Berlin")
    span = pd.Timedelta(seconds=2.5)
    for time in (date, date.to_pydatetime(), date.to_numpy(), span, span.to_pytimedelta(), span.to_numpy()):
        estimate = _walk().step([1, 2], time, covariance=100)
        assert estimate.time == 2.5
        np.testing.assert_allclose(estimate.covariance, 50 * np.eye(2), atol=1e-12)
    with pytest.raises(MeasurementError, match="time: expected a finite"):
        _walk().step([1, 2], pd.NaT)
