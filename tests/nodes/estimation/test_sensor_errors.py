"""Correlated errors, silent channels, degrees, commands and added states, through `mmfilter run` and a live node."""

import csv
import html
import math
import re
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console

from bag_writing import message, write_messages
from mmfilter import ConfigError, Estimator, MMFilterError
from mmfilter_nodes.bus.messages import Measurement
from mmfilter_nodes.commands.plugin_listing import show_plugins
from mmfilter_nodes.estimation.checkpointing import Checkpointer
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.estimation.tracking import Tracker
from mmfilter_nodes.logs.recording import RecordingWriter
from mmfilter_nodes.monitoring.dashboard import Dashboard
from mmfilter_nodes.offline.run import run_logs

PLANE = """
model: {type: random_walk, states: [x, y], process_noise: 1}
initial: {mean: [0, 0], covariance: [2, 3]}
sensors:
  fix: {type: direct, states: [x, y], noise: {type: gaussian, scale: 1}, ros: {topic: /a, type: Odometry}, KEYS}
"""
# The robot's speed is commanded, so x' = u.
LIVE = """
model: {type: MODEL}
controls_apply: after
initial: {mean: [0, 0], covariance: [2, 3]}
sensors:
  fix: {type: direct, states: [x, y], noise: {type: gaussian, scale: 1}}
  slow: {type: direct, states: [x, y], noise: {type: gaussian, scale: 1}, delay: 60, bias: {sd: 1, shared: true}}
""".replace("{type: MODEL}", "{type: linear, states: [x, y], controls: [u], A: [[1, 0], [0, 1]], B: [[1], [0]], Q: 1}")
R, PRIOR, VALUES = [[4, 3.9], [3.9, 4]], np.diag([2.0, 3.0]), [1.0, -2.0]
GAIN = PRIOR @ np.linalg.inv(PRIOR + R)
MEAN, COVARIANCE = GAIN @ VALUES, PRIOR - GAIN @ PRIOR


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(config, log, truth=None, output="out.csv", **options):
        Path("robot.yaml").write_text(config)
        if "\n" in log:
            Path("log.csv").write_text(log)
        if truth:
            Path("truth.csv").write_text(truth)
        logs, reference = ["log.csv" if "\n" in log else log], truth and Path("truth.csv")
        run_logs(Path("robot.yaml"), logs, output=Path(output), truth=reference, time_column=None, **options)
        return list(csv.DictReader(Path(output).read_text().splitlines())) if output == "out.csv" else None

    return run


def recording(bodies):
    with open("log.rec", "wb") as file:
        writer = RecordingWriter(file, ["/sensors/fix"])
        for body in bodies:
            writer.write(0.0, "/sensors/fix", {"v": 1, **body})
    return "log.rec"


def numbers(rows, *names):
    return [float(row[name]) for row in rows for name in names]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("way", ["matrix", "triangle", "recording", "bag"])
def test_correlated_errors_give_the_kalman_update(way, smooth, run):
    keys = {"matrix": "covariance_columns: [[a, b], [b, c]]", "triangle": "covariance_columns: [a, b, c]"}.get(way, "")
    log = "t,x,y,a,b,c\n1,1,-2,4,3.9,4\n"
    if way == "recording":
        log = recording([{"stamp": 1, "values": VALUES, "variances": [9, 9], "covariance": R}])
    elif way == "bag":
        place = {"pose__pose__position__x": 1.0, "pose__pose__position__y": -2.0}
        log = write_messages("in.mcap", [("/a", message("Odometry", 1.0, **place, pose__covariance=np.pad(R, (0, 4))))])
    rows = run(PLANE.replace("KEYS", keys), log, smooth=smooth)
    assert numbers(rows, "x", "y", "sd_x", "sd_y") == pytest.approx([*MEAN, *np.diag(COVARIANCE) ** 0.5], abs=1e-9)


def test_only_correlations_need_the_new_key():
    plain = Measurement(0.0, [1, None])
    assert plain.with_covariance([[4, 0], [None, None]]).to_body(0).keys() == {*plain.to_body(0), "variances"}
    body = Measurement(0.0, VALUES).with_covariance(R).to_body(0)
    assert (body["variances"], body["covariance"]) == ([4, 4], R)


