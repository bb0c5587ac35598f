"""Opens logs of any format, and decides which log feeds which sensor. `mmfilter run` and the player share this."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mmfilter import unknown_name
from mmfilter_nodes.bus.messages import input_delays
from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.bags import BagReader, is_bag, open_bag
from mmfilter_nodes.logs.delays import in_order_taken
from mmfilter_nodes.logs.merging import merge
from mmfilter_nodes.logs.outputs import same_file
from mmfilter_nodes.logs.readers import LogEntry, LogReader, RecordingReader, TableReader
from mmfilter_nodes.logs.recording import Recording, is_recording
from mmfilter_nodes.logs.tables.layouts import Layout, channel_columns, find_layout, require_layout
from mmfilter_nodes.logs.tables.table import Table, open_log
from mmfilter_nodes.ros.frames import WorldFrames

if TYPE_CHECKING:
    from mmfilter import EstimatorConfig


class LogSource(NamedTuple):
    """A log as the user gave it."""

    path: Path
    sensor: str | None = None
    """The sensor that it feeds, or None if the log's columns or topics are to decide."""

    @classmethod
    def parse(cls, argument: str, folder: Path | str = "") -> LogSource:
        """Parses LOG or SENSOR=LOG, relative to `folder`. An existing file may have `=` in its name."""
        sensor, _, path = argument.partition("=")
        if sensor and path and not os.path.lexists(os.path.join(folder, argument)):
            return cls(Path(folder, path), sensor)
        return cls(Path(folder, argument))


@dataclass(frozen=True)
class LogSet:
    """The open logs of one run. Iterating over it gives all their entries, in the order they were taken."""

    files: Sequence[io.BufferedReader]
    logs: Sequence[LogReader]
    config: EstimatorConfig

    @property
    def inputs(self) -> list[str | None]:
        """The sensors that the logs feed, and None if a log has entries with only control inputs."""
        return list(dict.fromkeys(name for log in self.logs for name in log.inputs))

    def fraction_read(self) -> float | None:
        """Returns how much of the logs has been read, from 0 to 1, or None if they are all pipes."""
        shares = [log.fraction_read for log in self.logs if isinstance(log, BagReader)]
        shares += [file.tell() / max(os.fstat(file.fileno()).st_size, 1) for file in self.files if file.seekable()]
        return sum(shares) / len(shares) if shares else None

    def skipped_rows(self) -> list[str]:
        """Returns a line for each table with rows that fed no sensor, which counts them."""
        return [line for log in self.logs if isinstance(log, TableReader) and (line := log.skipped_rows())]

    def counters(self) -> dict[str, int]:
        """Counts the messages so far that were left out as repeats."""
        return {"repeated": sum(log.repeats for log in self.logs if isinstance(log, BagReader))}

    def warn_of_missing_inputs(self) -> None:
        """Warns of each sensor and control input that no log feeds."""
        for name, sensor in self.config.sensors.items():
            if name in self.inputs:
                continue
            if sensor.ros is not None:
                logger.warning("no log feeds sensor %r: none has its ROS topic %s", name, sensor.ros["topic"])
            else:
                columns = ", ".join(channel_columns(self.config, name))
                logger.warning("no log feeds sensor %r: none has its columns (%s) or its topic", name, columns)
        for name in self.config.controls:
            if not any(name in log.controls for log in self.logs):
                logger.warning("no log has a column for the control input %r, which stays 0", name)

    def __iter__(self) -> Iterator[LogEntry]:
        # A control input drives the step up to its stamp, so it goes before the readings with that stamp.
        logs = sorted(self.logs, key=lambda log: not log.controls)
        return merge([self._with_delays(log) for log in logs], self.config.history)

    def _with_delays(self, log: LogReader) -> Iterable[LogEntry]:
        delays = {name: delay for name, delay in input_delays(self.config).items() if name in log.inputs}
        if not any(delays.values()):
            return log
        entries = (entry._replace(delay=delays[entry.sensor]) for entry in log)
        # A recording keeps its order, so that it gives again what the live estimator gave.
        if len(set(delays.values())) == 1 or isinstance(log, RecordingReader):
            return entries
        return in_order_taken(entries, delays, self.config.history)


