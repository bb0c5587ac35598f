"""Tables as spreadsheets and data loggers save them: units under the header, blank times, and local dates."""

import re
from datetime import datetime, timedelta, timezone

import pytest

from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.tables.table import Table, open_log

LEVEL = """
model: {type: random_walk, states: [x], process_noise: 1}
sensors: {gauge: {type: direct, states: [x], noise: {type: gaussian, scale: 1}}}
"""


@pytest.fixture
def read(tmp_path):
    def read(content, time_column=None, column="x"):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with open_log(path) as file:
            table = Table(path, file)
            time, x = table.time_column(time_column), table.column(column)
            return [(table.seconds(row, time), table.number(row, x)) for row in table.rows(time)]

    return read


@pytest.mark.parametrize("units", ["s,m,deg", "[s],[m],[-]", "(sec),(m),", ",m,1/s", "s,m", "s,furlongs,\u00b0"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_row_of_units_is_skipped(read, units, encoding):
    table = f"t,x,a\r\n{units}\r\n0,1,0\r\nt,x,a\r\n{units}\r\n2,3,0\r\n"
    assert read(table.encode(encoding)) == [(0, 1), (2, 3)]


def test_a_row_of_units_gives_the_unit_of_time_and_completes_the_names(read):
    assert read("A drive\nclock,x\nms,m\n500,1\n1500,3\n", "clock", "x_m") == [(0.5, 1), (1.5, 3)]
    with pytest.raises(FileError, match=r"line 3, column 't': '1' is in the unit 'min'"):
        read("t,x\nmin,m\n1,1\n")


def test_a_first_row_of_other_words_is_not_taken_for_units(read):
    with pytest.raises(FileError, match="line 2, column 't'"):
        read("t,x\nstart,failed\n1,1\n")


def test_a_length_that_is_not_in_metres_gets_a_warning(run_tables, caplog):
    run_tables(LEVEL, log="t,x\ns,mm\n0,1\n1,2\n")
    assert "column 'x' is in mm, and is not converted" in caplog.text
    assert "gain: {mean: 1000}" in caplog.text


@pytest.mark.parametrize("order", [1, -1])
def test_rows_without_a_time_are_left_out_and_counted(run_tables, caplog, order):
    rows = ["0,1\n", ",50\n", "1,2\n", "NaT,60\n", "2,3\n"][::order]
    assert run_tables(LEVEL, log="t,x\n" + "".join(rows)) == run_tables(LEVEL, log="t,x\n0,1\n1,2\n2,3\n")
    assert caplog.text.count("line 3, column 't': the row has no time, and is left out") == 1
    assert caplog.text.count("left out 2 rows") == 1


@pytest.mark.parametrize(
    "spelling",
    [
        "%d.%m.%Y %H:%M:%S",
        "%-m/%-d/%Y %-I:%M %p",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m-%d-%Y, %I:%M:%S\u202f%p",
        "%-m/%-d/%y %-H:%M",
        "%d-%b-%Y %H:%M:%S",
        "%B %-d, %Y %H:%M %z",
        "%Y/%-m/%-d %-H:%M",
    ],
)
@pytest.mark.parametrize("day", [25, 12, 4])
def test_dates_are_read_where_the_column_settles_the_day(read, spelling, day):
    """From the 12th, only rows beyond the first 200 settle it. From the 4th, only the midnight does."""
    start = datetime(2025, 3, day, 10, 2, tzinfo=timezone.utc)
    dates = [start + timedelta(minutes=3 * row) for row in range(300)]
    table = "time;x\n" + "".join(f"{date.strftime(spelling)};1\n" for date in dates)
    assert [stamp for stamp, _ in read(table)] == [date.timestamp() for date in dates]


def test_dates_with_dots_have_the_day_first(read, caplog):
    assert read("t,x\n01.02.2024 00:00,1\n") == [(datetime(2024, 2, 1, tzinfo=timezone.utc).timestamp(), 1)]
    assert "read as day.month.year" in caplog.text


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["01/02/2024", "01/03/2024"], "which number is the day; save the dates with the year first"),
        (["25/03/24 10:00"], "the year may be the first number or the last"),
        (["25/03/2024", "03/26/2024"], "other rows have the day first"),
        (["3/25/2024 13:00 PM"], "the hour must be 12 or less"),
        (["", "NA"], "every cell is empty"),
    ],
)
def test_unclear_times_are_refused_with_the_cause(read, cells, words):
    with pytest.raises(FileError, match=re.escape(words)):
        read("t,x\n" + "".join(f"{cell},1\n" for cell in cells))


@pytest.mark.parametrize(
    "text",
    [
        "logged_at,x\n2025-03-25 23:59:59,1\n2025-03-26 00:00:00.5,2\n",
        "Date,Time,x\n25/03/2025,23:59:59,1\n26/03/2025,00:00:00.5,2\n",
        "Time,x,day\n11:59:59 PM,1,2025-03-25\n12:00:00.5 AM,2,2025-03-26\n",
    ],
)
def test_dates_are_found_under_any_name_and_joined_with_a_time_of_day(text, tmp_path):
    (path := tmp_path / "log.csv").write_text(text)
    with open_log(path) as file:
        table = Table(path, file)
        time = table.time_column(None, is_needed=True)
        assert [table.seconds(row, time) for row in table.rows(time)] == [1742947199.0, 1742947200.5]
