"""The flow resumes when a killed bus comes back."""

import os
import re
import signal

from mmfilter_nodes.bus.flow import WINDOW


def assert_flows(launch, client, returns):
    launch.wait_for(rf"(?s)(.*?\[sink\] +the bus at \S+ is back){{{returns}}}")
    watcher = client(launch.bus, "/numbers")
    for _ in range(4 * WINDOW):  # more than could be sent without acknowledgements
        assert "n" in watcher.receive()[1]
    watcher.subscriber.close(0)
    watcher.publisher.close(0)


def test_a_launch_brings_its_killed_bus_back(start, launch_file, client):
    launch = start("launch", launch_file(source=("numbers", {}), sink=("tally", {}))).wait_until_ready()
    for kills in (1, 2):
        os.kill(int(re.findall(r"the bus \(pid (\d+)\)", launch.output)[-1]), signal.SIGKILL)
        launch.wait_for(rf"(?s)(.*?started the bus \(pid \d+\)){{{kills + 1}}}")
        assert_flows(launch, client, kills)
    launch.process.terminate()
    assert launch.finish() == 128 + signal.SIGTERM
    assert "terminating" not in launch.output
    assert not launch.survivors()
    assert re.search(r"\[sink\] .*reconnections 2", launch.output)
    sent, got = (int(launch.wait_for(pattern)[1]) for pattern in (r"\[source\] +published (\d+)", r"got (\d+)"))
    assert 0 <= sent - got <= 2 * 2 * WINDOW


def test_nodes_outlive_a_bus_that_is_restarted_by_hand(start, launch_file, client):
    bus = start("bus")
    file = launch_file(source=("numbers", {}), sink=("tally", {}))
    launch = start("launch", file, MMFILTER_BUS=bus.bus).wait_until_ready()
    bus.process.kill()
    bus.finish()
    launch.wait_for(r"\[sink\] +warning: lost the bus")
    assert start("bus", MMFILTER_BUS=bus.bus).bus == launch.bus
    assert_flows(launch, client, 1)
