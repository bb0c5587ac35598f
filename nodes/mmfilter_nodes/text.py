"""Small helpers for text in settings, on a terminal and in CSV files."""

import re
from collections.abc import Sequence

MAX_MESSAGE, MAX_CELL = 4000, 400
"""A printed message or line has at most this many letters, and a cell of a printed table this many."""
# These are the control characters, the marks that end a line or reverse its direction, and what UTF-8 cannot encode.
# `str.isprintable` would also refuse the spaces and joiners that other scripts need.
_NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def as_list(given: object) -> object:
    """Turns a lone string into a list of one. It is a validator for settings that take either."""
    return [given] if isinstance(given, str) else given


def listed(names: Sequence[str], most: int = 8) -> str:
    """Returns the first names between commas, and the number of the others."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def escape_controls(text: str) -> str:
    """Returns the text with each control character spelt out as in Python, so that nothing acts on it."""
    return _NOT_TEXT.sub(lambda match: ascii(match[0])[1:-1], text)


def as_line(text: str, limit: int = MAX_MESSAGE) -> str:
    """Returns text that is safe to print on one line."""
    return _shortened(escape_controls(text), limit)


def as_message(text: str) -> str:
    """Returns text that is safe to print. Its later lines are indented, so that none passes for another message."""
    return _shortened("\n  ".join(map(escape_controls, text.split("\n"))), MAX_MESSAGE)


def align_columns(rows: Sequence[Sequence[str]], indent: str = "  ") -> list[str]:
    """Returns a line for each row, with the cells padded so that the columns line up."""
    rows = [[as_line(cell, MAX_CELL) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_cell(text: str) -> str:
    """Returns text for a CSV file, on one line. What a spreadsheet would run as a formula gets an apostrophe first."""
    text = escape_controls(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def claim_name(name: str, taken: set[str], prefix: str) -> str:
    """Returns a name that is not yet taken, with the prefix put before it as often as that needs, and takes it."""
    while name in taken:
        name = prefix + name
    taken.add(name)
    return name


def _shortened(text: str, limit: int) -> str:
    half = (limit - 5) // 2
    return text if len(text) <= limit else f"{text[:half]} ... {text[-half:]}"
