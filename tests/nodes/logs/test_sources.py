"""From tables to sensors: layouts, which log feeds which, and merging by time."""

import re

import numpy as np
import pytest

from mmfilter import ConfigError, Estimator, MMFilterError

NOISE = "noise: {type: student_t, scale: 0.1}"
MODEL = "model: {type: random_walk, states: [x, y], process_noise: 0.1}\ninitial: {mean: [1, 1], covariance: 1}\n"
WIDE = "t,3,5,far\n0,1.5,,\n1,,3.1,\n2,,,3.3\n3,1.6,,\n"
LONG = "t,anchor_id,range_m,rssi\n0,3,1.5,-80\n1,5,3.1,-80\n2,far,3.3,-80\n3,3,1.6,-80\n"


def estimator(model=MODEL, **sensors):
    return model + "sensors:\n" + "".join(f"  {name}: {{{keys}, {NOISE}}}\n" for name, keys in sensors.items())


def uwb(keys="height: 1.0"):
    return estimator(uwb=f"type: range, states: [x, y], anchors: {{3: [0, 0, 1], 5: [4, 0], far: [0, 4]}}, {keys}")


TWINS = estimator(a="type: direct, states: [x]", b="type: direct, states: [x]")
X_AND_Y = estimator(a="type: direct, states: [x]", b="type: direct, states: [y]")


def assert_equals_filter(rows, *arguments, **options):
    track = Estimator.from_config("estimator.yaml").filter(*arguments, **options)
    np.testing.assert_allclose([[float(row["x"]), float(row["y"])] for row in rows], track.means, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "log"),
    [
        ("height: 0", WIDE),
        ("height: 0", LONG),
        ("height: 0", LONG.replace(",3,", ",3.0,").replace(",5,", ",05,").replace("far", " FAR")),
        ("columns: [anchor_id, range_m]", LONG),
        ("id_column: node, value_column: d", LONG.replace("anchor_id,range_m", "node,d")),
        ("value_column: d", LONG.replace("range_m", "d")),
    ],
)
def test_a_column_a_channel_and_a_row_a_reading_read_alike(run_tables, keys, log):
    ys = [[1.5, None, None], [None, 3.1, None], [None, None, 3.3], [1.6, None, None]]
    assert_equals_filter(run_tables(uwb(keys), log=log), ys, [0, 1, 2, 3])


def test_a_row_may_hold_a_landmarks_range_and_bearing(run_tables):
    config = estimator(eye="type: range_bearing, states: [x, y], landmarks: {1: [3, 1], big_oak: [1, 5]}")
    rows = run_tables(config, log="t,landmark_id,range_m,bearing\n0,big_oak,4.1,1.5\n1,1,2.1,0.1\n")
    assert_equals_filter(rows, [[None, None, 4.1, 1.5], [2.1, 0.1, None, None]], [0, 1])


def test_rows_of_an_unknown_anchor_are_skipped_with_one_warning(run_tables, caplog):
    assert run_tables(uwb(), log=LONG + "4,7,1,0\n5,7,1,0\n") == run_tables(uwb(), log=LONG)
    (warning,) = caplog.messages
    assert "log.csv: line 6, column 'anchor_id': no sensor has a channel '7'" in warning


@pytest.mark.parametrize(("key", "cells"), [("variance_columns", (4, 0.25)), ("sd_columns", (2, 0.5))])
def test_variances_come_from_columns(run_tables, key, cells):
    config = estimator(gps=f"type: direct, states: [x, y], {key}: [u, v]")
    rows = run_tables(config, log="t,x,y,u,v\n0,2,2,{},{}\n1,2,2,-1,\n".format(*cells))
    assert_equals_filter(rows, [[2, 2], [2, 2]], [0, 1], variances=[[4, 0.25], [0.01, 0.01]])


def test_a_row_a_reading_has_one_column_of_deviations(run_tables):
    rows = run_tables(uwb("sd_columns: sigma"), log="t,id,range,sigma\n0,5,3.5,2\n")
    assert_equals_filter(rows, [[None, 3.5, None]], [0], variances=[[None, 4, None]])


