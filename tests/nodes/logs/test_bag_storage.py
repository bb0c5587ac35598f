"""Every valid form of a bag gives all its messages, and a damaged one says what it has lost."""

import random
import re
import shutil
from pathlib import Path

import pytest
from backports import zstd
from mcap.reader import make_reader
from mcap.writer import CompressionType, IndexType

from bag_writing import ROBOT, write_folder, write_killed, write_mcap, write_ros1
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.logs.sources import LogSource, open_logs

ALL = list(range(200))
NO_SUMMARY = {
    "index_types": IndexType.NONE, "repeat_channels": False, "repeat_schemas": False, "use_statistics": False,
    "use_summary_offsets": False,
}  # fmt: skip


@pytest.fixture
def read(tmp_path, monkeypatch, caplog):
    """Gives a function that returns the indices of the poses in a bag."""
    monkeypatch.chdir(tmp_path)
    Path("robot.yaml").write_text(ROBOT)
    config = load_config(Path("robot.yaml"))

    def read(path):
        caplog.clear()
        with open_logs([LogSource(Path(path))], config, None) as logs:
            return [int(entry.measurement.values[0]) for entry in logs]

    return read


def chunks_of(path):
    with path.open("rb") as file:
        return make_reader(file).get_summary().chunk_indexes


def state_of(folder):
    return {each.name: (each.read_bytes(), each.stat().st_mtime_ns) for each in folder.iterdir()}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"index_types": IndexType.CHUNK},
        {"index_types": IndexType.MESSAGE},
        {"repeat_channels": False, "repeat_schemas": False},
        {"repeat_schemas": False},
        {"use_statistics": False},
        NO_SUMMARY,
        {"use_chunking": False},
        {"use_chunking": False, **NO_SUMMARY},
        {"compression": CompressionType.LZ4},
        {"compression": CompressionType.NONE, "enable_crcs": False},
        {"profile": "ros1", "encoding": "ros1"},
        {"profile": ""},
        {"pack": zstd.compress},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("order", [None, random.Random(0).sample(ALL, 200)], ids=["sorted", "shuffled"])
def test_every_layout_of_mcap_gives_every_message_by_its_log_time(read, caplog, options, order):
    assert read(write_mcap("drive.mcap", order=order, **options)) == ALL
    assert not caplog.text


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
@pytest.mark.parametrize("compression", [None, "MESSAGE", "FILE"])
def test_a_folder_and_its_file_read_alike_under_any_name(read, caplog, storage, compression):
    folder = write_folder("drive", storage=storage, compression=compression).rename("run #2? 100%25")
    (file,) = folder.glob("drive*")
    for path in (folder, file):
        assert read(path) == ALL
        assert not caplog.text


@pytest.mark.parametrize("gone", [[], ["metadata.yaml"], ["metadata.yaml", "*-shm"]])
def test_a_killed_recorders_log_is_read_and_its_files_are_untouched(read, gone):
    database = write_killed("drive")
    folder = database.parent
    for pattern in gone:
        next(folder.glob(pattern)).unlink()
    Path("link.db3").symlink_to(database)
    folder.chmod(0o555)
    before = state_of(folder), folder.stat().st_mtime_ns
    assert read(database) == read(folder) == read("link.db3") == ALL
    assert (state_of(folder), folder.stat().st_mtime_ns) == before
    folder.chmod(0o755)


def test_a_torn_write_ahead_log_is_reported(read, caplog):
    database = write_killed("drive")
    wal = Path(f"{database}-wal")
    wal.write_bytes(wal.read_bytes()[:-100])
    assert read(database) == ALL[:-1]
    assert re.search(r"db3-wal: its last \d of \d+ pages are damaged or were never committed", caplog.text)


