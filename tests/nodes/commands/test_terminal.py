"""Users' names stay text, messages stay short, and no locale or Ctrl-C gives a traceback."""

import csv
import io
import json
import logging
import re
import signal
from pathlib import Path
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from mmfilter import EstimatorConfig
from mmfilter_nodes import console
from mmfilter_nodes.batch import driver
from mmfilter_nodes.batch.execution import execute
from mmfilter_nodes.commands.main import app
from mmfilter_nodes.evaluation.measures import Score
from mmfilter_nodes.evaluation.plots import plot_states
from mmfilter_nodes.logs.estimate_table import EstimateTable
from mmfilter_nodes.monitoring.dashboard import Dashboard

NASTY, SPELT = "a\r\n\x1b[2J\x9b\u202eb", r"a\r\n\x1b[2J\x9b\u202eb"
CONTROLS = re.compile("[\r\x1b\x9b\u202e]")
ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(driver, "run_locally", lambda jobs, report, _: [report(job, execute(job)) for job in jobs])
    Path("log.csv").write_text("t,p,q\n" + "".join(f"{t},{t % 3},{t % 2}\n" for t in range(40)))


def write_estimator(name):
    sensor = {"type": "direct", "states": [name], "columns": ["p"], "noise": {"type": "gaussian", "scale": 1}}
    settings = {
        "model": {"type": "random_walk", "states": [name], "process_noise": 1},
        "sensors": {name: sensor | {"topic": "/p"}},
        "constraints": {name: {"type": "box", "states": [name], "upper": 1}},
    }
    Path("e.yaml").write_text(json.dumps(settings))


def printed(*words, status=0):
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_control_characters_in_names_are_spelt_out():
    write_estimator(NASTY)
    for words in (
        ("check", "e.yaml"),
        ("run", "e.yaml", "log.csv", "-o", "out.csv", "--truth", "log.csv", "--report", "report.html"),
        ("fit", "e.yaml", "log.csv", "-o", "tuned.yaml"),
        ("batch", "e.yaml", "log.csv", "-o", "out", "--truth", "log.csv"),
    ):
        text = printed(*words)
        assert SPELT in text
        assert not CONTROLS.search(text)
    for path in ("out.csv", "report.html", "out/summary.csv", *Path("out").glob("*/messages.txt")):
        assert not CONTROLS.search(Path(path).read_bytes().decode())
    assert EstimatorConfig.load("tuned.yaml").states == (NASTY,)
    table = rows("out.csv")
    assert [row["sensor"] for row in table] == [SPELT] * 40
    assert {row["active"] for row in table} == {"", SPELT}
    assert SPELT in table[0]


def test_a_plot_of_odd_names_is_a_valid_file():
    track = {0.0: {NASTY: 1.0}, 1.0: {NASTY: 2.0}}
    plot_states(
        Path("plot.svg"), [NASTY], track, {NASTY: track}, {NASTY: Score([NASTY], [NASTY])}, {NASTY: {NASTY: [0.0]}}
    )
    ElementTree.parse("plot.svg")


def test_a_log_record_is_short_and_passes_for_no_other(capsys):
    console._Handler().emit(logging.makeLogRecord({"msg": NASTY + "x" * 10**6, "levelno": 20, "levelname": "INFO"}))
    text = capsys.readouterr().err
    assert text.startswith("a\\r\n  \\x1b[2J")
    assert len(text) <= 4001


@pytest.mark.parametrize(
    ("states", "columns"),
    [
        (["t", "state_t"], ["state_state_t", "state_t"]),
        (["x", "sd_x", "status"], ["x", "state_sd_x", "state_status"]),
        (["=x", "'=x"], ["'=x", "state_'=x"]),
        (["a\r", r"a\r"], [r"a\r", r"state_a\r"]),
        (["位置\u3000x", "a\u200cb"], ["位置\u3000x", "a\u200cb"]),
    ],
)
def test_no_two_columns_share_a_name(states, columns):
    text, count = io.StringIO(), len(states)
    body = {"v": 1, "stamp": 9, "states": states, "mean": list(range(count)), "covariance": [[1] * count] * count}
    EstimateTable(text).write(body)
    (row,) = csv.DictReader(io.StringIO(text.getvalue()))
    assert len(row) == 8 + 2 * count
    assert [float(row[name]) for name in ("t", *columns)] == [9, *range(count)]


