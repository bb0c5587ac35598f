"""What users stored with release 0.1.0 opens whole.

That release wrote or accepted every file in version_1. Never write them again: users have files like these.
"""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from mmfilter import Estimator, read_yaml
from mmfilter_nodes.batch import jobs
from mmfilter_nodes.batch.grid import read_grid
from mmfilter_nodes.batch.runs import read_runs, run_of_log
from mmfilter_nodes.estimation.checkpointing import Checkpointer
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.launching.launch_file import load
from mmfilter_nodes.logs.recording import Recording

VERSION_1 = Path(__file__).with_name("version_1")
SNAPSHOTS = json.loads((VERSION_1 / "snapshots.json").read_text())
GRID = ["sensors.gps.noise.dof=4"]


def read_table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_an_estimator_file_with_every_key():
    config, written = load_config(VERSION_1 / "robot.yaml"), read_yaml(VERSION_1 / "robot.yaml")
    assert config.to_mapping().keys() == written.keys()
    for name, sensor in config.to_mapping()["sensors"].items():
        assert sensor.keys() == written["sensors"][name].keys()


def test_a_launch_file_with_every_key():
    nodes = {node.name: node for node in load(VERSION_1 / "every_entry.launch.yaml", {})}
    assert {name: node.publishes[0] for name, node in nodes.items()} == {
        "front/vehicle": "/front/sensors/gps",
        "front/inner/estimator": "/front/inner/estimate",
        "rear/estimator": "/rear/track",
    }


def test_a_tuned_file_gives_the_same_table_and_summary(command, tmp_path):
    command("batch", VERSION_1 / "tuned.yaml", "--runs", VERSION_1 / "runs.yaml", "--set", *GRID, "-o", "out")
    (summary,) = read_table(tmp_path / "out/summary.csv")
    assert summary.keys() >= {"run", "result", "estimates", "doubtful", "warnings", "rmse_x", "folder", "reason"}
    assert float(summary["rmse_position"]) == pytest.approx(0.6096958150517523)
    rows = read_table(tmp_path / "out" / summary["folder"] / "estimates.csv")
    for row, stored in zip(rows, read_table(VERSION_1 / "job/estimates.csv"), strict=True):
        assert list(row)[: len(stored)] == list(stored)
        assert [float(row[key]) for key in ("t", "x", "sd_vy")] == pytest.approx(
            [float(stored[key]) for key in ("t", "x", "sd_vy")]
        )


@pytest.mark.parametrize("case", SNAPSHOTS.values(), ids=SNAPSHOTS)
def test_a_snapshot_goes_on_as_it_did(case):
    estimator = Estimator.from_config(VERSION_1 / "robot.yaml")
    estimator.restore(case["snapshot"])
    assert {sensor: list(channels) for sensor, channels in estimator.disagreeing.items()} == case["disagreeing"]
    *_, last = (estimator.step(*reading) for reading in case["next"])
    np.testing.assert_allclose(last.mean, case["mean"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(last.covariance, case["covariance"], rtol=0, atol=1e-6)


def test_a_recording_and_a_checkpoint(tmp_path):
    with (VERSION_1 / "bus.rec").open("rb") as file:
        messages = list(Recording(VERSION_1 / "bus.rec", file).messages())
    assert sorted(topic for _, topic, _ in messages) == 5 * ["/estimate"] + 5 * ["/sensors/gps"]
    last = [body for _, topic, body in messages if topic == "/estimate"][-1]
    estimator = Estimator.from_config(VERSION_1 / "estimator.yaml")
    Checkpointer(estimator, Path(shutil.copy(VERSION_1 / "tracker.ckpt", tmp_path))).close()
    assert estimator.time == last["stamp"] == 4
    np.testing.assert_allclose(estimator.predict(4).mean, last["mean"], rtol=0, atol=1e-9)


def test_a_batch_marker_still_marks_its_job_finished(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "version", lambda _: "0.1.0")  # another version runs every job again, by design
    folder = shutil.copytree(VERSION_1, tmp_path / "logs")
    variants = read_grid(folder / "tuned.yaml", GRID)
    os.utime(folder / "drive.csv", ns=(10**18, 10**18))
    (job,) = jobs.plan(read_runs(folder / "runs.yaml"), variants, jobs.Options(), tmp_path)
    shutil.copytree(folder / "job", job.folder)
    ((_, _, modified),) = json.loads(job.marker_file.read_text())["estimates_file"]
    os.utime(job.estimates_file, ns=(modified, modified))
    assert job.finished_scores().rmse["position"] == 0.6096958150517523

    # A job's folder is named by a hash of its inputs' paths, which were these.
    (job,) = jobs.plan([run_of_log("gps=/logs/drive.csv", "/logs/drive.csv")], variants, jobs.Options(), tmp_path)
    assert job.folder.name == "drive-b5eb62608be9"
