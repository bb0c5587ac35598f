"""However a launch ends, no process is left."""

import os
import signal
import socket

import pytest

from mmfilter_nodes.bus.sockets import Address
from mmfilter_nodes.errors import BusError
from mmfilter_nodes.launching.bus_process import serve_or_join


@pytest.fixture
def endless(start, launch_file):
    return start("launch", launch_file(source=("numbers", {}), sink=("tally", {}))).wait_until_ready()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_drains_and_stops_every_node(endless, number):
    os.killpg(endless.process.pid, number)  # as a terminal does
    assert endless.finish() == 128 + number
    assert "in order: True" in endless.output
    assert "Traceback" not in endless.output
    assert not endless.survivors()


def test_a_killed_node_fails_the_launch(endless):
    os.kill(endless.pid("sink"), signal.SIGKILL)
    assert endless.finish() == 1
    assert "failed: sink was killed by signal 9" in endless.output
    assert not endless.survivors()


def test_nodes_end_when_the_launcher_is_killed(endless):
    endless.process.kill()
    endless.finish()
    while endless.survivors():  # pytest's time limit bounds this
        pass


def test_a_killed_launcher_takes_even_a_frozen_node_and_its_child_along(start, launch_file):
    launch = start("launch", launch_file(mule=("stubborn", {}))).wait_until_ready()
    assert launch.pid("helper")
    os.kill(launch.pid("mule"), signal.SIGSTOP)  # as deaf as one that is stuck in compiled code
    launch.process.kill()
    launch.finish()
    while launch.survivors():
        pass


def test_a_failure_ends_even_a_node_that_will_not_stop_and_its_child(start, launch_file):
    file = launch_file(mule=("stubborn", {}), source=("numbers", {}), sink=("tally", {}))
    launch = start("launch", file).wait_until_ready()
    os.kill(launch.pid("source"), signal.SIGTERM)
    launch.wait_for(r"\[sink\] +got")
    launch.process.send_signal(signal.SIGINT)  # cuts the first wait short
    assert launch.finish() == 1
    assert "killing mule" in launch.output
    assert "failed: source exited with status 143" in launch.output
    assert launch.pid("helper")
    assert not launch.survivors()


def test_a_port_held_by_something_else_is_refused(monkeypatch):
    monkeypatch.setattr("mmfilter_nodes.bus.proxy.PROBE_SECONDS", 0.1)
    with socket.socket() as first:
        first.bind(("127.0.0.1", 0))
        first.listen()
        address = Address("127.0.0.1", first.getsockname()[1])
        monkeypatch.setattr(Address, "for_subscribers", str(address))  # the next port is not this test's
        with pytest.raises(BusError, match="in use, and no bus answers"), serve_or_join(address):
            pass


@pytest.mark.parametrize("text", ["5555", "tcp://127.0.0.1", "tcp://127.0.0.1:65535", "tcp://0.0.0.0:5555"])
def test_a_wrong_address_is_refused(text):
    with pytest.raises(BusError, match="MMFILTER_BUS"):
        Address.parse(text)
