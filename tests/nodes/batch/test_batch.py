import csv
import json
import os
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from mmfilter import MMFilterError, read_yaml
from mmfilter_nodes.batch import driver
from mmfilter_nodes.batch.execution import execute
from mmfilter_nodes.batch.grid import read_grid
from mmfilter_nodes.batch.jobs import Options, plan
from mmfilter_nodes.batch.runs import run_of_log
from mmfilter_nodes.commands.main import app

WATCH = Path(__file__).with_name("batch_watch")
ESTIMATOR = """
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 1.0}
initial: {mean: [0, 0, 1, 2], covariance: 1.0}
sensors:
  gps: {type: direct, states: [x, y], noise: &noise {type: student_t, scale: 0.6, dof: 3}}
"""
SPARE_SENSOR = "  spare: {type: direct, states: [vx, vy], noise: *noise}\n"
SCALE = "sensors.gps.noise.scale"
TIMES = np.arange(30.0)
TRUTH = np.column_stack([TIMES, TIMES, 2 * TIMES])


def write_table(path, rows):
    Path(path).parent.mkdir(exist_ok=True)
    np.savetxt(path, rows, delimiter=",", header="t,x,y", comments="")


def write_log(path, seed):
    write_table(path, TRUTH + np.random.default_rng(seed).normal(size=TRUTH.shape) * [0, 1, 1])


def summary(folder="out"):
    with open(Path(folder, "summary.csv"), newline="") as file:
        return list(csv.DictReader(file))


def results():
    return [row["result"] for row in summary()]


def estimates(row, folder="out"):
    return Path(folder, row["folder"], "estimates.csv")


@pytest.fixture(autouse=True)
def fleet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("e.yaml").write_text(ESTIMATOR)
    for seed, day in enumerate(("mon", "tue")):
        write_log(f"{day}/log.csv", seed)
        write_table(f"{day}/truth.csv", TRUTH)


@pytest.fixture
def watched(tmp_path):
    return {"PYTHONPATH": str(WATCH), "BATCH_TEST_NOTES": str(tmp_path)}


