"""Logs as people save them: each form gives the clean file's result, or an error that says where and why."""

import csv
import random
import re
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

from mmfilter_nodes.builtin.player import Player
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.evaluation.truth import Truth
from mmfilter_nodes.logs.sources import LogSource, open_logs

CONFIG = """
model: {type: random_walk, states: [x, y], process_noise: 0.1}
initial: {mean: [0, 0], covariance: 1}
sensors:
  gps: {type: direct, states: [x, y], columns: [east_m, höhe], noise: {type: student_t, scale: 0.5}}
"""
EPOCH = 1_733_053_256
HEADER = "t,east_m,höhe\n"
ROWS = [(EPOCH + n / 4, n / 8 - 1, None if n == 3 else n / 2) for n in range(30)]


def text(stamp=str, header=HEADER):
    return header + "".join(f"{stamp(t)},{x:.3f},{'' if y is None else f'{y:.3f}'}\n" for t, x, y in ROWS)


def iso(hours, spell=str):
    zone = timezone(timedelta(hours=hours))
    return lambda stamp: spell(datetime.fromtimestamp(stamp, zone).isoformat())


CLEAN = text()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850")},
    "semicolons": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "old mac": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "title": "Drive 3\n\n" + CLEAN,
    "title as wide as the table": 'Drive, Nagoya, "east\n' + CLEAN,
    "title with commas over semicolons": "Drive, Nagoya, day one, wet, cold\n" + GERMAN,
    "padded title and settings": "Drive 3,,\nTime,12:00,\nRate,4,\n,,\n" + CLEAN,
    "comments": "# time, east, up\n" + CLEAN.replace("0\n", "0\n# a, b, c\n", 1) + "# end",
    "header as a comment": "# " + CLEAN,
    "spaces": "# " + CLEAN.replace(",\n", ",nan\n").replace(",", "  "),
    "names": text(header=" Time (s) ,East [m],HÖHE\n"),
    "empty rows and NA": CLEAN.replace(",\n", ",NA\n\n,,\n  \n"),
    "header again": CLEAN.replace(",\n", ",\n" + HEADER),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "no last line end": CLEAN.rstrip(),
    "dates": text(iso(0, lambda date: date.replace("+00:00", "Z"))),
    "dates in Tokyo": text(iso(9)),
    "dates without a zone": text(iso(0, lambda date: date[:-6].replace("T", " "))),
    "named milliseconds": text(lambda t: int(t * 1000), "t_ms,east_m,höhe\n"),
    "nanoseconds": text(lambda t: int(t * 4) * 250_000_000),
}


@pytest.fixture
def read(tmp_path):
    (tmp_path / "estimator.yaml").write_text(CONFIG, encoding="utf-8")
    config, path = load_config(tmp_path / "estimator.yaml"), tmp_path / "log.csv"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with open_logs([LogSource(path)], config, None) as logs:
            return [(entry.measurement.stamp, *entry.measurement.values) for entry in logs]

    return read


@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_as_the_clean_file_for_a_run_the_truth_and_the_player(form, read, tmp_path, caplog):
    assert read(FORMS[form]) == ROWS
    assert not caplog.messages
    log, config = tmp_path / "log.csv", tmp_path / "estimator.yaml"
    truth = Truth(log, load_config(config), None)
    assert [truth.at(t) for t, _, _ in ROWS[4:]] == [{"x": x, "y": y} for _, x, y in ROWS[4:]]
    with Player(log=log, config=config)._open() as (_, messages):
        assert [(body["stamp"], *body["values"]) for _, _, body in messages] == ROWS


@pytest.mark.parametrize(("ticks", "unit"), [(10**3, "milliseconds"), (10**6, "microseconds")])
def test_an_inferred_unit_is_announced(read, caplog, ticks, unit):
    assert read(text(lambda t: int(t * ticks))) == ROWS
    (warning,) = caplog.messages
    assert f"column 't': read as {unit} since 1970 (2024-12-01)" in warning


def test_stamps_that_may_be_milliseconds_from_zero_are_questioned(read, caplog):
    assert read(text(lambda t: int((t - EPOCH) * 1000)))[1][0] == 250
    (warning,) = caplog.messages
    assert "about 250 apart are read as seconds" in warning


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HEADER + "01/02/2024 10:00,1,2\n", "line 2, column 't': .* which number is the day"),
        (HEADER + "2024-02-30,1,2\n", "line 2, column 't': '2024-02-30' is no date"),
        (HEADER + "2024-02-01T10:00Z,1,2\n2024-02-01T11:00,1,2\n", "line 3, column 't': .* some dates have a time"),
        (HEADER + "500000000000,1,2\n", "line 2, column 't': .* no clear unit"),
        (HEADER + "45639.4861226852,1,2\n45639.4861342593,1,2\n", "line 2, column 't': .* count of days"),
        ("t\teast_m\thöhe\n0\t999\t1,234\n", "line 2, column 'höhe': .* decimals or thousands"),
        ("t;east_m;höhe\n0;999;1.234\n", "line 2, column 'höhe': .* decimals or thousands"),
        ("t;east_m;höhe\n0;1.234,5;1\n", "line 2, column 'east_m': .* without thousands separators"),
        ("Drive 3\n\n" + HEADER + "0,1,2\n1,?,2\n", "line 5, column 'east_m': expected a number"),
        (HEADER + "0,1,2\nms,m,m\n", "line 3, column 't': expected a time"),
        (b"\x1f\x8b\x08\0", "gzip archive"),
    ],
    ids=range(11),
)
def test_an_unclear_form_is_refused(read, content, words):
    with pytest.raises(FileError, match=words):
        read(content)


