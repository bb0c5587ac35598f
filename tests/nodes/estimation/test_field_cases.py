"""Faults that users of other estimators have met, each through `mmfilter run` and through a live node."""

import csv
import math
import re
from collections import Counter

import msgpack
import numpy as np
import pytest

from mmfilter import ConfigError

# Its numbers are spelt in each way that YAML allows.
CONFIG = """
model: {type: random_walk, states: [x, heading, p, q], angles: [heading], process_noise: 1e-6}
initial: {mean: [0, 3.13, 0.1, 0], covariance: 1e-2}
sensors:
  a: {type: direct, states: [x], columns: [a], noise: {type: student_t, scale: 0.1, dof: 3}}
  b: {type: direct, states: [x], columns: [b], topic: /other/b, noise: {type: student_t, scale: 1e-1, dof: 3}}
  compass: {type: direct, states: [heading], noise: {type: student_t, scale: .1, dof: 3}}
  pair: {type: direct, states: [p, q], noise: {type: gaussian, scale: [0.1, 1.0e-1]}}
  told: {type: direct, states: [q], columns: [told], variance_columns: variance, noise: {type: gaussian, scale: 0.1}}
constraints:
  floor: {type: box, states: [p], lower: 0}
max_gap: 30
"""
COLUMNS = {"a": ["a"], "b": ["b"], "compass": ["heading"], "pair": ["p", "q"], "told": ["told", "variance"]}
TOPICS = {name: f"/sensors/{name}" for name in COLUMNS} | {"b": "/other/b"}
STATES = ["x", "heading", "p", "q"]
RESET_LINE = "carried out a reset request\n"


