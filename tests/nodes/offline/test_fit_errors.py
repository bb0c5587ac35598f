"""`mmfilter fit` with delays, biases and the other keys of every sensor. `mmfilter run` scores each tuned file."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import robots
from mmfilter import read_yaml
from mmfilter_nodes.offline.fit import fit_logs
from mmfilter_nodes.offline.run import run_logs


@pytest.fixture
def tune(tmp_path, monkeypatch, capsys):
    """Fits, and runs the tuned file. Returns its settings, what the fit printed, and the run's RMSE and coverage."""
    monkeypatch.chdir(tmp_path)

    def tune(settings, logs, truth, *, guided=True, fixed=()):
        given, tuned, logs, truth = Path("given.yaml"), Path("tuned.yaml"), list(map(str, logs)), Path(truth)
        given.write_text(json.dumps(settings))
        fit_logs(given, logs, output=tuned, truth=truth if guided else None, fixed=fixed, time_column=None)
        printed = capsys.readouterr().out
        run_logs(tuned, logs, output=Path("out.csv"), truth=truth, solver=None, time_column=None, smooth=False)
        scores = re.search(r"position \(.* \d+ of \d+ +\S+ +(\S+) +\S+ +(\S+)%", capsys.readouterr().out)
        return read_yaml(tuned), printed, *map(float, scores.groups())

    return tune


def fitted(printed, row):
    return float(re.search(rf"{row} +\S+ +([\d.]+)", printed)[1])


def save(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def test_the_tuned_file_keeps_every_key_and_scores_as_the_fit_says(tune):
    drive = robots.drive(0, ("wheels", "beacon", "compass"), seconds=40, antenna=0.5).spoilt("beacon", delay=0.8)
    wheels, beacon, compass = (drive.sensors == name for name in ("wheels", "beacon", "compass"))
    save("wheels.csv", "t,speed,yaw_rate", drive.times[wheels], 1.1 * drive.ys[wheels])
    save("beacon.csv", "t,x,y,xx,xy,yy", drive.times[beacon], drive.ys[beacon], [[0.25, 0.02, 0.25]] * beacon.sum())
    save("compass.csv", "t,heading", drive.times[compass], np.degrees(drive.ys[compass, 0]))
    save("truth.csv", "t,x,y", drive.path[:, :3])
    keys = {
        "wheels": {"gain": {"sd": 0.2, "shared": True}},
        "beacon": {"lever_arm": [0.5, 0], "covariance_columns": ["xx", "xy", "yy"]},
        "compass": {"units": "degrees", "bias": {"sd": 2}, "noise": {"type": "student_t", "scale": 3}},
    }
    keys["beacon"]["noise"] = {"type": "student_t", "scale": 1, "joint": True}
    logs, fixed = (
        [f"{name}.csv" for name in keys],
        ["model", "dof", "sensors.wheels", "sensors.compass.noise", "*.compass.delay"],
    )
    tuned, printed, error, coverage = tune(robots.settings(list(keys), **keys), logs, "truth.csv", fixed=fixed)
    sensors = tuned["sensors"]
    assert sensors["beacon"]["delay"] == pytest.approx(0.8, abs=0.15)
    assert sensors["beacon"]["delay"] == fitted(printed, "sensors.beacon.delay")
    assert sensors["compass"]["bias"] == {"sd": fitted(printed, "sensors.compass.bias.sd")}
    assert (sensors["beacon"]["noise"]["joint"], sensors["beacon"]["noise"]["scale"]) == (True, [1, 1])
    for name, key in (("wheels", "gain"), ("beacon", "lever_arm"), ("compass", "units")):
        assert sensors[name][key] == keys[name][key]
    assert error == pytest.approx(fitted(printed, "on the whole log"), rel=0.005)
    assert coverage == pytest.approx(fitted(printed, "of all steps"), abs=0.5)


def test_a_truth_in_latitude_and_longitude(tune):
    rng, times = np.random.default_rng(1), np.arange(100.0)

    def place(t):
        return np.column_stack([52 + 1e-3 * np.sin(t / 7), 13 + 1e-3 * np.cos(t / 5)])

    save("fixes.csv", "t,lat,lon", times + 0.3, place(times) + 5e-6 * rng.normal(size=(100, 2)))
    save("truth.csv", "t,lat,lon", np.arange(1000) / 10, place(np.arange(1000) / 10))
    gps = {"type": "geodetic", "states": ["x", "y"], "columns": ["lat", "lon"], "delay": 0.1}
    settings = {
        "model": {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 10},
        "sensors": {"gps": {**gps, "noise": {"type": "gaussian", "scale": 0.5}}},
    }
    tuned, printed, error, _ = tune(settings, ["fixes.csv"], "truth.csv", fixed=["model", "noise"])
    assert tuned["sensors"]["gps"]["delay"] == pytest.approx(0.3, abs=0.03)
    assert error == pytest.approx(fitted(printed, "on the whole log"), rel=0.005)


def test_the_lag_of_the_uwb_ranges(tune, data, shipped):
    folder = data / "uwb_outdoor"
    log, truth = folder / "measurements.csv", folder / "truth.csv"
    # The delay does not depend on the noise settings, and their search would take most of the time.
    tuned, _, error, _ = tune(read_yaml(shipped / "uwb_ranges.yaml"), [log], truth, fixed=["model", "noise"])
    assert tuned["sensors"]["uwb"]["delay"] == pytest.approx(0.175, abs=0.05)
    assert error < 0.385


@pytest.mark.slow
def test_the_gnss_drive_against_its_truth(tune, data, shipped):
    log, truth = data / "gnss_nagoya" / "measurements.csv", data / "gnss_nagoya" / "truth.csv"
    _, printed, _, coverage = tune(read_yaml(shipped / "gnss_velocity.yaml"), [log], truth)
    assert fitted(printed, "on a quarter held out") <= 3.25
    assert 88 <= coverage <= 99


@pytest.mark.parametrize(
    ("name", "keys", "most"), [("gnss", {}, 5.4), ("gnss_velocity", {"bias": {"sd": 2, "correlation_time": 300}}, 3.5)]
)
def test_the_gnss_drive_without_a_truth(tune, data, shipped, name, keys, most):
    log, truth = data / "gnss_nagoya" / "measurements.csv", data / "gnss_nagoya" / "truth.csv"
    settings = read_yaml(shipped / f"{name}.yaml")
    settings["sensors"]["gps"] |= keys
    tuned, _, error, coverage = tune(settings, [log], truth, guided=False)
    assert error <= most
    assert 88 <= coverage <= 99
    assert tuned["sensors"]["gps"].get("bias") == keys.get("bias")
    assert "kept as given" in Path("tuned.yaml").read_text().replace("\n# ", " ")
