"""Writes output files so that a failure names the right file, and leaves neither half a file nor half a row."""

import contextlib
import io
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from mmfilter import ConfigError
from mmfilter_nodes.errors import FileError

STANDARD_OUTPUT = "standard output"


def resolved(path: Path) -> Path:
    """Returns where a path leads once its missing folders are made. `new/../log.csv` leads nowhere until then."""
    try:
        return Path(os.path.realpath(path))
    except ValueError as error:
        raise FileError(f"{path}: cannot be a file's name here: {error}") from None


def identity(path: Path) -> tuple[int, int] | Path:
    """Returns a value that is equal for all the names of one file, even if it does not exist yet."""
    target = resolved(path)
    for name in (path, target):  # a pipe's name in /dev/fd resolves to nothing
        with contextlib.suppress(OSError):
            status = name.stat()
            return status.st_dev, status.st_ino
    return target


def same_file(one: Path, other: Path) -> bool:
    return identity(one) == identity(other)


def check_output(path: Path, overwrite: bool, key: str) -> None:
    """Raises if a node's output, named by this key, is a folder, or is a file that may not be replaced."""
    target = resolved(path)
    if target.is_dir():
        raise ConfigError(f"{path} is a folder; expected a file's name", [key])
    if (os.path.lexists(path) or target.exists()) and not overwrite:
        raise ConfigError(f"{path} exists; choose another name, or set overwrite: true", [key])


@contextlib.contextmanager
def naming_failures(name: object) -> Iterator[None]:
    """Turns any failure of the disk in the block into a `FileError` that names this file."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError(f"{name}: cannot be written: {error.strerror or error}") from None


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Creates the file's folder, and names the file in any failure of the disk in the block."""
    with naming_failures(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        yield


class OutputFile(io.FileIO):
    """An unbuffered file in which each write is whole or is taken back. A failure is a `FileError` with `label`.

    The file names itself, because with several outputs open, only the one that failed knows which it was.
    """

    def __init__(self, file: Path | int, mode: str, label: object, **options: Any) -> None:
        self._label = label
        with naming_failures(label):
            super().__init__(file, mode, **options)

    def write(self, data: Any) -> int:
        written = 0
        try:
            while written < len(data):
                written += os.write(self.fileno(), data[written:])
        except OSError:
            if written:
                with contextlib.suppress(OSError):  # a pipe or a terminal cannot take anything back
                    self.truncate(self.seek(-written, os.SEEK_CUR))
            with naming_failures(self._label):
                raise
        return written

    def close(self) -> None:
        with naming_failures(self._label):  # a network disk may report only now that it is full
            super().close()

    def as_text(self, *, line_buffering: bool = False) -> IO[str]:
        """Returns the file as UTF-8 text. Writes are gathered but never split, so the file ends where one ended."""
        return io.TextIOWrapper(self, "utf-8", "backslashreplace", newline="", line_buffering=line_buffering)


@contextlib.contextmanager
def standard_output() -> Iterator[IO[str]]:
    """Yields standard output for data, which is UTF-8 in any locale."""
    if sys.stdout is not sys.__stdout__ or not isinstance(sys.stdout, io.TextIOWrapper):
        yield sys.stdout
        return
    sys.stdout.flush()
    raw = OutputFile(sys.stdout.fileno(), "w", STANDARD_OUTPUT, closefd=False)
    with raw.as_text(line_buffering=bool(sys.stdout.line_buffering or sys.stdout.write_through)) as file:
        yield file


def private_if_replacing(target: Path) -> int:
    """Returns the mode to create a temporary file with, so that nobody reads there what the target would hide."""
    return 0o600 if os.path.exists(target) else 0o666


def replace_file(partial: Path, target: Path) -> None:
    """Moves a finished file over the target, with the target's mode, and its group and owner where that is allowed."""
    with contextlib.suppress(FileNotFoundError):
        old = target.stat()
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.chown(partial, -1, old.st_gid)
                os.chown(partial, old.st_uid, -1)
        if partial.stat().st_mode != old.st_mode:  # some file systems have one mode for all, and refuse to set it
            partial.chmod(stat.S_IMODE(old.st_mode))
    partial.replace(target)


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[OutputFile]:
    """Yields a temporary file to write, which replaces `path` only if the block succeeds."""
    target = resolved(path)
    with writing(path):
        is_special = path.exists() and not path.is_file()
    if is_special:  # a device or a pipe must not be replaced
        with OutputFile(path, "w", path) as file:
            yield file
        return
    partial, mode = target.with_name(f".{secrets.token_hex(4)}.partial{path.suffix}"), private_if_replacing(target)
    try:
        with OutputFile(partial, "x", path, opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
        with naming_failures(path):
            replace_file(partial, target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def atomic_text_file(path: Path) -> Iterator[IO[str]]:
    """Yields a UTF-8 file that is written atomically."""
    with atomic_file(path) as raw:
        # After a failure only `raw` is closed. Writing the rest could fail too, and hide the first error.
        yield (file := raw.as_text())
        file.flush()


def write_text(path: Path, text: str) -> None:
    """Writes a whole text file atomically."""
    with atomic_text_file(path) as file:
        file.write(text)
