"""Scores estimates and raw measurements against the truth."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from mmfilter_nodes.evaluation.truth import Truth, direct_channels, position_states, wrap_angle
from mmfilter_nodes.text import align_columns

if TYPE_CHECKING:
    from mmfilter import EstimatorConfig

RAW = "raw measurements"
"""The label of the track that a sensor's own readings make."""
Series = Mapping[float, Mapping[str, float]]
"""A track, as the values of the states by name at each stamp."""


class Rmse:
    """Accumulates the root mean square of the distance from the truth, over some states taken together."""

    def __init__(self, states: Iterable[str], angles: Sequence[str] = ()) -> None:
        self.states = tuple(states)
        self._angles = angles
        self.count = 0
        self._sum = 0.0

    def add(self, values: Mapping[str, float | None], truth: Mapping[str, float]) -> None:
        """Adds a sample, unless the values or the truth lack one of the states."""
        errors = []
        for state in self.states:
            value, true = values.get(state), truth.get(state)
            if value is None or true is None or not (math.isfinite(value) and math.isfinite(true)):
                return
            errors.append(wrap_angle(value - true) if state in self._angles else value - true)
        self.count += 1
        self._sum += sum(error * error for error in errors)

    @property
    def value(self) -> float:
        return math.sqrt(self._sum / self.count) if self.count else math.nan

    def __str__(self) -> str:
        return f"{self.value:#.4g}" if self.count else "-"


class Scorecard:
    """Accumulates the errors of a run's estimates, and of the measurements that read states directly."""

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
        """The error of the raw measurements in the truth's leading states."""
        return next(iter(self._measured.values()))

    def lines(self) -> list[str]:
        """Returns the table of errors as text. Raises if the truth covers none of the estimates."""
        truth = self._truth
        if not any(rmse.count for rmse in self._estimated.values()):
            raise truth.no_overlap()
        rows = [("state", "truth column", "compared", "raw RMSE", "estimate RMSE")]
        for label, rmse in self._estimated.items():
            columns = ", ".join(truth.columns[state] for state in rmse.states) if len(rmse.states) <= 3 else "..."
            rows.append((label, columns, f"{rmse.count} of {self._count}", str(self._measured[label]), str(rmse)))
        lines = [f"Against {truth.path}, interpolated to each estimate's time:", *align_columns(rows)]
        if self._unmatched:
            lines.append(f"Not compared, for want of a truth column: {', '.join(self._unmatched)}")
        return lines