def test_gaps_in_a_tables_covariance(run):
    rows = "1,1,,4,3.9,4\n2,1,2,,,\n3,1,2,4,,9\n4,,,,,\n5,1,2,,1,9\n"
    for smooth in (False, True):
        whole, diagonal = (
            run(PLANE.replace("KEYS", keys), f"t,x,y,a,b,c\n{rows}".replace(",1,9", ",,9"), smooth=smooth)
            for keys in ("covariance_columns: [a, b, c]", "variance_columns: [a, c]")
        )
        assert numbers(whole, "x", "y", "sd_y") == pytest.approx(numbers(diagonal, "x", "y", "sd_y"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("covariance_columns: [a, b]", "covariance_columns: expected 4 name.* or 3 for its upper triangle; got 2"),
        ("covariance_columns: [a, b, c], sd_columns: a", "covariance_columns: expected no sd_columns"),
        ("covariance_columns: [a, b, d]", "unknown column 'd'.*sensors.fix.covariance_columns"),
        ("covariance_columns: [a, b, x, c]", "log.csv: line 2: covariance.*symmetric"),
    ],
)
def test_bad_covariance_columns_are_named(keys, words, run):
    with pytest.raises(MMFilterError, match=words):
        run(PLANE.replace("KEYS", keys), "t,x,y,a,b,c\n1,1,-2,4,3.9,4\n")


def test_a_checkpoint_keeps_added_states_and_a_held_covariance(tmp_path):
    (tmp_path / "robot.yaml").write_text(PLANE.replace("KEYS", "bias: {sd: 1}, delay: 0.5"))
    one, other = (Estimator(load_config(tmp_path / "robot.yaml")) for _ in range(2))
    checkpointer, tracker = Checkpointer(one, tmp_path / "state"), Tracker(one)
    readings = [Measurement(stamp, VALUES, covariance=R) for stamp in (0.0, 1.0, 2.0, 900.0, 901.0)]
    assert [len(tracker.step("fix", each)) for each in readings[:-1]] == [1, 1, 1, 0]
    checkpointer.save()
    checkpointer.close()
    Checkpointer(other, tmp_path / "state").close()
    resumed, expected = (each.step("fix", readings[-1]) for each in (Tracker(other), tracker))
    assert [body["stamp"] for body in resumed] == [899.5, 900.5]
    np.testing.assert_allclose(resumed[-1]["covariance"], expected[-1]["covariance"])


@pytest.mark.parametrize(
    ("keys", "cells", "words"),
    [
        ("", "1,,1,1", "no value on channel y"),
        ("sd_columns: [a, b]", "1,2,-1,1", "only the variance -1 on channel x,"),
        ("", None, "no value on channel x"),
    ],
)
def test_a_silent_channel_is_named_once(keys, cells, words, run, caplog, capsys):
    table = "t,x,y,a,b\n" + "".join(f"{step},{cells or ',2,1,1'}\n" for step in range(150))
    log = table if cells else recording({"stamp": step, "values": [None, 2]} for step in range(150))
    run(PLANE.replace("KEYS", keys), log)
    (warning,) = [each for each in caplog.messages if "Sensor 'fix'" in each]
    assert re.search(rf" {words.rstrip(',')[-1]}\b", warning)
    assert f"sensor fix had {words}" in capsys.readouterr().out
    caplog.clear()
    run(PLANE.replace("KEYS", keys), f"{table}150,1,2,1,1\n")
    assert "throughout" not in caplog.text
    assert "sensor fix had" not in capsys.readouterr().out


def test_a_live_node(shared_estimator):
    launch, connect = shared_estimator(LIVE)
    client, watcher = connect("/estimate", "/replies"), connect("/diagnostics")
    for topic in ("/requests", "/control", "/sensors/fix", "/sensors/slow"):
        client.wait_for_subscriber(topic)

    def answer(topic, **body):
        client.send(topic, {"v": 1, **body})
        return client.receive()[1]

    for junk in ([[4, 1], [0, 4]], [[4]], [[4, 1], [1]], "text", [], [[4, True], [True, 4]]):
        client.send("/sensors/fix", {"v": 1, "stamp": 0, "values": VALUES, "covariance": junk})
    estimate = answer("/sensors/fix", stamp=0, values=VALUES, variances=[9, 9], covariance=R)
    assert estimate["states"] == ["x", "y", "slow.bias"]
    np.testing.assert_allclose(estimate["mean"][:2], MEAN)
    np.testing.assert_allclose(np.array(estimate["covariance"])[:2, :2], COVARIANCE)

    assert answer("/requests", request="set_state", mean={"x": 0, "slow.bias": 0.5}, stamp=0)["ok"]
    assert answer("/requests", request="set_state", mean=[0, 0], covariance=[1, 1], stamp=0)["ok"]
    commanded = [answer("/control", stamp=stamp, values=[speed]) for stamp, speed in ((1, 0), (2, 1), (3, 0))]
    assert [(each["stamp"], each["mean"][0]) for each in commanded] == [(1, 0), (2, 0), (3, 1)]

    for step in range(100):
        estimate = answer("/sensors/slow", stamp=64 + step, stamp_ns=(64 + step) * 10**9, values=[1, None])
    assert (estimate["stamp"], estimate["stamp_ns"]) == (103, 103 * 10**9)
    launch.wait_for("Sensor 'slow', in its first 100 measurements, had no value on channel y")
    while "silent_channels" not in (report := watcher.receive()[1]).get("sensors", {}).get("slow", {}):
        pass
    assert (report["counters"]["malformed"], report["counters"]["failed"]) == (6, 0)
    dashboard, console = Dashboard(), Console(record=True, width=160)
    dashboard.record(report, 0)
    console.print(dashboard.render(0))
    assert "sensor slow is silent on y" in console.export_text()


