"""A job is one run with one combination of settings. It has a folder, and a marker there once it is finished."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from mmfilter_nodes.batch.grid import Variant, describe, value_text
from mmfilter_nodes.batch.runs import Run
from mmfilter_nodes.logs.outputs import write_text


@dataclass(frozen=True)
class Options:
    """What every job of a batch passes on to `mmfilter run`."""

    time_column: str | None = None
    smooth: bool = False


class Scores(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="strings")

    estimates: int
    doubtful: int
    warnings: int
    rmse: dict[str, float]


@dataclass(frozen=True)
class Outcome:
    result: Literal["done", "skipped", "failed", "not run"]
    scores: Scores | None = None
    reason: str = ""


class _Marker(BaseModel):
    version: Literal[1]
    fingerprint: str
    estimates_file: list[tuple[str, int, int]]
    scores: Scores


@dataclass(frozen=True)
class Job:
    run: Run
    variant: Variant
    options: Options
    folder: Path
    mmfilter_version: str
    fingerprint: str
    """Of all that decides the result. It is taken before the run, so a log that changes meanwhile is run again."""

    @property
    def label(self) -> str:
        return f"{self.run.label} with {describe(self.variant.settings)}" if self.variant.settings else self.run.label

    @property
    def estimator_file(self) -> Path:
        return self.folder / "estimator.yaml"

    @property
    def estimates_file(self) -> Path:
        return self.folder / "estimates.csv"

    @property
    def messages_file(self) -> Path:
        return self.folder / "messages.txt"

    @property
    def marker_file(self) -> Path:
        return self.folder / "finished.json"

    def prepare(self) -> None:
        """Clears an earlier result, which could be taken for this one's if it fails."""
        for path in (self.marker_file, self.estimates_file, self.messages_file):
            path.unlink(missing_ok=True)
        self.remove_partial_files()
        write_text(self.estimator_file, self.variant.estimator_text)

    def remove_partial_files(self) -> None:
        """A killed process leaves these."""
        for path in self.folder.glob(".*.partial*"):
            path.unlink(missing_ok=True)

    def mark_finished(self, scores: Scores) -> None:
        stats = _file_stats(self.estimates_file)
        marker = _Marker(version=1, fingerprint=self.fingerprint, estimates_file=stats, scores=scores)
        write_text(self.marker_file, marker.model_dump_json(indent=2) + "\n")

    def finished_scores(self) -> Scores | None:
        """None if the job has to be run, as it has where the marker is damaged or of another version."""
        try:
            marker = _Marker.model_validate_json(self.marker_file.read_bytes())
        except (OSError, ValidationError):
            return None
        unchanged = marker.fingerprint == self.fingerprint and marker.estimates_file == _file_stats(self.estimates_file)
        return marker.scores if unchanged else None


def plan(runs: Sequence[Run], variants: Sequence[Variant], options: Options, output: Path) -> list[Job]:
    """A folder's name depends on its job alone, so that adding runs or values moves nothing. Repeats count once."""
    jobs: dict[str, Job] = {}
    release = version("mmfilter")
    for run in runs:
        stem = re.sub(r"[^\w-]+", "_", run.sources[0].path.stem)[:40]
        inputs = [_file_stats(path) for path in run.inputs]
        for variant in variants:
            settings = sorted((key, value_text(value)) for key, value in variant.settings.items())
            name = f"{stem}-{_digest(run.log_arguments, run.truth, settings)[:12]}"
            fingerprint = _digest(release, variant.estimator_text, asdict(options), inputs)
            jobs.setdefault(name, Job(run, variant, options, output.absolute() / name, release, fingerprint))
    return list(jobs.values())


def _file_stats(path: Path) -> list[tuple[str, int, int]]:
    """Name, size and time of change of a file, or of each one in a bag's folder."""
    try:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        return [(file.name, (status := file.stat()).st_size, status.st_mtime_ns) for file in files]
    except OSError:  # the run itself reports an input that cannot be read
        return []


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()
