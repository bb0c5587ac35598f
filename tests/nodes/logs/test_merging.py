"""Logs whose clocks go back, together or alone, and the rows and bytes that a reader has to leave out."""

import io
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from mmfilter_nodes.bus.messages import Measurement
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.merging import merge
from mmfilter_nodes.logs.readers import LogEntry
from mmfilter_nodes.logs.recording import Recording, RecordingWriter

MODEL = "model: {type: random_walk, states: [x, y], process_noise: 0.1}\ninitial: {mean: [1, 1], covariance: 1}\n"
NOISE = "noise: {type: student_t, scale: 0.1}"
TWO = f"{MODEL}sensors:\n  a: {{type: direct, states: [x], {NOISE}}}\n  b: {{type: direct, states: [y], {NOISE}}}\n"


def merged(*logs):
    """Takes each log as (true time, stamp) pairs, and gives the true times in the order of the merge."""
    reader = SimpleNamespace(error=lambda location, problem: FileError(problem))
    entries = [[LogEntry("a", Measurement(stamp, [time]), reader, 0) for time, stamp in log] for log in logs]
    return [entry.measurement.values[0] for entry in merge(entries, slack=10)]


def clock(start, stop, step=1.0, drops=()):
    """Returns (true time, stamp) pairs from a clock that drops by some seconds at some times."""
    times = [start + index * step for index in range(round((stop - start) / step))]
    return [(time, 1000 + time - sum(seconds for at, seconds in drops if time >= at)) for time in times]


@pytest.mark.parametrize(
    ("logs", "warnings"),
    [
        ([clock(0, 200), clock(0.5, 200.5, drops=[(100, 60)])], 1),
        ([clock(0, 200, drops=[(100, 60)]), clock(0.5, 200.5), clock(0.2, 50.2)], 1),
        ([clock(0, 25, 0.125), clock(0.0625, 25.0625, 0.125, drops=[(12.5, 60)])], 1),
        ([clock(0, 200), clock(0.5, 200.5, drops=[(100, 60), (140, -60)])], 1),
        ([clock(0, 300), clock(0.5, 300.5, drops=[(100, 60), (200, 60)])], 2),
        ([clock(0, 200, drops=[(100, 60)]), clock(0.5, 200.5, drops=[(100, 60)]), clock(0.2, 200.2)], 2),
        ([clock(0, 200, drops=[(100, 60)]), clock(0.5, 200.5, drops=[(100, 60)])], 0),
        ([clock(0, 200, drops=[(100, 60)]), clock(0.5, 200.5, 5, drops=[(100, 60)])], 0),
        ([clock(0, 120, drops=[(100, 60)]), clock(0.5, 120.5, drops=[(100, 60)])], 0),
        ([clock(0, 200, drops=[(100, 60)]), clock(0.5, 90.5)], 0),
        ([clock(0, 200, drops=[(100, 100)]), clock(0.5, 40.5) + clock(100.5, 140.5, drops=[(100, 100)])], 0),
    ],
    ids=[
        "alone",
        "first",
        "fast",
        "returns",
        "twice",
        "two-of-three",
        "both",
        "one-slow",
        "both-short",
        "other-ended",
        "unequal-passes",
    ],
)
def test_logs_stay_in_their_true_order_when_a_clock_goes_back(logs, warnings, caplog):
    assert merged(*logs) == sorted(time for log in logs for time, _ in log)
    assert caplog.text.count("the clock goes back by") == warnings


def test_the_merge_takes_no_fewer_stamps_for_a_restart_than_the_estimator(caplog):
    """Thirty entries have only ten stamps, as where a row feeds three sensors."""
    stale = [(100, stamp) for stamp in range(1040, 1050) for _ in range(3)]
    logs = [*clock(0, 101), *stale, *clock(101, 200)], clock(0.5, 200.5)
    assert merged(*logs) == sorted(time for log in logs for time, _ in log)
    assert not caplog.text


def test_the_other_log_is_fused_without_a_reset_when_one_clock_drops(run_tables, caplog, capsys):
    one = "t,x\n" + "".join(f"{row},1\n" for row in range(200))
    two = "t,y\n" + "".join(f"{row + 0.5 - 60 * (row >= 100)},1\n" for row in range(200))
    rows = run_tables(TWO, one=one, two=two)
    assert [float(row["t"]) for row in rows] == sorted([*range(200), *(row + 0.5 for row in range(100))])
    assert "two.csv: line 102: the clock goes back by 59 s, from 99.5 to 40.5, but not in every log" in caplog.text
    assert "too_late 100" in capsys.readouterr().out


def test_rows_that_feed_no_channel_are_counted(run_tables, capsys):
    config = f"{MODEL}sensors:\n  uwb: {{type: range, states: [x, y], anchors: {{3: [0, 0], 5: [4, 0]}}, {NOISE}}}\n"
    assert len(run_tables(config, log="t,anchor_id,range_m\n0,3,1.5\n1,,3.1\n2,7,3.3\n3,7,3.3\n4,5,3.1\n")) == 2
    assert "log.csv: skipped 3 row(s) whose id is empty or is no sensor's channel" in capsys.readouterr().out


@pytest.mark.parametrize("tail", [b"\x93\xcb\x00", bytes(3)], ids=["cut", "zeros"])
def test_a_recording_in_a_pipe_says_that_it_was_cut_short(tail, caplog):
    buffer = io.BytesIO()
    RecordingWriter(buffer, ["/a"]).write(1.0, "/a", {})
    reading, writing = os.pipe()
    os.write(writing, buffer.getvalue() + tail)
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert list(Recording(Path("pipe"), pipe).messages()) == [(1.0, "/a", {})]
    assert "pipe was cut short; read its 1 whole messages, but not the one begun in its last 3 bytes" in caplog.text


@pytest.mark.parametrize("rate", [10, 100])
def test_a_lone_drop_is_seen_when_the_other_log_ends_soon_after(rate, run_tables, caplog, capsys):
    one = "t,x\n" + "".join(f"{1000 + row / rate:.2f},1\n" for row in range(200))
    two = "t,y\n" + "".join(f"{1000 + row / rate - 60 * (row >= 100):.2f},1\n" for row in range(200))
    times = [float(row["t"]) for row in run_tables(TWO, one=one, two=two)]
    assert (len(times), times) == (300, sorted(times))
    assert "but not in every log" in caplog.text
    assert "too_late 100" in capsys.readouterr().out
