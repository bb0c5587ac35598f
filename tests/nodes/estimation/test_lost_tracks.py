"""Bad starts, lost tracks and the origin, each through `mmfilter run` and through a live node."""

import csv
import io
import math
import re

import numpy as np
import pytest
from pymap3d import enu2geodetic
from rich.console import Console

from mmfilter_nodes.monitoring.dashboard import Dashboard

CONFIGS = {
    "plane": """
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 0.1}
solver: native  # Ipopt would take seconds over the first steps after a long pause
sensors:
  fix: {type: direct, states: [x, y], noise: &noise {type: student_t, scale: 1}}
  front: {type: geodetic, states: [x, y], noise: *noise}
  rear: {type: geodetic, states: [x, y], columns: [rear_latitude, rear_longitude], noise: *noise}
  room:
    type: range
    states: [x, y]
    anchors: {a: [0, 0], b: [20, 0], c: [20, 12], d: [0, 12]}
    noise: {type: student_t, scale: 0.05}
  plaza:
    type: range
    states: [x, y]
    anchors:
      p0: [-33.620537, 26.967797]
      p1: [-68.926537, 18.377797]
      p5: [1.709463, -5.812203]
      p6: [-37.580537, 69.227797]
    noise: {type: student_t, scale: 0.6}
""",
    "robot": """
model: {type: unicycle, acceleration_noise: 0.1, yaw_acceleration_noise: 0.1}
sensors:
  gps: {type: direct, states: [x, y], noise: {type: student_t, scale: 1}}
  wheels: {type: direct, states: [speed, yaw_rate], noise: {type: student_t, scale: 0.05}}
""",
}
COLUMNS = {
    "fix": ["x", "y"],
    "front": ["latitude", "longitude"],
    "rear": ["rear_latitude", "rear_longitude"],
    "room": ["a", "b", "c", "d"],
    "plaza": ["p0", "p1", "p5", "p6"],
    "gps": ["x", "y"],
    "wheels": ["speed", "yaw_rate"],
}
HOME = (48.1, 11.5, 0.0)


class Offline:
    """Readings are (stamp, sensor, *values). Both ways give rows of t, x and y, and keep what else they were told."""

    def __init__(self, run_tables, caplog, capsys):
        self._run, self._caplog, self._capsys = run_tables, caplog, capsys

    def __call__(self, config, readings):
        with open("log.csv", "w", newline="") as file:
            sensors = dict.fromkeys(reading[1] for reading in readings)
            writer = csv.DictWriter(file, ["t", *(name for sensor in sensors for name in COLUMNS[sensor])])
            writer.writeheader()
            writer.writerows({"t": t, **dict(zip(COLUMNS[name], values, strict=True))} for t, name, *values in readings)
        rows = self._run(CONFIGS[config], "log.csv")
        self.statuses, self.log = [row["status"] for row in rows], self._caplog.text
        self.told = self._capsys.readouterr().out
        counted = re.search("counters: (.*)", self.told)[1]
        self.counters = {name: int(count) for name, count in re.findall(r"(\w+) (\d+)", counted)}
        return np.array([[float(row[key]) for key in "txy"] for row in rows])

    def watch(self):
        pass

    def wait_for(self, pattern):
        assert re.search(pattern, self.log)


class Live:
    """One node serves every case of its estimator file, and a reset begins each."""

    def __init__(self, shared_estimator):
        self._start, self._nodes = shared_estimator, {}

    def __call__(self, config, readings):
        if config not in self._nodes:
            launch, connect = self._start(CONFIGS[config])
            self._nodes[config] = launch, connect, connect("/estimate", "/replies")
        self._launch, self._connect, client = self._nodes[config]
        for topic in ("/requests", *{f"/sensors/{reading[1]}" for reading in readings}):
            client.wait_for_subscriber(topic)
        client.send("/requests", {"v": 1, "request": "reset"})
        assert client.receive()[1]["ok"]
        for stamp, sensor, *values in readings:
            client.send(f"/sensors/{sensor}", {"v": 1, "stamp": stamp, "values": values})
        client.send("/requests", {"v": 1, "request": "none"})  # its refusal shows that all before it was handled
        bodies = []
        while (message := client.receive())[0] == "/estimate":
            bodies.append(message[1])
        self.statuses = [body["status"] for body in bodies]
        return np.array([[body["stamp"], *body["mean"][:2]] for body in bodies])

    def watch(self):
        """Takes the node's next report. Its counters are of all cases so far."""
        watcher, dashboard = self._connect("/diagnostics"), Dashboard()
        watcher.receive()  # this one may have been gathered before the last reading
        self.report = watcher.receive()[1]
        dashboard.record(self.report, 0.0)
        console = Console(file=io.StringIO(), width=200)
        console.print(dashboard.render(0.0))
        self.told, self.counters = console.file.getvalue(), self.report["counters"]

    def wait_for(self, pattern):
        return self._launch.wait_for(pattern)


@pytest.fixture(scope="module")
def live(shared_estimator):
    return Live(shared_estimator)


@pytest.fixture(params=["run", "live"])
def feed(request, run_tables, caplog, capsys):
    return request.getfixturevalue("live") if request.param == "live" else Offline(run_tables, caplog, capsys)


