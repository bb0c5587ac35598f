"""The shipped estimators have honest covariances on the real recordings, and a run diagnoses what they model."""

import re

import numpy as np
import pytest
from ruamel.yaml import YAML

from mmfilter_nodes.offline.run import run_logs
from robots import drive, settings

RUNS = [
    ("gnss_city", "gnss_nagoya", ["measurements.csv"], 5.32),
    ("gnss_city", "drive", ["gnss_urban.csv"], 7.7),
    ("gnss_receiver", "road_gendarmenmarkt", ["fixes.csv"], 6.4),
    ("ble_walk", "ble_office", ["fixes.csv"], 2.0),
    ("uwb_ranges_biased", "uwb_outdoor", ["measurements.csv"], 0.43),
    ("uwb_wheels_biased", "uwb_indoor", ["measurements.csv", "odometry.csv"], 0.1),
    ("plaza_ranges", "plaza", ["ranges.csv"], 0.85),
    ("plaza_odometry", "plaza", ["ranges.csv", "odometry.csv"], 0.5),
]


@pytest.mark.parametrize(("name", "recording", "logs", "limit"), RUNS)
def test_each_recording_has_an_honest_estimator(name, recording, logs, limit, data, shipped, capsys):
    folder, bodies = data / recording, []
    paths, truth = [str(folder / log) for log in logs], folder / "truth.csv"
    run_logs(shipped / f"{name}.yaml", paths, output=None, truth=truth, time_column=None, on_estimate=bodies.append)
    line = re.search(r"position .*", capsys.readouterr().out)[0]
    print(name, line)
    rmse, _, coverage = map(float, line.removesuffix("%").split()[-3:])
    assert rmse <= limit
    assert 88 <= coverage <= 99
    if recording == "plaza":
        ranges, path = (np.loadtxt(folder / f"{each}.csv", delimiter=",", skiprows=1) for each in ("ranges", "truth"))
        anchors = {name: place for name, *place in np.loadtxt(folder / "anchors.csv", delimiter=",", skiprows=1)}
        places = np.column_stack([np.interp(ranges[:, 0], path[:, 0], path[:, i]) for i in (1, 2)])
        distances = np.linalg.norm(places - [anchors[name] for name in ranges[:, 1]], axis=1)
        assert bodies[-1]["states"][-1] == "radios.gain"
        assert bodies[-1]["mean"][-1] == pytest.approx(ranges[:, 2] @ distances / (distances @ distances), abs=0.005)


@pytest.mark.parametrize("offset", [0.0, 1.5])
def test_the_summary_and_the_report_name_a_turned_compass(offset, tmp_path, capsys):
    names = ("wheels", "gps", "compass")
    path = drive(0, names, seconds=40).spoilt("compass", bias=offset)
    for name in names:
        columns, rows = settings(names)["sensors"][name]["states"], path.sensors == name
        table = np.column_stack([path.times[rows], path.ys[rows, : len(columns)]])
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",", header=",".join(["t", *columns]), comments="")
    YAML().dump(settings(names), tmp_path / "robot.yaml")
    logs, report = [str(tmp_path / f"{name}.csv") for name in names], tmp_path / "report.html"
    run_logs(tmp_path / "robot.yaml", logs, output=None, time_column=None, report=report, diagnose=True)
    for text in (capsys.readouterr().out, report.read_text()):
        found = re.findall(r"Sensor \S*(compass|gps|wheels)\S*: channel (\w+) has .*`bias: {mean: ([\d.]+)", text)
        assert [(*each[:2], round(float(each[2]), 1)) for each in found] == [("compass", "heading", 1.5)] * bool(offset)