@pytest.mark.parametrize("options", [{}, {"compression": CompressionType.NONE}, {"use_chunking": False}])
def test_mcap_that_is_cut_anywhere_gives_the_messages_before_the_cut(read, caplog, options):
    path = write_mcap("drive.mcap", **options)
    whole, counts = path.read_bytes(), []
    for length in [*range(1000, len(whole), len(whole) // 23), len(whole) - 9]:
        path.write_bytes(whole[:length])
        found = read(path)
        counts.append(len(found))
        assert found == ALL[: len(found)]
        assert "drive.mcap: is cut short" in caplog.text
        assert f"read {len(found)} messages" in caplog.text
        if options:  # without compression, each whole pose shows by its quaternion's w, the last of its bytes
            assert len(found) == whole[:length].count(bytes(30) + b"\xf0\x3f")
    assert counts == sorted(counts)
    assert counts[-1] == 200
    path.write_bytes(whole[:40])
    with pytest.raises(FileError, match=r"it holds nothing\. drive\.mcap: is cut short"):
        read(path)


@pytest.mark.parametrize(("place", "words"), [(80, "cannot read the chunk at byte"), (0, "is damaged between bytes")])
def test_a_damaged_chunk_is_counted_and_the_rest_is_read(read, caplog, place, words):
    path = write_mcap("drive.mcap")
    chunk, data = chunks_of(path)[3], bytearray(path.read_bytes())
    data[chunk.chunk_start_offset + place : chunk.chunk_start_offset + place + 9] = b"\xff" * 9
    path.write_bytes(data)
    found = read(path)
    lost = sorted(set(ALL) - set(found))
    assert chunk.message_start_time <= 1000 + lost[0] < 1000 + lost[-1] <= chunk.message_end_time
    assert words in caplog.text
    assert f"{len(lost)} of the 200 messages that it lists on the sensors' topics could not be read" in caplog.text


@pytest.mark.parametrize("compression", [None, "MESSAGE"])
def test_a_database_that_is_cut_short_gives_what_is_left_and_counts_the_rest(read, caplog, compression):
    database = next(write_folder("drive", compression=compression).glob("*.db3"))
    database.write_bytes(database.read_bytes()[:-5000])
    found = read("drive")
    assert 50 < len(found) < 200
    assert found == ALL[: len(found)]
    assert "drive.db3: is cut short or damaged" in caplog.text
    assert f"{200 - len(found)} of the 200 messages" in caplog.text


@pytest.mark.parametrize("compression", [None, "BZ2", "LZ4"])
def test_a_ros1_bag_without_its_index_gives_the_messages_before_the_cut(read, caplog, compression):
    whole = write_ros1("drive.bag", compression).read_bytes()
    assert read("drive.bag") == ALL
    assert not caplog.text
    # As a killed recorder leaves it, the header points to no index, and the last chunk has no length.
    data, field = bytearray(whole[: whole.rindex(b"op=\x04") - 8]), whole.index(b"index_pos=") + 10
    chunk = whole.rindex(b"op=\x05") - 8
    length = chunk + 4 + int.from_bytes(whole[chunk : chunk + 4], "little")
    data[field : field + 8], data[length : length + 4] = bytes(8), bytes(4)
    Path("drive.bag.active").write_bytes(data)
    assert read("drive.bag.active") == ALL
    assert "has no usable index" in caplog.text
    Path("drive.bag").write_bytes(whole[: len(whole) * 2 // 3])
    found = read("drive.bag")
    assert 50 < len(found) < 200
    assert found == ALL[: len(found)]
    assert f"read {len(found)} messages" in caplog.text


def test_a_damaged_ros1_index_is_counted(read, caplog):
    data = write_ros1("drive.bag").read_bytes()
    start = data.rindex(b"op=\x04") - 8
    Path("drive.bag").write_bytes(data[:start] + bytes(55) + data[start + 55 :])
    assert f"{200 - len(read('drive.bag'))} of the 200 messages" in caplog.text


def test_the_parts_of_a_bag_without_metadata_are_read_in_order(read, caplog):
    Path("drive").mkdir()
    for part in range(11):
        write_mcap(f"drive/drive_{part}.mcap", order=range(10 * part, 10 * part + 10))
    Path("drive/drive_11.mcap").touch()
    assert read("drive") == ALL[:110]
    assert "its metadata.yaml is missing" in caplog.text
    assert re.search(r"drive_11\.mcap: cannot be read as a ROS bag: .* is empty", caplog.text)


def test_files_and_metadata_that_disagree_are_reported(read, caplog):
    write_folder("drive")
    shutil.copy(write_folder("half", range(100)) / "half.db3", "drive/drive.db3")
    assert read("drive") == ALL[:100]
    assert "100 of the 200 messages that it lists on the sensors' topics are not in its files" in caplog.text
    shutil.copy("half/half.db3", "drive/more.db3")
    read("drive")
    assert "does not list more.db3" in caplog.text
    Path("drive/drive.db3").unlink()
    with pytest.raises(FileError, match=r"drive\.db3: cannot be read as a ROS bag: .*No such file"):
        read("drive")


def test_messages_that_cannot_be_decoded_are_refused_with_the_reason(read):
    with pytest.raises(FileError, match="/pose is encoded as 'protobuf'; expected cdr or ros1"):
        read(write_mcap("drive.mcap", encoding="protobuf"))
    with pytest.raises(FileError, match=r"message 1 .* is damaged: .* It and the 199 after it were not read"):
        read(write_mcap("drive.mcap", pack=lambda data: data[:20]))


def test_a_zeroed_page_of_a_database_loses_only_its_own_messages_and_counts_them(read, caplog):
    whole = next(write_folder("drive").glob("*.db3")).read_bytes()
    starts = range(0, len(whole), 4096)
    pages = [start for start in starts if whole[start] == 13 and bytes(30) + b"\xf0\x3f" in whole[start : start + 4096]]
    assert len(pages) > 2
    for start in pages:
        Path("one.db3").write_bytes(whole[:start] + bytes(4096) + whole[start + 4096 :])
        held = int.from_bytes(whole[start + 3 : start + 5], "big")  # the page's own count of its rows
        found = read("one.db3")
        assert (len(found), found) == (200 - held, sorted(set(found)))
        assert f"{held} of its 200 messages, on all topics, are lost" in caplog.text
