"""A running estimator node: its fixed frequency, its sensors' timeouts, and requests."""

import math

import pytest

from mmfilter import Estimator, read_yaml
from mmfilter_nodes.bus.messages import Measurement
from mmfilter_nodes.estimation.fixed_rate import FixedRate
from mmfilter_nodes.estimation.tracking import Tracker

CONFIG = """
model: {type: constant_velocity, axes: [x], acceleration_noise: 0.01}
initial: {mean: [0, 10], covariance: 0.01}
sensors:
  gps: {type: direct, states: [x], timeout: 0.1, noise: {type: student_t, scale: 0.1}}
  wheel: {type: direct, states: [vx], noise: {type: student_t, scale: 0.1}}
constraints:
  wall: {type: box, states: [x], upper: 2}
"""


@pytest.fixture(scope="module")
def node(shared_estimator):
    return shared_estimator(CONFIG, frequency=100)


@pytest.fixture
def outsider(node):
    """A client of a node that was just reset, with nothing older left to read."""
    client = node[1]("/estimate", "/replies")
    for topic in ("/requests", "/sensors/gps"):
        client.wait_for_subscriber(topic)
    assert ask(client, request="reset") == {"v": 1, "id": 7, "node": "tracker", "ok": True, "error": None}
    return client


def ask(client, **request):
    client.send("/requests", {"v": 1, "id": 7, **request})
    while (message := client.receive())[0] != "/replies":
        pass
    return message[1]


def estimates_until(client, is_last):
    bodies = [client.receive()[1]]
    while not is_last(bodies[-1]):
        bodies.append(client.receive()[1])
    return bodies


def test_it_predicts_through_silence_within_the_constraints_and_never_backwards(outsider):
    outsider.send("/sensors/gps", {"v": 1, "stamp": 1000, "values": [0]})
    first, *predicted = estimates_until(outsider, lambda body: body["stamp"] > 1000.3)
    assert (first["stamp"], first["status"]) == (1000, "ok")
    assert {body["status"] for body in predicted} == {"predicted"}
    for body in predicted:
        assert body["mean"][0] == pytest.approx(min(10 * (body["stamp"] - 1000), 2), abs=1e-6)
    assert predicted[-1]["active"] == ["wall"]

    outsider.send("/sensors/gps", {"v": 1, "stamp": 1000.01, "values": [0.1]})
    bodies = [first, *predicted, *estimates_until(outsider, lambda body: body["status"] == "ok")]
    assert bodies[-1]["weights"] == [pytest.approx(1)]
    assert [body["stamp"] for body in bodies] == sorted(body["stamp"] for body in bodies)
    assert [body["seq"] - first["seq"] for body in bodies] == list(range(len(bodies)))


def test_a_silent_sensor_is_reported_and_so_is_its_return(node, outsider):
    launch, watcher = node[0], node[1]("/diagnostics")
    while (health := watcher.receive()[1])["sensors"]["gps"]["state"] != "timed_out":
        pass
    assert health["counters"]["timeouts"] >= 1
    assert health["sensors"]["wheel"] == {"state": "waiting", "readings": 0, "outliers": 0, "outlier_share": 0}
    outsider.send("/sensors/gps", {"v": 1, "stamp": 0, "values": [0]})
    launch.wait_for(r"(?s)warning: Sensor 'gps' timed out: no reading for 0.1 s.*Sensor 'gps' is back")


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"request": "rest"}, "did you mean 'reset'"),
        ({"request": ["reset"]}, "unknown request"),
        ({"request": "reset", "v": 2}, "v: expected 1"),
        ({"request": "set_state"}, "mean: expected finite numbers"),
        ({"request": "set_state", "mean": [1]}, "mean: expected 2"),
        ({"request": "set_state", "mean": [True, "1"]}, "mean: expected numbers"),
        ({"request": "set_state", "mean": {"z": 1}}, "unknown name 'z'"),
        ({"request": "set_state", "mean": [1, 1], "covariance": [[1, 2], [2, 1]]}, "covariance"),
        ({"request": "set_state", "mean": [1, 1], "covariance": {"x": 1}}, "covariance"),
        ({"request": "set_state", "mean": [1, 1], "stamp": math.inf}, "time: expected a finite number"),
    ],
)
def test_a_wrong_request_is_answered_and_changes_nothing(outsider, request_, words):
    reply = ask(outsider, **request_)
    assert not reply["ok"]
    assert words in reply["error"]
    outsider.send("/requests", {"v": 1, "node": "another", "request": "set_state", "mean": [1, 1]})
    outsider.send("/sensors/gps", {"v": 1, "stamp": 0, "values": [0]})
    assert outsider.receive()[1]["mean"] == [0, 10]


