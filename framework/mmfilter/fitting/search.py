"""`fit`: the search for the best noise settings."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig
from mmfilter.errors import MeasurementError, unknown_name
from mmfilter.estimator import Covariances, Estimator, Values
from mmfilter.filtering.arguments import as_table
from mmfilter.filtering.intake import Intake
from mmfilter.filtering.readings import Readings
from mmfilter.fitting import costs as costs
from mmfilter.fitting import optimisers
from mmfilter.fitting.tunable import TunableParameters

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
    """The cost before and after: the RMSE on the whole log, or without a truth minus the log-likelihood per value."""
    held_out_before: float | None
    held_out_after: float | None
    """With a truth: the RMSE on a quarter of the log, with the given settings and with those fitted to the rest.

    The second is what to expect on a new log. `config` is that fit, refined on the whole log.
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
    covariances: Covariances = None,
    C: ArrayLike | None = None,
    controls: ArrayLike | None = None,
) -> Fit:
    """Learns the process noise, and each channel's scale and shape, from a log given as for `Estimator.filter`.

    It maximises the predictive likelihood. Given `truth`, which maps states to their true value at
    each row (NaN where unknown), it minimises the error instead. `fixed` names what to leave alone:
    a key such as `sensors.gps.noise.dof`, its start such as `model`, or its end such as `dof`.
    """
    config = estimator.config
    readings = Intake(config).readings(ys, times, sensor, variances, covariances, C, controls)
    if np.count_nonzero(np.isfinite(readings.values).any(axis=1)) < LEAST_ROWS:
        raise MeasurementError(f"ys: expected at least {LEAST_ROWS} measurements to fit to")
    order = readings.sorting_order()
    tunables = TunableParameters(config, [fixed] if isinstance(fixed, str) else fixed or (), readings)
    readings = readings.take(order)
    restarts = costs.restarts_of(EstimatorConfig.load(config, solver="auto"), readings)
    limit = costs.challenge_limit(restarts)
    if truth is None:
        found = _by_likelihood(tunables, costs.without_false_starts(readings, restarts), limit)
    else:
        found = _by_error(tunables, readings, _truth_table(truth, config.states, len(order))[order], limit)
    for warning in found.warnings:
        logger.warning("%s", warning)
    return found


def _by_likelihood(tunables: TunableParameters, readings: Readings, limit: int) -> Fit:
    def cost(log_factors: Array, challenges: float = math.inf) -> float:
        config = tunables.config_at(log_factors, solver="auto", covariance="moments")
        return costs.negative_log_likelihood(config, readings, challenges)

    before = cost(np.zeros(len(tunables.owners)))  # unlike the search, this raises if the log is unusable
    best = optimisers.nelder_mead_search(lambda log_factors: cost(log_factors, limit), tunables)
    channels = ", ".join(costs.correlated_channels(tunables.config_at(best, solver="auto"), readings))
    warning = (
        f"The innovations are correlated in time: {channels}. The likelihood takes errors for independent, so this "
        "fit may trust the sensors too much and do worse than the raw measurements. Fit against a truth, or hold "
        "the scales fixed at the errors' real size."
    )
    warnings = [warning] if channels else []
    warnings += [
        f"{key} shrank to nothing: the readings repeat exactly, or have no noise."
        for key in tunables.scales_at_lower_limit(best)
    ]
    return Fit(tunables.config_at(best), tunables.values(best), before, cost(best), None, None, tuple(warnings))


def _by_error(tunables: TunableParameters, readings: Readings, truth: Array, limit: int) -> Fit:
    scored = ~np.isnan(truth).all(axis=1)
    blocks = (np.cumsum(scored) - 1) * _BLOCKS // np.count_nonzero(scored)
    unseen = blocks % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1

    def errors(log_factors: Array, challenges: float = math.inf) -> list[float]:
        squares = costs.squared_errors(tunables.config_at(log_factors, solver="auto"), readings, truth, challenges)
        parts = (squares[rows & ~np.isnan(squares)] for rows in (scored, unseen, ~unseen))
        return [math.sqrt(part.mean()) if len(part) else math.inf for part in parts]

    before = errors(np.zeros(len(tunables.owners)))
    if math.inf in before:
        raise MeasurementError("truth: too few of its rows have an estimate to compare with")
    trial = optimisers.cross_entropy_search(lambda log_factors: errors(log_factors, limit)[2], tunables)
    held_out = errors(trial)[1]
    best = optimisers.cross_entropy_search(lambda log_factors: errors(log_factors, limit)[0], tunables, trial)
    warnings = ("On the part held out, the fitted settings do worse than the given ones.",) * (held_out > before[1])
    return Fit(
        tunables.config_at(best), tunables.values(best), before[0], errors(best)[0], before[1], held_out, warnings
    )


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