def test_a_state_named_position_does_not_hide_the_positions_error():
    Path("e.yaml").write_text(
        "model: {type: random_walk, states: [x, y, position], process_noise: 1}\n"
        "sensors: {s: {type: direct, states: [x, y, position], noise: {type: gaussian, scale: 1}}}"
    )
    Path("log.csv").write_text("t,x,y,position\n0,0,0,0\n")
    Path("truth.csv").write_text("t,x,y,position\n0,3,4,1\n")
    printed("batch", "e.yaml", "log.csv", "-o", "out", "--truth", "truth.csv")
    (row,) = rows("out/summary.csv")
    assert (float(row["rmse_position"]), float(row["rmse_state_position"])) == (5, 1)


def test_nodes_whose_long_names_begin_alike_each_keep_their_row():
    dashboard = Dashboard()
    for name in "ab":
        dashboard.record({"node": "/fleet" * 12 + name}, 0.0)
    assert len(dashboard.reports) == 2


def test_a_huge_name_gives_a_short_message(command):
    Path("e.yaml").write_text(
        f"model: {{type: random_walk, states: [&x {'x' * 30_000}], process_noise: 1}}\n"
        "sensors: {s: {type: direct, states: [*x], columns: [p], noise: {type: gaussian, scale: 1}}}"
    )
    assert len(printed("check", "e.yaml")) < 20_000
    assert len(printed("run", "e.yaml", "log.csv", "--truth", "log.csv")) < 20_000
    for words in (("--" + "x" * 10**5,), ("run", "--" + "x" * 10**5), ("topic", "hz", "/a", "--count", "x" * 10**5)):
        assert len(printed(*words, status=2)) < 4500
    assert len(command("check", "x" * 10**5, status=1)) < 4500


def test_an_ascii_locale_spells_out_names_and_keeps_data_as_it_is(command, launch_file):
    write_estimator("位置")
    assert r"states: \u4f4d\u7f6e" in command("check", "e.yaml", **ASCII)
    assert "t,位置,sd_位置," in command("run", "e.yaml", "log.csv", **ASCII)
    assert r"[\u4f4d\u7f6e]" in command("launch", launch_file(位置=("numbers", {"count": 1})), **ASCII)
    refusal = command("check", launch_file(recorder=("recorder", {"output": "位置.csv"})), status=1, **ASCII)
    assert r"\u4f4d\u7f6e.csv: cannot be a file's name here" in refusal


INTERRUPT = """
import signal, sys, time

def plainly():
    signal.raise_signal({number})

def as_another_error():
    try:
        plainly()
    except BaseException as error:
        raise ImportError("initialization failed") from error

def in_a_destructor():
    type("Doomed", (), {{"__del__": lambda _: plainly()}})()
    time.sleep(60)  # the signal, sent again, ends this

class Finder:
    def find_spec(self, name, *_):
        if name == "{module}":
            {how}()

sys.meta_path.insert(0, Finder())
"""


@pytest.mark.parametrize(
    ("module", "how", "number"),
    [
        ("typer", "plainly", signal.SIGINT),
        ("pydantic", "as_another_error", signal.SIGINT),
        ("pydantic", "in_a_destructor", signal.SIGINT),
        ("mmfilter_plugins", "plainly", signal.SIGTERM),
    ],
)
def test_a_signal_during_an_import_ends_the_command_quietly(command, tmp_path, module, how, number):
    Path("sitecustomize.py").write_text(INTERRUPT.format(module=module, how=how, number=int(number)))
    output = command("check", "road", status=128 + number, PYTHONPATH=str(tmp_path))
    assert output.split() in ([], ["Aborted!"])
