"""Compares estimates with a table of true values."""

from __future__ import annotations

import bisect
import math
import statistics
from array import array
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.tables.table import Table, open_log

if TYPE_CHECKING:
    from mmfilter import EstimatorConfig

Series = Mapping[float, Mapping[str, float]]
"""States by name, at each stamp."""
MAX_GAP_IN_PERIODS = 5
"""Across a longer hole in the truth, a straight line is no reference."""
# Only SI units: a column in degrees or feet would be compared with a state in other units.
_UNITS = ("m", "mps", "m_s", "mps2", "m_s2", "rad", "radps", "rad_s")


class Truth:
    """True values by state name, interpolated linearly in time."""

    def __init__(self, path: Path, config: EstimatorConfig, time_column: str | None) -> None:
        self.path = path
        self._angles = config.angles
        with open_log(path) as file:
            table = Table(path, file)
            indices = _match_columns(table, config)
            self.columns = {state: table.names[index] for state, index in indices.items()}
            time = table.find(time_column) if time_column else None
            time = table.time_column(None) if time is None else time
            if time is None and not config.stepwise:
                raise table.no_time_column("Name it with --time-column.")
            times, values = array("d"), {state: array("d") for state in indices}
            for count, row in enumerate(table.rows()):
                times.append(count if time is None else table.seconds(row, time))
                for state, index in indices.items():
                    value = table.number(row, index)
                    values[state].append(math.nan if value is None else value)
        position = [state for state in position_states(config) if state in indices]
        self.leading_states = position or list(indices)
        """Those whose joint error is a run's one figure, and what `fit` minimises."""
        order = sorted(range(len(times)), key=times.__getitem__)
        self.times = array("d", (times[row] for row in order))
        self._values = {state: array("d", (column[row] for row in order)) for state, column in values.items()}
        periods = [later - earlier for earlier, later in pairwise(self.times) if later > earlier]
        self._max_gap = MAX_GAP_IN_PERIODS * statistics.median(periods or [0.0])

    def at(self, time: float) -> dict[str, float]:
        """Empty where the truth does not cover the time."""
        after = bisect.bisect_left(self.times, time)
        if after < len(self.times) and self.times[after] == time:
            return {state: column[after] for state, column in self._values.items()}
        if not 0 < after < len(self.times):
            return {}
        gap = self.times[after] - self.times[after - 1]
        if gap > self._max_gap:
            return {}
        share = (time - self.times[after - 1]) / gap
        values = {}
        for state, column in self._values.items():
            change = column[after] - column[after - 1]
            values[state] = column[after - 1] + share * (_wrapped(change) if state in self._angles else change)
        return values

    def no_overlap(self) -> FileError:
        span = f"{self.times[0]} to {self.times[-1]}"
        return FileError(f"{self.path}: has no value at any estimate's time; its times run from {span}")


def _wrapped(angle: float) -> float:
    return (angle + math.pi) % math.tau - math.pi


def direct_channels(config: EstimatorConfig) -> dict[str, Sequence[str]]:
    """The sensors that measure states as they are, with those states."""
    channels = {name: config.channels(name) for name in config.sensors}
    return {name: states for name, states in channels.items() if set(states) <= set(config.states)}


def position_states(config: EstimatorConfig) -> list[str]:
    return [name for name in getattr(config.model, "axes", ("x", "y", "z")) if name in config.states]


def _match_columns(table: Table, config: EstimatorConfig) -> dict[str, int]:
    candidates = {state: [state, *(f"{state}_{unit}" for unit in _UNITS)] for state in config.states}
    for name, states in direct_channels(config).items():
        for state, column in zip(states, config.sensors[name].columns or (), strict=False):
            candidates[state].insert(1, column)
    found = {
        state: next((index for name in names if (index := table.find(name)) is not None), None)
        for state, names in candidates.items()
    }
    matched = {state: index for state, index in found.items() if index is not None}
    if not matched:
        raise FileError(
            f"{table.path}: no column matches a state. Expected one of {', '.join(config.states)}, with or "
            f"without a unit such as _m, or a direct sensor's column; the header has {', '.join(table.names)}"
        )
    return matched


class Rmse:
    """The root mean square of the distance from the truth, over some states taken together."""

    def __init__(self, states: Iterable[str], angles: Sequence[str] = ()) -> None:
        self.states = tuple(states)
        self._angles = angles
        self.count = 0
        self._sum = 0.0

    def add(self, values: Mapping[str, float | None], truth: Mapping[str, float]) -> None:
        """Leaves the sample out if either side lacks one of the states."""
        errors = []
        for state in self.states:
            value, true = values.get(state), truth.get(state)
            if value is None or true is None or not (math.isfinite(value) and math.isfinite(true)):
                return
            errors.append(_wrapped(value - true) if state in self._angles else value - true)
        self.count += 1
        self._sum += sum(error * error for error in errors)

    @property
    def value(self) -> float:
        return math.sqrt(self._sum / self.count) if self.count else math.nan

    def __str__(self) -> str:
        return f"{self.value:#.4g}" if self.count else "-"


class Scorecard:
    """The errors of a run's estimates, and of the measurements that read states directly."""

    def __init__(self, truth: Truth, config: EstimatorConfig) -> None:
        self._truth = truth
        self._direct = direct_channels(config)
        self._unmatched = [state for state in config.states if state not in truth.columns]
        groups, leading = {}, truth.leading_states
        is_position = leading[0] in position_states(config)
        if len(leading) > 1:
            groups[f"position ({', '.join(leading)})" if is_position else "all together"] = leading
        if is_position and len(leading) > 2:
            groups[f"horizontal ({', '.join(leading[:2])})"] = leading[:2]
        groups |= {state: [state] for state in (*leading, *truth.columns)}
        self._estimated = {label: Rmse(states, config.angles) for label, states in groups.items()}
        self._measured = {label: Rmse(states, config.angles) for label, states in groups.items()}
        self._count = 0

    def add_measurement(self, sensor: str, time: float, values: Sequence[float | None]) -> None:
        if sensor in self._direct:
            named, truth = dict(zip(self._direct[sensor], values, strict=True)), self._truth.at(time)
            for rmse in self._measured.values():
                rmse.add(named, truth)

    def add_estimate(self, time: float, mean: Mapping[str, float]) -> None:
        self._count += 1
        truth = self._truth.at(time)
        for rmse in self._estimated.values():
            rmse.add(mean, truth)

    @property
    def raw(self) -> Rmse:
        """The measurements' error in the leading states."""
        return next(iter(self._measured.values()))

    def lines(self) -> list[str]:
        truth = self._truth
        if not any(rmse.count for rmse in self._estimated.values()):
            raise truth.no_overlap()
        rows = [("state", "truth column", "compared", "raw RMSE", "estimate RMSE")]
        for label, rmse in self._estimated.items():
            columns = ", ".join(truth.columns[state] for state in rmse.states) if len(rmse.states) <= 3 else "..."
            rows.append((label, columns, f"{rmse.count} of {self._count}", str(self._measured[label]), str(rmse)))
        lines = [f"Against {truth.path}, interpolated to each estimate's time:", *aligned(rows)]
        if self._unmatched:
            lines.append(f"Not compared, for want of a truth column: {', '.join(self._unmatched)}")
        return lines


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
