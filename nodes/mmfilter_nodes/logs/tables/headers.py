"""Finds a table's header among titles and comments, and with it the delimiter."""

import csv
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from mmfilter_nodes.logs.tables.cells import is_value
from mmfilter_nodes.logs.tables.text import normalise_name
from mmfilter_nodes.logs.tables.time_column import TIME_COLUMNS
from mmfilter_nodes.logs.tables.units import is_row_of_units

SEARCHED_LINES = 200
_DELIMITERS = ",;\t|"
_BODY_LINES = 5


class Header(NamedTuple):
    """The line that names a table's columns."""

    line_index: int
    """Its index among the lines that were searched."""
    delimiter: str
    text: str


class _Line(NamedTuple):
    """A line that may be the header."""

    header: Header
    cells: list[str]
    is_comment: bool
    fits: bool
    """Whether it has at least as many cells as the data rows have."""


def find_header(lines: Sequence[str]) -> Header | None:
    """Returns the header among a file's first lines, or None if they are all blank or comments."""
    filled = {line_index: line for line_index, line in enumerate(lines) if line.strip(_DELIMITERS + ' "\r\n')}
    delimiters = _DELIMITERS
    if filled and (declared := re.fullmatch(r'"?sep=(.)"?\s*', filled[min(filled)])):  # Excel's delimiter line
        delimiters = declared[1]
        del filled[min(filled)]
    body = [line for line in filled.values() if not _is_comment(line)][-_BODY_LINES:]
    if not body:
        return None
    widths = {mark: statistics.median_high(len(_cells(line, mark)) for line in body) for mark in delimiters + " "}
    if widths[" "] > 1 and not any(mark in body[-1] for mark in delimiters):
        delimiters += " "

    def examine(line_index: int, line: str) -> _Line:
        text = line.lstrip("# ") if _is_comment(line) else line
        bare = re.sub(r'"[^"]*"', "", text)
        mark = max(delimiters, key=lambda each: (each in bare and widths[each] > 1, each != " ", bare.count(each)))
        cells = _cells(text, mark)
        fits = len(cells) >= widths[mark] and (widths[mark] > 1 or all(widths[each] <= 1 for each in delimiters))
        return _Line(Header(line_index, mark, text), cells, _is_comment(line), fits)

    return _choose([examine(line_index, line) for line_index, line in filled.items()]).header


def _choose(lines: Sequence[_Line]) -> _Line:
    """Returns the line that is most likely to be the header. `choices` lists the candidates, the best first."""
    # The data begin at the first full line of values. That line may be the header too, as channels can be named 3 or 5.
    start = next((n for n, line in enumerate(lines) if line.fits and all(map(is_value, line.cells))), len(lines))
    top = lines[: start + 1]
    timed = [line for line in top if len(line.cells) > 1 and set(map(normalise_name, line.cells)) & set(TIME_COLUMNS)]
    fitting = [line for line in top if line.fits and not line.is_comment]
    texts = [line for line in fitting if not any(map(is_value, line.cells))]
    # A row of units can look like a header.
    if len(texts) > 1 and is_row_of_units(texts[-1].cells, strictly=True):
        texts.pop()
    choices = (
        *(line for line in timed if line.fits and not line.is_comment),
        *(line for line in reversed(timed) if line.fits and not texts),
        *(line for line in timed if not line.is_comment and not texts),
        *reversed(texts),
        *(line for line in lines[max(start - 1, 0) : start] if line.fits and line.is_comment),
        *fitting,
        *(line for line in lines if not line.is_comment),
    )
    return choices[0]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except (csv.Error, ValueError):
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells
