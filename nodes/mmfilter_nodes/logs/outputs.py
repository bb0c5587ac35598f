"""Writes output files without destroying anything by accident."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mmfilter_nodes.errors import FileError


def same_file(one: Path, other: Path) -> bool:
    """Returns whether two paths lead to the same file, even if it does not exist yet."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Creates the file's folder, and turns any failure of the disk in the block into a `FileError` that names it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError(f"{path}: cannot be written: {error.strerror or error}") from None


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yields a temporary path to write, which replaces `path` only if the block succeeds."""
    with writing(path):
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            yield path
            return
        target = Path(os.path.realpath(path))
        partial = target.with_name(f".{secrets.token_hex(4)}.partial{path.suffix}")
        try:
            yield partial
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_text_file(path: Path, errors: str = "replace") -> Iterator[IO[str]]:
    """Yields a UTF-8 file that is written atomically.

    The text may quote a file's name, which need not be valid Unicode. `errors` says how to encode such a name.
    """
    with atomic_write(path) as partial, partial.open("w", encoding="utf-8", errors=errors, newline="") as file:
        yield file


def write_text(path: Path, text: str) -> None:
    """Writes a whole text file atomically."""
    with atomic_text_file(path, "backslashreplace") as file:
        file.write(text)
