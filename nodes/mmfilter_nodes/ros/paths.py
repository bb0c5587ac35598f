"""Reads a number in a ROS message of any type by its path, such as `pose.position.x` or `ranges[2]`."""

import math
import numbers
import re
from typing import Any

from mmfilter import ConfigError, unknown_name

_STEP = r"[A-Za-z]\w*(?:\[\d{1,9}\])?"


def is_path(text: str) -> bool:
    return bool(re.fullmatch(rf"{_STEP}(?:\.{_STEP})*", text, re.ASCII))


def header_of(message: Any, recorded_ns: int) -> tuple[int, int, str]:
    """Returns a message's seconds, nanoseconds and frame. A type without a stamp gets the time of its recording."""
    header = getattr(message, "header", message)
    stamp, frame = getattr(header, "stamp", None), str(getattr(header, "frame_id", "")).lstrip("/")
    if stamp is None or not hasattr(stamp, "nanosec"):
        return *divmod(recorded_ns, 10**9), frame
    return int(stamp.sec), int(stamp.nanosec), frame


class FieldPath:
    """A path that `is_path` accepts."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._steps = [name or int(index) for index, name in re.findall(r"\[(\d+)\]|(\w+)", text)]

    def read(self, message: Any) -> float | None:
        """Returns the number, or None if it is not finite or its array is too short. Raises if the path is wrong."""
        value = message
        for step in self._steps:
            if isinstance(step, int) != _is_array(value):
                raise self._error(
                    f"expected an index before {step!r}" if _is_array(value) else "only arrays have indices"
                )
            if isinstance(step, int):
                if step >= len(value):
                    return None
                value = value[step]
            elif step in (known := _fields_of(value)):
                value = getattr(value, step)
            else:
                raise self._error(unknown_name("field", step, known))
        if not isinstance(value, numbers.Real):
            inside = f"a message with the fields {', '.join(known)}" if (known := _fields_of(value)) else "no number"
            raise self._error(
                f"expected it to end at a number, but it ends at {'an array' if _is_array(value) else inside}"
            )
        return float(value) if math.isfinite(value) else None

    def _error(self, problem: str) -> ConfigError:
        return ConfigError(f"{self._text}: {problem}")


def _is_array(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str)


def _fields_of(message: Any) -> list[str]:
    if hasattr(message, "get_fields_and_field_types"):  # rclpy's messages
        return list(message.get_fields_and_field_types())
    return [name for name in getattr(message, "__dict__", None) or getattr(message, "__slots__", ()) if name[0] != "_"]
