"""Decides whether a run can be trusted, and says why in plain words. docs/reference/reports.md lists the limits."""

import enum
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mmfilter_nodes.evaluation.reports.channels import ChannelStatistics
from mmfilter_nodes.evaluation.reports.data import ReportData
from mmfilter_nodes.text import listed

MIN_READINGS = 30
WIDE, FAR_TOO_WIDE, NARROW = 1.6, 3.0, 0.5
CORRELATED = 0.4
MANY_OUTLIERS, MOSTLY_OUTLIERS = 0.25, 0.5
HIGH_ANEES, FAR_TOO_HIGH_ANEES, LOW_ANEES = 2.0, 10.0, 0.25
WORSE = 1.1
FEW, MOST = 0.01, 0.5
MANY_CHANNELS = 6
"""A sensor with more channels than a pose has is likely to list landmarks, and some may never come into view."""
_MAX_NAMED, _MAX_MISFITS = 6, 3


class Level(enum.IntEnum):
    """How serious a finding is."""

    GOOD = 0
    NOTE = 1
    """The settings are wrong, but on the safe side, or the trouble was brief."""
    DOUBT = 2
    BAD = 3


class Finding(NamedTuple):
    """One statement about a run."""

    level: Level
    text: str


class Verdict(NamedTuple):
    """The judgement of a whole run. Its level is that of its most serious finding."""

    level: Level
    headline: str
    findings: list[Finding]
    """All the findings, with the most serious first."""


def judge(data: ReportData) -> Verdict:
    findings = [*_mistakes(data), *_accuracy(data)]
    findings += [*_misfits(data), *_consistency(data), *_solving(data), *_interruptions(data)]
    findings.sort(key=lambda finding: -finding.level)
    level = findings[0].level
    good = "This run looks sound." if data.truth else "This run looks sound, as far as its own readings can tell."
    headlines = (good, good, "Use this run with care.", "Do not trust this run as it stands.")
    return Verdict(level, headlines[level], findings)


def _mistakes(data: ReportData) -> Iterator[Finding]:
    """Yields the diagnoses. They are as serious as the worst other finding, so that they come before it."""
    others = (*_accuracy(data), *_misfits(data), *_consistency(data))
    level = max(Level.DOUBT, *(finding.level for finding in others))
    yield from (Finding(level, str(diagnosis)) for diagnosis in data.diagnoses)


def _accuracy(data: ReportData) -> Iterator[Finding]:
    """Yields findings on the error against the truth, and on whether the stated uncertainty matches it."""
    errors, baseline = data.errors, data.baseline
    if not errors or not baseline:
        return
    if not errors.distances.count:
        yield Finding(Level.DOUBT, f"The truth never gives all of {', '.join(errors.states)} at an estimate's time.")
        return
    score = errors.score
    references = {} if baseline.failure else {"a plain Kalman filter": baseline.errors.score.rmse}
    if data.raw:
        references["the raw readings"] = data.raw.rmse
    beside = " and ".join(f"{rmse:.3g} for {name}" for name, rmse in references.items())
    text = f"The RMS error is {score.rmse:.3g}" + (f", against {beside}." if beside else ".")
    if better := [name for name, rmse in references.items() if score.rmse > WORSE * rmse]:
        level = Level.BAD if "the raw readings" in better else Level.DOUBT
        yield Finding(level, f"{text} That is worse than {' and '.join(better)}.")
    else:
        yield Finding(Level.GOOD, text)
    ratio, anees = score.anees**0.5, f"(ANEES {score.anees:.3g}; the 95% ellipse holds {score.coverage:.0%})"
    if score.anees > HIGH_ANEES:
        level = Level.BAD if score.anees > FAR_TOO_HIGH_ANEES else Level.DOUBT
        yield Finding(level, f"The stated uncertainty is too small: real errors are {ratio:.1f} times it {anees}.")
    elif score.anees < LOW_ANEES:
        yield Finding(Level.NOTE, f"The stated uncertainty is too large: real errors are {ratio:.2g} of it {anees}.")
    elif score.anees >= LOW_ANEES:  # this is false for NaN, which means that constraints pin every state
        yield Finding(Level.GOOD, f"The stated uncertainty matches the real errors {anees}.")


def _misfits(data: ReportData) -> Iterator[Finding]:
    """Yields a finding on the estimates that the filter itself found inconsistent."""
    if "inconsistent" not in data.statuses:
        return
    count = data.statuses["inconsistent"].count
    level = Level.BAD if count > MOST * data.count else Level.DOUBT if count > FEW * data.count else Level.NOTE
    causes = "".join(f" Sensor {each.sensor} showed {each}." for each in data.misfits[:_MAX_MISFITS])
    causes = "" if data.diagnoses else causes  # they would blame the sensors that only suffer from the mistake
    yield Finding(level, f"{count} of {data.count} estimates are inconsistent with the readings.{causes}")


