"""Sends many rows to Rerun at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import rerun as rr

from mmfilter import Array

TIMELINE = "time"
_UNIX_TIME = 1e9
"""Stamps beyond this are shown as dates."""


def entity(*names: str) -> str:
    """Returns an entity's path. The names are the user's, and may hold slashes or anything else."""
    return "/" + "/".join(map(rr.escape_entity_path_part, names))


class Columns:
    """Logs rows at their stamps. The first stamp decides whether the timeline shows dates or seconds."""

    def __init__(self, stream: rr.RecordingStream, first_stamp: float) -> None:
        self._stream, self._is_date = stream, first_stamp > _UNIX_TIME

    def send(self, path: Sequence[str], stamps: Array, archetype: Any, **components: Any) -> None:
        """Logs one item of each component at each stamp."""
        if len(stamps):
            nanoseconds = np.round(stamps * 1e9).astype(np.int64)
            kind, dtype = ("timestamp", "datetime64[ns]") if self._is_date else ("duration", "timedelta64[ns]")
            times = rr.TimeColumn(TIMELINE, **{kind: nanoseconds.astype(dtype)})
            self._stream.send_columns(entity(*path), [times], archetype.columns(**components), strict=True)

    def fix(self, path: Sequence[str], archetype: Any) -> None:
        """Logs what holds at all times. It replaces what was fixed there before."""
        self._stream.log(entity(*path), archetype, static=True, strict=True)
