"""GPX, NMEA, RTKLIB and ULog files, against their specifications and against another reader's figures."""

import json
import math
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pymap3d
import pytest

from mmfilter import MMFilterError
from receiver_logs import (
    DOPPLER,
    FIXES,
    POS_HEADER,
    fixes,
    gga,
    gpx,
    nmea,
    point,
    pos_row,
    px4_fix,
    read,
    rmc,
    ulog,
)

NOON = "2024-03-01T12:00:00Z"
TEXTS = {
    "gpx": gpx([point(NOON), point("2024-03-01T12:00:01Z")]),
    "nmea": nmea(rmc("120000", "010324"), gga("120000"), gga("120001")),
    "pos": "% inp file : Café\n" + POS_HEADER + pos_row("2303 475218.0") + pos_row("2303 475219.0"),
}
PX4 = ulog(vehicle_gps_position=[px4_fix(1_000_000), px4_fix(2_000_000)])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def utc(text):
    return datetime.fromisoformat(f"{text}+00:00").timestamp()


def stamps(log):
    return [fix.stamp for fix in fixes(log)]


def test_published_files_give_the_fixes_that_another_reader_found(data):
    listed = json.loads((data / "formats/expected.json").read_text())
    assert listed
    for expected in listed:
        found = fixes(data / "formats" / expected["file"])
        assert len(found) == expected["fixes"], expected["file"]
        assert found[-1].stamp - found[0].stamp == pytest.approx(expected["seconds"], abs=1e-3)
        ends = [*found[0].values[:2], *found[-1].values[:2]]
        assert ends == pytest.approx(expected["first"] + expected["last"], abs=1e-8)


@pytest.mark.parametrize("name", TEXTS)
def test_every_encoding_and_line_end_gives_the_same_utc_times(name):
    for encoding, end in [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\n"),
        ("cp1252", "\r"),
    ]:
        text = TEXTS[name].replace("\r\n", "\n").replace("\n", end).replace('"1.0"?', f'"1.0" encoding="{encoding}"?')
        assert stamps(text.encode(encoding)) == [utc("2024-03-01T12:00:00"), utc("2024-03-01T12:00:01")]


