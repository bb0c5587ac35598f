"""CURVE keys: their files, and the environment variables that name them.

The files are ZeroMQ's certificates, which CZMQ and `zmq.auth` read too.
"""

from __future__ import annotations

import contextlib
import os
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from mmfilter_nodes.errors import BusError

PUBLIC_SUFFIX = ".key"
SECRET_SUFFIX = ".key_secret"
_MAX_FILE_BYTES = 1 << 16


@dataclass(frozen=True)
class Keys:
    """One host's keys, each as 40 characters of Z85."""

    public: bytes
    secret: bytes = field(repr=False)
    bus: bytes
    """The bus's public key. On the host that runs the bus, it equals `public`."""
    clients: Path | None
    """The folder of public keys that a bus accepts, in addition to its own."""

    @classmethod
    def from_environment(cls) -> Keys | None:
        """Returns the keys that the environment names, or None if it names none.

        Setting the other variables without MMFILTER_KEY is an error, because it would leave the bus open.
        """
        own, bus, clients = (os.environ.get(f"MMFILTER_{name}") for name in ("KEY", "BUS_KEY", "CLIENTS"))
        if not own:
            if bus or clients:
                given = "MMFILTER_BUS_KEY" if bus else "MMFILTER_CLIENTS"
                raise BusError(f"{given} is set, so MMFILTER_KEY must name this host's {SECRET_SUFFIX} file")
            return None
        if clients and not Path(clients).is_dir():
            raise BusError(f"MMFILTER_CLIENTS: expected a folder of {PUBLIC_SUFFIX} files, got {clients!r}")
        secret = _read_key(Path(own), "secret-key", SECRET_SUFFIX)
        if sys.platform != "win32" and Path(own).stat().st_mode & 0o077:
            raise BusError(f"{Path(own)}: other users have access to this secret key; run chmod 600 on it")
        public = zmq.curve_public(secret)
        return cls(public, secret, read_public(Path(bus)) if bus else public, Path(clients) if clients else None)


def create(stem: Path) -> tuple[Path, Path]:
    """Writes a new key pair, and returns the public file and the secret file. It never replaces an existing one."""
    public_file, secret_file = Path(f"{stem}{PUBLIC_SUFFIX}"), Path(f"{stem}{SECRET_SUFFIX}")
    stem.parent.mkdir(parents=True, exist_ok=True)  # first, as `new/../host` leads nowhere until then
    for path in (secret_file, public_file):
        if os.path.lexists(path):
            raise BusError(f"{path} exists, and a key is never replaced; choose another name, or delete it")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_text = f'curve\n    public-key = "{public}"\n'
    secret_text = f'# Secret: keep it on its host.\n{public_text}    secret-key = "{secret}"\n'
    with contextlib.ExitStack() as undo:
        _write_new(secret_file, secret_text, 0o600, undo)
        _write_new(public_file, f"# Public: copy it freely.\n{public_text}", 0o644, undo)
        undo.pop_all()
    return public_file, secret_file


def read_public(path: Path) -> bytes:
    return _read_key(path, "public-key", PUBLIC_SUFFIX)


def _read_key(path: Path, name: str, suffix: str) -> bytes:
    try:
        with path.open("rb") as file:
            text = file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise BusError(f"{path}: cannot read the key: {error.strerror}") from None
    match = re.search(rb'^\s*%b\s*=\s*"(\S{40})"' % name.encode(), text, re.MULTILINE)
    if match:
        with contextlib.suppress(Exception):  # the type of the error depends on the fault and on pyzmq's version
            z85.decode(match[1])
            return match[1]
    raise BusError(f"{path}: found no valid {name}; expected a {suffix} file from `mmfilter keys`")


def _write_new(path: Path, text: str, mode: int, undo: contextlib.ExitStack) -> None:
    """Creates a file that has its mode from the start, so that others can never read a secret. `undo` removes it."""
    try:
        with open(path, "x", encoding="ascii", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            undo.callback(path.unlink)
            file.write(text)
    except OSError as error:
        raise BusError(f"{path}: cannot be written: {error.strerror}") from None
