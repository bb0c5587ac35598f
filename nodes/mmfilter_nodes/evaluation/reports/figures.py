"""Draws a report's pictures. Each is a PNG whose size does not grow with the log."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from mmfilter import Array
from mmfilter_nodes.evaluation.plots import frame_square
from mmfilter_nodes.evaluation.reports import regions
from mmfilter_nodes.evaluation.reports.channels import EDGES, ChannelStatistics
from mmfilter_nodes.evaluation.reports.data import ReportData
from mmfilter_nodes.evaluation.violations import constraints_on

_ESTIMATE, _OUTLIER, _KALMAN, _READING = "#0072b2", "#d55e00", "#e69f00", "#8c8c8c"  # safe for colour blindness
_WIDTH, _DPI = 10.0, 130
_MAX_ROWS = 8
"""A sensor with more channels than this has them all in one row of panels."""
_EPOCH = 1e6
"""If the stamps are larger than this, times are shown from the start of the run."""
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # labels are the user's text, not TeX
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 7),
    "lines.linewidth": 1.0,
    "legend.frameon": False,
}
_CROSSES: dict[str, Any] = {"color": _OUTLIER, "marker": "x", "markersize": 4, "linestyle": "none", "zorder": 5}
_DOTS: dict[str, Any] = {"marker": ".", "markersize": 2.5, "linestyle": "none"}
_TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8, "label": "truth", "zorder": 4}
_THIN_TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.5}
_BAND: dict[str, Any] = {"color": _ESTIMATE, "alpha": 0.25, "linewidth": 0, "label": "± 2 deviations"}


@contextlib.contextmanager
def report_style() -> Iterator[None]:
    """Applies the report's Matplotlib style within the block, whatever the user's own settings are."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show every name in full
        yield


