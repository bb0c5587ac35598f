import errno
import math
import os
import signal
import threading
from pathlib import Path

import msgpack
import numpy as np
import pytest

from mmfilter import Estimator
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.estimation import checkpoint_file
from mmfilter_nodes.estimation.checkpointing import Checkpointer

CONFIG = Path(__file__).parents[2] / "released/version_1/estimator.yaml"
KILLS = 20


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state" / "tracker.ckpt"


def run_once(path, *stamps, **overrides):
    """One life of an estimator."""
    estimator = Estimator.from_config(CONFIG, **overrides)
    checkpointer = Checkpointer(estimator, path)
    means = [estimator.step([stamp, 1.0], stamp).mean for stamp in stamps]
    checkpointer.save()
    checkpointer.close()
    return checkpointer, means


def until(condition):
    while not condition():  # pytest's time limit bounds this
        os.sched_yield()


def test_a_resumed_estimator_gives_the_numbers_of_one_that_never_stopped(path, tmp_path):
    run_once(path, 0, 1, 2)
    checkpointer, resumed = run_once(path, 3, 4)
    np.testing.assert_allclose(resumed, run_once(tmp_path / "other", 0, 1, 2, 3, 4)[1][3:], rtol=0, atol=1e-12)
    assert checkpointer.status()["resumed_from"] == 2
    assert run_once(path)[0].counters["checkpoints"] == 0  # nothing new, so nothing written
    assert os.listdir(path.parent) == [path.name]


def test_every_cut_and_every_changed_byte_is_noticed(tmp_path):
    whole, path = CONFIG.with_name("tracker.ckpt").read_bytes(), tmp_path / "damaged"
    for index, byte in enumerate(whole):
        for damaged in (whole[:index], whole[:index] + bytes([byte ^ 4]) + whole[index + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(FileError):
                checkpoint_file.read(path)


def test_bad_checkpoints_are_reported_and_all_kept(path, caplog):
    run_once(path, 0, 1, model={"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 7})
    foreign = path.read_bytes()
    bad = {
        "another model": foreign,
        "cut short": foreign[:-1],
        "does not begin as a checkpoint": b"",
        "has version 2": msgpack.packb("mmfilter checkpoint") + msgpack.packb({"v": 2}),
    }
    for words, content in bad.items():
        path.write_bytes(content)
        checkpointer, _ = run_once(path, 5)
        assert words in caplog.text
        assert words in checkpointer.status()["rejected"]
        assert checkpointer.status()["resumed_from"] is None
        assert checkpointer.counters["checkpoints_rejected"] == 1
        assert checkpoint_file.read(path).snapshot["time"] == 5
    assert [each.read_bytes() for each in sorted(path.parent.glob("*.rejected-*"))] == list(bad.values())


def test_a_bad_checkpoint_that_cannot_be_moved_is_not_overwritten(tmp_path):
    path = tmp_path / ("x" * (os.pathconf(tmp_path, "PC_NAME_MAX") - len("..partial")))  # too long for .rejected-1
    path.write_text("precious")
    checkpointer, _ = run_once(path, 0)
    assert path.read_text() == "precious"
    assert "cannot be written" in checkpointer.status()["error"]


def test_a_full_disk_keeps_the_last_checkpoint_and_saving_resumes_after_it(path, monkeypatch, caplog):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run_once(path, 0)
    estimator = Estimator.from_config(CONFIG)
    checkpointer = Checkpointer(estimator, path)
    estimator.step([1, 1], 1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for attempts in (1, 2):
            checkpointer.save()
            until(lambda attempts=attempts: checkpointer.counters["checkpoints_failed"] >= attempts)
    assert checkpoint_file.read(path).snapshot["time"] == 0
    assert caplog.text.count("No space left") == 1
    checkpointer.close()
    assert checkpoint_file.read(path).snapshot["time"] == 1
    assert checkpointer.status()["error"] is None


def test_a_disk_that_hangs_holds_up_no_step(path, monkeypatch):
    hanging, released = threading.Event(), threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: (hanging.set(), released.wait()))
    estimator = Estimator.from_config(CONFIG)
    checkpointer = Checkpointer(estimator, path)
    for stamp in range(5):
        estimator.step([stamp, 1], stamp)
        checkpointer.save()
        hanging.wait()
    assert not path.exists()
    released.set()
    checkpointer.close()
    assert checkpoint_file.read(path).snapshot["time"] == 4


@pytest.mark.slow
def test_an_estimator_killed_in_mid_stream_resumes_tracks_and_reports_the_gap(start, client, tmp_path):
    (tmp_path / "live.yaml").write_text(f"""
launch:
  - node: {{type: simulator, params: {{period: 0.01, seed: 1}}}}
  - node:
      type: estimator
      name: tracker
      respawn: true
      respawn_delay: 0
      params: {{config: '{CONFIG}', checkpoint: tracker.ckpt, checkpoint_period: 0.01}}
""")
    launch = start("launch", "live.yaml")
    watcher = client(launch.bus, "/estimate", "/diagnostics")
    pid, resumed_from, gaps, worst = launch.pid("tracker"), None, [], 0.0
    for life in range(KILLS + 1):
        estimates, report, is_up = [], {}, life == 0
        while len(estimates) < 10 or not report.get("counters", {}).get("checkpoints"):
            topic, body = watcher.receive()
            if topic == "/estimate":
                is_up |= body["seq"] == 0
                estimates += [body] if is_up else []
            elif body["node"] == "tracker" and body["pid"] == pid:
                report = body
        assert report["respawns"] == life
        assert report["checkpoint"]["resumed_from"] == resumed_from
        if life:
            assert report["checkpoint"]["gap"] == estimates[0]["stamp"] - resumed_from > 0
            gaps.append(report["checkpoint"]["gap"])
            assert estimates[0]["covariance"][0][2] > 0  # a first step from the prior leaves x and vx unrelated
            angle = 0.04 * estimates[-1]["stamp"]
            worst = max(worst, math.dist(estimates[-1]["mean"][:2], (100 * math.sin(angle), 100 * math.cos(angle))))
            assert worst < 1.5
        if life < KILLS:
            os.kill(pid, signal.SIGKILL)
            respawn = launch.wait_for(rf"(?s)tracker \(pid {pid}\).*?tracker \(pid (\d+)\).*?at stamp (\S+),")
            pid, resumed_from = int(respawn[1]), float(respawn[2])
            assert resumed_from >= estimates[0]["stamp"]
    assert not list(tmp_path.glob("*.rejected-*"))
    print(f"{len(gaps)} gaps of {min(gaps):.2f} to {max(gaps):.2f} s; worst position error {worst:.2f} m")