class Offline:
    """Readings are (stamp, sensor, *cells). Both ways give rows of t, the states, sd_x, status and so on."""

    def __init__(self, run_tables, caplog, capsys):
        self._run, self._caplog, self._capsys = run_tables, caplog, capsys

    def __call__(self, readings):
        with open("log.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, ["t", *(name for names in COLUMNS.values() for name in names)])
            writer.writeheader()
            writer.writerows(
                {"t": stamp, **dict(zip(COLUMNS[sensor], cells, strict=True))} for stamp, sensor, *cells in readings
            )
        self._caplog.clear()
        rows = self._run(CONFIG, "log.csv")
        warnings = [record.message for record in self._caplog.records if record.levelname == "WARNING"]
        self.warnings = [each for each in warnings if "had no value on" not in each]  # a case uses few of the sensors
        self._summary = self._capsys.readouterr().out
        return [
            {key: float(row[key] or "nan") for key in ("t", *STATES, "sd_x", "min_weight")}
            | {key: row[key] for key in ("status", "sensor", "active")}
            for row in rows
        ]

    def counted(self, name):
        found = re.search(rf"counters:.* {name} (\d+)", self._summary)
        return int(found[1]) if found else 0


class Live:
    """One node serves every case. A reset ends each, and its reply shows that all before it was handled."""

    def __init__(self, launch, connect):
        self._launch, self.client, self._watcher = launch, connect("/estimate", "/replies"), connect("/diagnostics")
        for topic in ("/requests", *TOPICS.values()):
            self.client.wait_for_subscriber(topic)
        self._sent = self._resets = 0
        self._counters, self._changes = Counter(), None

    def __call__(self, readings, single_floats=False):
        for stamp, sensor, *cells in readings:
            parts = {"values": cells[:1], "variances": cells[1:]} if sensor == "told" else {"values": cells}
            payload = msgpack.packb({"v": 1, "stamp": stamp, **parts}, use_single_float=single_floats)
            self.client.publisher.send_multipart([TOPICS[sensor].encode(), payload])
        self.client.send("/requests", {"v": 1, "request": "reset"})
        self._sent, self._resets, self._changes = self._sent + len(readings) + 1, self._resets + 1, None
        rows = []
        while (message := self.client.receive())[0] == "/estimate":
            body = message[1]
            weights = [weight for weight in body["weights"] if weight is not None]
            rows.append(
                dict(zip(body["states"], body["mean"], strict=True))
                | {"t": body["stamp"], "sd_x": math.sqrt(body["covariance"][0][0])}
                | {"min_weight": min(weights, default=math.nan), "active": " ".join(body["active"])}
                | {"status": body["status"], "sensor": body["sensor"]}
            )
        assert message[1]["ok"]
        while self._launch.output.count(RESET_LINE) < self._resets:
            self._launch.output += self._launch.process.stdout.readline()
        self.warnings = re.findall("warning: (.*)", self._launch.output.split(RESET_LINE)[-2])
        return rows

    def counted(self, name):
        """Since the last case that asked. No case in between causes what a case asks about."""
        if self._changes is None:
            while (counters := Counter(self._watcher.receive()[1]["counters"]))["received"] < self._sent:
                pass
            self._changes, self._counters = counters - self._counters, counters
        return self._changes[name]


@pytest.fixture(scope="module")
def live(shared_estimator):
    return Live(*shared_estimator(CONFIG))


@pytest.fixture(params=["run", "live"])
def feed(request, run_tables, caplog, capsys):
    return request.getfixturevalue("live") if request.param == "live" else Offline(run_tables, caplog, capsys)


def wavy(stamps):
    return [(stamp, "a", 0.1 * math.sin(stamp)) for stamp in stamps]


def levels(values, sensor="a"):
    return [(stamp, sensor, value) for stamp, value in enumerate(values)]


def column(rows, key):
    return [row[key] for row in rows]


def test_pause(feed):
    silence = [(1 + n // 2, "a", None) for n in range(1000)]
    rows = feed([(0, "a", 0.0), *silence, *((501 + n, "a", 0.1) for n in range(60))])
    assert column(rows[1:1001], "status") == ["predicted"] * 1000
    assert np.isfinite([column(rows, "x"), column(rows, "sd_x")]).all()
    assert rows[1000]["sd_x"] ** 2 == pytest.approx(rows[0]["sd_x"] ** 2 + 500e-6)
    assert rows[-1]["x"] == pytest.approx(0.1, abs=0.01)


def test_late_data(feed):
    in_order, late = feed(wavy([1, 2, 3, 4])), feed(wavy([1, 2, 4, 3]))
    assert column(late, "t") == [1, 2, 4, 4]
    assert late[2]["x"] != pytest.approx(in_order[-1]["x"], abs=1e-3)
    for key in ("x", "sd_x"):
        assert late[-1][key] == pytest.approx(in_order[-1][key], abs=1e-9)


def test_too_late(feed):
    assert feed(wavy(range(23))) == feed(wavy([*range(20), 3, 20, -1e300, 21, 22]))
    assert feed.counted("too_late") == 2
    assert "older than the history" in feed.warnings[0]


def test_same_stamp(feed):
    rows = feed([(0, "b", 0.1), (0, "a", 0.1), (1, "a", 0.1), (1, "b", 0.1)])
    assert [(row["t"], row["sensor"]) for row in rows] == [(0, "b"), (0, "a"), (1, "a"), (1, "b")]
    assert (np.diff(column(rows, "sd_x")) < 0).all()
    assert (np.diff(column(rows, "x")) > 0).all()


def test_looped_log(feed):
    rows = feed(2 * wavy(range(41)))
    assert len(rows) == 82
    assert rows[:41] == rows[41:]
    (warning,) = feed.warnings
    assert "reset" in warning
    assert feed.counted("resets") == 1


def test_wild_clock(feed):
    readings = wavy(range(9))
    for place, stamp in ((8, 1e308), (6, 2**64 - 1), (4, 1.7e18), (2, 1e6)):
        readings.insert(place, (stamp, "b", 0.0))
    assert feed(wavy(range(9))) == feed(readings)
    assert "far ahead" in feed.warnings[0]
    assert feed.counted("wild_stamps") == 4


def test_a_gap_that_later_stamps_confirm_is_real(feed):
    stamps = [0, 1, 2, 5000, 5001, 5002]
    assert column(feed(wavy(stamps)), "t") == stamps


def test_reset(feed):
    readings = wavy(range(5))
    rows = feed(readings)
    assert len(rows) == 5
    assert feed(readings) == rows


def test_burst(feed):
    rows = feed(levels([0] * 50 + [10] * 20 + [0] * 50))
    assert len(rows) == 120
    assert max(map(abs, column(rows, "x"))) < 0.5
    statuses = column(rows, "status")
    assert (set(statuses[:54] + statuses[100:]), set(statuses[54:70])) == ({"ok"}, {"inconsistent"})
    assert "recovered" not in statuses
    (warning,) = feed.warnings
    assert re.match("Sensor 'a' .* inconsistent: .* channel x show a steady offset", warning)


def test_lasting_jump(feed):
    rows = feed(levels([0] * 50 + [10] * 100))
    assert rows[-1]["x"] == pytest.approx(10, abs=0.5)
    assert column(rows, "status").count("recovered") == feed.counted("recoveries") == 1
    assert any("recovered" in warning for warning in feed.warnings)


def test_one_sensor_lies(feed):
    rows = feed(sorted(levels([0] * 200) + levels([0] * 50 + [10] * 150, "b")))
    assert max(map(abs, column(rows, "x"))) < 0.5
    misfit, warning = feed.warnings
    assert re.match("Sensor 'b' .* inconsistent: .* channel x show a steady offset", misfit)
    assert re.match("Sensor 'b' .* keeps disagreeing", warning)
    assert (feed.counted("disagreements"), feed.counted("recoveries")) == (1, 0)


@pytest.mark.parametrize("turns", [0, 1, -100])
def test_angle(feed, turns):
    (row,) = feed([(0, "compass", -3.13 + 2 * math.pi * turns)])
    moved = (row["heading"] - 3.13) % (2 * math.pi)
    assert moved == pytest.approx(0.0232 * 4 / 7, abs=1e-4)  # near its peak, this law has 4/3 of the prior's weight
    assert row["min_weight"] > 0.99


@pytest.mark.parametrize("missing", [None, math.nan])
def test_missing_part(feed, missing):
    (row,) = feed([(0, "pair", 1, missing)])
    assert (row["p"], row["q"], row["status"]) == (pytest.approx(0.55), 0, "ok")


def test_not_finite(feed):
    rows = feed([(0, "pair", 1, math.inf), (0, "pair", None, -math.inf)])
    assert [(row["p"], row["q"]) for row in rows] == [(pytest.approx(0.55), 0)] * 2
    assert feed.counted("not_finite") == 2


def test_extreme_values_are_outliers(feed):
    rows = feed(levels([0, 2**64 - 1, -(2**63), 3.4028235e38, 1e150, -1.7e308, 5e-324, 0]))
    assert column(rows, "x") == pytest.approx([0] * 8, abs=1e-9)
    assert 0 < rows[-1]["sd_x"] < 0.1


def test_single_precision(live):
    (row,) = live([(0.5, "pair", 1.0, 0.25)], single_floats=True)
    assert (row["t"], row["p"], row["q"]) == pytest.approx((0.5, 0.55, 0.125))


def test_odd_variance(feed):
    (told,) = feed([(0, "told", 1, 0.03)])
    assert told["q"] == pytest.approx(0.25)
    odd = [0, -1, math.nan, None, -0.0]
    rows = feed([(0, "told", 1, variance) for variance in odd])
    assert column(rows, "q") == pytest.approx([n / (n + 1) for n in range(1, 6)])
    (warning,) = feed.warnings
    assert "the configured scale is used" in warning


def test_bound(feed):
    (row,) = feed([(0, "pair", -1, None)])
    assert (row["p"], row["active"], row["status"]) == (pytest.approx(0, abs=1e-9), "floor", "ok")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[0, 3.13, 0.1, 0]", "[0, 0, 0]", r"initial\.mean: expected 4 values"),
        ("covariance: 1e-2", "covariance: [1, 1, -1, 1]", r"initial\.covariance: expected"),
        ("lower: 0}", "lower: 1}\n  roof: {type: box, states: [p], upper: 0}", "floor.*roof"),
    ],
    ids=["bad matrix", "bad covariance", "contradiction"],
)
def test_a_bad_file_is_refused_by_both(run_tables, command, launch_file, old, new, words):
    with pytest.raises(ConfigError, match=words):
        run_tables(CONFIG.replace(old, new), log="t,a\n0,0\n")
    assert re.search(words, command("launch", launch_file(a=("estimator", {"config": "estimator.yaml"})), status=1))
