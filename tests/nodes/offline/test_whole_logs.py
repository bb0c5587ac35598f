"""`mmfilter fit` and `mmfilter run --smooth`."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from mmfilter import ConfigError, Estimator, read_yaml
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.offline.fit import fit_logs
from mmfilter_nodes.offline.run import run_logs

WALK = """
model: {type: random_walk, states: [x], process_noise: 1}
sensors:
  a: {type: direct, states: [x], columns: [a], noise: &shared {type: student_t, scale: 1, dof: 4}}
  b: {type: direct, states: [x], columns: [b], noise: *shared}
constraints:
  tank: {type: box, states: [x], lower: -50, upper: null}
history: 5
"""


@pytest.fixture(autouse=True)
def walk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generator, times = np.random.default_rng(0), np.arange(400.0)
    true = generator.normal(0, 0.2, 400).cumsum()
    readings = true[:, None] + generator.standard_t(4, (400, 2)) * [0.3, 2.0]
    Path("walk.yaml").write_text(WALK)
    save("log.csv", "t,a,b", times, readings)
    save("truth.csv", "t,x", times, true)
    return times, readings


def save(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def fit(config="walk.yaml", log="log.csv", output="tuned.yaml", truth=None, fixed=()):
    fit_logs(Path(config), [str(log)], output=Path(output), truth=truth and Path(truth), fixed=fixed, time_column=None)


def run(config, *logs, truth=None, smooth=True):
    options = {"truth": truth and Path(truth), "solver": None, "time_column": None, "smooth": smooth}
    run_logs(Path(config), list(map(str, logs)), output=Path("out.csv"), **options)
    with open("out.csv") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def test_fit_learns_each_sensor_and_keeps_the_rest(command):
    printed = command("fit", "walk.yaml", "log.csv", "-o", "tuned.yaml", "--fix", "dof")
    tuned, expected = read_yaml("tuned.yaml"), {"version": 1, **read_yaml("walk.yaml")}
    expected["model"]["process_noise"] = pytest.approx(0.04, rel=0.4)
    for name, scale in (("a", 0.3), ("b", 2.0)):
        expected["sensors"][name]["noise"] = {"type": "student_t", "scale": pytest.approx(scale, rel=0.2), "dof": 4}
    assert tuned == expected
    assert re.search(rf"sensors\.b\.noise\.scale +1 +{tuned['sensors']['b']['noise']['scale']}\n", printed)
    assert "dof" not in printed


def test_fit_with_a_truth_minimises_the_position_error_that_run_leads_with(walk, shipped, capsys):
    times, readings = (part[:60] for part in walk)
    save("drive.csv", "t,east_m,north_m", times, readings)
    save("true.csv", "t,vx,x,y", times, np.full(60, 100.0), np.zeros((60, 2)))
    fit(shipped / "gnss.yaml", "drive.csv", truth="true.csv", fixed=["sensors"])
    printed = capsys.readouterr().out
    given, fitted = map(float, re.search(r"on the whole log +(\S+) +(\S+)\n.*held out", printed).groups())
    run("tuned.yaml", "drive.csv", truth="true.csv", smooth=False)
    scored = float(re.search(r"estimate RMSE.*\n +position .* (\S+) +\S+ +\S+%\n", capsys.readouterr().out)[1])
    assert scored == pytest.approx(fitted, rel=0.002)
    assert scored < given


def test_a_refused_fit_names_the_cause_and_writes_nothing():
    Path("short.csv").write_text("t,a,b\n0,1,1\n1,1,1\n")
    Path("later.csv").write_text("t,x\n1000,0\n1001,0\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for name in ("walk.yaml", "log.csv", "truth.csv"):
        with pytest.raises(FileError, match="is an input"):
            fit(output=name, truth="truth.csv")
    with pytest.raises(ConfigError, match=r"--fix.*scael"):
        fit(fixed=["scael"])
    with pytest.raises(FileError, match=r"short\.csv: expected at least 20"):
        fit(log="short.csv")
    with pytest.raises(FileError, match=r"later\.csv: has no value"):
        fit(truth="later.csv")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_smooth_gives_the_librarys_numbers_for_each_pass_and_drops_a_wild_stamp(walk):
    times, readings = (part[:120] for part in walk)
    stamps, values = np.tile(times[:60], 2), readings[:, 0]
    save("looped.csv", "t,a", np.insert(stamps, 30, 1e6), np.insert(values, 30, 7.0))
    rows = run("walk.yaml", "looped.csv")
    tracks = [Estimator.from_config("walk.yaml").smooth(half, times[:60], "a") for half in np.split(values, 2)]
    np.testing.assert_array_equal(column(rows, "t"), stamps)
    np.testing.assert_allclose(column(rows, "x"), np.concatenate([each.means[:, 0] for each in tracks]), atol=1e-12)
    variances = np.concatenate([each.covariances[:, 0, 0] for each in tracks])
    np.testing.assert_allclose(column(rows, "sd_x") ** 2, variances)


def test_smooth_takes_controls_variances_and_matrices():
    Path("driven.yaml").write_text(
        "model: {type: linear, states: [x], A: 1, Q: 0.1, B: 1, controls: [u]}\ninitial: {mean: [0]}\n"
        "sensors: {s: {type: linear, C: 1, columns: [y], C_columns: [c], variance_columns: [v],"
        " noise: {type: gaussian, scale: 1}}}"
    )
    ys, matrices, variances, controls = np.random.default_rng(1).uniform(1, 2, (4, 10))
    save("driven.csv", "t,y,c,v,u", np.arange(10), ys, matrices, variances, controls)
    track = Estimator.from_config("driven.yaml").smooth(ys, C=matrices, variances=variances, controls=controls)
    np.testing.assert_allclose(column(run("driven.yaml", "driven.csv"), "x"), track.means[:, 0], atol=1e-12)


def test_an_angles_error_wraps(capsys):
    Path("dial.yaml").write_text(
        "model: {type: random_walk, states: [a], angles: [a], process_noise: 1}\n"
        "sensors: {s: {type: direct, states: [a], noise: {type: gaussian, scale: 0.001}}}"
    )
    save("dial.csv", "t,a", [0.0, 1.0, 2.0], [-3.1, 3.14, 3.1])
    save("true.csv", "t,a", [0.0, 2.0], [3.1, -3.1])
    run("dial.yaml", "dial.csv", truth="true.csv", smooth=False)
    assert float(capsys.readouterr().out.split()[-3]) < 0.1


def test_smoothing_beats_filtering_on_the_real_drive(data, shipped, capsys):
    drive, errors = data / "gnss_nagoya", []
    for smooth in (False, True):
        run(shipped / "gnss_velocity.yaml", drive / "measurements.csv", truth=drive / "truth.csv", smooth=smooth)
        errors.append(float(re.search(r"position .* 2214 of 2214 +\S+ +(\S+)", capsys.readouterr().out)[1]))
    assert errors[1] < errors[0] < 5.6
