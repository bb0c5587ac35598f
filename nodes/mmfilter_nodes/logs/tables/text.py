"""Decodes a table's bytes, and normalises the names in it so that they can be compared."""

import codecs
import contextlib
import io
import re
import unicodedata

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949", "big5")
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save or unpack it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "a gzip archive; unpack it",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def other_format(file: io.BufferedReader) -> str | None:
    """Returns a description of the file if it is of a kind that is often mistaken for CSV, and otherwise None."""
    return next((kind for start, kind in _NOT_TEXT.items() if file.peek(4).startswith(start)), None)


def decoded(file: io.BufferedReader) -> io.TextIOWrapper:
    """Returns the file as text.

    Bytes from a legacy code page are kept as surrogate escapes. In a number they are an error, and in a name
    `decodings` interprets them.
    """
    start = file.peek(4)[:4]
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        zeros = [index for index, byte in enumerate(start) if not byte]
        encoding = "utf-16-le" if zeros == [1, 3] else "utf-16-be" if zeros == [0, 2] else "utf-8-sig"
    return io.TextIOWrapper(file, encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace", newline="")


def decodings(text: str) -> list[str]:
    """Returns the text, and what it would be in each common code page if it has bytes that are not UTF-8.

    A file does not state its code page, so none is guessed. A name matches if any of its decodings does.
    """
    found = [text]
    if _UNDECODED.search(text):
        for code_page in _CODE_PAGES:
            with contextlib.suppress(UnicodeError):
                found.append(text.encode(errors="surrogateescape").decode(code_page))
    return found


def normalise_name(name: str) -> str:
    """Returns a form in which `Range (m)` equals `range_m`, without the prefixes of `rostopic echo -p` and NumPy."""
    name = unicodedata.normalize("NFKC", name).casefold().lstrip("\ufeff#% ").removeprefix("field.")
    return re.sub(r"[\s_()\[\]]+|(?<=[a-z])-(?=[a-z])", "_", name).strip("_")


def printable(name: str) -> str:
    """Returns the name in a form that is safe to print."""
    return name if name.isprintable() else ascii(name)
