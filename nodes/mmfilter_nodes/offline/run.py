"""`mmfilter run`: logs in, a table or a bag of estimates out. Only smoothing holds a log in memory."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

from mmfilter import Array, Estimator, MMFilterError
from mmfilter_nodes.bus.messages import Body
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.estimation.tracking import Tracker
from mmfilter_nodes.evaluation.reports.data import ReportData
from mmfilter_nodes.evaluation.reports.verdict import judge
from mmfilter_nodes.evaluation.scoring import Scorecard, Truth
from mmfilter_nodes.logs.estimate_bag import estimate_bag
from mmfilter_nodes.logs.estimate_table import EstimateTable
from mmfilter_nodes.logs.outputs import atomic_write, same_file
from mmfilter_nodes.logs.readers import LogEntry
from mmfilter_nodes.logs.sources import LogSet, LogSource, open_logs
from mmfilter_nodes.offline.segments import Segmenter

QUIET_SECONDS = 2.0
"""A run shorter than this shows no progress."""
PROGRESS_LINE_SECONDS = 10.0

_Steps = Iterator[tuple[LogEntry, list[Body]]]

logger = logging.getLogger("mmfilter.nodes")


def run_logs(
    estimator_file: Path,
    logs: Sequence[str],
    *,
    output: Path | None,
    truth: Path | None,
    solver: str | None,
    time_column: str | None,
    smooth: bool = False,
    report: Path | None = None,
) -> None:
    sources = [LogSource.parse(argument) for argument in logs]
    _check_destinations(output, report, [estimator_file, *(source.path for source in sources), truth])
    estimator = Estimator(load_config(estimator_file, solver))
    config, tracker = estimator.config, Tracker(estimator)
    reference = Truth(truth, config, time_column) if truth else None
    scorecard = Scorecard(reference, config) if reference else None
    data = ReportData(config, reference, is_smoothed=smooth) if report else None
    statuses: Counter[str] = Counter()
    solvers: Counter[str] = Counter()
    with contextlib.ExitStack() as stack:
        log_set = stack.enter_context(open_logs(sources, config, time_column))
        log_set.warn_of_missing_inputs()
        compile_interruptibly(estimator)
        page = stack.enter_context(_text_file(report)) if report else None
        write = stack.enter_context(_destination(output, config.states, discard=bool(truth or report)))
        steps = _filtered(log_set, tracker, scorecard, data, stack.enter_context(_progress(log_set)))
        for body, innovations in _smoothed(steps, tracker, estimator) if smooth else _fused(steps, tracker, data):
            write(body)
            statuses[body["status"]] += 1
            solvers[body["solver"]] += 1
            if scorecard:
                scorecard.add_estimate(body["stamp"], dict(zip(config.states, body["mean"], strict=True)))
            if data and innovations is not None:
                data.add(body, innovations)
        if not statuses:
            raise FileError(f"{', '.join(logs)}: no measurement gave an estimate")
        scores = scorecard.lines() if scorecard else []
        if page and data:
            from mmfilter_nodes.evaluation.reports.page import render

            data.finish(tracker.counters(), tracker.health.sensors(), scorecard.raw if scorecard else None)
            page.write(render(data, estimator_file, logs))

    # The summary steps aside when the table itself is on standard output.
    summary = sys.stdout if output or truth or report else sys.stderr
    kind = "smoothed estimates" if smooth else "estimates"
    print(f"{statuses.total()} {kind}" + (f" written to {output}" if output else ""), file=summary)
    for title, counts in (("status", statuses), ("solver", solvers), ("counters", tracker.counters())):
        if counted := ", ".join(f"{name} {count}" for name, count in counts.items() if name and count):
            print(f"  {title}: {counted}", file=summary)
    sensors = [line + " (by the forward filter)" * smooth for line in tracker.health.summary()]
    for line in (*sensors, *scores):
        print(line, file=summary)
    if data:
        print(f"Report written to {report}: {judge(data).headline}", file=summary)


def refuse_to_overwrite(output: Path, option: str, inputs: Sequence[Path | None]) -> None:
    for source in filter(None, inputs):
        if output.is_file() and same_file(output, source):
            raise FileError(f"{output}: is an input of this run; give {option} another name")
        if source.is_dir() and same_file(output.parent, source):
            raise FileError(f"{output}: is inside the bag {source}; give {option} another folder")


def compile_interruptibly(estimator: Estimator) -> None:
    """The compiler's callbacks swallow exceptions, KeyboardInterrupt among them, so signals kill outright."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, signal.SIG_DFL))
        estimator.compile()


