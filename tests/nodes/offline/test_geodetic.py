"""`mmfilter run --geodetic`, and the origin in the summary and the report."""

import csv
from pathlib import Path

import numpy as np
import pytest
from pymap3d import enu2geodetic
from typer.testing import CliRunner

from mmfilter_nodes.commands.main import app
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.evaluation.reports import page
from mmfilter_nodes.evaluation.reports.verdict import judge
from mmfilter_nodes.offline.run import run_logs

# The noise is so small that each estimate is its fix.
EXACT = """
model: {type: random_walk, states: [up, north, east], process_noise: 1.0e+6}
initial: {mean: [0, 0, 0], covariance: 1.0e+6}
sensors:
  gps: {type: geodetic, states: [%s], noise: {type: gaussian, scale: 0.01}%s}
%s
"""
PLANE = """
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 0.1}
initial: {mean: [0, 0, 0, 0], covariance: 100}
sensors:
  gps: {type: geodetic, states: [x, y], noise: {type: student_t, scale: 1}}
"""
COORDINATES = ["latitude", "longitude", "height"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(config, fixes, **options):
    Path("e.yaml").write_text(config)
    table = np.column_stack([np.arange(len(fixes)), fixes])
    np.savetxt("log.csv", table, delimiter=",", header="t," + ",".join(COORDINATES), comments="")
    run_logs(
        Path("e.yaml"), ["log.csv"], **{"output": Path("out.csv"), "time_column": None, "geodetic": True} | options
    )
    with open("out.csv") as file:
        return list(csv.DictReader(file))


def places(rows, size=2):
    return np.array([[float(row[name]) for name in COORDINATES[:size]] for row in rows])


def stale_drive():
    fixes = np.column_stack(enu2geodetic(np.arange(30.0), *np.zeros((2, 30)), 48.1, 11.5, 0))
    fixes[0, 0] += 2.7
    return fixes


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("home", [(48.1, 11.5, 3000), (-77.8, 179.9, -20)])
@pytest.mark.parametrize(("own", "shared"), [("", ""), ("", "origin: HOME"), (", origin: HOME", "origin: [10, 10]")])
def test_the_columns_invert_the_sensor_to_a_millimetre(size, home, own, shared, capsys):
    east, north, up = np.array([[0, 5e4, -3.5e4, 0, 3e5], [0, 0, 3.5e4, -5e4, 0], [0, 100, -300, 0, 0]])
    fixes = np.column_stack(enu2geodetic(east, north, up, *home))
    config = EXACT % (", ".join(["east", "north", "up"][:size]), own, shared)
    rows = run(config.replace("HOME", str(list(home))), fixes)
    assert list(rows[0])[-size - 1 :] == ["violated", *COORDINATES[:size]]
    assert np.abs((places(rows, size) - fixes[:, :size]) * [111e3, 111e3, 1][:size]).max() < 1e-3
    title = "origin of sensor gps" if own else "origin"
    assert f"  {title}: latitude {home[0]}, longitude {home[1]}, height " in capsys.readouterr().out


def test_each_row_is_placed_from_its_own_origin(capsys):
    fixes = stale_drive()
    rows = run(PLANE, np.vstack([[0, 0, 0], fixes]))
    moved = [row["status"] for row in rows].index("recovered")
    assert (rows[0]["latitude"], rows[0]["longitude"]) == ("", "")
    assert places(rows[1:2]) == pytest.approx(fixes[:1, :2], abs=1e-8)
    assert places(rows[moved:]) == pytest.approx(fixes[moved - 1 :, :2], abs=1e-5)
    assert f"taken again at time {moved}; the rows just before are from latitude 50.8," in capsys.readouterr().out


def test_a_smoothed_log_is_in_the_last_frame(capsys):
    fixes = stale_drive()
    assert places(run(PLANE, fixes, smooth=True))[1:] == pytest.approx(fixes[1:, :2], abs=1e-5)
    assert "origin: latitude 48.1, " in capsys.readouterr().out


def test_a_report_tells_the_origin_and_its_kalman_filter_shares_it(monkeypatch):
    moved = [row["status"] for row in run(PLANE, stale_drive())].index("recovered")
    Path("truth.csv").write_text("t,x,y\n" + "".join(f"{t},{t - moved},0\n" for t in range(moved, 30)))
    seen = []
    monkeypatch.setattr(page, "render", lambda data, *_: seen.append(data) or "")
    run(PLANE, stale_drive(), truth=Path("truth.csv"), report=Path("report.html"))
    assert max(seen[0].errors.worst, seen[0].baseline.errors.worst) < 0.5
    assert any("The origin was taken again" in finding.text for finding in judge(seen[0]).findings)
    assert "<td>origin</td><td>latitude 48.1, " in "".join(page._sources(seen[0], Path("e.yaml"), []))


@pytest.mark.parametrize(
    ("config", "options", "words"),
    [
        (PLANE.replace("geodetic", "direct"), {}, "e.yaml: --geodetic needs a geodetic sensor"),
        (PLANE, {"output": Path("out.mcap")}, "out.mcap: --geodetic .* a bag"),
        (PLANE, {"output": None, "report": Path("report.html")}, "--geodetic .* needs -o"),
    ],
    ids=["no such sensor", "bag", "no table"],
)
def test_it_is_refused_by_name_before_anything_is_written(config, options, words):
    with pytest.raises(FileError, match=words):
        run(config, stale_drive(), **options)
    assert sorted(path.name for path in Path().iterdir()) == ["e.yaml", "log.csv"]


def test_the_flag_adds_columns_whose_names_no_state_takes():
    run(EXACT.replace("up", "height") % ("east, north, height", "", ""), stale_drive()[1:3])
    assert CliRunner().invoke(app, ["run", "e.yaml", "log.csv", "-o", "flag.csv", "--geodetic"]).exit_code == 0
    header = Path("flag.csv").read_text().splitlines()[0].split(",")
    assert (header[1], header[-1]) == ("state_height", "height")
