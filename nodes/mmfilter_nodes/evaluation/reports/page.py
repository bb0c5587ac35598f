"""Renders the report as HTML. All text goes through `escape`, in the four small functions at the end."""

import base64
import math
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib import metadata, resources
from pathlib import Path

from mmfilter_nodes.evaluation.reports.channels import ChannelStatistics
from mmfilter_nodes.evaluation.reports.data import ReportData
from mmfilter_nodes.evaluation.reports.figures import Figures, report_style
from mmfilter_nodes.evaluation.reports.verdict import Level, judge
from mmfilter_nodes.evaluation.violations import constraints_on
from mmfilter_nodes.text import as_line

_STATES_PER_PICTURE = 12
_BADGES = {Level.GOOD: "fine", Level.NOTE: "remark", Level.DOUBT: "check", Level.BAD: "problem"}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STATUSES = {
    "ok": "Converged, and within the constraints.",
    "predicted": "Nothing was measured, so the model alone gave it.",
    "inconsistent": "The recent innovations do not fit the stated uncertainty, so do not trust it.",
    "recovered": "The track was lost, and started again from the recent measurements.",
    "max_iterations": "Within the constraints, but not converged.",
    "solver_failed": "Within the constraints, but no better point could be computed.",
    "infeasible": "No point within the constraints was found.",
}
_ADVICE = {
    "offset": "The sensor's calibration, units and position, and whether the process noise allows for the motion.",
    "scatter": "Whether the noise's scale, or the model's process noise, is too small.",
    "lag": "Whether the model's process noise is too small, and the sensor's stamps against the others'.",
}


def render(data: ReportData, estimator_file: Path, logs: Sequence[str]) -> str:
    """Returns the report as one self-contained page."""
    figures = Figures(data)
    with report_style():
        parts = [
            *_verdict(data, estimator_file, logs),
            *_track(data, figures),
            *_accuracy(data, figures),
            *_states(data, figures),
            *_sensors(data, figures),
            *_events(data, figures),
            *_sources(data, estimator_file, logs),
        ]
    style = resources.files("mmfilter_nodes.evaluation.reports").joinpath("page.css").read_text(encoding="utf-8")
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        _element("title", f"mmfilter report: {estimator_file.name}"),
        f"<style>{style}</style>",
    ]
    return "\n".join(
        ['<!DOCTYPE html>\n<html lang="en">\n<head>', *head, "</head>\n<body>", *parts, "</body>\n</html>\n"]
    )


def _verdict(data: ReportData, estimator_file: Path, logs: Sequence[str]) -> Iterator[str]:
    verdict, kind = judge(data), "smoothed" if data.is_smoothed else "filtered"
    names = ", ".join(Path(log).name for log in logs)
    yield _element("p", f"{estimator_file.name} on {names}: {data.count:,} {kind} estimates", "note")
    yield f'<section class="verdict {_BADGES[verdict.level]}">{_element("h1", verdict.headline)}<ul>'
    for level, text in verdict.findings:
        yield f"<li>{_element('b', _BADGES[level], _BADGES[level])} {_element('span', text)}</li>"
    yield "</ul></section>"
    if not data.truth:
        yield _element(
            "p", "No truth was given. An error that all readings share, such as an offset, cannot show.", "note"
        )


def _track(data: ReportData, figures: Figures) -> Iterator[str]:
    if not data.plane:
        return
    yield _element("h2", "Track")
    text = "An outlier is marked where it lies if its sensor reads both axes, and otherwise on the track."
    if data.fixes.count:
        text += " Readings are drawn with any bias, gain and lever arm taken out."
    if "origin" in data.origins:
        text += f" The origin is at {data.origins['origin']}."
    drawn = constraints_on(data.config, data.plane)
    if drawn:
        text += f" Constraints drawn: {', '.join(drawn)}."
    if others := [name for name in data.config.constraints if name not in drawn]:
        text += f" Not drawn, as they involve other states: {', '.join(others)}."
    yield _picture(figures.track(), "The track, with constraints and outliers", text)


def _accuracy(data: ReportData, figures: Figures) -> Iterator[str]:
    errors, baseline = data.errors, data.baseline
    if not errors or not baseline or not errors.distances.count:
        return
    yield _element("h2", "Error against the truth")
    tracks = {"This run": errors} | ({} if baseline.failure else {"Plain Kalman filter": baseline.errors})
    rows = [
        (name, each.score.count, each.score.rmse, each.worst, each.score.anees, 100 * each.score.coverage)
        for name, each in tracks.items()
    ]
    if data.raw:
        rows.append(("Raw readings", data.raw.count, data.raw.rmse, math.nan, math.nan, math.nan))
    yield _table(("track", "compared", "RMSE", "worst", "ANEES", "95% coverage, %"), rows)
    states = ", ".join(errors.states) if len(errors.states) <= 6 else f"{len(errors.states)} states"
    text = (
        f"The distance over {states}. ANEES is 1 where the stated uncertainty is honest, and more "
        "where it is too small. Coverage is how often the truth is inside the 95% ellipse. "
        "The Kalman filter has the same model and scales, with Gaussian noise and no "
        "constraints; it is not tuned on its own" + (", nor smoothed." if data.is_smoothed else ".")
    )
    if baseline.failure:
        text += f" It stopped at {baseline.failure}"
    yield _picture(figures.errors(), "The error in time", text)


