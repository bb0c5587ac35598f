"""No output destroys an input, a replaced file keeps its mode, and a full disk leaves nothing half written."""

import contextlib
import csv
import json
import os
import resource
import stat
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from rosbags.rosbag2 import Reader, Writer
from rosbags.typesys import Stores, get_typestore
from typer.testing import CliRunner

from command_fixtures import COMMAND
from mmfilter import Estimator, MMFilterError
from mmfilter_nodes.batch import driver
from mmfilter_nodes.batch.execution import execute
from mmfilter_nodes.builtin.recorder import Recorder
from mmfilter_nodes.commands.main import app
from mmfilter_nodes.estimation import checkpoint_file
from mmfilter_nodes.evaluation.reports import page
from mmfilter_nodes.launching import launch_file
from mmfilter_nodes.logs.recording import Recording

ESTIMATOR = """
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 1}
sensors: {gps: {type: direct, states: [x, y], noise: {type: gaussian, scale: 1}}}
"""
LOG = "t,x,y\n" + "".join(f"{t},{t + t % 3},{t % 2}\n" for t in range(100))
SPELLINGS = ["new/../{}", "new/../soft", "new/../hard", "soft", "hard", "here/{}"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Batch jobs run in this process, and a report is not drawn, which saves time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(driver, "run_locally", lambda jobs, report, _: [report(job, execute(job)) for job in jobs])
    monkeypatch.setattr(page, "render", lambda *_: "page " * 20_000)
    Path("e.yaml").write_text(ESTIMATOR)
    Path("log.csv").write_text(LOG)


def mmfilter(*words):
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0


def load_launch(*nodes):
    entries = [{"node": {"type": kind, "params": params}} for kind, params in nodes]
    Path("main.yaml").write_text(json.dumps({"launch": entries}))
    launch_file.load(Path("main.yaml"), {})


def link_to(name):
    Path("soft").symlink_to(name)
    Path("hard").hardlink_to(name)
    Path("here").symlink_to(".")


@contextlib.contextmanager
def disk_with_room_for(size):
    """No file of this process, or of one that it starts, grows beyond this."""
    Estimator.from_config("e.yaml").compile()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("name", ["log.csv", "e.yaml"])
def test_no_spelling_of_an_input_is_taken_as_an_output(name, spelling):
    link_to(name)
    output = spelling.format(name)
    for command, option in (("run", "-o"), ("run", "--report"), ("fit", "-o")):
        with pytest.raises(MMFilterError, match="is an input"):
            mmfilter(command, "e.yaml", "log.csv", option, output)
    player = "player", {"log": "log.csv", "config": "e.yaml"}
    for writer in (
        ("recorder", {"output": output, "overwrite": True}),
        ("estimator", {"config": "e.yaml", "checkpoint": output}),
    ):
        with pytest.raises(MMFilterError, match="also uses"):
            load_launch(player, writer)
    assert (Path("log.csv").read_text(), Path("e.yaml").read_text()) == (LOG, ESTIMATOR)
    assert not Path("new").exists()


@pytest.mark.parametrize("output", ["bag/metadata.yaml", "elsewhere.db3", "elsewhere.db3-wal"])
def test_a_bags_files_are_inputs_wherever_they_lie(output):
    Path("bag").mkdir()
    Path("bag/metadata.yaml").touch()
    Path("elsewhere.db3").touch()
    Path("bag/bag_0.db3").symlink_to("../elsewhere.db3")
    with pytest.raises(MMFilterError, match="is an input"):
        mmfilter("run", "e.yaml", "bag", "-o", output)


def test_a_launch_spares_its_key_and_what_a_plot_is_linked_to(monkeypatch):
    Path("plot.png").hardlink_to("log.csv")
    player = "player", {"log": "log.csv", "config": "e.yaml"}
    with pytest.raises(MMFilterError, match="which node 'player' also uses"):
        load_launch(player, ("scorer", {"config": "e.yaml", "plot": "new/../plot.png"}))
    monkeypatch.setenv("MMFILTER_KEY", "host.key_secret")
    with pytest.raises(MMFilterError, match="which the launch also uses"):
        load_launch(("recorder", {"output": "host.key_secret", "overwrite": True}))


def test_a_launch_spares_the_bag_that_it_plays():
    mmfilter("run", "e.yaml", "log.csv", "-o", "track.mcap")
    with Reader(Path("track.mcap")) as source, Writer(Path("drive"), version=8) as bag:
        store = get_typestore(Stores.ROS2_HUMBLE)
        connection, stamp, raw = next(source.messages())
        bag.write(bag.add_connection("/odom", connection.msgtype, typestore=store), stamp, raw)
    Path("ros.yaml").write_text(ESTIMATOR.replace("noise: {", "ros: {topic: /odom, type: Odometry}, noise: {"))
    player = "player", {"log": "drive", "config": "ros.yaml"}
    with pytest.raises(MMFilterError, match="which node 'player' also uses"):
        load_launch(player, ("recorder", {"output": "drive/drive.db3", "overwrite": True}))
    load_launch(player, ("recorder", {"output": "drive/track.csv"}))


def test_a_batch_writes_through_no_link_to_an_input():
    mmfilter("batch", "e.yaml", "log.csv", "-o", "out")
    (copy,) = Path("out").glob("*/estimator.yaml")
    copy.unlink()
    copy.symlink_to(Path("e.yaml").absolute())
    with pytest.raises(MMFilterError, match="is an input"):
        mmfilter("batch", "e.yaml", "log.csv", "-o", "out", "--smooth")
    assert Path("e.yaml").read_text() == ESTIMATOR


def test_standard_output_is_not_appended_to_the_log():
    with open("log.csv", "a") as log:
        result = subprocess.run([*COMMAND, "run", "e.yaml", "log.csv"], stdout=log, stderr=subprocess.PIPE, text=True)
    assert result.stderr.startswith("error: standard output: is an input")
    assert Path("log.csv").read_text() == LOG


def test_keys_come_as_a_whole_pair_or_not_at_all():
    Path("host.key").write_text("precious")
    with pytest.raises(MMFilterError, match="exists"):
        mmfilter("keys", "new/../host")
    with pytest.raises(MMFilterError, match=r"other\.key_secret: cannot be written"), disk_with_room_for(10):
        mmfilter("keys", "other")
    assert [path.name for path in Path().glob("*.key*")] == ["host.key"]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode(mode):
    def write_all(*options):
        mmfilter("run", "e.yaml", "log.csv", "-o", "out/track.csv", "--report", "out/report.html")
        mmfilter("run", "e.yaml", "log.csv", "-o", "out/track.mcap")
        mmfilter("fit", "e.yaml", "log.csv", "-o", "out/tuned.yaml", "--fix", "model")
        mmfilter("batch", "e.yaml", "log.csv", "-o", "out", *options)
        checkpoint_file.write(Path("out/state.ckpt"), checkpoint_file.Checkpoint({}, 0.0))
        return [path for path in Path("out").rglob("*") if path.is_file()]

    for path in write_all():
        assert path.stat().st_mode == Path("log.csv").stat().st_mode
        path.chmod(mode)
    assert [stat.S_IMODE(path.stat().st_mode) for path in write_all("--smooth")] == [mode] * 10


@pytest.mark.parametrize(("room", "name"), [(1000, "out.csv"), (50_000, "report.html")])
def test_a_full_disk_names_the_file_that_failed_and_keeps_the_earlier_ones(room, name):
    for earlier in ("out.csv", "report.html"):
        Path(earlier).write_text("earlier")
    with pytest.raises(MMFilterError, match=f"^{name}: cannot be written"), disk_with_room_for(room):
        mmfilter("run", "e.yaml", "log.csv", "-o", "out.csv", "--report", "report.html")
    assert Path("out.csv").read_text() == Path("report.html").read_text() == "earlier"
    assert sorted(os.listdir()) == ["e.yaml", "log.csv", "out.csv", "report.html"]


@pytest.mark.parametrize("words", [("run", "e.yaml", "log.csv"), ("--version",)])
def test_a_full_disk_under_standard_output_is_named_and_leaves_whole_rows(words):
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with open("out.csv" if "run" in words else "/dev/full", "w") as file, disk_with_room_for(10_000):
        result = subprocess.run([*COMMAND, *words], stdout=file, stderr=subprocess.PIPE, text=True, env=variables)
    (line,) = result.stderr.splitlines()
    assert line.startswith("error: standard output: cannot be written")
    assert result.returncode == 1
    assert "run" not in words or Path("out.csv").read_text().endswith(",\n")


@pytest.mark.parametrize("name", ["out.csv", "out.rec"])
def test_a_recorder_on_a_full_disk_ends_with_a_whole_row(name, caplog):
    def receive(handle):
        for stamp in range(1000):
            handle("/estimate", {"v": 1, "stamp": stamp, "states": ["x"], "mean": [1 / 3], "covariance": [[2]]})
            handled.append(stamp)

    handled = []
    with pytest.raises(MMFilterError, match=f"^{name}: cannot be written"), disk_with_room_for(1000):
        Recorder(output=name).run(SimpleNamespace(receive=receive))
    if name.endswith(".csv"):
        stamps = [float(row["t"]) for row in csv.DictReader(Path(name).read_text().splitlines())]
    else:
        with open(name, "rb") as file:
            stamps = [body["stamp"] for _, _, body in Recording(Path(name), file).messages()]
    assert stamps == handled != []
    assert "cut short" not in caplog.text


def test_a_checkpoint_on_a_full_disk_leaves_no_part_of_itself():
    with pytest.raises(OSError, match="too large"), disk_with_room_for(10):
        checkpoint_file.write(Path("out/state.ckpt"), checkpoint_file.Checkpoint({}, 0.0))
    assert os.listdir("out") == []


@pytest.mark.parametrize("stamp", [1e6, -1e6])
def test_a_last_row_that_is_held_back_gets_the_warning_of_filter(stamp, caplog):
    Estimator.from_config("e.yaml").filter([[0, 0]] * 101, [*range(100), stamp])
    (warning,) = caplog.messages
    Path("log.csv").write_text(f"{LOG}{stamp},0,0\n")
    for words in (("run",), ("run", "--smooth"), ("fit", "--fix", "model")):
        caplog.clear()
        mmfilter(*words, "e.yaml", "log.csv", "-o", "out")
        assert caplog.messages.count(warning) == 1