@pytest.mark.parametrize("smooth", [False, True])
def test_commands_act_after_their_stamps(smooth, run):
    config = LIVE.partition("  slow")[0]
    rows = run(config, "t,u,x,y\n0,0,0,0\n1,1,,\n2,0,,\n3,0,,\n", smooth=smooth)
    assert numbers(rows, "x") == pytest.approx([0, 0, 1, 1])
    rows = run(config.replace("after", "before"), "t,u,x,y\n0,0,0,0\n1,1,,\n2,0,,\n3,0,,\n", smooth=smooth)
    assert numbers(rows, "x") == pytest.approx([0, 1, 1, 1])


COMPASS = """
model: {type: random_walk, states: [x, heading], angles: [heading], process_noise: 0.1}
sensors:
  compass: {type: direct, states: [heading], columns: [COLUMN], units: degrees, noise: {type: gaussian, scale: 2}}
"""


@pytest.mark.parametrize(
    ("logged", "true", "unit", "start", "words"),
    [
        ("heading", "heading_rad", math.radians, 300, None),
        ("heading", "Heading (deg)", float, 300, None),
        ("course", "course", float, 10, None),
        ("course", "heading", math.radians, 300, None),
        ("heading", "heading", math.radians, 300, "is read as radians"),
        ("heading", "heading", float, 300, "is read as degrees"),
        ("course", "heading", float, 300, "is read as degrees"),
        ("heading", "heading", float, 10, "is not compared"),
    ],
)
def test_degrees_are_never_compared_with_radians(logged, true, unit, start, words, run, capsys, caplog):
    headings = [(start + 5 * step) % 360 for step in range(20)]
    log = f"t,{logged}\n" + "".join(f"{step},{heading + 2}\n" for step, heading in enumerate(headings))
    truth = f"t,x,{true}\n" + "".join(f"{step},0,{unit(heading)}\n" for step, heading in enumerate(headings))
    run(COMPASS.replace("COLUMN", logged), log, truth)
    scores = re.search(r"heading .* 20 of 20 +(\S+) +(\S+)", capsys.readouterr().out)
    assert [words in each for each in caplog.messages if "truth.csv" in each] == [True] * bool(words)
    if words == "is not compared":
        assert scores is None
    else:
        assert [float(each) for each in scores.groups()] == pytest.approx([math.radians(2)] * 2, rel=0.05)


def test_added_states_in_every_output(run, capsys):
    config = """
    model: {type: constant_velocity, axes: [x, y], acceleration_noise: 0.1}
    origin: [48, 11]
    initial: {mean: [0, 0, 0, 0], covariance: 1}
    sensors:
      gps: {type: geodetic, states: [x, y], noise: {type: student_t, scale: 1, joint: true}, bias: {sd: 1}, delay: 1}
      pot:
        {type: linear, C: [[1, 0, 0, 0]], columns: [pot], C_columns: [one, zero, zero, zero], gain: {sd: 0.1},
         noise: {type: gaussian, scale: 1}}
    """.replace("\n    ", "\n")
    log = "t,latitude,longitude,pot,one,zero\n" + "".join(f"{step},48,11,0,1,0\n" for step in range(1, 40))
    truth = "t,x,y\n0,0,0\n40,0,0\n"
    rows = run(config, log.replace(",48,11,", ",48,,"), truth, geodetic=True, report=Path("report.html"))
    added = list(load_config(Path("robot.yaml")).added_states)
    assert list(rows[0])[5 : 5 + len(added)] == added
    assert numbers(rows[-1:], "latitude", "longitude") == pytest.approx([48, 11])
    assert "truth column: vx, vy\n" in capsys.readouterr().out
    page = html.unescape(Path("report.html").read_text())
    assert "Plain Kalman filter" in page
    assert "Sensor gps had no value on channel longitude" in page
    run(config, log, output="out.mcap")
    with pytest.raises(ConfigError, match="with a column for each of x, y, vx, vy; got 2"):
        run(config.replace("zero, zero, zero", "zero"), log)


def test_the_keys_of_every_sensor_are_listed_once(capsys):
    for only in ("sensor", "direct"):
        show_plugins(only)
        listing = capsys.readouterr().out
        assert [len(re.findall(rf"^ +{key} ", listing, re.M)) for key in ("lever_arm", "delay", "timeout")] == [1, 1, 1]