def test_the_command_line_sets_the_state_and_resets(node, outsider, command):
    bus = {"MMFILTER_BUS": node[0].bus}
    command("set-state", "tracker", "x=-5", "vx=0", "--variance", 4, "--stamp", 50, **bus)
    body = estimates_until(outsider, lambda body: "mean" in body)[-1]
    assert body["mean"] == [-5, 0]
    assert body["stamp"] >= 50
    assert body["covariance"][1][1] == pytest.approx(4 + 0.01 * (body["stamp"] - 50))
    assert "tracker refused: mean: unknown name 'z'" in command("set-state", "tracker", "z=1", status=1, **bus)
    assert "no estimator named 'other'" in command("reset", "other", "--timeout", 0.1, status=1, **bus)
    assert "MMFILTER_BUS is not set" in command("reset", "tracker", status=1)
    assert command("reset", "tracker", **bus) == "tracker: reset\n"
    outsider.send("/sensors/gps", {"v": 1, "stamp": 0, "values": [0]})
    assert estimates_until(outsider, lambda body: body.get("status") == "ok")[-1]["mean"] == [0, 10]


def test_ticks_follow_the_sensors_clock_through_a_restart(tmp_path):
    (tmp_path / "estimator.yaml").write_text(CONFIG)
    estimator = Estimator.from_config(read_yaml(tmp_path / "estimator.yaml"), constraints={})
    tracker, rate = Tracker(estimator), FixedRate(estimator)

    def tick(now, *stamps):
        for stamp in stamps:
            for body in tracker.step("wheel", Measurement(stamp, [10])):
                rate.record(body, now - 0.25)
        body = rate.tick(now)
        return body and (body["stamp"], body["status"])

    assert tick(0) is None
    assert tick(1, 20, 21) == (21, "ok")
    assert tick(2) == (22.25, "predicted")
    assert tick(3, 21.5) == (22.25, "ok")
    assert tick(4, 1e6) == (22.75, "predicted")
    assert tick(5, 0, 1, 2) == (2, "ok")


def test_ticks_tell_of_misfits_and_recoveries():
    sensors = {"gps": {"type": "direct", "states": ["x"], "noise": {"type": "student_t", "scale": 0.1}}}
    model = {"type": "random_walk", "states": ["x"], "process_noise": 1e-6}
    estimator = Estimator(model=model, initial={"mean": [0], "covariance": 0.01}, sensors=sensors)
    tracker, rate = Tracker(estimator), FixedRate(estimator)

    def tick(now, stamps=(), value=0):
        for stamp in stamps:
            for body in tracker.step("gps", Measurement(stamp, [value])):
                rate.record(body, stamp)
        return rate.tick(now)["status"]

    assert tick(49, range(50)) == "ok"
    assert tick(59, range(50, 60), 10) == "inconsistent"
    assert tracker.health.sensors()["gps"].items() >= {"state": "inconsistent", "misfits": {"x": "offset"}}.items()
    assert tick(60.5) == "inconsistent"
    assert tick(60.6, [60], 10) == "inconsistent"
    assert tick(149, range(61, 150), 10) == "recovered"
    assert tick(150, [150], 10) == "ok"
    assert "misfits" not in tracker.health.sensors()["gps"]
