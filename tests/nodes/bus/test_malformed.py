"""No message harms a running node, and the limits on one are refused in words."""

import math
import random

import msgpack
import numpy as np
import pytest

from mmfilter import Estimator
from mmfilter_nodes.bus.messages import MAX_BYTES, MAX_DEPTH, MalformedMessage, decode

NOT_NUMBERS = ["1", b"1", True, {}, {"x": 1}, [], [[1.0]], msgpack.ExtType(5, b"1"), msgpack.Timestamp(1)]


def nested(levels):
    value = 0
    for level in range(levels):
        value = [value] if level % 2 else {"key": value}
    return value


def malformed(generator, stamp):
    """The frames of a message with one fault. Were it fused, its values would pull the estimate away."""
    body = {"v": 1, "stamp": stamp, "values": [generator.uniform(-100, 100), 3.0]}
    whole, odd = msgpack.packb(body), generator.choice(NOT_NUMBERS)
    faulty_frames = [
        [],
        [whole, generator.randbytes(3)],
        [whole[: generator.randrange(len(whole))]],
        [whole + generator.randbytes(generator.randint(1, 9))],
        [generator.randbytes(generator.randrange(200))],
        [bytes([generator.choice([0xC6, 0xC9, 0xDB, 0xDD, 0xDF])]) + b"\xff" * 4 + whole],  # a huge length
        [b"\x91" * generator.randrange(3000) + whole],
        [whole.replace(b"values", b"valu\xff\xfe")],
    ]
    faulty_keys = [
        {"v": generator.choice([0, 2, None, odd])},
        {"stamp": generator.choice([None, math.nan, math.inf, -math.inf, odd])},
        {"values": odd},
        {"values": [1.0, odd]},
        {"values": [1.0] * generator.choice([1, 3, 600])},
        {"variances": generator.choice([odd, [1.0], [odd, 1.0]])},
        {"C": generator.choice([odd, [[1, 0, 0, 0], [0, odd, 0, 0]], [[1, 0, 0, 0], [0, math.inf, 0, 0]]])},
        {"control": [1.0] * generator.randint(1, 4)},
        {"unknown": nested(generator.randint(MAX_DEPTH, 200))},
    ]
    return generator.choice([*faulty_frames, *([msgpack.packb(body | change)] for change in faulty_keys)])


def test_10_000_malformed_messages_leave_the_estimates_as_they_were(shared_estimator, shipped):
    angles = 0.04 * np.arange(500)
    ys = 100 * np.column_stack([np.sin(angles), np.cos(angles)]) + np.random.default_rng(2).standard_t(2, (500, 2))
    launch, connect = shared_estimator((shipped / "road.yaml").read_text())
    undisturbed, generator = Estimator.from_config(shipped / "road.yaml"), random.Random(0)
    outsider, watcher = connect("/estimate"), connect("/diagnostics")
    outsider.wait_for_subscriber("/sensors/gps")
    for seq, y in enumerate(ys.tolist()):
        for _ in range(20):
            outsider.publisher.send_multipart([b"/sensors/gps", *malformed(generator, seq + generator.randint(-3, 3))])
        outsider.send("/sensors/gps", {"v": 1, "stamp": seq, "seq": seq, "values": y})
        estimate, expected = outsider.receive()[1], undisturbed.step(y, seq)
        assert (estimate["seq"], estimate["stamp"]) == (seq, seq)
        assert (estimate["mean"], estimate["covariance"]) == (expected.mean.tolist(), expected.covariance.tolist())
    while (counters := watcher.receive()[1]["counters"])["published"] < len(ys):
        pass
    assert [counters[name] for name in ("received", "malformed", "failed", "lost")] == [10_500, 10_000, 0, 0]
    assert launch.process.poll() is None


def test_the_limits_on_nesting_and_size_are_exact():
    deepest = {"key": nested(MAX_DEPTH - 1), "wide": [[1.0]] * 100}
    assert decode([b"/topic", msgpack.packb(deepest)]) == deepest
    for payload in (msgpack.packb({"key": nested(MAX_DEPTH)}), b"\x91" * 100_000):
        with pytest.raises(MalformedMessage, match=f"limit of {MAX_DEPTH} levels"):
            decode([b"/topic", payload])
    overhead = len(msgpack.packb({"key": bytes(MAX_BYTES)})) - MAX_BYTES
    assert decode([b"/topic", msgpack.packb({"key": bytes(MAX_BYTES - overhead)})])
    with pytest.raises(MalformedMessage, match=f"limit of {MAX_BYTES}"):
        decode([b"/topic", msgpack.packb({"key": bytes(MAX_BYTES - overhead + 1)})])


def test_a_node_cannot_publish_what_no_node_would_take(command, launch_file):
    file = launch_file(source=("numbers", {"count": 1, "padding": MAX_BYTES}))
    assert "cannot publish on /numbers" in command("launch", file, status=1)


def test_plain_data_agrees_with_an_estimates_properties(shipped):
    estimate = Estimator.from_config(shipped / "road.yaml").step([None, 103.0], 0.0)
    plain = estimate.as_dict()
    assert (plain["active"], plain["weights"][0], plain["residuals"][0]) == (["road"], None, None)
    for name, value in plain.items():
        expected = getattr(estimate, name)
        if isinstance(expected, np.ndarray):
            np.testing.assert_array_equal(np.array(value, dtype=float), expected)
        else:
            assert (tuple(value) if isinstance(value, list) else value) == expected
