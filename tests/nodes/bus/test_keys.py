"""Who gets on a bus that has keys. Nothing here binds or connects beyond loopback."""

import contextlib
import os
import re
import shutil
import stat
from pathlib import Path

import msgpack
import pytest
import zmq
import zmq.auth

from mmfilter_nodes.bus import keys
from mmfilter_nodes.bus.proxy import is_reachable, serve
from mmfilter_nodes.bus.sockets import Address, Sockets
from mmfilter_nodes.errors import BusError

VARIABLES = ("MMFILTER_KEY", "MMFILTER_BUS_KEY", "MMFILTER_CLIENTS", "MMFILTER_INSECURE")
ROBOT = {"MMFILTER_KEY": "robot.key_secret", "MMFILTER_CLIENTS": "clients"}


def as_client(name):
    return {"MMFILTER_KEY": f"{name}.key_secret", "MMFILTER_BUS_KEY": "robot.key"}


@pytest.fixture(autouse=True)
def become(tmp_path, monkeypatch):
    """Makes keys for a robot, a laptop that it lists and a stranger. Gives a way to take on a host's settings."""

    def become(variables):
        for name in VARIABLES:
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    monkeypatch.chdir(tmp_path)
    for name in ("robot", "laptop", "stranger"):
        keys.create(Path(name))
    os.mkdir("clients")
    shutil.copy("laptop.key", "clients")
    become({})
    return become


def test_the_command_makes_a_private_pair_and_never_replaces_it(command):
    command("keys", "new/host")
    public, secret = zmq.auth.load_certificate("new/host.key_secret")
    assert zmq.curve_public(secret) == public
    assert zmq.auth.load_certificate("new/host.key") == (public, None)
    assert stat.S_IMODE(os.stat("new/host.key_secret").st_mode) == 0o600
    os.remove("new/host.key")
    assert "host.key_secret exists" in command("keys", "new/host", status=1)
    assert zmq.auth.load_certificate("new/host.key_secret") == (public, secret)


@pytest.mark.parametrize(
    ("variables", "warning"), [({}, "no handshake"), (as_client("stranger"), "refused this host's key")]
)
def test_a_client_with_no_key_or_an_unlisted_one_can_neither_publish_nor_listen(become, caplog, variables, warning):
    with contextlib.ExitStack() as stack:
        become(ROBOT)
        address = stack.enter_context(serve(None))
        ends = []
        for host in (variables, as_client("laptop")):
            become(host)
            sockets = stack.enter_context(contextlib.closing(Sockets(address)))
            ends += [sockets.subscriber(["/"]), sockets.publisher()]
        their_inbox, their_outbox, inbox, outbox = ends
        heard = []
        for _ in range(5000):
            their_outbox.send_multipart([b"/unwelcome", b"\x80"])
            outbox.send_multipart([b"/welcome", b"\x80"])
            if inbox.poll(10):
                heard.append(inbox.recv_multipart()[0])
            if len(heard) >= 500 and warning in caplog.text:
                break
        assert set(heard) == {b"/welcome"}
        assert not their_inbox.poll(0)
        assert warning in caplog.text


def test_the_list_of_clients_is_read_at_each_connection(become, caplog, monkeypatch):
    become(ROBOT)
    with serve(None) as address:
        shutil.move("clients/laptop.key", "elsewhere.key")
        shutil.copy("stranger.key", "clients")
        Path("clients/damaged.key").write_text("nonsense")
        become(as_client("stranger"))
        assert is_reachable(address)
        become(as_client("laptop"))
        monkeypatch.setattr("mmfilter_nodes.bus.proxy.PROBE_SECONDS", 0.1)
        for _ in range(300):
            assert not is_reachable(address)
            if "is not in MMFILTER_CLIENTS" in caplog.text:
                break
    assert keys.read_public(Path("laptop.key")).decode() in caplog.text
    assert "damaged.key: found no valid public-key" in caplog.text


def test_a_launch_runs_with_keys_and_takes_requests_from_listed_hosts_only(
    start, command, launch_file, shipped, become
):
    file = launch_file(tracker=("estimator", {"config": shipped / "road.yaml"}))
    launch = start("launch", file, **ROBOT).wait_until_ready()
    become(as_client("stranger"))
    with contextlib.closing(Sockets(Address.parse(launch.bus))) as sockets:
        outbox = sockets.publisher()
        launch.wait_for("is not in MMFILTER_CLIENTS")
        outbox.send_multipart([b"/requests", msgpack.packb({"v": 1, "request": "reset"})])
        command("set-state", "tracker", "x=1", MMFILTER_BUS=launch.bus, **as_client("laptop"))
    launch.process.terminate()
    launch.finish()
    assert re.findall(r"carried out a (\w+)", launch.output) == ["set_state"]


@pytest.mark.parametrize("host", ["0.0.0.0", "192.0.2.1", "robot.invalid"])
def test_an_address_beyond_loopback_needs_keys_or_insecure(become, host):
    text = f"tcp://{host}:5555"  # only parsed
    for variables in ({}, {"MMFILTER_INSECURE": "false"}):
        become(variables)
        with pytest.raises(BusError, match=r"not on loopback.*MMFILTER_KEY.*MMFILTER_INSECURE"):
            Address.parse(text)
    for variables in (ROBOT, {"MMFILTER_INSECURE": "true"}):
        become(variables)
        assert str(Address.parse(text)) == text


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"MMFILTER_CLIENTS": "clients"}, "MMFILTER_KEY must name"),
        ({"MMFILTER_KEY": "robot.key"}, "robot.key: found no valid secret-key"),
        ({"MMFILTER_KEY": "absent"}, "absent: cannot read"),
        ({**ROBOT, "MMFILTER_CLIENTS": "absent"}, "MMFILTER_CLIENTS: expected a folder"),
        ({"MMFILTER_KEY": "stranger.key_secret"}, "chmod 600"),
        (as_client("laptop"), "names another host's key"),
    ],
)
def test_a_faulty_setting_starts_no_bus(become, variables, words):
    os.chmod("stranger.key_secret", 0o644)
    become(variables)
    with pytest.raises(BusError, match=words), serve(None):
        pass
