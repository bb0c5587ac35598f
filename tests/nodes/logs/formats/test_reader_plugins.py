"""How a reader's samples reach sensors and commands, and the guide's own reader."""

import os
import re
import threading
from pathlib import Path

import pytest

import mmfilter
from mmfilter import MMFilterError, hookimpl
from mmfilter.plugin.registry import Registry
from mmfilter_nodes import Reader, Sample
from mmfilter_nodes.builtin.player import Player
from mmfilter_nodes.commands.plugin_listing import show_plugins
from mmfilter_nodes.offline.run import run_logs
from receiver_logs import FIXES, POS_HEADER, fixes, gpx, point, pos_row, read

GUIDE = Path(__file__).parents[4] / "docs/guides/receivers-and-drones.md"
POS = POS_HEADER + "".join(pos_row(f"2024/03/01 12:00:{18 + second}") for second in range(5))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def install(monkeypatch):
    def install(hook):
        registry = Registry()
        registry.load_installed()
        registry.register(type("Hooks", (), {"mmfilter_readers": staticmethod(hook)}), "a stranger")
        assert registry.problems == []
        monkeypatch.setattr(mmfilter, "installed_plugins", lambda: registry)

    return install


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", GUIDE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def test_the_guides_reader_feeds_the_guides_estimator(install, capsys):
    module = {}
    exec(blocks("python")[0], module)
    install(module["mmfilter_readers"])
    found, skipped = read(blocks("text")[-1], "".join(blocks("yaml")))
    assert [fix[:3] for fix in found["gps"]] == [
        (1700000000, [59.9127, 10.7461], [6.25, 6.25]),
        (1700000002, [59.91272, 10.74613], [4, 4]),
    ]
    assert skipped == "log.txt: skipped 1 line(s) without a fix (the first near line 3)"
    show_plugins("reader")
    listed = re.findall(r"^reader (\w+)", capsys.readouterr().out, re.MULTILINE)
    assert set(listed) >= {"table", "bag", "recording", "gpx", "nmea", "rtklib", "ulog", "tracker"}


@pytest.mark.parametrize(
    ("sample", "problem"),
    [
        (lambda: 1 / 0, "cannot be read as Faulty: ZeroDivisionError"),
        (lambda: Sample(float("nan"), {"latitude": 1}), "expected a finite time"),
        (lambda: Sample(0, {"latitude": "north"}), "sample 1: expected numbers"),
    ],
)
def test_a_faulty_reader_gives_an_error_and_spares_other_formats(sample, problem, install, caplog):
    class Faulty(Reader):
        def recognises(self, log):
            return int(log.start) == 7

        def samples(self, log):
            yield sample()

    install(hookimpl(lambda: {"faulty": Faulty}))
    with pytest.raises(MMFilterError, match=f"log.txt: {problem}"):
        fixes("7")
    assert len(fixes("t,latitude,longitude,height\n0,1,2,3\n")) == 1
    assert "the reader 'faulty' failed" in caplog.text


def test_a_geodetic_sensor_needs_no_columns_and_may_ignore_the_accuracy():
    [fix, *_] = read(POS, FIXES.replace("geodetic,", "geodetic, columns: [a, b, c], use_accuracy: false,"))[0]["gps"]
    assert (fix.values, fix.variances, fix.covariance) == ([48.5, 11.25, 500], None, None)


def test_a_log_that_fits_no_sensor_or_two_is_refused():
    with pytest.raises(MMFilterError, match=r"feeds no sensor.* the columns latitude"):
        read(POS, FIXES.replace("geodetic", "direct"))
    with pytest.raises(MMFilterError, match=r"fits both sensors 'gps' and 'other'. Say which it feeds, as gps=log.txt"):
        read(POS, FIXES + FIXES.splitlines()[-1].replace("gps", "other"))


def test_a_pipe_is_recognised_and_read():
    os.mkfifo("pipe")
    writer = threading.Thread(target=Path("pipe").write_text, args=[POS])
    writer.start()
    assert len(fixes(Path("pipe"))) == 5
    writer.join()


def test_formats_merge_on_one_clock_and_serve_as_the_truth(capsys):
    Path("fixes.yaml").write_text(FIXES)
    Path("rover.pos").write_text(POS)
    Path("walk.gpx").write_text(gpx([point(f"2024-03-01T12:00:0{second}.5Z") for second in range(4)]))
    Path("truth.pos").write_text(POS.replace("500.0", "502.0"))
    bodies, logs = [], ["rover.pos", "walk.gpx"]
    run_logs(
        Path("fixes.yaml"), logs, output=None, truth=Path("truth.pos"), time_column=None, on_estimate=bodies.append
    )
    assert [body["stamp"] - 1709294400 for body in bodies] == [step / 2 for step in range(9)]
    assert re.search(r"(?m)^\s*z\s.* 9 of 9 .* 2\.000\s", capsys.readouterr().out)
    assert Player(log=[Path(log) for log in logs], config=Path("fixes.yaml")).publishes() == ["/sensors/gps"]