@contextlib.contextmanager
def open_logs(sources: Sequence[LogSource], config: EstimatorConfig, time_column: str | None) -> Iterator[LogSet]:
    """Opens each log with the reader for its format. A log with no named sensor may feed any that has no named log."""
    _check_sources(sources, config)
    unassigned = [name for name in config.sensors if all(source.sensor != name for source in sources)]
    with contextlib.ExitStack() as stack:
        files: list[io.BufferedReader] = []
        logs: list[LogReader] = []
        tables: dict[Table, list[Layout]] = {}
        frames = WorldFrames()
        for path, sensor in sources:
            candidates = [sensor] if sensor else unassigned
            if is_bag(path):
                logs.append(stack.enter_context(open_bag(path, candidates, config, frames)))
                continue
            files.append(file := stack.enter_context(open_log(path)))
            if is_recording(file):
                logs.append(RecordingReader(Recording(path, file), candidates, config))
                continue
            table = Table(path, file)
            layouts = [require_layout(table, config, sensor)] if sensor else _find_layouts(table, config, unassigned)
            tables[table] = layouts
            # With several logs, one that lacks the named time column may use a column with a usual name for time.
            lacks_name = len(sources) > 1 and time_column and table.find(time_column) is None
            named = None if lacks_name and table.time_column(None) is not None else time_column
            logs.append(TableReader(table, layouts, config, named))
        log_set = LogSet(files, logs, config)
        for (table, layouts), sensor in itertools.product(tables.items(), unassigned):
            if sensor not in log_set.inputs and _has_unused_columns_of(sensor, table, layouts, config):
                require_layout(table, config, sensor)
        yield log_set


def _check_sources(sources: Sequence[LogSource], config: EstimatorConfig) -> None:
    for path, sensor in sources:
        if sensor is not None and sensor not in config.sensors:
            raise FileError(f"{sensor}={path}: no such file, and an {unknown_name('sensor', sensor, config.sensors)}")
    for one, other in itertools.combinations(sources, 2):
        if one.sensor == other.sensor and same_file(one.path, other.path):
            raise FileError(f"{other.path}: is given twice, so each of its readings would count twice")


def _find_layouts(table: Table, config: EstimatorConfig, sensors: Sequence[str]) -> list[Layout]:
    """Returns a layout for each of these sensors that the table feeds. Raises if two clash, or if it feeds nothing."""
    layouts = [layout for name in sensors if (layout := find_layout(table, config, name))]
    for one, other in itertools.combinations(layouts, 2):
        if shared := one.cells & other.cells:
            raise FileError(
                f"{table.path}: the column {table.names[min(shared)[0]]!r} fits both sensors {one.sensor!r} and "
                f"{other.sensor!r}. Say which it feeds, as {one.sensor}={table.path} (for the player, log: "
                f"{{{one.sensor}: {table.path}}}), or give each sensor its own `columns`"
            )
    if layouts or any(table.find(name) is not None for name in config.controls):
        return layouts
    near = [name for name in sensors if _has_unused_columns_of(name, table, [], config)] or sensors
    if len(near) == 1:
        return [require_layout(table, config, near[0])]
    wanted = "; ".join(f"{', '.join(channel_columns(config, name))} for {name!r}" for name in sensors)
    raise FileError(
        f"{table.path}: feeds no sensor. Expected {wanted or 'SENSOR=LOG, as every sensor has a log'}; the header "
        f"has {table.header}. A sensor's `columns`, or `id_column` and `value_column`, say which to read"
    )


def _has_unused_columns_of(sensor: str, table: Table, layouts: Sequence[Layout], config: EstimatorConfig) -> bool:
    """Returns whether the table has a column of this sensor that none of the layouts reads.

    If a table has only some of a sensor's columns, the others are probably misspelt.
    """
    taken = {index for layout in layouts for index in (layout.id_column, *(column for column, _ in layout.cells))}
    return any(table.find(name) not in {None, *taken} for name in channel_columns(config, sensor))
