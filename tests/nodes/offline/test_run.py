"""`mmfilter run`, and its agreement with a launch."""

import csv
import math
import re

import numpy as np
import pytest

from mmfilter import Estimator, EstimatorConfig
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.evaluation.scoring import Scorecard
from mmfilter_nodes.evaluation.truth import Truth
from mmfilter_nodes.offline.run import run_logs


@pytest.fixture
def run(tmp_path, shipped):
    def run(log, config="gnss.yaml", output="out.csv"):
        (tmp_path / "log.csv").write_text(log)
        options = {"output": tmp_path / output, "truth": None, "solver": None, "time_column": None}
        run_logs(shipped / config, [str(tmp_path / "log.csv")], **options)
        with (tmp_path / output).open() as file:
            return list(csv.DictReader(file))

    return run


def test_it_gives_filters_numbers(run, shipped):
    rows = run("t,east_m,north_m\n0,1,2\n1,,3\n2,,\n3.5,90,4\n")
    ys = [[1, 2], [math.nan, 3], [math.nan, math.nan], [90, 4]]
    track = Estimator.from_config(shipped / "gnss.yaml").filter(ys, times=[0, 1, 2, 3.5])
    means = [[float(row[state]) for state in ("x", "y", "vx", "vy")] for row in rows]
    np.testing.assert_allclose(means, track.means, rtol=0, atol=1e-12)
    np.testing.assert_allclose([float(row["sd_x"]) ** 2 for row in rows], track.covariances[:, 0, 0])


def test_only_a_stepwise_model_may_go_without_times(run):
    assert [row["t"] for row in run("x,y\n0,100\n4,100\n", "road.yaml")] == ["0.0", "1.0"]
    with pytest.raises(FileError, match="expected a time column"):
        run("east_m,north_m\n0,0\n")


def test_a_failed_run_leaves_the_old_output_and_nothing_else(run, tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(FileError, match="line 3, column 'north_m'"):
        run("t,east_m,north_m\n0,1,2\n1,2,oops\n")
    assert (tmp_path / "out.csv").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "out.csv"]


def test_an_input_is_never_the_output(run, tmp_path):
    (tmp_path / "link.csv").symlink_to("log.csv")
    with pytest.raises(FileError, match="is an input"):
        run("t,east_m,north_m\n0,1,2\n", output="link.csv")


def test_truth_is_matched_by_name_and_interpolated_but_not_across_holes(tmp_path, shipped):
    times = [4, 0, 2, 6, 100]
    path = tmp_path / "truth.csv"
    path.write_text("time,east_m,y_m,vx_kmh\n" + "".join(f"{t},{t},{-t},0\n" for t in times))
    config = EstimatorConfig.load(shipped / "gnss.yaml")
    scorecard = Scorecard(Truth(path, config, None), config)
    covariance = [[25.0 * (row == column) for column in range(4)] for row in range(4)]
    scorecard.add_estimate({"stamp": 200, "mean": [0, 0, 0, 0], "covariance": covariance})
    with pytest.raises(FileError, match=r"its times run from 0\.0 to 100\.0"):
        scorecard.lines()
    for time in (0.5, 50, 100):
        scorecard.add_estimate({"stamp": time, "mean": [time + 3, -time + 4, 0, 0], "covariance": covariance})
        scorecard.add_measurement("gps", time, [time + 6, -time + 8])
    report = "\n".join(scorecard.lines())
    assert re.search(r"position \(x, y\) +east_m, y_m +2 of 4 +10\.00 +5\.000 +0\.500 +100\.0%", report)
    assert report.endswith("truth column: vx, vy")


def test_a_recording_replays_to_the_same_estimates(command, launch_file, shipped, tmp_path):
    config = shipped / "road.yaml"
    command(
        "launch",
        launch_file(
            vehicle=("simulator", {"steps": 40, "rate": 0}),
            recorder=("recorder", {"output": "drive.rec", "topics": ["/sensors/gps", "/truth"]}),
        ),
    )
    command(
        "launch",
        launch_file(
            player=("player", {"log": "drive.rec", "rate": 0}),
            tracker=("estimator", {"config": config, "solver": "ipopt"}),
            recorder=("recorder", {"output": "live.csv"}),
        ),
    )
    assert "ipopt 40" in command("run", config, "drive.rec", "--solver", "ipopt", "-o", "offline.csv")
    assert (tmp_path / "live.csv").read_text() == (tmp_path / "offline.csv").read_text()


def test_the_real_drive_through_run_and_through_a_launch(command, data, tmp_path):
    drive = data / "gnss_nagoya"
    report = command("run", "gnss_city", drive / "measurements.csv", "-o", "run.csv", "--truth", drive / "truth.csv")
    raw, filtered = map(float, re.search(r"position .* 1107 of 1107 +(\S+) +(\S+)", report).groups())
    assert raw == pytest.approx(9.84, abs=0.005)
    assert filtered <= 5.6
    assert "solver: native 1107\n" in report
    command("launch", "gnss_nagoya", f"data:={data}")
    assert (tmp_path / "out/gnss_nagoya.csv").read_text() == (tmp_path / "run.csv").read_text()
