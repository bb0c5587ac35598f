"""At full speed nothing is lost, and beyond it every loss is counted."""

import os
import signal
from collections import Counter

import msgpack
import pytest
import zmq

from mmfilter_nodes.bus.gaps import RESYNC_MESSAGES, GapCounter
from mmfilter_nodes.bus.inbox import Inbox
from mmfilter_nodes.bus.sockets import QUEUE_LENGTH

ESTIMATOR = """
model: {type: constant_velocity, axes: [x], acceleration_noise: 1.0}
initial: {mean: [0, 0], covariance: 1.0}
sensors: {gps: {type: direct, states: [x], noise: {type: student_t, scale: 1, dof: 3}}}
"""


@pytest.mark.slow
def test_a_replay_of_100_000_at_full_speed_loses_none(command, launch_file, tmp_path):
    (tmp_path / "line.yaml").write_text(ESTIMATOR)
    (tmp_path / "log.csv").write_text("t,x\n" + "".join(f"{n},{n % 3}\n" for n in range(100_000)))
    file = launch_file(
        player=("player", {"log": "log.csv", "config": "line.yaml", "rate": 0}),
        tracker=("estimator", {"config": "line.yaml"}),
        recorder=("recorder", {"output": "out.rec"}),
    )
    assert "lost" not in command("launch", file)
    with (tmp_path / "out.rec").open("rb") as recording:
        stamps = [entry[2]["stamp"] for entry in msgpack.Unpacker(recording) if isinstance(entry, list)]
    assert stamps == list(range(100_000))


def test_received_and_lost_add_up_to_what_was_sent(shared_estimator):
    """A frozen node is the worst overload: it overflows ZeroMQ's queues first, and then its own."""
    launch, connect = shared_estimator(ESTIMATOR)
    outsider = connect("/diagnostics")
    outsider.wait_for_subscriber("/sensors/gps")
    sent = 0

    def send(count):
        nonlocal sent
        for seq in range(sent, sent + count):
            outsider.send("/sensors/gps", {"v": 1, "stamp": seq, "seq": seq, "values": [0], "padding": bytes(200)})
        sent += count

    send(1)
    while not outsider.receive()[1]["counters"]["received"]:
        pass
    os.kill(launch.pid("tracker"), signal.SIGSTOP)
    try:
        send(8 * QUEUE_LENGTH)
    finally:
        os.kill(launch.pid("tracker"), signal.SIGCONT)
    for _ in range(60):
        send(1)  # a gap shows only when a message follows it
        counters = outsider.receive()[1]["counters"]
        if counters["received"] + counters["lost"] >= sent - 1:
            break
    send(1)
    for _ in range(60):
        counters = outsider.receive()[1]["counters"]
        if counters["received"] + counters["lost"] >= sent:
            break
    assert counters["received"] + counters["lost"] == sent
    assert counters["lost"] > QUEUE_LENGTH


@pytest.fixture
def pipe():
    with zmq.Context() as context, context.socket(zmq.PAIR) as sender, context.socket(zmq.PAIR) as receiver:
        sender.sndhwm = receiver.rcvhwm = receiver.rcvtimeo = sender.linger = 0
        sender.bind("inproc://pipe")
        receiver.connect("inproc://pipe")
        yield sender, receiver


def test_at_ten_times_its_rate_a_node_keeps_a_bounded_backlog_of_the_newest(pipe):
    sender, receiver = pipe
    dropped, taken, longest = Counter(), [], 0
    inbox = Inbox(receiver, lambda topic, count: dropped.update({topic: count}))
    for turn in range(QUEUE_LENGTH // 2):
        for number in range(10 * turn, 10 * turn + 10):
            sender.send_multipart([b"/flood" if number % 100 else b"/rare", b"%d" % number])
        taken.append(inbox.take())
        longest = max(longest, len(inbox.backlog))
    taken += iter(inbox.take, None)
    numbers = [int(payload) for _, payload in taken]
    assert QUEUE_LENGTH // 2 < longest <= QUEUE_LENGTH
    assert list(dropped) == [b"/flood"]
    assert len(taken) + dropped[b"/flood"] == 5 * QUEUE_LENGTH
    assert numbers == sorted(numbers)
    assert numbers[-1000:] == list(range(5 * QUEUE_LENGTH - 1000, 5 * QUEUE_LENGTH))


@pytest.mark.parametrize(
    ("seqs", "missed"),
    [
        ([7, 8, 12, 13, 15], 4),
        ([0, None, "x", 3], 0),
        ([0, 1, 2**63, 2, 3], 0),
        ([500, 0, 501, 1, 502, 2], 0),
        ([500, *range(RESYNC_MESSAGES + 1), RESYNC_MESSAGES + 3], 2),
    ],
)
def test_gaps_count_but_restarts_and_a_second_sender_do_not(seqs, missed):
    gaps = GapCounter()
    assert sum(gaps.missed_before(seq) for seq in seqs) == missed
