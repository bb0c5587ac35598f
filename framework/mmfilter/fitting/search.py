"""`fit`: the search for the best noise settings."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.errors import MeasurementError, unknown_name
from mmfilter.filtering.intake import Intake
from mmfilter.filtering.readings import Readings, as_table
from mmfilter.fitting import costs as measures
from mmfilter.fitting import optimisers
from mmfilter.fitting.tunable import Knobs

if TYPE_CHECKING:
    from mmfilter.estimator import Estimator, Values

LEAST_ROWS = 20
_BLOCKS, _HELD_OUT_EVERY = 12, 4
"""The log is cut into blocks and every fourth is held out, so that both parts see all of its conditions."""

logger = logging.getLogger("mmfilter")


@dataclass(frozen=True)
class Fit:
    """What `fit` found."""

    config: EstimatorConfig
    """Ready for `Estimator.from_config`; `config.to_mapping()` is the contents of its file."""
    parameters: dict[str, Any]
    """The fitted values, by key."""
    before: float
    after: float
    """What was minimised: minus the log-likelihood a value, up to a constant, or the RMSE on the whole log."""
    held_out_before: float | None
    held_out_after: float | None
    """With a truth, the RMSE on a quarter of the log: of the given settings, and of a fit to the rest alone.

    The second is what to expect on a new log. `config` is that fit refined on the whole log.
    """
    warnings: tuple[str, ...]


def fit(
    estimator: Estimator,
    ys: ArrayLike | Sequence[Values],
    times: ArrayLike | None = None,
    sensor: str | Sequence[str] | None = None,
    *,
    truth: Mapping[str, ArrayLike] | None = None,
    fixed: Sequence[str] = (),
    variances: ArrayLike | Sequence[Values] | None = None,
    C: ArrayLike | None = None,
    controls: ArrayLike | None = None,
) -> Fit:
    """Learns the process noise, and each channel's scale and shape, from a log given as for `Estimator.filter`.

    It maximises the predictive likelihood. Given `truth`, which maps states to their true value at
    each row (NaN where unknown), it minimises the error instead. `fixed` names what to leave alone:
    a key such as `sensors.gps.noise.dof`, its start such as `model`, or its end such as `dof`.
    """
    config = estimator.config
    readings = Intake(system_of(config)).readings(ys, times, sensor, variances, C, controls)
    if np.count_nonzero(np.isfinite(readings.values).any(axis=1)) < LEAST_ROWS:
        raise MeasurementError(f"ys: expected at least {LEAST_ROWS} measurements to fit to")
    order, knobs = readings.sorting_order(), Knobs(config, [fixed] if isinstance(fixed, str) else fixed or (), readings)
    if truth is None:
        found = _by_likelihood(knobs, readings.take(order))
    else:
        found = _by_error(knobs, readings.take(order), _truth_table(truth, config.states, len(order))[order])
    for warning in found.warnings:
        logger.warning("%s", warning)
    return found


def _by_likelihood(knobs: Knobs, readings: Readings) -> Fit:
    def cost(logarithms: Array) -> float:
        return measures.surprise(knobs.turned(logarithms, solver="auto", covariance="moments"), readings)

    before = cost(np.zeros(len(knobs.owners)))  # whatever is wrong with the given settings or the log is raised here
    best = optimisers.lowest_point(cost, knobs)
    channels = ", ".join(measures.correlated_channels(knobs.turned(best, solver="auto"), readings))
    warning = (
        f"The innovations are correlated in time: {channels}. The likelihood takes errors for independent, so this "
        "fit may trust the sensors too much and do worse than the raw measurements. Fit against a truth, or hold "
        "the scales fixed at the errors' real size."
    )
    warnings = [warning] if channels else []
    warnings += [
        f"{key} shrank to nothing: the readings repeat exactly, or have no noise."
        for key in knobs.at_their_limits(best)
    ]
    return Fit(knobs.turned(best), knobs.values(best), before, cost(best), None, None, tuple(warnings))


def _by_error(knobs: Knobs, readings: Readings, truth: Array) -> Fit:
    scored = ~np.isnan(truth).all(axis=1)
    blocks = (np.cumsum(scored) - 1) * _BLOCKS // np.count_nonzero(scored)
    unseen = blocks % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1

    def errors(logarithms: Array) -> list[float]:
        squares = measures.squared_errors(knobs.turned(logarithms, solver="auto"), readings, truth)
        parts = (squares[rows & ~np.isnan(squares)] for rows in (scored, unseen, ~unseen))
        return [math.sqrt(part.mean()) if len(part) else math.inf for part in parts]

    before = errors(np.zeros(len(knobs.owners)))
    if math.inf in before:
        raise MeasurementError("truth: too few of its rows have an estimate to compare with")
    trial = optimisers.broad_valley(lambda logarithms: errors(logarithms)[2], knobs)
    held_out = errors(trial)[1]
    best = optimisers.broad_valley(lambda logarithms: errors(logarithms)[0], knobs, trial)
    warnings = ("On the part held out, the fitted settings do worse than the given ones.",) * (held_out > before[1])
    return Fit(knobs.turned(best), knobs.values(best), before[0], errors(best)[0], before[1], held_out, warnings)


def _truth_table(truth: Mapping[str, ArrayLike], states: Sequence[str], length: int) -> Array:
    if not isinstance(truth, Mapping):
        raise MeasurementError("truth: expected a mapping from states' names to their true value at each row")
    table = np.full((length, len(states)), np.nan)
    for name, values in truth.items():
        if name not in states:
            raise MeasurementError(f"truth: {unknown_name('state', name, states)}")
        table[:, states.index(name)] = as_table(values, length, 1, f"truth of {name}")[:, 0]
    table[np.isinf(table)] = np.nan
    if np.count_nonzero(~np.isnan(table).all(axis=1)) < LEAST_ROWS:
        raise MeasurementError(f"truth: expected it to cover at least {LEAST_ROWS} measurements")
    return table
