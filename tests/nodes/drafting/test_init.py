"""`mmfilter init` on simulated logs, whose noise, units and true track are known."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pymap3d
import pytest
from typer.testing import CliRunner

from bag_writing import message, write_messages
from mmfilter import read_yaml
from mmfilter_nodes.commands.app import app
from mmfilter_nodes.drafting.draft import draft_estimator
from mmfilter_nodes.drafting.noise import acceleration_density, scatter
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.offline.run import run_logs

T = np.arange(600) / 5
SPEED, YAW_RATE = 2 + np.sin(T / 7), 0.25 * np.sin(T / 4) + 0.03
HEADING = 2.5 + np.cumsum(YAW_RATE) / 5
X, Y = np.cumsum(SPEED * np.cos(HEADING)) / 5, np.cumsum(SPEED * np.sin(HEADING)) / 5


def noisy(values, scale, seed, outliers=0.0):
    random = np.random.default_rng(seed)
    return values + random.normal(0, scale, len(values)) * np.where(random.random(len(values)) < outliers, 60, 1)


FIXES = {"x": noisy(X, 0.5, 1, 0.03), "y": noisy(Y, 0.5, 2, 0.03)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(name="log.csv", times=T, **columns):
    pd.DataFrame({"t": times, **columns}).to_csv(name, index=False)
    return name


def draft(*logs, output="e.yaml", force=True):
    draft_estimator([Path(each) for each in logs], output=Path(output), force=force, time_column=None)
    return read_yaml(output)


def run_as_told():
    """Runs the command in the draft's second line."""
    _, _, _, estimator, *logs, _, _ = shlex.split(Path("e.yaml").read_text().splitlines()[1])
    run_logs(Path(estimator), logs, output=Path("out.csv"), time_column=None)
    return pd.read_csv("out.csv")


def error_of(track, origin=(0, 0)):
    late = track[track.t > 20]
    errors = np.hypot(late.x + origin[0] - np.interp(late.t, T, X), late.y + origin[1] - np.interp(late.t, T, Y))
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(("step", "density", "deviation"), [(0.1, 2, 0.3), (1, 0.01, 5), (1, 1, 1), (60, 1e-6, 2)])
def test_noise_is_measured_despite_outliers_and_uneven_steps(step, density, deviation):
    random = np.random.default_rng(0)
    path = np.cumsum(np.cumsum(random.normal(0, np.sqrt(density * step / 10), 50_000))) * step / 10
    rows = np.flatnonzero(random.random(5000) < 0.8) * 10
    times, values = rows * step / 10, noisy(path[rows], deviation, 1, outliers=0.01)
    assert scatter(times, values) == pytest.approx(deviation, rel=0.2)
    assert 0.5 < acceleration_density(times, values) / density < 2.5


def test_fixes_get_their_noise_and_a_track_that_beats_them(capsys):
    sensor = draft(table(**FIXES, battery=T))["sensors"]["position"]
    assert sensor["noise"] == {"type": "student_t", "scale": pytest.approx(0.5, rel=0.25), "dof": 3, "joint": True}
    assert "log.csv, battery: not recognised" in capsys.readouterr().out
    assert error_of(run_as_told()) < 0.5


def test_fixes_in_degrees_keep_their_stated_accuracy():
    latitude, longitude, _ = pymap3d.enu2geodetic(FIXES["x"], FIXES["y"], 0, 60, 10, 0)
    latitude[0] = longitude[0] = 0  # no fix yet
    columns = {"Longitude (deg)": longitude, "GPS_Lat": latitude, "Lat": latitude, "hAcc": 0.6}
    sensor = draft(table(**columns))["sensors"]["gps"]
    assert (sensor["type"], sensor["columns"], sensor["sd_columns"]) == (
        "geodetic",
        ["Lat", "Longitude (deg)"],
        ["hAcc"],
    )
    assert error_of(run_as_told(), (FIXES["x"][1], FIXES["y"][1])) < 0.5


def test_a_stated_accuracy_that_the_scatter_belies_is_not_used():
    assert "sd_columns" not in draft(table(**FIXES, sd_x=0.01, sd_y=0.01))["sensors"]["position"]
    assert "is less accurate than it states" in Path("e.yaml").read_text()


@pytest.mark.parametrize(
    ("columns", "sensor", "gain"),
    [
        ({"speed": noisy(SPEED, 0.05, 3), "omega": noisy(YAW_RATE, 0.02, 4)}, "wheels", 1),
        ({"Speed (km/h)": 3.6 * SPEED, "gz": -np.degrees(noisy(YAW_RATE, 0.02, 4))}, "gyro", -57.2958),
        ({"v": SPEED, "ax": 0, "ay": -9.8, "az": 0, "gy": -YAW_RATE, "gz": 0.0}, "gyro", -1),
        ({"v": 3.6 * SPEED, "compass": np.degrees(np.pi / 2 - noisy(HEADING, 0.03, 5)) % 360}, "compass", -1),
        ({"v": SPEED, "yaw": noisy(HEADING + 1, 0.03, 5)}, "compass", 1),
    ],
)
def test_a_robot_is_tracked_whatever_its_units_and_signs(columns, sensor, gain):
    settings = draft(table("fixes.csv", T[::5], **{k: v[::5] for k, v in FIXES.items()}), table(**columns))
    assert settings["model"]["type"] == "unicycle"
    assert settings["sensors"][sensor].get("gain", {}).get("mean", 1) == gain
    assert error_of(run_as_told()) < 0.6


