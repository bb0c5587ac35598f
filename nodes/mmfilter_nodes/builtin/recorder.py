"""The node type that writes messages from the bus to a file."""

from __future__ import annotations

import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

from mmfilter import ConfigError
from mmfilter_nodes.bus.messages import ESTIMATE_TOPIC, Topic
from mmfilter_nodes.logs.estimate_table import EstimateTable
from mmfilter_nodes.logs.outputs import OutputFile, check_output, writing
from mmfilter_nodes.logs.recording import RecordingWriter
from mmfilter_nodes.runtime.node import Node

if TYPE_CHECKING:
    from mmfilter_nodes.runtime.context import Context


class Recorder(Node):
    """Writes topics to a recording, or estimates to the same CSV as `mmfilter run`."""

    output: Path = Field(description="A name ending in .csv gives a table, and any other a recording.")
    topics: list[Topic] = Field(
        default=[ESTIMATE_TOPIC], min_length=1, description="What to record. A table takes one."
    )
    overwrite: bool = Field(default=False, description="Whether an existing file may be replaced.")

    def subscribes(self) -> Sequence[str]:
        return self.topics

    def writes(self) -> Sequence[Path]:
        return [self.output]

    def check(self) -> None:
        check_output(self.output, self.overwrite, "output")
        if self._is_table() and (len(self.topics) > 1 or self.topics[0].startswith("/sensors/")):
            raise ConfigError("a .csv output takes one topic, of estimates; a recording takes any", ["topics"])

    def run(self, context: Context) -> None:
        # Each message is flushed at once, so that a recorder that is killed loses none that it has handled.
        with writing(self.output):
            file = OutputFile(self.output, "w" if self.overwrite else "x", self.output)
        with file:
            if self._is_table():
                table = EstimateTable(file.as_text(line_buffering=True))
                context.receive(lambda _, body: table.write(body))
            else:
                recording = RecordingWriter(file, self.topics)
                context.receive(lambda topic, body: recording.write(time.time(), topic, body))
        context.log.info("wrote %s", self.output)

    def _is_table(self) -> bool:
        return self.output.suffix.casefold() == ".csv"
