"""Decodes ROS messages by the definitions that a bag holds.

rosbags parses the definitions. To decode by them it would turn them into Python and run that, which must not be done
with text from a file, so this module walks them instead.
"""

import struct
from types import SimpleNamespace
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import TypesysError, get_types_from_idl, get_types_from_msg

from mmfilter_nodes.logs.storage.base import Channel

_CODES = {
    "bool": "B", "byte": "B", "char": "B", "int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i",
    "uint32": "I", "int64": "q", "uint64": "Q", "float32": "f", "float64": "d",
}  # fmt: skip
_TIME = "int32 sec\nuint32 nanosec"
_IDL_SEPARATOR = "=" * 80 + "\nIDL: "
_PLACEHOLDER = "structure_needs_at_least_one_member"
"""ROS 2 gives an empty message this one byte, and ROS 1 gives it none."""
_CDR_HEADER, _CDR_PADDING = 4, 3


class Decoder:
    """Decodes one channel's messages, as CDR or ROS 1. It raises `ValueError` for a definition that it cannot use."""

    def __init__(self, channel: Channel, definition: str) -> None:
        self._type, self._is_cdr = channel.type, channel.encoding == "cdr"
        self._codes = _CODES if self._is_cdr else _CODES | {"byte": "b"}
        self._fields = _parse(channel.type, definition)
        self._data, self._position, self._order = b"", 0, "<"

    def decode(self, raw: bytes) -> Any:
        self._data, self._position = raw[_CDR_HEADER:] if self._is_cdr else raw, 0
        if self._is_cdr:
            if raw[:2] not in (b"\0\0", b"\0\1"):
                raise ValueError(f"expected plain CDR, got the encapsulation {raw[:2].hex()}")
            self._order = "<" if raw[1] else ">"
        message = self._message(self._type)
        if len(self._data) - self._position > _CDR_PADDING * self._is_cdr:
            raise ValueError("it is longer than its definition says")
        return message

    def _message(self, name: str) -> SimpleNamespace:
        if name not in self._fields:
            raise ValueError(f"the bag does not define {name}")
        fields = [field for field in self._fields[name] if field[0] != _PLACEHOLDER]
        if self._is_cdr and not fields:
            self._advance(1, 1)
        return SimpleNamespace(**{field: self._value(*description) for field, description in fields})

    def _value(self, kind: Nodetype, detail: Any) -> Any:
        if kind == Nodetype.NAME:
            return self._message(detail)
        if kind == Nodetype.BASE and detail[0] == "string":
            start = self._advance(1, self._number("uint32"))
            return self._data[start : self._position].rstrip(b"\0").decode(errors="replace")
        if kind == Nodetype.BASE:
            return self._number(detail[0])
        element, count = detail[0], detail[1] if kind == Nodetype.ARRAY else self._number("uint32")
        if count > len(self._data) - self._position:
            raise ValueError("an array is longer than the message")
        if count and element[0] == Nodetype.BASE and element[1][0] in self._codes:
            dtype = np.dtype(self._order + self._codes[element[1][0]])
            return np.frombuffer(self._data, dtype, count, self._advance(dtype.itemsize, count))
        return [self._value(*element) for _ in range(count)]

    def _number(self, name: str) -> Any:
        if name not in self._codes:
            raise ValueError(f"a field of type {name} cannot be read")
        code = self._order + self._codes[name]
        return struct.unpack_from(code, self._data, self._advance(struct.calcsize(code), 1))[0]

    def _advance(self, size: int, count: int) -> int:
        """Steps over some items, and returns where they start. CDR aligns each number to its own size."""
        start = self._position + (-self._position % size if self._is_cdr else 0)
        self._position = start + size * count
        if self._position > len(self._data):
            raise ValueError("it is shorter than its definition says")
        return start


def _parse(name: str, definition: str) -> dict[str, Any]:
    """Returns the fields of a type and of those that it is built from, given .msg files or IDL files, joined."""
    types: dict[str, Any] = {}
    for builtin in ("Time", "Duration"):  # in ROS 1 these are primitive, so no bag defines them
        types |= get_types_from_msg(_TIME, f"builtin_interfaces/msg/{builtin}")
    text = definition.replace("\r\n", "\n")
    try:
        if text.startswith(_IDL_SEPARATOR):
            for part in text.split(_IDL_SEPARATOR)[1:]:
                types |= get_types_from_idl(part.partition("\n")[2])
        else:
            types |= get_types_from_idl(text) if "\nmodule " in f"\n{text}" else get_types_from_msg(text, name)
    except (TypesysError, RecursionError):
        raise ValueError("is neither a valid .msg file nor valid IDL") from None
    return {each: fields for each, (_, fields) in types.items()}
