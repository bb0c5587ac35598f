"""Lets only listed clients onto the bus, through ZeroMQ's authentication protocol, ZAP (RFC 27).

`zmq.auth` is not used, because it reads its list only once, and must be stopped before the sockets that it guards.
"""

import contextlib
import threading
from pathlib import Path

import zmq
from zmq.utils import z85

from mmfilter_nodes.bus.keys import PUBLIC_SUFFIX, Keys, read_public
from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import BusError

_MAX_WARNINGS = 100


def require_authentication(socket: zmq.Socket[bytes], keys: Keys) -> None:
    """Makes a socket accept only the clients that `Authenticator` allows. Call it before the socket binds."""
    socket.curve_server = True
    socket.curve_secretkey = keys.secret
    socket.zap_domain = b"mmfilter"
    # Without this option, ZeroMQ accepts every key if no authenticator is running. Some builds lack the option.
    with contextlib.suppress(zmq.ZMQError):
        socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)


class Authenticator:
    """Answers ZeroMQ's authentication requests from a thread, until the context ends.

    It reads the folder of client keys again for each connection, so that keys can change while the bus runs.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys: Keys) -> None:
        self._keys = keys
        self._warned: set[str] = set()
        for path in self._files():
            read_public(path)  # a damaged file is an error at the start, and only a warning later
        self._socket = context.socket(zmq.REP)
        self._socket.linger = 0
        self._socket.bind("inproc://zeromq.zap.01")
        threading.Thread(target=self._answer, name="admission", daemon=True).start()

    def _answer(self) -> None:
        with self._socket, contextlib.suppress(zmq.ContextTerminated):
            while True:
                version, request, _, peer, _, mechanism, *credentials = self._socket.recv_multipart()
                key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
                is_allowed = key == self._keys.public or key in self._listed()
                if not is_allowed:
                    self._warn(f"refused {peer.decode()}: its key, {key.decode()}, is not in MMFILTER_CLIENTS")
                self._socket.send_multipart([version, request, b"200" if is_allowed else b"400", b"", b"", b""])

    def _files(self) -> list[Path]:
        return sorted(self._keys.clients.glob(f"*{PUBLIC_SUFFIX}")) if self._keys.clients else []

    def _listed(self) -> set[bytes]:
        listed = set()
        for path in self._files():
            try:
                listed.add(read_public(path))
            except BusError as error:
                self._warn(str(error))
        return listed

    def _warn(self, text: str) -> None:
        """Logs each distinct warning only once, because a refused client may keep trying."""
        if text not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(text)
            logger.warning("%s", text)
