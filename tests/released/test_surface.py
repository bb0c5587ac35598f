"""A program written against release 0.1.0 keeps working: no name, argument, key or flag of it goes away."""

import copy
import json
from pathlib import Path

import pytest

import mmfilter
from mmfilter import ConfigError, Estimator, installed_plugins
from released.surface import broken_promises, describe

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text())
ESTIMATE = {"states", "mean", "covariance", "status", "sensor", "solver", "iterations", "weights", "residuals"}
ESTIMATE |= {"active", "violated"}
COUNTERS = {"fused", "late", "too_late", "wild_stamps", "resets", "not_finite", "odd_variances", "recoveries"}
COUNTERS |= {"ipopt_steps", "not_converged", "infeasible"}
STATUSES = "ok predicted recovered max_iterations solver_failed infeasible waiting held too_late"


def test_the_released_surface_is_whole(shipped):
    assert broken_promises(RELEASED, describe(shipped)) == []


@pytest.mark.parametrize(
    "damage",
    [
        lambda surface: surface["names"].remove("mmfilter.Estimate.released"),
        lambda surface: surface["calls"]["mmfilter.Estimator.step"].pop(),
        lambda surface: surface["calls"]["mmfilter.Estimator.step"].insert(1, "x, positional or keyword, None"),
        lambda surface: surface["calls"]["mmfilter.fit"].append("seed, keyword-only, required"),
        lambda surface: surface["keys"]["sensor range"].pop("id_column"),
        lambda surface: surface["keys"]["mmfilter.EstimatorConfig.recovery"].update(patience="30"),
        lambda surface: surface["keys"]["mmfilter run"].pop("--smooth"),
        lambda surface: surface["keys"]["mmfilter run"].update({"--format": "required"}),
    ],
)
def test_a_break_would_be_noticed(damage):
    damaged = copy.deepcopy(RELEASED)
    damage(damaged)
    assert len(broken_promises(RELEASED, damaged)) == 1


@pytest.mark.parametrize("kind", ["Model", "Sensor", "Noise", "Surrogate", "Constraint", "NodeType"])
def test_each_hook_is_heard(kind):
    base = getattr(mmfilter, kind)
    offer = next(iter(installed_plugins().types(base).values()))
    hooks = type("Hooks", (), {f"mmfilter_{base.kind}s": mmfilter.hookimpl(lambda self: {"mine": offer})})
    registry = type(installed_plugins())()
    registry.register(hooks(), "a stranger")
    assert (registry.types(base), registry.problems) == ({"mine": offer}, [])


def test_what_python_reads_from_instances(shipped):
    estimator = Estimator.from_config(shipped / "road.yaml")
    assert estimator.config.sensors["gps"].columns is None
    assert estimator.step([0.0, 100.0], 0.0).as_dict().keys() >= {"time", *ESTIMATE}
    assert estimator.counters.keys() >= COUNTERS
    assert {status.value for status in mmfilter.Status} >= set(STATUSES.split())
    error = ConfigError("wrong", ["a", 1], "file.yaml")
    assert (error.problem, error.key, error.file) == ("wrong", ("a", 1), "file.yaml")


def test_the_keys_of_messages(shared_estimator):
    launch, connect = shared_estimator(
        """
        model: {type: linear, states: [x], A: 1, Q: 0, B: 1, controls: [u]}
        initial: {mean: [0], covariance: 1}
        sensors: {meter: {type: linear, C: 1, noise: {type: gaussian, scale: 100}}}
        """,
        checkpoint="tracker.ckpt",
    )
    client, watcher = connect("/estimate", "/replies"), connect("/diagnostics")
    for topic in ("/sensors/meter", "/control", "/requests"):
        client.wait_for_subscriber(topic)

    request = {"v": 1, "request": "set_state", "node": "tracker", "id": 7, "mean": [1], "covariance": 1, "stamp": 10}
    client.send("/requests", request)
    assert client.receive()[1].items() >= {"v": 1, "id": 7, "node": "tracker", "ok": True, "error": None}.items()
    client.send("/control", {"v": 1, "stamp": 11, "values": [1]})
    assert client.receive()[1]["mean"] == [2]
    reading = {"v": 1, "stamp": 12, "seq": 0, "values": [12], "variances": [4], "C": [[2]], "control": [3]}
    client.send("/sensors/meter", reading)
    estimate = client.receive()[1]
    assert estimate.keys() >= {"v", "stamp", "seq", *ESTIMATE}
    assert estimate["mean"] == pytest.approx([5.5])  # predicted 5 and measured 6, with equal variances

    while (report := watcher.receive()[1])["state"] != "running":
        pass
    assert report.keys() >= {"v", "stamp", "node", "type", "pid", "respawns", "subscribes", "publishes", "problems"}
    assert report["rates"].keys() >= {"received", "published"}
    assert report["latency"].keys() >= {"mean", "max", "age"}
    assert report["checkpoint"].keys() >= {"saved", "resumed_from", "gap", "rejected", "error"}
    assert report["sensors"]["meter"].keys() >= {"state", "readings", "outliers", "outlier_share"}
    counters = {"received", "published", "malformed", "failed", "lost", "reconnections", "unfused", "timeouts"}
    counters |= {"disagreements", "checkpoints", "checkpoints_failed", "checkpoints_rejected"}
    assert report["counters"].keys() >= counters | COUNTERS
    assert launch.bus.startswith("tcp://127.0.0.1:")
