"""Opens a bag: one file, whose first bytes tell its format, or a rosbag2 folder of them."""

import contextlib
import re
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path, PurePath

from backports import zstd
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.storage import base
from mmfilter_nodes.logs.storage.base import Channel, Storage
from mmfilter_nodes.logs.storage.mcap_file import McapFile
from mmfilter_nodes.logs.storage.ros1_file import open_ros1
from mmfilter_nodes.logs.storage.sqlite_file import SqliteFile

_BROKEN_ZSTD = "its compressed data is cut short or damaged"


@contextlib.contextmanager
def open_storage(path: Path) -> Iterator[Storage]:
    with contextlib.ExitStack() as stack:
        yield _Folder(path, stack) if path.is_dir() else _open_file(path, stack)


def _open_file(path: Path, stack: contextlib.ExitStack) -> Storage:
    source, is_whole = path, True
    try:
        if _start(path).startswith(base.ZSTD_MAGIC):
            source, is_whole = _decompress(path, stack)
        start = _start(source)
        storage: Storage
        if start.startswith(base.MCAP_MAGIC):
            storage = McapFile(path, stack.enter_context(source.open("rb")))
        elif start.startswith(base.SQLITE_MAGIC):
            storage = SqliteFile(path, source, stack)
        elif start.startswith(base.ROS1_MAGIC):
            storage = open_ros1(path, source, stack)
        else:
            raise ValueError(
                f"expected MCAP, SQLite or a ROS 1 bag, but it {f'begins {start!r}' if start else 'is empty'}"
            )
    except (OSError, ValueError, TypeError, AttributeError, sqlite3.Error) as error:
        raise FileError(f"{path}: cannot be read as a ROS bag: {error if is_whole else _BROKEN_ZSTD}") from None
    if not is_whole:
        storage.problems.append(f"{path}: {_BROKEN_ZSTD}")
    return storage


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(base.SQLITE_MAGIC))


def _decompress(path: Path, stack: contextlib.ExitStack) -> tuple[Path, bool]:
    """Decompresses a file into a temporary one. Returns that, and whether it is whole."""
    target = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mmfilter")), "bag")
    with zstd.ZstdFile(path) as packed, target.open("wb") as plain:
        try:
            while block := packed.read1():
                plain.write(block)
        except (EOFError, zstd.ZstdError):
            return target, False
    return target, True


class _Folder:
    """The files of a rosbag2 folder, one after another.

    The recorder writes metadata.yaml last, so a bag may lack it. Only the files' order and the counts come from it.
    """

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        self._problems: list[str] = []
        present = sorted((each.name for each in path.iterdir() if each.name.endswith(base.ROS2_SUFFIXES)), key=_natural)
        try:
            names, listed = _read_metadata(path / "metadata.yaml")
        except (OSError, ValueError, LookupError, TypeError, AttributeError, YAMLError) as error:
            state = "is missing" if isinstance(error, FileNotFoundError) else f"cannot be read ({type(error).__name__})"
            self._problems.append(f"{path}: its metadata.yaml {state}, so its files are read in order of their names")
            # A recorder that is killed while it compresses a file leaves both forms.
            names = [name for name in present if name.removesuffix(".zstd") not in set(present) - {name}]
            listed = Counter()
        stems = {name.removesuffix(".zstd") for name in names}
        if unlisted := [name for name in present if name.removesuffix(".zstd") not in stems]:
            self._problems.append(f"{path}: metadata.yaml does not list {', '.join(unlisted)}, so that is not read")
        self._files: list[Storage] = []
        self.counts: Counter[Channel] = Counter()
        for name in names:
            try:
                self._files.append(_open_file(path / name, stack))
                self.counts.update(self._files[-1].counts)
            except FileError as error:
                self._problems.append(str(error))
        if not self._files:
            raise FileError(". ".join([f"{path}: has no .mcap or .db3 file that can be read", *self._problems]))
        for channel, count in listed.items():
            self.counts[channel] = max(self.counts[channel], count)
        self.definitions = {name: text for file in self._files for name, text in file.definitions.items()}
        self.recorded_ns = 0

    @property
    def problems(self) -> list[str]:
        return self._problems + [problem for file in self._files for problem in file.problems]

    def messages(self, wanted: Collection[Channel]) -> Iterator[tuple[Channel, bytes]]:
        for file in self._files:
            for message in file.messages(wanted):
                self.recorded_ns = file.recorded_ns
                yield message


def _read_metadata(path: Path) -> tuple[list[str], Counter[Channel]]:
    """Returns the names of a bag's files, and the number of messages on each channel."""
    metadata = YAML(typ="safe").load(path.read_bytes())["rosbag2_bagfile_information"]
    counts: Counter[Channel] = Counter()
    for entry in metadata["topics_with_message_count"]:
        topic = entry["topic_metadata"]
        counts[Channel.named(topic["name"], topic["type"], topic["serialization_format"])] += entry["message_count"]
    # Before version 4, the paths begin with the folder's own name.
    return list(dict.fromkeys(PurePath(each).name for each in metadata["relative_file_paths"])), counts


def _natural(name: str) -> str:
    """Returns a key that sorts bag_2 before bag_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