def drive(count, velocity=(1, 0.5)):
    """Returns a fix for each second, with noise of scale 1."""
    return np.outer(np.arange(count), velocity) + np.random.default_rng(0).normal(size=(count, 2))


def errors(rows, velocity=(1, 0.5), start=(0, 0)):
    return np.hypot(*(rows[:, 1:] - np.outer(rows[:, 0], velocity) - start).T)


def on_earth(east, north):
    return [float(each) for each in enu2geodetic(east, north, 0, *HOME)[:2]]


def told_origin(feed):
    return [float(each) for each in re.search(r"origin(?::| is) latitude (\S+), longitude (\S+),", feed.told).groups()]


@pytest.mark.parametrize("bad", [0, 1, 2])
def test_bad_early_reading(feed, bad):
    fixes = drive(40)
    fixes[bad, 0] += 100
    rows = feed("plane", [(t, "fix", *fix) for t, fix in enumerate(fixes.tolist())])
    assert rows[-1, 0] == 39
    assert errors(rows)[rows[:, 0] >= 7 + bad].max() < 4


@pytest.mark.parametrize("degrees", [180, 90, -45])
def test_unknown_heading(feed, degrees):
    velocity = 2 * math.cos(math.radians(degrees)), 2 * math.sin(math.radians(degrees))
    noise = np.random.default_rng(1).normal(0, 0.05, (300, 2)).tolist()
    wheels = [(step / 10, "wheels", 2 + speed, turn) for step, (speed, turn) in enumerate(noise)]
    rows = feed("robot", sorted(wheels + [(t, "gps", *fix) for t, fix in enumerate(drive(30, velocity).tolist())]))
    assert errors(rows, velocity)[rows[:, 0] >= 15].max() < 4


def test_carried_away(feed):
    generator, anchors, readings = np.random.default_rng(1), [(0, 0), (20, 0), (20, 12), (0, 12)], []
    for start, place in ((0, (3, 3)), (7200, (18, 3))):
        for step in range(120):
            values = [None] * 4
            values[step % 4] = math.dist(place, anchors[step % 4]) + generator.normal(0, 0.05)
            readings.append((start + step / 20, "room", *values))
    rows = feed("plane", readings)
    assert errors(rows, (0, 0), (18, 3))[rows[:, 0] >= 7200 + 59 / 20].max() < 0.5


def test_wrong_model(feed, data):
    ranges, truth = (np.loadtxt(data / f"plaza/{name}.csv", delimiter=",", skiprows=1) for name in ("ranges", "truth"))
    readings = [
        (t, "plaza", *(value if anchor == each else None for each in (0, 1, 5, 6)))
        for t, anchor, value in ranges.tolist()
    ]
    rows = feed("plane", readings)
    true = np.column_stack([np.interp(rows[:, 0], truth[:, 0], truth[:, axis]) for axis in (1, 2)])
    assert np.sqrt(((rows[:, 1:] - true) ** 2).sum(axis=1).mean()) < 7.4
    assert feed.statuses.count("inconsistent") > len(rows) / 2
    feed.wait_for("Sensor 'plaza' .* inconsistent: .*channel.*p[0156].* show a steady offset")


def test_no_fix_yet(feed):
    fixes = [(t, "front", *on_earth(t, t / 2)) for t in range(20)]
    rows = feed("plane", [(t, "front", 0, 0) for t in (-3, -2, -1)] + fixes)
    assert errors(rows)[rows[:, 0] >= 0].max() < 1
    feed.watch()
    assert feed.counters["not_finite"] == 6
    assert told_origin(feed) == pytest.approx(HOME[:2], abs=1e-8)


def test_stale_first_fix(feed):
    rows = feed("plane", [(0, "front", *on_earth(3e5, 0))] + [(t, "front", *on_earth(t, t / 2)) for t in range(1, 30)])
    moved = rows[feed.statuses.index("recovered"), 0]
    assert errors(rows, start=(-moved, -moved / 2))[rows[:, 0] >= moved].max() < 1
    feed.wait_for("the origin was taken again")
    feed.watch()
    assert told_origin(feed) == pytest.approx(on_earth(moved, moved / 2), abs=1e-8)


def test_two_receivers(feed):
    front = [(t, "front", *on_earth(5 * t, 0)) for t in range(40)]
    rows = feed("plane", sorted(front + [(t + 0.5, "rear", *on_earth(5 * t + 2.5, 0)) for t in range(20, 70)]))
    assert rows[-1, 0] == 69.5
    assert errors(rows, (5, 0))[5:].max() < 0.5
    assert set(feed.statuses[5:]) == {"ok"}


def test_a_misfit_is_told_by_sensor_channel_and_kind(feed):
    fixes = drive(80)
    fixes[40:, 1] += np.random.default_rng(2).normal(0, 8, 40)
    feed("plane", [(t, "fix", *fix) for t, fix in enumerate(fixes.tolist())])
    assert feed.statuses[-1] == "inconsistent"
    feed.watch()
    assert feed.counters["inconsistent"] >= feed.statuses.count("inconsistent")
    assert re.search(r"fix does not fit on y \(scatter\)|sensor fix: too much scatter on channel y,", feed.told)
