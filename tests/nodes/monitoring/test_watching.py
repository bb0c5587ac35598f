"""`mmfilter topic` and `mmfilter diagnostics`, on a running launch."""

import io
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

from mmfilter import MMFilterError
from mmfilter_nodes.monitoring.dashboard import MAX_NODES, Dashboard
from mmfilter_nodes.monitoring.publishing import publish
from mmfilter_nodes.monitoring.topics import list_topics
from mmfilter_nodes.runtime.diagnostics import Diagnostics

CONFIG = """
model: {type: constant_velocity, axes: [x], acceleration_noise: 0.01}
initial: {mean: [0, 0], covariance: 0.01}
sensors:
  gps: {type: direct, states: [x], noise: {type: student_t, scale: 0.1}}
"""
NASTY = "[bold]x[/nothing]\x1b[2J\x9b\u202e:smile:"


@pytest.fixture(scope="module")
def node(shared_estimator):
    """Its checkpoint lies under a file, so that no write succeeds."""
    return shared_estimator(CONFIG, checkpoint="live.yaml/state", checkpoint_period=0.05)


@pytest.fixture
def bus(node, monkeypatch):
    monkeypatch.setenv("MMFILTER_BUS", node[0].bus)
    return {"MMFILTER_BUS": node[0].bus}


def shown(dashboard, now=0.0):
    console = Console(file=io.StringIO(), width=200)
    console.print(dashboard.render(now))
    return console.file.getvalue()


def test_what_pub_sends_shows_in_estimates_and_diagnostics_despite_a_failing_disk(node, bus, command, environment):
    watcher, now = node[1]("/estimate", "/diagnostics"), time.time() - 100
    readings = [(0, 0), (2, 0), (1, 0), (3, 50), (-50, 0), (4, "text")]
    lines = [json.dumps({"v": 1, "stamp": now + stamp, "values": [value]}) for stamp, value in readings]
    pub = [Path(sys.executable).with_name("mmfilter"), "topic", "pub", "/sensors/gps", "-"]
    output = subprocess.check_output(pub, input="\n".join(lines) + "\n\n", text=True, env=environment | bus)
    assert output == "published 6 on /sensors/gps\n"
    messages = [watcher.receive()[1]]
    while not all(messages[-1].get("counters", {}).get(name) for name in ("malformed", "checkpoints_failed")):
        messages.append(watcher.receive()[1])
    assert sum("mean" in body for body in messages) == 4
    latency = next(body["latency"] for body in messages if body.get("latency", {}).get("mean"))
    assert 0 < latency["mean"] <= latency["max"]
    assert latency["age"] > 96
    assert any(body["rates"]["received"] > 0 for body in messages if "rates" in body)

    table = " ".join(command("diagnostics", **bus).split())
    assert re.search(r"lost malformed failed respawns tracker running \S+ \S+ 0 1 0 0 ", table)
    assert "late too late ipopt recoveries gap s tracker - - - 1 1 0 0 -" in table
    assert "tracker gps ok 4 1 2%" in table
    assert "tracker: skipped a message on /sensors/gps: values" in table
    assert "state: cannot be written" in table


def test_list_names_both_ends_of_a_silent_topic(bus, command):
    rows = [line.split() for line in command("topic", "list", **bus).splitlines()]
    assert ["/estimate", "tracker", "-"] in rows
    assert ["/sensors/gps", "-", "tracker"] in rows
    assert not any(row[0].startswith("/_") for row in rows)


def test_echo_prints_one_whole_topic_as_harmless_json(node, bus, start):
    echo, sender = start("topic", "echo", "/chat", "--count", 2, **bus), node[1]()
    sender.wait_for_subscriber("/chat")
    sender.send("/chat2", {"other": 1})
    sender.send("/chat", {"words": NASTY, b"\x01": [b"\xff", None]})
    sender.publisher.send_multipart([b"/chat", b"\x1b[2J"])
    publish("/chat", ['{"n": 0.1}'], rate=0, timeout=60)
    assert echo.finish() == 0
    lines = sorted(echo.output.splitlines())
    assert all(line.isascii() and line.isprintable() for line in lines)
    assert lines[0].startswith("warning: skipped a message") or len(lines) == 2  # two senders have no order
    assert [json.loads(line) for line in lines[-2:]] == [{"n": 0.1}, {"words": NASTY, "01": ["ff", None]}]


def test_hz_divides_messages_by_their_time(bus, command):
    line = command("topic", "hz", "/diagnostics", "--count", 1, **bus).splitlines()[-1]
    rate, shortest, longest = map(float, re.fullmatch(r"(\S+) Hz, \d+ messages, (\S+) to (\S+) s apart", line).groups())
    assert 1 / longest - 0.01 <= rate <= 1 / shortest + 0.01


@pytest.mark.parametrize(
    ("topic", "line", "words"),
    [
        ("/nobody", "{}", "nothing was sent"),
        ("estimate", "{}", "expected a topic"),
        ("/sensors/gps", "[1]", "message 1: expected a JSON object"),
        ("/sensors/gps", "{v: 1}", "message 1: expected a JSON object"),
        ("/sensors/gps", '{"v": 1' + 30 * "0" + "}", "message 1: expected a JSON object"),
    ],
)
def test_pub_says_why_it_sent_nothing(bus, topic, line, words):
    with pytest.raises(MMFilterError, match=words):
        publish(topic, [line], rate=0, timeout=0.2)


def test_without_a_bus_the_commands_say_so(monkeypatch):
    monkeypatch.delenv("MMFILTER_BUS", raising=False)
    with pytest.raises(MMFilterError, match="MMFILTER_BUS is not set"):
        list_topics(0)


def test_text_from_the_bus_stays_text_and_silence_shows():
    dashboard = Dashboard()
    dashboard.record({"node": NASTY, "state": "running", "sensors": {NASTY: {}}, "problems": {"failed": NASTY}}, 0)
    assert shown(dashboard).count(r"[bold]x[/nothing]\x1b[2J\x9b\u202e:smile:") == 6
    assert "running" in shown(dashboard)
    assert "silent 9 s" in shown(dashboard, now=9)
    for number in range(MAX_NODES):
        dashboard.record({"node": str(number)}, 1)
    assert "bold" not in shown(dashboard)


_KEYS = st.sampled_from(
    [
        "state",
        "counters",
        "rates",
        "latency",
        "sensors",
        "checkpoint",
        "problems",
        "respawns",
        "mean",
        "gap",
        "lost",
        "error",
    ]
)
_VALUES = st.recursive(
    st.none() | st.floats() | st.integers(0, 2**64) | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(_KEYS, inner),
    max_leaves=8,
)


@settings(max_examples=25, deadline=None)
@given(st.dictionaries(_KEYS, _VALUES))
def test_no_report_breaks_the_table(report):
    dashboard = Dashboard()
    dashboard.record({"node": "a", **report}, 0)
    assert all(line.isprintable() for line in shown(dashboard).split("\n"))


@pytest.mark.parametrize("source", [lambda: {"ratio": 1 / 0}, lambda: {"odd": object()}])
def test_a_faulty_report_does_not_silence_a_node(node, source):
    client = node[1]("/diagnostics")
    diagnostics = Diagnostics(client.publisher, "faulty", "test")
    diagnostics.sections["extra"] = source
    diagnostics.close(failed=False)
    while (report := client.receive()[1])["node"] != "faulty":
        pass
    assert report["extra"] == {}
    assert "failed in a report" in report["problems"]["failed"]
