"""Reads and writes checkpoint files: a msgpack marker, then a map of the version, the content and its checksum."""

import hashlib
import itertools
import os
import reprlib
import sys
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.outputs import private_if_replacing, replace_file

VERSION = 1
MAX_BYTES = 64 << 20
_MAGIC = msgpack.packb("mmfilter checkpoint")


class Checkpoint(NamedTuple):
    """An estimator's snapshot, and when it was taken."""

    snapshot: dict[str, Any]
    saved: float
    """The Unix time of the snapshot."""


def write(path: Path, checkpoint: Checkpoint) -> None:
    """Writes a checkpoint atomically. After a kill or a power cut, `path` holds either the old one or the new one."""
    content = msgpack.packb(checkpoint._asdict())
    envelope = {"v": VERSION, "sha256": hashlib.sha256(content).hexdigest(), "content": content}
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")  # a fixed name, so that repeated kills leave only one such file
    partial.unlink(missing_ok=True)
    mode = private_if_replacing(path)
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(_MAGIC + msgpack.packb(envelope))
            file.flush()
            os.fsync(file.fileno())
        replace_file(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    if sys.platform != "win32":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: Path) -> Checkpoint | None:
    """Returns the checkpoint, or None if there is no such file.

    The text of a `FileError` does not name the file, so the caller must put the name before it.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(min(os.fstat(file.fileno()).st_size, MAX_BYTES) + 1)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise FileError(f"it cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise FileError(f"it is larger than the limit of {MAX_BYTES} bytes")
    if not raw.startswith(_MAGIC):
        raise FileError("it does not begin as a checkpoint does")
    envelope = _unpack(raw[len(_MAGIC) :])
    if envelope.get("v") != VERSION:
        raise FileError(f"it has version {reprlib.repr(envelope.get('v'))}, and this release reads version {VERSION}")
    content = envelope.get("content")
    if not isinstance(content, bytes) or hashlib.sha256(content).hexdigest() != envelope.get("sha256"):
        raise FileError("it is damaged: the checksum does not match")
    match _unpack(content):
        case {"snapshot": dict(snapshot), "saved": float(saved)}:
            return Checkpoint(snapshot, saved)
    raise FileError("it is damaged: expected a snapshot and the time of saving")


def set_aside(path: Path) -> Path:
    """Moves the file to the first free name of NAME.rejected-1, NAME.rejected-2 and so on."""
    names = (path.with_name(f"{path.name}.rejected-{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def _unpack(raw: bytes) -> dict[str, Any]:
    try:
        value = msgpack.unpackb(raw)
    except (ValueError, TypeError, msgpack.UnpackException):
        value = None
    if not isinstance(value, dict):
        raise FileError("it is damaged or cut short")
    return value
