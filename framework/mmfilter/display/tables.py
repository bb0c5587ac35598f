"""Lays out a few rows of a table for a terminal or a notebook."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

_END_ROWS, _MAX_COLUMNS, _GAP = 5, 14, "..."
Cells = list[list[str]]


def excerpt(columns: Mapping[str, Any]) -> Cells:
    """Returns the header and the first and last rows. Of many columns it leaves out those before the last two."""
    names, length = list(columns), len(next(iter(columns.values())))
    rows = [*range(length)] if length <= 2 * _END_ROWS + 1 else [*range(_END_ROWS), None, *range(-_END_ROWS, 0)]
    cells = [names] + [
        [_GAP if row is None else _cell(columns[name][row], is_time=name == names[0]) for name in names] for row in rows
    ]
    return cells if len(names) <= _MAX_COLUMNS else [[*row[: _MAX_COLUMNS - 3], _GAP, *row[-2:]] for row in cells]


def as_text(title: str, cells: Cells) -> str:
    cells = [[printable(cell) for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join([printable(title), *("  ".join(map(str.rjust, row, widths)) for row in cells)])


def as_html(title: str, cells: Cells) -> str:
    def row(tag: str, texts: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(printable(text))}</{tag}>' for text in texts)}</tr>"

    head, body = row("th", cells[0]), "".join(row("td", each) for each in cells[1:])
    return f"<p>{html.escape(printable(title))}</p><table><thead>{head}</thead><tbody>{body}</tbody></table>"


def printable(text: str) -> str:
    """Spells out control characters, so that a terminal does not act on them."""
    return text if text.isprintable() else "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _cell(value: Any, is_time: bool) -> str:
    return f"{value:.{13 if is_time else 6}g}" if isinstance(value, float) else str(value)
