"""A sensor's `delay`, and commands that act after their stamps, through logs, smoothing, the player and the node."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader

from bag_writing import ROBOT, STAMPS, message, write_mcap, write_messages
from mmfilter import Estimator
from mmfilter_nodes.builtin.player import Player
from mmfilter_nodes.estimation.tracking import fuse
from mmfilter_nodes.logs.sources import LogSource, open_logs
from mmfilter_nodes.offline.run import run_logs
from mmfilter_nodes.offline.segments import Segmenter

CART = """
model: {type: constant_velocity, axes: [x], acceleration_noise: 0.1}
initial: {mean: [0, 0], covariance: 1}
sensors:
  wheel:
    {type: direct, states: [vx], noise: {type: student_t, scale: 0.1}, timeout: 2,
     ros: {topic: /wheel, type: TwistStamped, fields: body_vx}}
  gps:
    {type: direct, states: [x], noise: {type: student_t, scale: 1}, timeout: 2, delay: DELAY,
     ros: {topic: /gps, type: PoseStamped}}
"""
INTEGRATOR = """
model: {type: linear, states: [x], controls: [u], A: [[1]], B: [[1]], Q: [[0.01]]}
initial: {mean: [0], covariance: 1}
sensors:
  gauge: {type: direct, states: [x], noise: {type: gaussian, scale: 1}, delay: DELAY}
"""
NOISE = np.random.default_rng(0).normal(size=200).tolist()
# Each is (time taken, column, value). The times are exact in binary, and so are their sums with a delay.
READINGS = sorted(
    [(100 + step / 4, "vx", math.cos(step / 20) + NOISE[step] / 10) for step in range(120)]
    + [(100 + step, "x", 5 * math.sin(step / 5) + NOISE[-step]) for step in range(30)]
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(form, delay, readings=READINGS):
    """Writes the estimator file and the logs, whose fixes are stamped `delay` ahead. Returns the logs' names."""
    Path("cart.yaml").write_text(CART.replace("DELAY", str(delay)))
    stamped = [(time + delay * (name == "x"), name, value) for time, name, value in readings]
    if "by stamp" in form:
        stamped.sort()
    if "bag" in form:
        kinds = {
            "x": ("/gps", "PoseStamped", "pose__position__x"),
            "vx": ("/wheel", "TwistStamped", "twist__linear__x"),
        }
        sent = [(kinds[name][0], message(kinds[name][1], float(t), **{kinds[name][2]: v})) for t, name, v in stamped]
        return [write_messages("log.mcap", sent)]
    groups = [["vx"], ["x"]] if form == "two tables" else [["vx", "x"]]
    for index, columns in enumerate(groups):
        with open(f"{index}.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, ["t", *columns])
            writer.writeheader()
            writer.writerows({"t": stamp, name: value} for stamp, name, value in stamped if name in columns)
    return [f"{index}.csv" for index in range(len(groups))]


def run(logs, config="cart.yaml", output="out.csv", **options):
    run_logs(Path(config), logs, output=Path(output), time_column=None, **options)
    return Path(output).read_bytes()


def column(table, name):
    return [float(row[name]) for row in csv.DictReader(table.decode().splitlines())]


@pytest.mark.parametrize("delay", [0.5, 5, 60, -60])
@pytest.mark.parametrize("form", ["two tables", "table", "table by stamp", "bag", "bag by stamp"])
def test_a_delay_undoes_a_clock_offset(form, delay, capsys):
    Path("truth.csv").write_text("t,x\n" + "".join(f"{100 + step},{5 * math.sin(step / 5)}\n" for step in range(31)))
    expected = run(write(form, 0), truth=Path("truth.csv")), capsys.readouterr().out
    assert (run(write(form, delay), truth=Path("truth.csv")), capsys.readouterr().out) == expected
    assert "timeouts" not in expected[1]


def test_late_messages_stay_late_and_a_loop_stays_a_loop():
    late = sorted(READINGS, key=lambda reading: reading[0] + 0.6 * (reading[1] == "x"))
    assert run(write("bag", 60, late)) == run(write("bag", 0, late))
    once = run(write("bag", 0))
    looped = write("bag", 5, 2 * sorted(READINGS, key=lambda reading: reading[0] + 5 * (reading[1] == "x")))
    assert column(run(looped), "x") == 2 * column(once, "x")


def test_smoothing_and_the_times_at_which_a_fit_reads_the_truth():
    expected, logs = run(write("two tables", 0), smooth=True), write("two tables", 60)
    assert run(logs, smooth=True) == expected
    estimator = Estimator.from_config("cart.yaml")
    segmenter = Segmenter(estimator.config)
    with open_logs([LogSource.parse(log) for log in logs], estimator.config, None) as entries:
        for entry in entries:
            segmenter.add(entry, fuse(estimator, entry.sensor, entry.measurement))
    assert [segment.times.tolist() for segment in segmenter.segments] == [[time for time, _, _ in READINGS]]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("delay", "nanoseconds"), [(0.123456789, 123456789), (-86400.1, -86400_100000000)])