def _consistency(data: ReportData) -> Iterator[Finding]:
    """Yields findings on whether each channel's innovations fit its noise settings."""
    channels = {
        f"{sensor}.{channel.name}": channel
        for sensor, own in data.sensors.items()
        for channel in own
        if channel.innovations >= MIN_READINGS
    }
    if not channels:
        yield Finding(Level.DOUBT, f"No channel has the {MIN_READINGS} readings needed to judge its noise settings.")
        return

    def named(test: Callable[[ChannelStatistics], bool], figure: Callable[[ChannelStatistics], str]) -> str:
        """Returns text that lists the channels that pass the test, each with its figure."""
        names = [f"{name} ({figure(channel)})" for name, channel in channels.items() if test(channel)]
        return listed(names, _MAX_NAMED)

    def spread(channel: ChannelStatistics) -> str:
        return f"{channel.spread:.2g} times"

    findings = []
    if names := named(lambda each: each.outlier_share > MANY_OUTLIERS, lambda each: f"{each.outlier_share:.0%}"):
        is_severe = any(each.outlier_share > MOSTLY_OUTLIERS for each in channels.values())
        text = f"Many readings were rejected as outliers: {names}. The sensor is faulty, or its scale is too small."
        findings.append(Finding(Level.BAD if is_severe else Level.DOUBT, text))
    if names := named(lambda each: each.spread > WIDE, spread):
        is_severe = any(each.spread > FAR_TOO_WIDE for each in channels.values())
        text = f"Readings stray farther from the predictions than the settings expect: {names}. Try mmfilter fit."
        findings.append(Finding(Level.BAD if is_severe else Level.DOUBT, text))
    if names := named(lambda each: each.spread < NARROW, spread):
        text = f"Readings stray less from the predictions than the settings expect: {names}."
        findings.append(Finding(Level.NOTE, f"{text} The noise is overstated, or it drifts slowly."))
    if names := named(lambda each: abs(each.correlation) > CORRELATED, lambda each: f"{each.correlation:.2f}"):
        text = f"Prediction errors are correlated from one reading to the next: {names}."
        findings.append(Finding(Level.DOUBT, f"{text} A bias or a lag may be missing from the model and the bands."))
    overall = "On the whole, readings" if "inconsistent" in data.statuses else "Readings"
    yield from findings or [Finding(Level.GOOD, f"{overall} scatter about the predictions as the settings expect.")]


def _solving(data: ReportData) -> Iterator[Finding]:
    """Yields findings on convergence and on broken constraints."""
    counts = {status: series.count for status, series in data.statuses.items()}
    unconverged = counts.get("max_iterations", 0) + counts.get("solver_failed", 0)
    if infeasible := counts.get("infeasible", 0):
        text = f"{infeasible} of {data.count} estimates break the constraints: {', '.join(data.violated)}."
        yield Finding(Level.BAD, text)
    if unconverged:
        level = Level.BAD if unconverged > FEW * data.count else Level.DOUBT
        yield Finding(level, f"{unconverged} of {data.count} estimates did not converge.")
    if not infeasible and not unconverged:
        within = ", within the constraints" if data.config.constraints else ""
        yield Finding(Level.GOOD, f"Every estimate converged{within}.")


def _interruptions(data: ReportData) -> Iterator[Finding]:
    """Yields findings on recoveries, on silent or disagreeing sensors, and on dropped measurements."""
    if "recovered" in data.statuses:
        series = data.statuses["recovered"]
        often = "once," if series.count == 1 else f"{series.count} times, first"
        text = "The track was lost, and started again from the recent measurements"
        yield Finding(Level.DOUBT, f"{text}: {often} at time {series.rows[0, 0]:.10g}.")
    if data.origin_move:
        yield Finding(Level.DOUBT, f"The origin was {data.origin_move}.")
    for name, words in data.silences.items():
        is_usual = len(data.sensors[name]) > MANY_CHANNELS and data.health[name]["readings"]
        yield Finding(Level.NOTE if is_usual else Level.DOUBT, f"Sensor {name} had {words}.")
    for name, health in data.health.items():
        if not health["readings"] and name not in data.silences:
            yield Finding(Level.DOUBT, f"Sensor {name} gave no readings.")
        elif health["state"] in ("timed_out", "disagreeing"):
            state = "silent" if health["state"] == "timed_out" else "still disagreeing with the filter"
            yield Finding(Level.DOUBT, f"Sensor {name} was {state} at the end.")
    if (dropped := data.counters.get("too_late", 0)) > FEW * data.count:
        yield Finding(Level.DOUBT, f"{dropped} measurements came too late to be used. Sort the log, or raise history.")