@pytest.mark.parametrize(
    ("log", "library"),
    [(TEXTS["gpx"], "gpxpy"), (TEXTS["nmea"], "pynmea2"), (PX4, "pyulog")],
    ids=["gpx", "nmea", "ulog"],
)
def test_a_missing_library_gives_the_install_line(log, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(MMFilterError, match=r'log.txt: .* pip install "\.\[formats\]"'):
        fixes(log)


def test_gpx_keeps_the_good_points_in_order_and_counts_the_rest(caplog):
    late = [point("2024-03-01T14:00:05.25+02:00", more="<geoidheight>47</geoidheight><fix>3D</fix><sat/>")]
    bad = [point(None), point("noon"), point(NOON, "north"), point(NOON, more="<fix>none</fix>")]
    found, skipped = read(gpx(late, [point(" 2024-03-01T12:00:00 "), *bad]))
    noon = utc("2024-03-01T12:00:00")
    assert [fix[:3] for fix in found["gps"]] == [
        (noon, [48.5, 11.25, 500], None),
        (noon + 5.25, [48.5, 11.25, 547], None),
    ]
    for reason in ("without a time", "with a bad time", "whose position is not a number", "without a fix"):
        assert f"1 track point(s) {reason}" in skipped
    assert caplog.text.count("above sea level") == 1


def test_sea_level_is_not_mentioned_if_no_height_is_read(caplog):
    assert len(read(TEXTS["gpx"], FIXES.replace(", z]", "]"))[0]["gps"]) == 2
    assert not caplog.text


def test_gpx_that_breaks_off_keeps_its_whole_points_and_bad_xml_names_its_line(caplog):
    assert len(fixes(TEXTS["gpx"][:-45])) == 1
    assert "is cut off at line 6" in caplog.text
    with pytest.raises(MMFilterError, match="line 3: is not valid XML"):
        fixes(TEXTS["gpx"].replace("Café", "this & that"))


@pytest.mark.parametrize("doctype", ['[<!ENTITY t SYSTEM "{}">]', f'[<!ENTITY t "{NOON}">]', 'SYSTEM "{}.dtd"'])
def test_gpx_entities_are_never_resolved(doctype):
    Path("time").write_text(NOON)
    Path("time.dtd").write_text(f'<!ENTITY t "{NOON}">')
    before = f"<!DOCTYPE gpx {doctype.format(Path('time').resolve().as_uri())}>\n"
    with pytest.raises(MMFilterError, match="entity"):
        fixes(gpx([point("&t;")], before=before))


def test_the_sentences_of_an_nmea_epoch_are_one_reading():
    covariance = np.array([[4.0, -1.5], [-1.5, 2.0]])  # north and east
    (minor, major), axes = np.linalg.eigh(covariance)
    bearing = math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180
    gst = f"GNGST,120000.00,1.0,{major**0.5:.4f},{minor**0.5:.4f},{bearing:.3f},2.0,{2**0.5:.5f},3.0"
    first = rmc("120000", "010324"), gga("120000.0", "4800.000"), gga("120000.00", "4815.000", talker="GN")
    found, skipped = read(nmea(*first, gga("120001"), gst), FIXES + DOPPLER)
    assert [fix.values for fix in found["gps"]] == [[-48.25, -11.25, 547], [-48.5, -11.25, 547]]
    assert np.allclose(found["gps"][0].covariance, [[4, -1.5, 0], [-1.5, 2, 0], [0, 0, 9]], atol=1e-3)
    assert (found["gps"][1].variances, skipped) == (None, "")
    assert [each.values for each in found["doppler"]] == [pytest.approx([2.5722, 4.4552], abs=1e-4)]


@pytest.mark.parametrize("dated", range(4))
@pytest.mark.parametrize("kind", ["RMC", "ZDA"])
def test_one_nmea_date_serves_both_sides_of_midnight(dated, kind):
    times = ["235958", "235959", "000000", "000001"]
    day, month, year = ("31", "12", "23") if dated < 2 else ("01", "01", "24")
    bodies = [gga(time) for time in times]
    zda = f"GPZDA,{times[dated]}.05,{day},{month},20{year},00,00"
    bodies.insert(dated + 1, rmc(times[dated], day + month + year) if kind == "RMC" else zda)
    assert stamps(nmea(*bodies)) == [utc("2024-01-01T00:00:00") + step for step in (-2, -1, 0, 1)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_zda_dates_its_own_side_of_a_pause(order):
    times = [("120000", 1), ("120001", 1), ("090000", 3), ("090001", 3)]
    pairs = [[f"GPZDA,{time},0{day},03,2024,00,00", gga(time)][::order] for time, day in times]
    expected = [utc(f"2024-03-0{day}T{time[:2]}:00:{time[4:]}") for time, day in times]
    assert stamps(nmea(*(body for pair in pairs for body in pair))) == expected
    assert stamps(nmea(*pairs[0], gga("120001"))) == expected[:2]


def test_nmea_time_goes_forwards_over_a_night():
    evening, morning = utc("2024-03-01T18:00:00"), utc("2024-03-02T08:00:00")
    assert stamps(nmea(gga("180000"), gga("080000"))) == [18 * 3600, 32 * 3600]
    assert stamps(nmea(rmc("180000", "010324"), gga("080000"))) == [evening, morning]
    assert stamps(nmea(gga("180000"), rmc("080000", "020324"))) == [evening, morning]
    assert stamps(nmea(gga("180000"), gga("175959"))) == [18 * 3600, 18 * 3600 - 1]


def test_a_position_that_is_not_on_the_earth_is_skipped_and_counted():
    for log, reason in [
        (gpx([point(NOON, "NaN"), point(NOON, 95), point(NOON)]), "2 track point(s) that are not on the earth"),
        (nmea(gga("120000", "9930.000"), gga("120001")), "1 sentence(s) with a bad field"),
    ]:
        found, skipped = read(log)
        assert len(found["gps"]) == 1
        assert reason in skipped


def test_nmea_without_a_date_or_checksums_counts_from_midnight(caplog):
    assert stamps("".join(f"${gga(time, geoid='')}\n" for time in ("235959.5", "000000.5"))) == [86399.5, 86400.5]
    assert "has no date" in caplog.text
    assert "above sea level" in caplog.text


def test_nmea_counts_what_it_cannot_use():
    start = nmea("GPGGA,,,,,,0,,,,,,,,", rmc("115958", "060180", "V"), gga("115959", quality=0), gga("120000"))
    wrapped = b"\xb5b\x01\x07\x00\xff NMEA," + nmea(rmc("120001", "010324")).strip().encode() + b",1709294401000\n"
    broken = nmea(gga("120002")).replace("4830", "4831") + nmea(gga("120000"), gga("1200"), gga("120003"))[:-20]
    found, skipped = read(start.encode() + wrapped + broken.encode())
    assert [fix.stamp - utc("2024-03-01T12:00:00") for fix in found["gps"]] == [0, 1]
    assert "2 epoch(s) without a fix" in skipped
    assert "1 sentence(s) with a wrong checksum (the first near line 6)" in skipped
    for reason in ("with neither a time", "that repeat", "with a bad field", "cut off"):
        assert f"1 sentence(s) {reason}" in skipped
    with pytest.raises(MMFilterError, match=r"has no reading of latitude.* It skipped 1 epoch\(s\) without a fix"):
        fixes(nmea(gga("120000", quality=0)))


@pytest.mark.parametrize("row", ['7,1,2,3,"{}"\n', "7;1;2;3;{}\n"])
def test_a_table_that_keeps_sentences_in_a_column_stays_a_table(row):
    header = row[1].join(["t", "latitude", "longitude", "height", "raw\n"])
    assert [fix[:2] for fix in fixes(header + row.format(nmea(gga("120000")).strip()))] == [(7, [1, 2, 3])]


@pytest.mark.parametrize(
    ("clock", "written", "expected"),
    [
        ("GPST", "2017/01/01 00:00:16.500", "2016-12-31T23:59:59.500"),
        ("GPST", "2017/01/01 00:00:18.000", "2017-01-01T00:00:00"),
        ("GPST", "1024 0.000", "1999-08-21T23:59:47"),
        ("UTC", "2024/03/01 12:00:00.000", "2024-03-01T12:00:00"),
        ("UTC", "24/03/01 12:00:00.000", "2024-03-01T12:00:00"),
        ("JST", "2024/03/01 08:00:00.000", "2024-02-29T23:00:00"),
    ],
)
def test_rtklib_times_become_utc(clock, written, expected):
    assert stamps(POS_HEADER.replace("GPST", clock) + pos_row(written)) == [utc(expected)]


@pytest.mark.parametrize("frame", ["degrees", "minutes", "ecef", "baseline"])
def test_each_rtklib_frame_gives_the_same_fix_and_covariance(frame):
    place, base = (-0.5, -11.25, 500.0), (-0.49, -11.26, 400.0)
    covariance = np.array([[0.09, -0.01, 0.04], [-0.01, 0.04, 0.0225], [0.04, 0.0225, 0.25]])  # north, east, up
    steps = np.eye(3)[[1, 0, 2]]
    to_ecef = np.array(
        [np.subtract(pymap3d.enu2ecef(*step, *place), pymap3d.geodetic2ecef(*place)) for step in steps]
    ).T
    title, numbers, turn = {
        "degrees": ("latitude(deg)", place, np.eye(3)),
        "minutes": ("latitude(d'\")", ("-0 30 00.0", "-11 15 00.0", 500), np.eye(3)),
        "ecef": ("x-ecef(m)", pymap3d.geodetic2ecef(*place), to_ecef),
        "baseline": ("e-baseline(m)", pymap3d.geodetic2enu(*place, *base), steps),
    }[frame]
    entries = (turn @ covariance @ turn.T)[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]]
    roots = " ".join(map(str, np.sign(entries) * np.sqrt(np.abs(entries))))
    velocity = " ".join(map(str, turn @ [1.0, 2.0, 3.0]))
    header = f"% ref pos   : {' '.join(map(str, base))}\n%  GPST {title} v(m/s)\n"
    row = pos_row("2303 475218.0", " ".join(map(str, numbers)), roots=roots, more=f" {velocity} 0.5 0.5 0.5 0 0 0")
    found, _ = read(header + row, FIXES + DOPPLER)
    assert found["gps"][0].values == pytest.approx(place, abs=1e-6)
    assert np.allclose(found["gps"][0].covariance, covariance, atol=1e-6)
    assert [*found["doppler"][0].values, *found["doppler"][0].variances] == pytest.approx([2, 1, 0.25, 0.25])


def test_rtklib_takes_a_quality_written_with_decimals():
    assert len(fixes(POS_HEADER + pos_row("2303 1", quality="1.0000") + pos_row("2303 2", quality="0.0000"))) == 1


def test_rtklib_reads_a_backward_solution_forwards_and_counts_bad_rows():
    rows = [pos_row(f"2303 {second}") for second in (21, 20, 19)]
    bad = pos_row("2303 18", quality=0) + pos_row("2303 17", "48.5 x 1") + pos_row("2303 16")[:30]
    found, skipped = read((POS_HEADER + "".join(rows) + bad).replace(" ", ",").replace("%,", "% "))
    assert np.diff([fix.stamp for fix in found["gps"]]).tolist() == [1, 1]
    for reason in ("epoch(s) without a fix", "row(s) with a bad number", "row(s) cut short"):
        assert f"1 {reason}" in skipped


@pytest.mark.parametrize(
    ("header", "problem"),
    [
        ("", "without its header"),
        ("% (lat/lon/height=Tokyo/ellipsoidal)\n" + POS_HEADER, "Tokyo datum"),
        ("% GPST e-baseline(m)\n", "ref pos"),
        ("% GPST x-ecef(m) y-ecef(m) z-ecef(m) vx(m/s) vy(m/s) vz(m/s) Q\n", "Q after the position"),
    ],
)
def test_an_ambiguous_rtklib_file_is_refused(header, problem):
    with pytest.raises(MMFilterError, match=f"log.txt: line 1: .*{problem}"):
        fixes(header + pos_row("2303 475218.0"))


def test_ulog_gives_fixes_and_a_forward_left_up_imu_on_one_utc_clock():
    start = 1_700_000_000
    gps = [px4_fix(second * 10**6, kind, (start + second) * 10**6) for second, kind in enumerate([0, 2, 3, 3])]
    gps[1]["time_utc_usec"] += 40_000
    imu = [{"timestamp": 1_500_000, "gyro_rad": (1.0, 2.0, 3.0), "accelerometer_m_s2": (4.0, 5.0, -9.75)}]
    config = """
    model: {type: linear, states: [x, y, z, vx, vy], A: 1, Q: 1, B: [[1], [0], [0], [0], [0]], controls: [az]}
    sensors:
      gps: {type: geodetic, states: [x, y, z], noise: {type: gaussian, scale: 1}}
      imu: {type: direct, states: [x, y, z, vx, vy], columns: [ax, ay, gx, gy, gz], noise: {type: gaussian, scale: 1}}
    """.replace("A: 1", f"A: {np.eye(5).tolist()}")
    found, skipped = read(ulog(vehicle_gps_position=gps, sensor_combined=imu), config)
    assert [fix[:3] for fix in found["gps"][:2]] == [
        (start + 1, [48.5, 11.25, None], [4, 4, None]),
        (start + 2, [48.5, 11.25, 500], [4, 4, 9]),
    ]
    assert [each[:2] for each in found["imu"] + found[None]] == [
        (start + 1.5, [4, -5, 1, -2, -3]),
        (start + 1.5, [9.75]),
    ]
    assert skipped == "log.txt: skipped 1 epoch(s) without a fix"
    assert read(PX4, FIXES + DOPPLER)[0]["doppler"][0][1:3] == ([2, 1], [0.25, 0.25])


def test_a_damaged_ulog_says_so_and_prints_nothing(caplog, capsys):
    assert stamps(PX4[:-9]) == [1]
    assert "is cut off" in caplog.text
    assert "the autopilot's clock" in caplog.text
    assert stamps(PX4 + b"\x04\x00D\x09\x00ab") == [1, 2]
    assert "is damaged" in caplog.text
    assert not capsys.readouterr().out
    with pytest.raises(MMFilterError, match=r"log\.txt: cannot be read as Ulog"):
        fixes(PX4[:10])