def test_exact_stamps_lose_exactly_the_delay(delay, nanoseconds, smooth):
    stamps = [*STAMPS[:10], *(stamp + 3600 * 10**9 for stamp in STAMPS[10:15])]  # those after the gap are held
    Path("robot.yaml").write_text(ROBOT.replace("ros:", f"delay: {delay}, ros:"))
    run([str(write_mcap("in.mcap", stamps))], "robot.yaml", "out.mcap", smooth=smooth)
    with open("out.mcap", "rb") as file:
        found = [record.log_time for _, _, record in make_reader(file).iter_messages("/odometry/filtered")]
    assert found == [stamp - nanoseconds for stamp in stamps]


def test_the_player_paces_by_the_time_taken_and_a_launch_writes_what_run_does(command, launch_file):
    logs = write("table by stamp", 60)
    with Player(log=Path(logs[0]), config=Path("cart.yaml"))._open() as (_, messages):
        assert [time for time, _, _ in messages] == [time for time, _, _ in READINGS]
    Path("cart.yaml").write_text(Path("cart.yaml").read_text().replace("timeout: 2,", ""))
    nodes = {
        "player": ("player", {"log": logs, "config": "cart.yaml", "rate": 0}),
        "estimator": ("estimator", {"config": "cart.yaml"}),
        "recorder": ("recorder", {"output": "live.csv"}),
    }
    command("launch", launch_file(**nodes))
    assert Path("live.csv").read_bytes() == run(logs)


@pytest.mark.parametrize("smooth", [False, True])
def test_control_inputs_in_a_delayed_sensors_rows_keep_their_stamps(smooth):
    def table(delay, **logs):
        Path("plant.yaml").write_text(INTEGRATOR.replace("DELAY", str(delay)))
        for name, text in logs.items():
            Path(f"{name}.csv").write_text(text)
        return run([f"{name}.csv" for name in logs], "plant.yaml", smooth=smooth)

    rows = [(step, step % 3, NOISE[step]) for step in range(5, 25)]
    together = table(2.5, both="t,u,x\n" + "".join(f"{t},{u},{x}\n" for t, u, x in rows))
    commands, readings = "".join(f"{t},{u}\n" for t, u, _ in rows), "".join(f"{t - 2.5},{x}\n" for t, _, x in rows)
    assert together == table(0, commands=f"t,u\n{commands}", readings=f"t,x\n{readings}")


def test_an_empty_row_keeps_its_stamp_beside_a_sensor_without_a_delay():
    other = "  other: {type: direct, states: [x], columns: [b], noise: {type: gaussian, scale: 1}}"
    Path("plant.yaml").write_text(INTEGRATOR.replace("DELAY", "2.5") + other)
    Path("log.csv").write_text("t,u,x,b\n5,1,0,0\n6,,,\n")
    assert column(run(["log.csv"], "plant.yaml"), "t") == [2.5, 5, 6]
