"""Reads the runs of a batch, from the command line or from a runs file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from mmfilter import ConfigError, Parameters, read_yaml
from mmfilter_nodes.logs.sources import LogSource
from mmfilter_nodes.text import as_list


@dataclass(frozen=True)
class Run:
    """Logs to merge, and the truth to score them against.

    The paths are absolute, because a cluster's workers have their own working folders.
    """

    label: str
    sources: tuple[LogSource, ...]
    truth: Path | None

    @property
    def inputs(self) -> list[Path]:
        return [*(source.path for source in self.sources), *([self.truth] if self.truth else [])]

    @property
    def log_arguments(self) -> list[str]:
        """The logs in the form that `mmfilter run` takes."""
        return [f"{source.sensor}={source.path}" if source.sensor else str(source.path) for source in self.sources]


class _Entry(Parameters):
    """One run in a runs file."""

    logs: Annotated[list[str], Field(min_length=1), BeforeValidator(as_list)]
    truth: str | None = None
    name: str | None = None


class _RunsFile(Parameters):
    """The top level of a runs file."""

    version: Literal[1] = 1
    runs: list[_Entry] = Field(min_length=1)


def run_of_log(argument: str, truth_pattern: str | None) -> Run:
    """Returns the run for one LOG argument. `truth_pattern` may refer to the log's {folder} and {stem}."""
    source = LogSource.parse(argument)
    truth = None
    if truth_pattern is not None:
        truth = Path(truth_pattern.replace("{folder}", str(source.path.parent)).replace("{stem}", source.path.stem))
    return Run(argument, (LogSource(source.path.absolute(), source.sensor),), truth.absolute() if truth else None)


def read_runs(path: Path) -> list[Run]:
    """Returns the runs in a file, whose paths are relative to that file."""
    content = read_yaml(path)
    if not isinstance(content, Mapping):
        raise ConfigError("expected the key `runs`, with a list of {logs: [...], truth: ...}", file=path)
    try:
        entries = _RunsFile.from_mapping(content).runs
    except ConfigError as error:
        raise error.under(file=path) from None
    folder = path.absolute().parent
    return [
        Run(
            entry.name or " + ".join(entry.logs),
            tuple(LogSource.parse(argument, folder) for argument in entry.logs),
            folder / entry.truth if entry.truth else None,
        )
        for entry in entries
    ]