def _check_destinations(output: Path | None, report: Path | None, inputs: Sequence[Path | None]) -> None:
    if output:
        refuse_to_overwrite(output, "-o", inputs)
        if output.suffix in (".bag", ".db3"):
            raise FileError(f"{output}: a bag is written as MCAP; expected a name that ends in .mcap")
    if report:
        refuse_to_overwrite(report, "--report", inputs)
        if output and same_file(output, report):
            raise FileError(f"{report}: is given for both -o and --report; expected a name for each")


def _filtered(
    logs: LogSet,
    tracker: Tracker,
    scorecard: Scorecard | None,
    data: ReportData | None,
    show_progress: Callable[[], None],
) -> _Steps:
    for entry in logs:
        sensor, measurement, log, location = entry
        try:
            bodies = tracker.step(sensor, measurement)
        except MMFilterError as error:
            raise log.error(location, str(error)) from None
        if tracker.health.has_timeouts and bodies:
            tracker.health.check_timeouts(bodies[-1]["stamp"], by_stamps=True)
        if scorecard and sensor is not None:
            scorecard.add_measurement(sensor, measurement.stamp, measurement.values)
        if data and data.baseline:
            data.baseline.step(entry)
        yield entry, bodies
        show_progress()


def _fused(steps: _Steps, tracker: Tracker, data: ReportData | None) -> Iterator[tuple[Body, Array | None]]:
    """Each estimate, with its innovations where a report wants them."""
    for _, bodies in steps:
        if data:
            yield from zip(bodies, (each.innovations for each in tracker.estimates if each.fused), strict=True)
        else:
            for body in bodies:
                yield body, None


def _smoothed(steps: _Steps, tracker: Tracker, estimator: Estimator) -> Iterator[tuple[Body, Array | None]]:
    segments, count = Segmenter(estimator.config), 0
    for entry, _ in steps:
        segments.add(entry, tracker.estimates)
    for each in segments:
        for body, innovations in each.smoothed(estimator, count):
            count += 1
            yield body, innovations


@contextlib.contextmanager
def _text_file(path: Path) -> Iterator[IO[str]]:
    # A file's name need not be valid Unicode, and a report shows it.
    with (
        atomic_write(path) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        yield file


@contextlib.contextmanager
def _destination(output: Path | None, states: Sequence[str], *, discard: bool) -> Iterator[Callable[[Body], None]]:
    if output is None and not discard:
        yield EstimateTable(sys.stdout).write
        return
    if output and output.suffix == ".mcap":
        with estimate_bag(output, states) as write:
            yield write
        return
    with _text_file(output or Path(os.devnull)) as file:
        yield EstimateTable(file).write


@contextlib.contextmanager
def _progress(logs: LogSet) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and an occasional line elsewhere."""
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("filtering", total=1.0)
    due = time.monotonic() + QUIET_SECONDS

    def show() -> None:
        nonlocal due
        if time.monotonic() < due or (done := logs.fraction_read()) is None:
            return
        if sys.stderr.isatty():
            bar.update(task, completed=done)
            bar.start()
            due = time.monotonic() + 0.1
        else:
            logger.info("read %d%% of the log", 100 * done)
            due = time.monotonic() + PROGRESS_LINE_SECONDS

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
