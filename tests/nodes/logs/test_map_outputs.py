"""Estimates as GeoJSON and GPX, read back by other libraries."""

import csv
import json
from datetime import datetime
from pathlib import Path

import gpxpy
import numpy as np
import pymap3d
import pytest

from mmfilter import MMFilterError
from mmfilter_nodes.offline.run import run_logs
from receiver_logs import FIXES

START = 1_700_000_000.25
LOCAL = FIXES.replace("geodetic", "direct")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(output, rows, config=FIXES, header="t,latitude,longitude,height", **options):
    Path("fixes.yaml").write_text(config)
    Path("log.csv").write_text("".join(f"{line}\n" for line in [header, *(",".join(map(str, row)) for row in rows)]))
    run_logs(Path("fixes.yaml"), ["log.csv"], output=Path(output), time_column=None, **options)
    return Path(output).read_text(encoding="utf-8")


@pytest.mark.parametrize("smooth", [False, True])
def test_both_hold_the_tables_track_with_a_point_for_each_stamp(smooth):
    rows = [(START + step // 2, 1e-6 * step**2, -11.25, 500 + step % 3) for step in range(12)]
    table = csv.DictReader(run("track.csv", rows, geodetic=True, smooth=smooth).splitlines())
    by_stamp = {row["t"]: [float(row[key]) for key in ("t", "longitude", "latitude", "height")] for row in table}
    expected, name, tolerance = np.array(list(by_stamp.values())), 'a<b>&"é', [1e-6, 1e-9, 1e-9, 1e-4]
    [track] = gpxpy.parse(run(f"{name}.GPX", rows, smooth=smooth)).tracks
    points = [
        [each.time.timestamp(), each.longitude, each.latitude, each.elevation] for each in track.segments[0].points
    ]
    assert (np.abs(points - expected) < tolerance).all()
    [feature] = json.loads(run(f"{name}.geojson", rows, smooth=smooth))["features"]
    times = [
        datetime.fromisoformat(each.replace("Z", "+00:00")).timestamp() for each in feature["properties"]["coordTimes"]
    ]
    assert (np.abs(np.column_stack([times, feature["geometry"]["coordinates"]]) - expected) < tolerance).all()
    assert (len(expected), feature["geometry"]["type"]) == (6, "LineString")
    assert track.name == feature["properties"]["name"] == name


def test_a_line_is_cut_at_the_antimeridian_and_a_lone_position_is_a_point():
    rows = [(step, 0, longitude, 0) for step, longitude in enumerate([179.9997, 179.9998, 179.9999, -179.9999])]
    features = json.loads(
        run("track.geojson", rows, FIXES.replace("student_t, scale: 3, dof: 3", "gaussian, scale: 0.01"))
    )
    assert [each["geometry"]["type"] for each in features["features"]] == ["LineString", "Point"]


def test_a_stated_origin_places_a_local_track():
    config = LOCAL.replace(", z]", "]") + "origin: [48, 11, 0]\n"
    [feature] = json.loads(run("track.geojson", [(0, 30, 40)], config, "t,x,y"))["features"]
    assert feature["geometry"]["coordinates"][::-1] == pytest.approx(
        pymap3d.enu2geodetic(30, 40, 0, 48, 11, 0)[:2], abs=1e-7
    )


@pytest.mark.parametrize("name", ["track.gpx", "track.geojson"])
def test_a_failure_leaves_the_earlier_file(name):
    Path(name).write_text("earlier")
    with pytest.raises(MMFilterError, match=f"{name}: .* has no geodetic origin"):
        run(name, [(0, 1, 2, 3)], LOCAL, "t,x,y,z")
    with pytest.raises(MMFilterError, match="line 3"):
        run(name, [(0, 1, 2, 3), (1, "x", 2, 3)])
    assert Path(name).read_text() == "earlier"
    assert {path.name for path in Path().iterdir()} == {name, "fixes.yaml", "log.csv"}