@pytest.mark.parametrize(
    ("whole", "encoding", "tail"),
    [(CLEAN, "utf-8", b""), (GERMAN, "utf-8", bytes(50)), (CLEAN, "utf-16", b"")],
    ids=["plain", "zeros after", "utf-16"],
)
def test_a_last_line_cut_anywhere_is_left_out_and_reported(read, caplog, whole, encoding, tail):
    start = len(whole[: whole.rindex("\n", 0, -1) + 2].encode(encoding))
    content = whole.rstrip().encode(encoding)
    for length in range(start, len(content)):
        caplog.clear()
        assert read(content[:length] + tail) == ROWS[:-1]
        (warning,) = caplog.messages
        assert re.search("line 31.*cut off.*left out", warning)


def test_a_last_cell_that_cannot_be_judged_is_used_and_reported(read, caplog):
    assert read(HEADER + "0,1,2.25\n1,1,2.5") == [(0, 1, 2.25), (1, 1, 2.5)]
    (warning,) = caplog.messages
    assert "line 3, column 'höhe'" in warning
    assert "'2.5' may be cut off" in warning


ASCII_CONFIG = CONFIG.replace("höhe", "up")


def wavy(stamps):
    return "t,east_m,up\n" + "".join(f"{stamp},{np.sin(stamp)},{np.cos(stamp)}\n" for stamp in stamps)


def shuffled(items, seed=0):
    return random.Random(seed).sample(list(items), len(items))


@pytest.mark.parametrize("seconds", [3, 12, 1000])
@pytest.mark.parametrize("arrange", [shuffled, lambda stamps: stamps[::-1]], ids=["shuffled", "reversed"])
def test_unsorted_rows_give_the_sorted_files_result(run_tables, caplog, seconds, arrange):
    stamps = np.linspace(0, seconds, 120).tolist()
    assert run_tables(ASCII_CONFIG, log=wavy(arrange(stamps))) == run_tables(ASCII_CONFIG, log=wavy(stamps))
    assert caplog.text.count("reading them sorted by time") == 1


def test_every_shuffle_of_a_short_log_is_noticed(read):
    for seed in range(50):
        rows = read(wavy(shuffled(range(41), seed)).replace("up", "höhe"))
        assert [row[0] for row in rows] == list(range(41))


def test_a_reversed_log_gets_back_the_order_of_equal_stamps(read):
    assert read(HEADER + "1,4,0\n1,3,0\n0,2,0\n0,1,0\n") == [(0, 1, 0), (0, 2, 0), (1, 3, 0), (1, 4, 0)]


def test_wild_stamps_among_shuffled_rows_are_set_aside(run_tables):
    stamps = [EPOCH + n for n in range(100)]
    assert run_tables(ASCII_CONFIG, log=wavy(shuffled([0, 1e18, *stamps]))) == run_tables(
        ASCII_CONFIG, log=wavy(stamps)
    )


@pytest.mark.parametrize("stamps", [[*range(41)] * 2, [*range(0, 41, 4)] * 9, [*range(500, 541), *range(41)]])
def test_a_log_that_starts_over_keeps_its_order(read, stamps):
    assert [row[0] for row in read(wavy(stamps).replace("up", "höhe"))] == stamps


def test_rows_grouped_by_channel_are_no_loop(read):
    east, up = ([f"{n},1,\n" for n in range(41)], [f"{n}.5,,2\n" for n in range(41)])
    in_order = [row for pair in zip(east, up, strict=True) for row in pair]
    assert read(HEADER + "".join(east + up)) == read(HEADER + "".join(in_order))


def test_an_error_in_sorted_rows_names_the_files_own_line(read):
    with pytest.raises(FileError, match="line 2, column 'east_m'"):
        read(HEADER + "2,oops,0\n1,0,0\n0,0,0\n")


def test_ids_in_a_legacy_code_page_find_their_channels(run_tables):
    config = ASCII_CONFIG.replace("type: direct", "type: range").replace(
        "columns: [east_m, up]", r'anchors: {"\u0441\u0435\u0432\u0435\u0440": [0, 3], b: [3, 0]}'
    )
    log = "t,Anchor ID,Range (m)\n0,\u0441\u0435\u0432\u0435\u0440,2\n1,b,2\n"
    for encoding in ("utf-8", "cp1251"):
        Path(f"{encoding}.csv").write_bytes(log.encode(encoding))
    rows = run_tables(config, "cp1251.csv")
    assert len(rows) == 2
    assert rows == run_tables(config, "utf-8.csv")


def test_the_uwb_files_as_published_give_the_tidy_logs_track(run_tables, data, shipped):
    folder, config = data / "uwb_outdoor", (shipped / "uwb_ranges.yaml").read_text()
    files = sorted((folder / "as_published").glob("A*.csv"))
    published, tidy = (
        np.array([[float(row[key]) for key in "txy"] for row in run_tables(config, *map(str, logs))])
        for logs in (files, [folder / "measurements.csv"])
    )
    with (folder / "as_published/A3.csv").open() as file:
        published[:, 0] -= int(next(csv.DictReader(file))["field.stamp"]) / 10**9
    distance = np.hypot(*(published - tidy)[:, 1:].T).max()
    print(f"{len(tidy)} estimates, at most {distance:.1e} m apart")
    assert len(tidy) > 6000
    assert np.abs(published[:, 0] - tidy[:, 0]).max() < 1e-6
    assert distance < 1e-3