def test_c_comes_from_columns(run_tables):
    config = estimator(fund="type: linear, C: [0, 0], columns: [r], C_columns: [[p, q]]")
    rows = run_tables(config, log="t,r,p,q\n0,3,1,2.1\n1,,,\n2,1,2,-1.2\n")
    assert_equals_filter(rows, [3, None, 1], [0, 1, 2], C=[[[1, 2.1]], [[0, 0]], [[2, -1.2]]])
    with pytest.raises(MMFilterError, match="line 2, column 'q': expected a finite number for C"):
        run_tables(config, log="t,r,p,q\n0,3,1,\n")


def test_controls_come_from_the_same_log_or_their_own_also_in_a_launch(run_tables, command, launch_file, tmp_path):
    model = "model: {type: linear, states: [x, y], A: [[1, 0], [0, 1]], Q: 0.1, controls: [u], B: [1, 0]}\n"
    config = estimator(model + "initial: {mean: [0, 0]}\n", gps="type: direct, states: [x, y], topic: /fix")
    together = run_tables(config, log="t,x,y,u\n0,0,0,0\n1,2,0,2\n2,4,0,\n3,3,0,-1\n")
    assert_equals_filter(together, [[0, 0], [2, 0], [4, 0], [3, 0]], [0, 1, 2, 3], controls=[0, 2, 2, -1])
    apart = run_tables(config, fixes="t,x,y\n0,0,0\n1,2,0\n2,4,0\n3,3,0\n", commands="t,u\n1,2\n3,-1\n")
    assert [row["x"] for row in apart if row["status"] == "ok"] == [row["x"] for row in together]
    nodes = {
        "player": ("player", {"log": ["fixes.csv", "commands.csv"], "config": "estimator.yaml", "rate": 0}),
        "tracker": ("estimator", {"config": "estimator.yaml"}),
        "table": ("recorder", {"output": "live.csv"}),
        "tape": ("recorder", {"output": "all.rec", "topics": ["/fix", "/control"]}),
    }
    command("launch", launch_file(**nodes))
    assert (tmp_path / "live.csv").read_text() == (tmp_path / "out.csv").read_text()
    assert run_tables(config, "all.rec") == apart


def table(name, stamps):
    return f"t,{name}\n" + "".join(f"{stamp},1\n" for stamp in stamps)


def order(rows):
    return [(float(row["t"]), row["sensor"]) for row in rows]


def test_logs_merge_by_time_and_a_named_sensor_settles_a_tie(run_tables):
    logs = {"one": table("x", [0, 2, 3]), "two": table("x", [1, 2.5])}
    with pytest.raises(MMFilterError, match=r"fits both sensors 'a' and 'b'. Say which it feeds, as a=one\.csv"):
        run_tables(TWINS, **logs)
    for words in (["b=one.csv", "a=two.csv"], ["one.csv", "a=two.csv"]):
        assert order(run_tables(TWINS, *words)) == [(0, "b"), (1, "a"), (2, "b"), (2.5, "a"), (3, "b")]


@pytest.mark.parametrize(
    ("strays", "place"), [([1e9], 0), ([1e9], 20), ([1e18, 1e18], 20), ([1e9], 99), ([0, 0, 0, 0], 50), ([3], 50)]
)
def test_stray_stamps_in_one_log_do_not_upset_the_merge(run_tables, strays, place):
    stamps, other = list(range(100)), table("y", np.arange(100) - 0.5)
    clean = run_tables(X_AND_Y, one=table("x", stamps), two=other)
    rows = run_tables(X_AND_Y, one=table("x", stamps[:place] + strays + stamps[place:]), two=other)
    assert rows[0 if place else 1 :] == clean  # nothing speaks against a first stamp until the next ones do