@pytest.fixture
def here(monkeypatch):
    """The command with its jobs run in this process, which saves starting workers."""
    monkeypatch.setattr(driver, "run_locally", lambda jobs, report, _: [report(job, execute(job)) for job in jobs])

    def here(*words, status=0):
        result = CliRunner().invoke(app, list(words), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return here


@pytest.fixture
def batch(here):
    return lambda *words, status=0: here("batch", "e.yaml", "-o", "out", *words, status=status)


def test_a_grid_over_logs_of_one_name_gives_what_run_gives(batch, here):
    printed = batch("mon/log.csv", "tue/log.csv", "--truth", "{folder}/truth.csv", "--set", f"{SCALE}=0.3,2")
    rows = summary()
    assert [(row["run"], row[SCALE]) for row in rows] == [
        (log, scale) for log in ("mon/log.csv", "tue/log.csv") for scale in ("0.3", "2")
    ]
    for row in rows:
        Path("single.yaml").write_text(ESTIMATOR.replace("0.6", row[SCALE]))
        here("run", "single.yaml", row["run"], "-o", "single.csv")
        assert estimates(row).read_text() == Path("single.csv").read_text()
        errors = np.loadtxt("single.csv", delimiter=",", skiprows=1, usecols=(1, 2)) - TRUTH[:, 1:]
        rmse = np.sqrt((errors**2).sum(axis=1).mean())
        assert float(row["rmse_position"]) == pytest.approx(rmse)
        assert f"{rmse:#.4g}" in printed
        assert (row["estimates"], row["doubtful"]) == ("30", "0")


def test_smoothing_is_passed_on_and_counts_as_a_change(batch, here):
    batch("mon/log.csv")
    filtered = estimates(summary()[0]).read_text()
    batch("mon/log.csv", "--smooth")
    here("run", "e.yaml", "mon/log.csv", "--smooth", "-o", "single.csv")
    assert estimates(summary()[0]).read_text() == Path("single.csv").read_text() != filtered


def test_a_runs_file_merges_logs_and_has_a_truth_where_there_is_one(batch):
    write_table("mon/later.csv", TRUTH + 30 * np.array([1, 1, 2]))
    runs = [{"name": "=1+1", "logs": ["gps=log.csv", "gps=later.csv"], "truth": "truth.csv"}, {"logs": "log.csv"}]
    Path("mon/runs.yaml").write_text(json.dumps({"runs": runs}))
    batch("--runs", "mon/runs.yaml", "--set", "initial.mean.0=-1")
    merged, single = summary()
    assert (merged["run"], merged["initial.mean.0"]) == ("'=1+1", "-1")
    assert (single["estimates"], single["rmse_x"]) == ("30", "")
    assert float(merged["rmse_x"]) > 0
    assert int(merged["estimates"]) == 60


def test_a_second_batch_runs_only_what_failed_or_changed(batch):
    words = ("mon/log.csv", "late.csv", "--truth", "{folder}/truth.csv")
    write_table("truth.csv", TRUTH)
    batch(*words, status=1)
    first = summary()[0]
    assert results() == ["done", "failed"]
    assert "late.csv" in summary()[1]["reason"]

    write_log("late.csv", 5)
    batch(*words)
    assert results() == ["skipped", "done"]
    assert summary()[0] == first | {"result": "skipped"}

    marker = estimates(first).with_name("finished.json")
    for change in (
        lambda: write_log("mon/log.csv", 9),
        lambda: write_table("mon/truth.csv", TRUTH[:-1]),
        lambda: estimates(first).unlink(),
        lambda: marker.write_text(marker.read_text()[:40]),
        lambda: marker.write_text(json.dumps(json.loads(marker.read_text()) | {"version": 2})),
    ):
        change()
        batch(*words)
        assert results() == ["done", "skipped"]

    Path("e.yaml").write_text(ESTIMATOR + "# a comment\n")
    batch(*words)
    assert results() == ["skipped", "skipped"]
    Path("e.yaml").write_text(ESTIMATOR.replace("0.6", "0.7"))
    batch(*words)
    assert results() == ["done", "done"]
    batch(*words, "--time-column", "t")
    assert results() == ["done", "done"]

    Path("mon/log.csv").write_text("t,x,y\n0,oops,1\n1,2,3\n")
    batch(*words, "--time-column", "t", status=1)
    assert not estimates(first).exists()


def test_warnings_are_counted_and_kept_and_a_truth_on_another_clock_fails(batch):
    Path("e.yaml").write_text(ESTIMATOR + SPARE_SENSOR)
    write_table("tue/truth.csv", TRUTH + 1000)
    batch("mon/log.csv", "tue/log.csv", "--truth", "{folder}/truth.csv", status=1)
    warned, failed = summary()
    assert warned["warnings"] == "1"
    assert "no log feeds sensor 'spare'" in estimates(warned).with_name("messages.txt").read_text()
    assert "truth.csv: has no value at any estimate's time" in failed["reason"]


def test_a_setting_does_not_leak_through_a_yaml_alias(batch):
    Path("e.yaml").write_text(ESTIMATOR + SPARE_SENSOR)
    batch("mon/log.csv", "--set", f"{SCALE}=[1,2]")
    sensors = read_yaml(estimates(summary()[0]).with_name("estimator.yaml"))["sensors"]
    assert [(name, sensor["noise"]["scale"]) for name, sensor in sensors.items()] == [("gps", [1, 2]), ("spare", 0.6)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", f"{SCALE}=1,-1"], rf"e.yaml with {SCALE}=-1: {SCALE}"),
        (["--set", "sensors.gsp.noise.scale=1"], "did you mean 'gps'"),
        (["--set", "sensors.gps.noise.scael=1"], "did you mean 'scale'"),
        (["--set", "initial.mean.4=1"], "initial.mean: expected an index below 4"),
        (["--set", "model.type.x=1"], "has no key 'x'"),
        (["--set", "solver"], "expected KEY=VALUE"),
        (["--set", "solver=[auto"], "expected KEY=VALUE"),
        (["--set", "solver=auto", "--set", "solver=ipopt"], "expected each key once"),
        (["--runs", "e.yaml"], "e.yaml: "),
        (["out/summary.csv"], "is an input"),
    ],
)
def test_mistakes_are_refused_before_anything_starts(batch, words, message):
    with pytest.raises(MMFilterError, match=message):
        batch("mon/log.csv", *words)
    assert not Path("out").exists()


def test_a_missing_dask_names_the_extra(batch, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MMFilterError, match=r'pip install "\.\[cluster\]"'):
        batch("mon/log.csv", "--scheduler", "tcp://127.0.0.1:0")


def test_a_scheduler_that_does_not_answer_is_named(command, watched):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        words = ("batch", "e.yaml", "mon/log.csv", "-o", "out", "--scheduler", address)
        printed = command(*words, status=1, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="200ms", **watched)
    assert f"{address}: no Dask scheduler answers" in printed


def test_a_worker_refuses_without_the_shared_folder_or_in_another_version():
    (job,) = plan([run_of_log("mon/log.csv", None)], read_grid(Path("e.yaml"), []), Options(), Path("out"))
    assert "shared file system" in execute(job).reason
    job.prepare()
    assert "expected 0.0.1" in execute(replace(job, mmfilter_version="0.0.1")).reason


