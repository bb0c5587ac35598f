import csv
import io
import re

import msgpack
import pytest

from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.estimate_table import EstimateTable
from mmfilter_nodes.logs.recording import Recording, RecordingWriter
from mmfilter_nodes.logs.tables.table import Table, open_log

CLEAN = "t,x,y\n0,1.5,-2\n0.5,,4e-1\n"


@pytest.fixture
def read_table(tmp_path):
    def read_table(content):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with open_log(path) as file:
            table = Table(path, file)
            time, columns = table.time_column(None), [table.column("x"), table.column("y")]
            return [(table.seconds(row, time), *(table.number(row, i) for i in columns)) for row in table.rows()]

    return read_table


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        '# a drive\n\n Time , "X",Y ,\n0, 1.5 ,-2,\n,,\n0.5,NA,0.4,',
        "y,note,x,t\n-2,café,1.5,0\n0.4,,nan,0.5\n".encode("cp1252"),
        'x,y,t,note\n1.5,-2,0,"two\n\n# lines"\n#N/A,0.4,0.5,\n',
    ],
)
def test_dialects_read_alike(read_table, content):
    assert read_table(content) == [(0, 1.5, -2), (0.5, None, 0.4)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("t,x,y\n", "no rows"),
        ("t,x,yy\n0,1,2\n", "unknown column 'y'; did you mean 'yy'?"),
        ("t,x,x,y\n0,1,2,3\n", "2 columns are named 'x'"),
        (CLEAN + "\n1,abc,2\n", "line 5, column 'x': expected a number"),
        (CLEAN + "1,1_0,2\n", "line 4, column 'x': expected a number"),
        (CLEAN + "1,2\n", "line 4: expected 3 cells"),
        (CLEAN + "1,2,5,3,5\n", "line 4: expected 3 cells"),
        (CLEAN + '1,2,"3\n2,3,4\n', "not valid CSV"),
        (CLEAN + "noon,1,2\n", "line 4, column 't': expected a time"),
        ("t;x;y\n0;1,5;1.234\n", "mixes '.' and ','"),
        (b"PK\x03\x04\0\0", "binary data"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(read_table, content, words):
    with pytest.raises(FileError, match=rf"log\.csv: .*{re.escape(words)}"):
        read_table(content)


def read_recording(path):
    with open_log(path) as file:
        return list(Recording(path, file).messages())


def test_a_recording_cut_anywhere_opens_up_to_its_last_whole_message(tmp_path, caplog):
    messages = [(float(n), "/a", {"values": [n, None], "note": "é"}) for n in range(3)]
    buffer = io.BytesIO()
    writer = RecordingWriter(buffer, ["/a"])
    ends = [buffer.tell()]
    for message in messages:
        writer.write(*message)
        ends.append(buffer.tell())
    path = tmp_path / "cut.rec"
    for length in range(ends[0], ends[-1] + 1):
        caplog.clear()
        path.write_bytes(buffer.getvalue()[:length])
        assert read_recording(path) == messages[: sum(end <= length for end in ends[1:])]
        assert ("cut short" in caplog.text) == (length not in ends)


@pytest.mark.parametrize(
    ("rest", "words"),
    [([{"v": 2}], "version 2 recording"), ([{"v": 1, "topics": []}, "junk"], "damaged after message 0")],
)
def test_an_unreadable_recording_is_refused(tmp_path, rest, words):
    path = tmp_path / "odd.rec"
    path.write_bytes(b"".join(map(msgpack.packb, ["mmfilter recording", *rest])))
    with pytest.raises(FileError, match=words):
        read_recording(path)


def test_the_estimate_table_keeps_numbers_exact_and_names_as_text():
    text = io.StringIO()
    estimate = {"v": 1, "stamp": 0.1, "states": ["=x", "t"], "mean": [-1 / 3, 5e6 + 1e-9]}
    EstimateTable(text).write({**estimate, "covariance": [[4, 0], [0, 9]], "active": ["@road"]})
    (row,) = csv.DictReader(io.StringIO(text.getvalue()))
    assert [float(row[name]) for name in ("t", "'=x", "state_t", "sd_t")] == [0.1, -1 / 3, 5e6 + 1e-9, 3]
    assert row["active"] == "'@road"
