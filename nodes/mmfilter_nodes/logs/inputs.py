"""Knows the files that a command or a launch reads, so that no output takes the place of one."""

import contextlib
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from mmfilter import Parameters
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.outputs import STANDARD_OUTPUT, identity, resolved

_SQLITE_COMPANIONS = ("-wal", "-shm", "-journal")
_BAG_FILES = ("metadata.yaml", "*.mcap*", "*.db3*")


class Inputs:
    """A set of input files, in which a file is found by any of its names."""

    def __init__(self, paths: Iterable[Path | None]) -> None:
        # One terminal may serve as both input and output.
        sources = [path for path in dict.fromkeys(paths) if path and not _is_terminal_or_null(path)]
        self._files = {identity(file) for source in sources for file in _files_of(source)}
        self._bags = {identity(source): source for source in sources if os.path.isdir(resolved(source))}

    def __contains__(self, path: Path) -> bool:
        return identity(path) in self._files

    def protect_from(self, output: Path, option: str, instead: str = "name") -> None:
        """Raises if the output is an input, or is inside an input bag. `option` is the flag that named it."""
        if output in self:
            raise FileError(f"{output}: is an input of this run; give {option} another {instead}")
        for folder in resolved(output).parents if self._bags else ():
            if bag := self._bags.get(identity(folder)):
                raise FileError(f"{output}: is inside the bag {bag}; give {option} another folder")

    def protect_from_standard_output(self) -> None:
        """Raises if the shell has sent standard output to an input, as `>> log.csv` does."""
        with contextlib.suppress(OSError, AttributeError):  # it may be no file at all
            status = os.fstat(sys.stdout.fileno())
            if stat.S_ISREG(status.st_mode) and (status.st_dev, status.st_ino) in self._files:
                raise FileError(f"{STANDARD_OUTPUT}: is an input of this run; send it to another file")


def paths_in(value: object) -> Iterator[Path]:
    """Yields every path among settings, however deep."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Parameters):
        yield from paths_in(dict(value))
    elif isinstance(value, (Mapping, list, tuple, set, frozenset)):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from paths_in(item)


def files_named_in(config: Parameters) -> list[Path]:
    """Returns the files that an estimator's plugins are given. A folder is left out, as it need not be a bag."""
    return [path for path in paths_in(config) if not os.path.isdir(path)]


def _files_of(source: Path) -> Iterator[Path]:
    """Yields an input, and the files that are read with it. Those in a bag's folder may be links to elsewhere."""
    yield source
    target = resolved(source)
    if os.path.isdir(target):
        for file in (file for pattern in _BAG_FILES for file in target.glob(pattern)):
            yield from [file] if file.is_dir() else _files_of(file)
    elif source.suffix == ".db3":
        yield from (Path(f"{target}{suffix}") for suffix in _SQLITE_COMPANIONS)


def _is_terminal_or_null(path: Path) -> bool:
    try:
        return stat.S_ISCHR(path.stat().st_mode)
    except (OSError, ValueError):
        return False