class Figures:
    """Draws the pictures of one run. Each public method returns a PNG."""

    def __init__(self, data: ReportData) -> None:
        self._data = data
        times = next(iter(data.states.values())).rows[:, 0]
        self._origin = math.floor(times.min()) if times.min() > _EPOCH else 0
        margin = 0.01 * float(np.ptp(times)) or 0.5
        self._span = (times.min() - self._origin - margin, times.max() - self._origin + margin)
        unit = "time" if data.config.stepwise else "time (s)"
        self._time_label = f"{unit} since {self._origin}" if self._origin else unit

    def track(self) -> bytes:
        """Draws the track on a map, beside a close-up."""
        data, figure = self._data, _figure(5.4, "compressed")
        whole, close = figure.subplots(1, 2)
        track = _broken_at_restarts(data.track.rows)
        self._draw_track(whole, track, data.fixes.rows, data.outliers.rows)
        # A distant outlier would shrink the track to a dot, so readings do not set the scale.
        side = frame_square(whole, np.vstack([track[:, 1:3], track[:, 3:]]), 1.25)[2]
        time, points, subject = self._close_up_subject()
        left, bottom, close_side = frame_square(close, points, 2.5, side / 20, side / 2)

        # The close-up shows only this visit to the place, because other laps would hide it.
        is_away = ~(np.abs(track[:, 1:3] - np.array([left, bottom]) - close_side / 2) <= close_side).all(axis=1)
        start = track[is_away & (track[:, 0] < time), 0].max(initial=-math.inf)
        end = track[is_away & (track[:, 0] > time), 0].min(initial=math.inf)
        parts = (track, data.fixes.rows, data.outliers.rows)
        self._draw_track(close, *(rows[~((rows[:, 0] < start) | (rows[:, 0] > end))] for rows in parts))

        whole.plot(*track[0, 1:3], "o", color=_ESTIMATE, markerfacecolor="white", label="start", zorder=6)
        whole.add_patch(Rectangle((left, bottom), close_side, close_side, fill=False, edgecolor="0.2", zorder=6))
        whole.set_title("The whole run")
        close.set_title(f"Close-up of {subject}, at time {time - self._origin:.6g}")
        handles = whole.get_legend_handles_labels()[0]
        for panel in (whole, close):
            regions.draw_in_plane(panel, data.config, data.plane)
        if constraints_on(data.config, data.plane):
            handles.append(Patch(facecolor=regions.FORBIDDEN, edgecolor=regions.BOUNDARY, label="forbidden"))
        figure.legend(handles=handles, loc="outside upper center", ncols=6)
        return _png(figure)

    def states(self, names: Sequence[str]) -> bytes:
        """Draws each state over time, with its uncertainty band and the truth."""
        figure = _figure(0.9 + 1.2 * len(names))
        panels = figure.subplots(len(names), 2, squeeze=False, width_ratios=[3, 2])
        for (values, offsets), name in zip(panels, names, strict=True):
            times, means, deviations, true = _broken_at_restarts(self._data.states[name].rows).T
            times, band = times - self._origin, 2 * deviations
            look = _DOTS if name in self._data.config.angles or len(times) < 3 else {}  # angles wrap, so use dots
            # A band is often too thin to see beside the state's range, so it is also drawn on its own.
            for panel, centre in ((values, means), (offsets, np.zeros_like(means))):
                panel.fill_between(times, centre - band, centre + band, **_BAND)
                if np.isfinite(true).any():
                    panel.plot(times, true - means + centre, **(_TRUTH if panel is values else _THIN_TRUTH))
                self._time_axis(panel, is_labelled=name == names[-1])
            values.plot(times, means, color=_ESTIMATE, label="estimate", **look)
            # The first band is often the prior's, and far wider than the rest.
            reach, shown = 1.3 * np.nanpercentile(band, 95), np.concatenate([means, true])
            low, high = np.nanmin(shown), np.nanmax(shown)
            margin = reach + 0.05 * (high - low) or 0.05 * abs(high) or 1.0
            values.set(ylabel=_short(name), ylim=(low - margin, high + margin))
            reach = np.fmax(1.3 * reach, 1.1 * np.fmax.reduce(np.abs(true - means))) or 1.0
            offsets.set_ylim(-reach, reach)
            regions.draw_on_axis(values, self._data.config, name)
        panels[0, 0].set_title("Value")
        panels[0, 1].set_title("Relative to the estimate")
        legend = {
            str(each.get_label()): each for panel in panels[:, 0] for each in panel.get_legend_handles_labels()[0]
        }
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=3)
        return _png(figure)

    def sensor(self, channels: Sequence[ChannelStatistics]) -> bytes:
        """Draws the residuals, the weights and a histogram of the innovations of a sensor's channels."""
        groups = [[each] for each in channels] if len(channels) <= _MAX_ROWS else [list(channels)]
        figure = _figure(0.8 + 1.4 * len(groups))
        panels = figure.subplots(len(groups), 3, squeeze=False, width_ratios=[3, 2, 1.4])
        for (residuals, weights, histogram), group in zip(panels, groups, strict=True):
            readings = np.vstack([each.readings.rows for each in group])
            outliers = np.vstack([each.outliers.rows for each in group])
            for panel, column in ((residuals, 1), (weights, 2)):
                panel.plot(readings[:, 0] - self._origin, readings[:, column], color=_ESTIMATE, alpha=0.5, **_DOTS)
                panel.plot(outliers[:, 0] - self._origin, outliers[:, column], **_CROSSES)
                self._time_axis(panel, is_labelled=group is groups[-1])
            _make_room_for_outliers(residuals, readings[:, 1])
            residuals.set_ylabel(_short(group[0].name) if len(group) == 1 else f"{len(group)} channels")
            weights.set_ylim(-0.05, 1.05)
            total = max(1, sum(each.innovations for each in group)) * (EDGES[1] - EDGES[0])
            density = sum(each.histogram for each in group) / total
            histogram.stairs(density, EDGES, fill=True, color=_ESTIMATE, alpha=0.5)
            histogram.plot(EDGES, np.exp(-(EDGES**2) / 2) / math.sqrt(math.tau), color="black", linewidth=0.8)
            histogram.set(yticks=[], xticks=[-6, -3, 0, 3, 6])
        for panel, title in zip(panels[0], ("Residual", "Weight", "Innovations"), strict=True):
            panel.set_title(title)
        panels[-1, 2].set_xlabel("deviations")
        return _png(figure)

    def errors(self) -> bytes:
        """Draws the distance from the truth over time, for this run and for the plain Kalman filter."""
        data, figure = self._data, _figure(2.9)
        panel, baseline = figure.subplots(), data.baseline
        kalman = baseline.errors if baseline else None
        for errors, colour, label in ((kalman, _KALMAN, "plain Kalman filter"), (data.errors, _ESTIMATE, "this run")):
            if errors:
                times, distances = _broken_at_restarts(errors.distances.rows).T
                panel.plot(times - self._origin, distances, color=colour, label=label)
        panel.set(ylabel="distance from the truth", ylim=(0, None))
        self._time_axis(panel, is_labelled=True)
        figure.legend(loc="outside upper center", ncols=2)
        return _png(figure)

    def events(self, events: dict[str, Array]) -> bytes:
        """Draws a row of marks for each kind of event, at the times when it occurred."""
        figure = _figure(0.7 + 0.28 * len(events))
        panel = figure.subplots()
        for row, (label, times) in enumerate(events.items()):
            is_routine = label in ("ok", "predicted") or label.startswith("on ")
            panel.plot(times - self._origin, np.full(len(times), row), "|", color=_ESTIMATE if is_routine else _OUTLIER)
        panel.set_yticks(range(len(events)), map(_short, events))
        panel.set_ylim(len(events) - 0.5, -0.5)
        self._time_axis(panel, is_labelled=True)
        return _png(figure)

    def _draw_track(self, panel: Axes, track: Array, fixes: Array, outliers: Array) -> None:
        if len(fixes):
            panel.plot(*fixes[:, 1:].T, color=_READING, label="reading", **_DOTS)
        if len(outliers):
            panel.plot(*outliers[:, 1:3].T, label="outlier", **_CROSSES)
        panel.plot(*track[:, 1:3].T, color=_ESTIMATE, linewidth=1.2, label="estimate", zorder=3)
        if np.isfinite(track[:, 3:]).all(axis=1).any():
            panel.plot(*track[:, 3:].T, **_TRUTH)
        across, up = map(_short, self._data.plane)
        panel.set(xlabel=across, ylabel=up, aspect="equal")

    def _time_axis(self, panel: Axes, *, is_labelled: bool) -> None:
        panel.set(xlim=self._span, xlabel=self._time_label if is_labelled else "")
        panel.tick_params(labelbottom=is_labelled)
        panel.grid(alpha=0.25)

    def _close_up_subject(self) -> tuple[float, Array, str]:
        """Chooses what the close-up shows, and returns its time, its points and a description."""
        track, outliers = self._data.track.rows, self._data.outliers.rows
        errors = np.hypot(*(track[:, 1:3] - track[:, 3:]).T)
        if np.isfinite(errors).any():
            row = track[np.nanargmax(errors)]
            return row[0], row[1:].reshape(2, 2), "the largest error"
        if len(outliers):
            row = outliers[np.hypot(*(outliers[:, 1:3] - outliers[:, 3:]).T).argmax()]
            is_near = np.abs(row[1:3] - row[3:]).max() < np.ptp(track[:, 1:3], axis=0).max() / 2
            return row[0], row[1:].reshape(2, 2) if is_near else row[None, 3:], "an outlier"
        return track[-1, 0], track[-1:, 1:3], "the end"


def _figure(height: float, layout: Literal["constrained", "compressed"] = "constrained") -> Figure:
    return Figure(figsize=(_WIDTH, height), layout=layout)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()


def _short(name: str) -> str:
    return name if len(name) <= 20 else f"{name[:9]}…{name[-10:]}"


def _broken_at_restarts(rows: Array) -> Array:
    """Inserts a row of NaN wherever time goes back, so that no line is drawn across a restart of the clock."""
    return np.insert(rows, np.flatnonzero(np.diff(rows[:, 0]) < 0) + 1, np.nan, axis=0)


def _make_room_for_outliers(panel: Axes, residuals: Array) -> None:
    """Switches to a symmetric log scale if there are distant outliers, so that ordinary residuals stay visible."""
    sizes = np.abs(residuals[np.isfinite(residuals)])
    if len(sizes) and 0 < 30 * (usual := float(np.percentile(sizes, 75))) < sizes.max():
        linear = 10.0 ** math.ceil(math.log10(usual))
        top = 10.0 ** math.ceil(math.log10(sizes.max()))
        panel.set_yscale("symlog", linthresh=linear)
        ticks = [-top, -linear, 0, linear, top]
        panel.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        panel.minorticks_off()
