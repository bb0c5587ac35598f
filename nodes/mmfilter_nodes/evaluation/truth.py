"""Reads a table of true states, against which estimates are scored and noise settings are fitted."""

from __future__ import annotations

import bisect
import math
import statistics
from array import array
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.tables.table import Table, open_log

if TYPE_CHECKING:
    from mmfilter import Array, EstimatorConfig

MAX_GAP_IN_PERIODS = 5
"""The truth is not interpolated across a longer gap, because a straight line would be too inaccurate."""
# Only SI units match, because a column in degrees or feet would be compared with a state in other units.
_UNITS = ("m", "mps", "m_s", "mps2", "m_s2", "rad", "radps", "rad_s")
_Angle = TypeVar("_Angle", float, "Array")


class Truth:
    """Holds the true values by state name, and interpolates them linearly in time."""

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
        """The position's states, or all matched states if there is no position.

        Their joint error is a run's headline figure, and is what `fit` minimises.
        """
        order = sorted(range(len(times)), key=times.__getitem__)
        self.times = array("d", (times[row] for row in order))
        self._values = {state: array("d", (column[row] for row in order)) for state, column in values.items()}
        periods = [later - earlier for earlier, later in pairwise(self.times) if later > earlier]
        self._max_gap = MAX_GAP_IN_PERIODS * statistics.median(periods or [0.0])

    def at(self, time: float) -> dict[str, float]:
        """Returns the true values at a time, or an empty dictionary if the truth does not cover it."""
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
            values[state] = column[after - 1] + share * (wrap_angle(change) if state in self._angles else change)
        return values

    def rows_at(self, times: Iterable[float], states: Sequence[str]) -> list[list[float]]:
        """Returns a row of these states' true values for each time, with NaN for those that are unknown."""
        return [[known.get(state, math.nan) for state in states] for known in map(self.at, times)]

    def no_overlap(self) -> FileError:
        """Returns the error for a truth that covers none of the estimates."""
        span = f"{self.times[0]} to {self.times[-1]}"
        return FileError(f"{self.path}: has no value at any estimate's time; its times run from {span}")


def wrap_angle(angle: _Angle) -> _Angle:
    """Wraps an angle, or an array of angles, into [-pi, pi)."""
    return (angle + math.pi) % math.tau - math.pi


def direct_channels(config: EstimatorConfig) -> dict[str, Sequence[str]]:
    """Returns the sensors whose channels are all states, each with those states."""
    channels = {name: config.channels(name) for name in config.sensors}
    return {name: states for name, states in channels.items() if set(states) <= set(config.states)}


def position_states(config: EstimatorConfig) -> list[str]:
    """Returns the states that make up the position: the model's axes, or else any of x, y and z."""
    return [name for name in getattr(config.model, "axes", ("x", "y", "z")) if name in config.states]


def _match_columns(table: Table, config: EstimatorConfig) -> dict[str, int]:
    """Returns each state's column, which is named after the state or as in a direct sensor's `columns`."""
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