def test_a_velocity_is_used_only_if_it_matches_the_fixes():
    assert "velocity" in draft(table(**FIXES, vx=SPEED * np.cos(HEADING), vy=SPEED * np.sin(HEADING)))["sensors"]
    assert error_of(run_as_told()) < 0.3
    assert "velocity" not in draft(table(**FIXES, vx=SPEED, vy=0.0))["sensors"]


def test_ranges_need_a_table_of_anchors():
    places = np.array([[-90, -90], [90, -90], [90, 90], [-90, 90]])
    ids = np.arange(len(T)) % 4
    log = table(anchor_id=ids, range_mm=1000 * noisy(np.hypot(X - places[ids, 0], Y - places[ids, 1]), 0.1, 1))
    with pytest.raises(FileError, match="ranges need their anchors' places"):
        draft(log)
    pd.DataFrame(places, columns=["x", "y"]).to_csv("anchors.csv", index_label="anchor")
    settings = draft(log, "anchors.csv")
    assert error_of(run_as_told()) < 1.5
    pd.read_csv(log).assign(x=places[ids, 0], y=places[ids, 1]).to_csv(log, index=False)
    assert draft(log) == settings


@pytest.mark.parametrize("rows", [1, 3, 9])
@pytest.mark.parametrize("moves", [0, 1])
def test_a_tiny_or_still_log_gives_a_draft_that_runs(rows, moves):
    draft(table(times=120 * np.arange(rows), x=moves * X[:rows], y=moves * Y[:rows]))
    assert len(run_as_told()) == rows


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_spreadsheets_table_with_a_row_of_units(encoding):
    frame = pd.DataFrame({"Zeit": 1000 * T, "East": 100 * FIXES["x"], "North": 100 * FIXES["y"], "Höhe": 0})
    header, *rows = frame.to_csv(sep=";", decimal=",", index=False).splitlines()
    Path("log.csv").write_bytes("\r\n".join([header, "ms;cm;cm;m", *rows, ""]).encode(encoding))
    draft_estimator([Path("log.csv")], output=Path("e.yaml"), force=False, time_column="Zeit")
    assert all(words in Path("e.yaml").read_text("utf-8") for words in ("--time-column Zeit", "Höhe: not recognised"))
    run_logs(Path("e.yaml"), ["log.csv"], output=Path("out.csv"), time_column="Zeit")
    assert error_of(pd.read_csv("out.csv")) < 0.5


def test_a_bag_with_an_imu_that_stands_on_end():
    messages = []
    for row, stamp in enumerate(T[:300] + 1):
        spin = {"angular_velocity__x": -YAW_RATE[row], "linear_acceleration__x": -9.8}
        twist = {"twist__linear__x": SPEED[row], "twist__angular__z": 1.3 * YAW_RATE[row]}  # the wheels skid
        place = {"pose__position__x": FIXES["x"][row], "pose__position__y": FIXES["y"][row]}
        messages += [("/imu", message("Imu", stamp, **spin)), ("/pose", message("PoseStamped", stamp, **place))]
        messages += [(topic, message("TwistStamped", stamp, **twist)) for topic in ("/wheels", "/cmd_vel")]
    sensors = draft(write_messages("drive.mcap", messages))["sensors"]
    assert [each["ros"]["topic"] for each in sensors.values()] == ["/pose", "/wheels", "/imu"]
    assert "gain" not in sensors["gyro"]
    assert error_of(run_as_told().eval("t = t - 1")) < 0.5


def test_names_stay_text():
    names = ["null", 'a: "b" # \\c', "&d, [é]", "1e3"]
    log = table("x\nsolver: ipopt #.csv", **dict.fromkeys(names, FIXES["x"]))
    settings = draft(log)
    assert "solver" not in settings
    assert settings["sensors"]["gauge"]["columns"] == names


def test_nothing_is_overwritten_unasked():
    log = table(**FIXES)
    Path("e.yaml").write_text("mine")
    with pytest.raises(FileError, match=r"exists already; .* --force"):
        draft(log, output="new/../e.yaml", force=False)
    with pytest.raises(FileError, match="is an input"):
        draft(log, output="new/../log.csv")
    assert Path("e.yaml").read_text() == "mine"


def test_the_command_prints_the_draft_without_a_file(monkeypatch):
    monkeypatch.setattr("mmfilter_nodes.commands.app.log_to_stderr", lambda: None)
    draft(log := table(**FIXES), output="estimator.yaml")
    assert CliRunner().invoke(app, ["init", log]).stdout == Path("estimator.yaml").read_text()


def test_every_receivers_file_gives_a_track_that_ends_at_its_last_fix(data):
    for expected in json.loads((data / "formats/expected.json").read_text()):
        if expected["fixes"] < 1000:
            draft(data / "formats" / expected["file"])
            east, north, _ = pymap3d.geodetic2enu(*expected["last"], 0, *expected["first"], 0)
            last = run_as_told().iloc[-1]
            assert np.hypot(last.x - east, last.y - north) < 8, expected["file"]


@pytest.mark.slow
def test_an_imu_on_its_side_is_set_upright(data):
    sensors = draft(data / "husky/husky.bag")["sensors"]
    assert list(sensors) == ["gps", "wheels", "gyro"]
    assert sensors["gyro"]["ros"]["mounting"]["rpy"][:2] == pytest.approx([np.pi / 2, 0], abs=1e-3)
    assert "gain" not in sensors["gyro"]
