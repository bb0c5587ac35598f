"""Nothing is lost between the nodes of a launch, and nobody outside it can hold them up."""

import os
import signal

import zmq

from mmfilter_nodes.bus.flow import WINDOW
from mmfilter_nodes.bus.sockets import QUEUE_LENGTH


def test_a_long_stream_arrives_whole_past_a_stalled_outsider(start, command, launch_file, client):
    bus = start("bus").bus
    stalled = client(bus, "/numbers", "/relayed")
    count = 3 * QUEUE_LENGTH
    file = launch_file(
        source=("numbers", {"count": count, "padding": 300}),
        relay=("relay", {"inputs": ["/numbers"], "output": "/relayed"}),
        sink=("tally", {"topic": "/relayed"}),
    )
    assert f"got {count}, in order: True" in command("launch", file, MMFILTER_BUS=bus)
    assert stalled.subscriber.poll(0, zmq.POLLIN)


def test_a_frozen_consumer_holds_the_source_back_and_then_gets_everything(start, launch_file, client):
    launch = start("launch", launch_file(source=("numbers", {}), sink=("tally", {}))).wait_until_ready()
    watcher = client(launch.bus, "/diagnostics")

    def published():
        while (body := watcher.receive()[1])["node"] != "source":
            pass
        return body["counters"]["published"]

    os.kill(launch.pid("sink"), signal.SIGSTOP)
    try:
        reports = [published() for _ in range(3)]
    finally:
        os.kill(launch.pid("sink"), signal.SIGCONT)
    assert reports[-1] - reports[-2] <= WINDOW
    launch.process.terminate()
    launch.finish()
    total = launch.wait_for(r"\[source\] +published (\d+)")[1]
    assert f"got {total}, in order: True" in launch.output


def test_nodes_in_a_loop_do_not_deadlock(command, launch_file):
    file = launch_file(
        back=("relay", {"inputs": ["/forth"], "output": "/back"}),
        forth=("relay", {"inputs": ["/numbers", "/back"], "output": "/forth"}),
        source=("numbers", {"count": 4 * WINDOW}),
    )
    assert command("launch", file).endswith("finished\n")


def test_a_consumer_that_leaves_or_trips_holds_nobody_up(command, launch_file):
    file = launch_file(
        source=("numbers", {"count": 4 * WINDOW}),
        lookalike=("numbers", {"count": 10, "topic": "/numbers2"}),
        leaver=("tally", {"leaves_at": 5}),
        tripper=("tally", {"trips_at": 5}),
    )
    output = command("launch", file)
    assert "KeyError('tripped')" in output
    assert f"got {4 * WINDOW - 1}," in output