def holder():
    return psutil.Process(int(Path("holder").read_text()))


def test_a_crashed_process_and_a_bad_log_do_not_stop_the_rest(start, watched):
    os.mkfifo("held.csv")
    Path("bad.csv").write_text("t,x,y\n0,oops,1\n1,2,3\n")
    running = start("batch", "e.yaml", "held.csv", "bad.csv", "mon/log.csv", "-o", "out", "-j", 1, **watched)
    with open("held.csv", "w"):  # returns once a worker reads the pipe
        holder().kill()
        assert running.finish() == 1, running.output
    crashed, bad, _ = summary()
    assert results() == ["failed", "failed", "done"]
    assert "its process died (signal 9" in crashed["reason"]
    assert "oops" in bad["reason"]


def test_ctrl_c_leaves_no_process_and_keeps_what_is_finished(start, watched, batch):
    os.mkfifo("held.csv")
    logs = ("mon/log.csv", "held.csv", "tue/log.csv")
    running = start("batch", "e.yaml", *logs, "-o", "out", "-j", 1, **watched)
    with open("held.csv", "w"):
        worker = holder()
        os.killpg(running.process.pid, signal.SIGINT)
        # This reads the output to its end, and so returns only once every process that shares it is gone.
        assert running.finish() == 130, running.output
    assert not worker.is_running()
    assert "Traceback" not in running.output
    assert results() == ["done", "not run", "not run"]
    Path("held.csv").unlink()
    write_log("held.csv", 3)
    batch(*logs)
    assert results() == ["skipped", "done", "done"]


@pytest.fixture
def cluster(tmp_path, watched):
    """The address, the scheduler and two workers. They work in another folder than the command."""
    processes = []

    def node(*arguments):
        variables = os.environ | watched | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        words = [sys.executable, WATCH / "dask_node.py", *arguments]
        processes.append(subprocess.Popen(words, cwd="tue", env=variables, stdout=subprocess.PIPE, text=True))
        return processes[-1]

    try:
        address = node().stdout.readline().strip()
        workers = [node(address), node(address)]
        assert all(worker.stdout.readline().startswith("tcp://127.0.0.1:") for worker in workers)
        yield address, processes[0], workers
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_local_results_even_when_a_worker_is_killed(cluster, start, command, watched):
    address, _, workers = cluster
    Path("bad.csv").write_text("t,x,y\n0,oops,1\n1,2,3\n")
    write_log("held.csv", 3)
    words = ("batch", "e.yaml", "mon/log.csv", "held.csv", "bad.csv", "tue/log.csv", "--truth", "mon/truth.csv")
    command(*words, "-o", "local", status=1)
    command(*words, "-o", "calm", "--scheduler", address, status=1, **watched)

    Path("held.csv").rename("whole.csv")
    os.mkfifo("held.csv")
    running = start(*words, "-o", "killed", "--scheduler", address, **watched)
    with open("held.csv", "w"):
        victim = holder()
        assert victim.pid in [worker.pid for worker in workers]
        Path("whole.csv").replace("held.csv")
        victim.kill()
        assert running.finish() == 1, running.output
    assert holder().pid != victim.pid

    expected = summary("local")
    assert [row["result"] for row in expected] == ["done", "done", "failed", "done"]
    for folder in ("calm", "killed"):
        assert summary(folder) == expected
        for row in expected[:2] + expected[3:]:
            assert estimates(row, folder).read_bytes() == estimates(row, "local").read_bytes()
    assert set(Path("hosts").read_text().splitlines()) == {"socket.bind 127.0.0.1", "socket.connect 127.0.0.1"}


def test_a_lost_scheduler_fails_what_is_left_with_its_reason(cluster, start, watched):
    address, scheduler, _ = cluster
    os.mkfifo("held.csv")
    running = start("batch", "e.yaml", "held.csv", "-o", "out", "--scheduler", address, **watched)
    with open("held.csv", "w"):
        scheduler.kill()
        assert running.finish() == 1, running.output
    assert "Traceback" not in running.output
    assert "the cluster dropped it" in summary()[0]["reason"]


def test_inconsistent_estimates_have_a_column_and_are_doubtful(batch):
    batch("mon/log.csv", "--set", f"{SCALE}=2,0.01", "--set", "model.acceleration_noise=1e-6")
    fitting, misfitting = summary()
    count = estimates(misfitting).read_text().count(",inconsistent,")
    assert fitting["inconsistent"] == "0"
    assert 0 < count == int(misfitting["inconsistent"]) <= int(misfitting["doubtful"])