def _states(data: ReportData, figures: Figures) -> Iterator[str]:
    yield _element("h2", "States")
    names = list(data.states)
    for start in range(0, len(names), _STATES_PER_PICTURE):
        shown = names[start : start + _STATES_PER_PICTURE]
        yield _picture(figures.states(shown), f"{', '.join(shown)} in time, with uncertainty bands")


def _sensors(data: ReportData, figures: Figures) -> Iterator[str]:
    yield _element("h2", "Sensors and consistency")
    text = (
        "A residual is a reading minus the estimate. Its weight runs from 1, believed, to 0, ignored, and crosses mark "
        "outliers. An innovation is a reading minus the filter's prediction, in expected deviations. With the right "
        "settings, innovations roughly follow the black curve, their spread is near 1, and their correlation near 0."
    )
    yield _element("p", text, "note")
    for name, channels in data.sensors.items():
        yield _element("h3", name)
        if data.config.degree_channels(name):
            yield _element("p", "It reads degrees, but its residuals are in radians, like the states.", "note")
        rows = map(_channel_row, channels)
        yield _table(("channel", "readings", "outliers", "outliers, %", "spread", "correlation"), rows)
        if heard := [each for each in channels if each.readings.count]:
            yield _picture(figures.sensor(heard), f"Residuals, weights and innovations of {name}")


def _channel_row(channel: ChannelStatistics) -> Sequence[str | float]:
    counts = channel.readings.count, channel.outliers.count
    return channel.name, *counts, 100 * channel.outlier_share, channel.spread, channel.correlation


def _events(data: ReportData, figures: Figures) -> Iterator[str]:
    yield _element("h2", "Statuses and recoveries")
    events = {status: data.statuses[status] for status in _STATUSES if status in data.statuses}
    meanings = dict(_STATUSES)
    for name, series in data.active.items():
        events[f"on {name}"], meanings[f"on {name}"] = series, "On this constraint's boundary, which held it back."
    yield _table(("status", "estimates", "meaning"), [(key, each.count, meanings[key]) for key, each in events.items()])
    counted = ", ".join(f"{name} {count:,}" for name, count in data.counters.items() if count)
    text = "There was no recovery. " * ("recovered" not in events) + f"The filter's counters: {counted or 'all zero'}."
    yield _picture(figures.events({key: each.rows[:, 0] for key, each in events.items()}), "Statuses in time", text)
    if data.misfits:
        rows = [(each.sensor, str(each), _ADVICE[each.kind]) for each in data.misfits]
        yield _table(("sensor", "what did not fit", "what to check"), rows)


def _sources(data: ReportData, estimator_file: Path, logs: Sequence[str]) -> Iterator[str]:
    yield _element("h2", "Sources")
    rows = [("estimator", str(estimator_file)), *(("log", log) for log in logs)]
    if data.truth:
        rows.append(("truth", str(data.truth.path)))
    rows += data.origins.items()
    rows.append(("solvers", ", ".join(f"{name} {count:,}" for name, count in data.solvers.items())))
    yield _table(("input", "name"), [*rows, ("mmfilter", metadata.version("mmfilter"))])


def _element(tag: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(as_line(text))}</{tag}>"


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return _element("td", value)
    if isinstance(value, int) or abs(value) >= 1000:
        return _element("td", f"{value:,.0f}", "number")
    return _element("td", "-" if math.isnan(value) else f"{value:.3g}", "number")


def _table(header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> str:
    rows = list(rows)
    styles = ["" if isinstance(value, str) else "number" for value in rows[0]]
    lines = [[_element("th", title, style) for title, style in zip(header, styles, strict=True)]]
    lines += [[_cell(value) for value in row] for row in rows]
    return "<table>" + "\n".join(f"<tr>{''.join(cells)}</tr>" for cells in lines) + "</table>"


def _picture(png: bytes, description: str, caption: str = "") -> str:
    image = f'<img alt="{escape(as_line(description))}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    return f"<figure>{image}{_element('figcaption', caption, 'note') if caption else ''}</figure>"
