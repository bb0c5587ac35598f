"""Small helpers for text in settings, on a terminal and in CSV files."""

from collections.abc import Sequence


def as_list(given: object) -> object:
    """Turns a lone string into a list of one. It is a validator for settings that take either."""
    return [given] if isinstance(given, str) else given


def align_columns(rows: Sequence[Sequence[str]], indent: str = "  ") -> list[str]:
    """Returns a line for each row, with the cells padded so that the columns line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def escape_formula(text: str) -> str:
    """Puts an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