@pytest.mark.parametrize(
    "stamps", [2 * list(range(41)), 2 * list(range(0, 41, 4)), [*range(5), *range(500, 540)], list(range(0, 900, 20))]
)
def test_logs_that_loop_or_pause_stay_in_step(run_tables, stamps):
    rows = run_tables(X_AND_Y, one=table("x", stamps), two=table("y", np.add(stamps, 0.5)))
    assert order(rows) == [pair for stamp in stamps for pair in ((stamp, "a"), (stamp + 0.5, "b"))]


def test_a_sensor_without_a_log_and_one_that_stops_are_reported(run_tables, caplog, capsys):
    run_tables(X_AND_Y, one=table("x", [0]))
    assert "no log feeds sensor 'b': none has its columns (y)" in caplog.text
    run_tables(X_AND_Y.replace("[y]", "[y], timeout: 2"), one=table("x", range(9)), two=table("y", range(3)))
    assert "Sensor 'b' timed out" in caplog.text
    assert "sensor b: 3 readings, 0 outliers; timed out at the end" in capsys.readouterr().out
    caplog.clear()
    run_tables(estimator(a="type: direct, states: [x], timeout: 2"), one=table("x", range(0, 153, 3)))
    assert "timeouts 50" in capsys.readouterr().out
    assert caplog.text.count("timed out") == 10


@pytest.mark.parametrize(
    ("config", "words", "log", "expected"),
    [
        (uwb(), [], LONG.replace("range_m", "range_mm"), "`id_column: anchor_id` and `value_column: NAME`"),
        (uwb(), [], LONG.replace("anchor_id", "node"), "`id_column: NAME` and `value_column: NAME`"),
        (uwb(), [], "t,id,range\n0,A3,1\n", "(3, 5, far) as columns, or in the column 'id', which holds A3"),
        (uwb("columns: [range_m]"), [], LONG, "`id_column: NAME` and `value_column: NAME`, in place of columns"),
        (uwb("columns: [anchor_id, range]"), [], LONG, "unknown column 'range'; did you mean 'range_m'?"),
        (uwb("sd_columns: sigma"), [], LONG, "sensors.uwb.sd_columns says which to read"),
        (uwb(), ["ubw=log.csv"], LONG, "unknown sensor 'ubw'; did you mean 'uwb'?"),
        (uwb(), ["log.csv", "./log.csv"], LONG, "is given twice"),
        (X_AND_Y, [], "t,z\n0,1\n", "feeds no sensor. Expected x for 'a'; y for 'b'; the header has t, z"),
        (X_AND_Y.replace("[y]", "[x, y], columns: [u, v]"), [], "t,x,u,vv\n0,1,1,1\n", "did you mean 'vv'?"),
        (X_AND_Y, [], table("x", [5 * 10**11, 6 * 10**11]), "in no clear unit"),
    ],
    ids=range(11),
)
def test_a_log_that_does_not_fit_says_what_to_write(run_tables, config, words, log, expected):
    with pytest.raises(MMFilterError, match=re.escape(expected)):
        run_tables(config, *words, log=log)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("topic: gps", "a.topic: expected a topic such as"),
        ("topic: /requests", "a.topic: /requests carries other messages"),
        ("topic: /sensors/b", "a.topic: sensor 'b' is on /sensors/b too"),
        ("timeout: 0", "a.timeout: expected greater than 0"),
        ("variance_columns: [u, v]", "a.variance_columns: expected one column, or one for each channel (1)"),
        ("variance_columns: u, sd_columns: v", "a.sd_columns: expected either"),
        ("columns: [u], id_column: v", "a.columns: expected either"),
        ("C_columns: [u]", "a.C_columns: expected 1 row(s) with a column for each of x, y"),
    ],
)
def test_a_wrong_key_is_named(run_tables, keys, expected):
    with pytest.raises(ConfigError, match=re.escape(f"estimator.yaml: sensors.{expected}")):
        run_tables(X_AND_Y.replace("[x],", f"[x], {keys},"), log=table("x", [0]))
