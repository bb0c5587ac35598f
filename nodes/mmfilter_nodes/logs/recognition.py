"""Finds the reader for a log, and looks into logs without an estimator."""

import contextlib
import csv
import io
from collections.abc import Iterator
from pathlib import Path

import mmfilter
from mmfilter import MMFilterError, ReaderType
from mmfilter_nodes.console import logger
from mmfilter_nodes.logs.general_formats import TableFormat
from mmfilter_nodes.logs.log_file import LogFile
from mmfilter_nodes.logs.samples import FIX, Reader, checked_samples
from mmfilter_nodes.logs.tables.table import Table


def find_reader(log: LogFile) -> tuple[str, ReaderType]:
    """Returns the first installed reader that recognises the log, with its name. Any other log is a table."""
    for name, offered in mmfilter.installed_plugins().types(ReaderType).items():  # type: ignore[type-abstract]
        try:
            if (reader := offered()).recognises(log):
                return name, reader
        except MMFilterError:
            if not log.path.is_dir():  # another reader may take a folder
                raise
        except Exception as error:  # a faulty plugin must not keep the other formats from being read
            logger.warning("%s: the reader %r failed to look at it: %r", log.path, name, error)
    return "table", TableFormat()


@contextlib.contextmanager
def open_as_table(path: Path, *, with_height: bool) -> Iterator[Table]:
    """Yields a table as it is, and a log of samples as a table in memory. Of a log with fixes, it has only those."""
    with LogFile(path) as log:
        name, reader = find_reader(log)
        if name == "table":
            yield Table(path, log.file)
            return
        if not isinstance(reader, Reader):
            raise log.error(f"expected a CSV table or a receiver's log, got a {name}")
        columns = list(reader.columns(log))
        if FIX[0] in columns:
            columns = [each for each in (FIX if with_height else FIX[:2]) if each in columns]
        text = io.StringIO()
        rows = csv.writer(text)
        rows.writerow(["t_s", *columns])
        for sample in checked_samples(reader, log, columns):
            rows.writerow([sample.time, *map(sample.values.get, columns)])
        if skipped := log.skipped():
            logger.warning("%s", skipped)
        yield Table(path, io.BufferedReader(io.BytesIO(text.getvalue().encode())))
