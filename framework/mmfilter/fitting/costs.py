"""The costs that a fit minimises, and a check of its result."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import integrate, stats

from mmfilter.arrays import Array, wrapped
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.filtering.batch import filter_log
from mmfilter.filtering.challenges import Restart
from mmfilter.filtering.engine import Engine
from mmfilter.filtering.readings import Readings
from mmfilter.filtering.timeline import Timeline
from mmfilter.results import Estimate
from mmfilter.solvers import codes
from mmfilter.solvers.native.tables import Batch

_MOST_CHALLENGES = 24
_LAGS = 10
_LEAST_CORRELATION = 0.15
_STANDARD_ERRORS = 4.0


def restarts_of(config: EstimatorConfig, readings: Readings) -> list[Restart]:
    engine = Engine(config)
    engine.restarts = []
    filter_log(engine, readings, quiet=True)
    return engine.restarts


def challenge_limit(restarts: Sequence[Restart]) -> int:
    """Returns how many challenges the search may hold in one pass: two for each restart under the given settings.

    Challenges take far longer than steps, and a search tries many settings that keep losing the track. With the
    limit, those settings simply score badly.
    """
    return min(2 * len(restarts), _MOST_CHALLENGES)


def without_false_starts(readings: Readings, restarts: Sequence[Restart]) -> Readings:
    """Blanks the readings on which a wrong track rested. Their likelihood would reward whatever ends it soonest."""
    values = readings.values.copy()
    for restart in restarts:
        if restart.wrong_since is not None:
            values[restart.wrong_since - 1 : restart.first - 1] = np.nan
    return dataclasses.replace(readings, values=values)


def _filter(config: EstimatorConfig, readings: Readings, challenges: float) -> Batch:
    engine = Engine(config)
    engine.limit_challenges(challenges)
    return filter_log(engine, readings, quiet=True)


def negative_log_likelihood(config: EstimatorConfig, readings: Readings, challenges: float) -> float:
    """Returns minus the predictive log-likelihood per measured value, up to a constant.

    The kernels leave out each density's normalising factor, 1 / (scale * integral of exp(-penalty / 2)),
    so it is added here.
    """
    batch = _filter(config, readings, challenges)
    total, used = -batch.log_likelihood, ~np.isnan(batch.weights)
    for index, sensor in enumerate(system_of(config).sensors):
        own = readings.of_sensor(index)
        for channel, (scale, shape) in enumerate(zip(sensor.scales.tolist(), sensor.shapes.tolist(), strict=True)):
            present = own & used[:, channel]
            total += np.count_nonzero(present) * _log_normaliser(sensor.law.penalty, shape)
            if readings.variances is not None and present.any():  # a reading's own scale only adds a constant
                present &= ~((readings.variances[:, channel] > 0) & np.isfinite(readings.variances[:, channel]))
            total += np.count_nonzero(present) * math.log(scale)
    return float(total / max(1, int(used.sum())))


@functools.lru_cache(maxsize=4096)
def _log_normaliser(penalty: Callable[[float, float], float], shape: float) -> float:
    return math.log(2 * integrate.quad(lambda r: math.exp(-0.5 * penalty(r, shape)), 0, math.inf, full_output=True)[0])


def squared_errors(config: EstimatorConfig, readings: Readings, truth: Array, challenges: float) -> Array:
    """Returns each row's squared error over the states whose truth is known, or NaN without a comparison, (T,)."""
    batch = _filter(config, readings, challenges)
    errors, angles = batch.means - truth, system_of(config).states.angles
    errors[:, angles] = wrapped(errors[:, angles])
    scored = ~np.isnan(truth).all(axis=1) & (batch.codes[:, codes.STATUS_COLUMN] < codes.WAITING)
    return np.where(scored, np.nansum(errors**2, axis=1), np.nan)


def correlated_channels(config: EstimatorConfig, readings: Readings) -> Iterator[str]:
    """Describes each channel whose innovations are correlated in time, which they would not be if the model were right.

    It correlates ranks, so that outliers do not decide. Errors that persist show in the innovations themselves, or,
    once a fit has learnt to follow them, in their sizes, as runs of outliers.
    """
    engine = Engine(config)
    timeline, layout = Timeline(engine, quiet=True), engine.layout
    innovations = np.full((len(readings.times), max(layout.channel_counts)), np.nan)
    for row, target in enumerate(innovations):
        found = Estimate(timeline.submit(readings.row(row, layout.channel_counts))[-1], layout).innovations
        target[: len(found)] = found
    for index, sensor in enumerate(system_of(config).sensors):
        own = innovations[readings.of_sensor(index)]
        for name, column in zip(sensor.channels, own.T, strict=False):
            series = column[~np.isnan(column)]
            if len(series) > 5 * _LAGS:
                strongest = max(_autocorrelation(series), _autocorrelation(np.abs(series)))
                if strongest > max(_LEAST_CORRELATION, _STANDARD_ERRORS / len(series) ** 0.5):
                    yield f"{sensor.name}.{name} ({strongest:.2f})"


def _autocorrelation(series: Array) -> float:
    ranks = stats.rankdata(series) - (len(series) + 1) / 2
    return float(max(abs(ranks[lag:] @ ranks[:-lag]) for lag in range(1, _LAGS + 1)) / (ranks @ ranks or 1.0))
