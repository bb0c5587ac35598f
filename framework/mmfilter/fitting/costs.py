"""How well a configuration does on a log."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import integrate, stats

from mmfilter.arrays import Array, wrapped
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.filtering.batch import fill_batch
from mmfilter.filtering.engine import Engine
from mmfilter.filtering.readings import Readings
from mmfilter.filtering.timeline import Timeline
from mmfilter.results import Estimate
from mmfilter.solvers import codes

_LAGS = 10
_LEAST_CORRELATION = 0.15
_STANDARD_ERRORS = 4.0


def surprise(config: EstimatorConfig, readings: Readings) -> float:
    """Minus the predictive log-likelihood, for each measured value, up to a constant."""
    batch = fill_batch(Engine(config), config, readings, quiet=True)
    total, used = -batch.log_evidence, ~np.isnan(batch.weights)
    for index, sensor in enumerate(system_of(config).sensors):
        own = np.broadcast_to(readings.sensors == index, batch.length)
        for channel, (scale, shape) in enumerate(zip(sensor.scales.tolist(), sensor.shapes.tolist(), strict=True)):
            present = own & used[:, channel]
            total += np.count_nonzero(present) * _log_area(sensor.law.penalty, shape)
            if readings.variances is not None and present.any():  # a message's own scale is a constant
                present &= ~((readings.variances[:, channel] > 0) & np.isfinite(readings.variances[:, channel]))
            total += np.count_nonzero(present) * math.log(scale)
    return float(total / max(1, int(used.sum())))


@functools.lru_cache(maxsize=4096)
def _log_area(penalty: Callable[[float, float], float], shape: float) -> float:
    return math.log(2 * integrate.quad(lambda r: math.exp(-0.5 * penalty(r, shape)), 0, math.inf, full_output=True)[0])


def squared_errors(config: EstimatorConfig, readings: Readings, truth: Array) -> Array:
    """For each row, over the states whose truth is known. NaN where none is, or there is no estimate."""
    batch = fill_batch(Engine(config), config, readings, quiet=True)
    errors, angles = batch.means - truth, system_of(config).motion.angles
    errors[:, angles] = wrapped(errors[:, angles])
    scored = ~np.isnan(truth).all(axis=1) & (batch.codes[:, codes.STATUS_COLUMN] < codes.WAITING)
    return np.where(scored, np.nansum(errors**2, axis=1), np.nan)


def correlated_channels(config: EstimatorConfig, readings: Readings) -> Iterator[str]:
    """Words for each channel whose innovations depend on their past, as they would not under the model.

    Ranks stand in for the values, so that outliers do not decide. Errors that persist show in the
    innovations' signs, or, once a fit has learnt to follow them, as outliers that come in runs.
    """
    engine = Engine(config)
    timeline, layout = Timeline(engine, config.history, config.max_gap), engine.layout
    timeline.tally.quiet = True
    innovations = np.full((len(readings.times), max(layout.channel_counts)), np.nan)
    for row, target in enumerate(innovations):
        found = Estimate(timeline.submit(readings.row(row, layout.channel_counts))[-1], layout).innovations
        target[: len(found)] = found
    for index, sensor in enumerate(system_of(config).sensors):
        own = innovations[np.broadcast_to(readings.sensors == index, len(innovations))]
        for name, column in zip(sensor.names, own.T, strict=False):
            series = column[~np.isnan(column)]
            if len(series) > 5 * _LAGS:
                strongest = max(_autocorrelation(series), _autocorrelation(np.abs(series)))
                if strongest > max(_LEAST_CORRELATION, _STANDARD_ERRORS / len(series) ** 0.5):
                    yield f"{sensor.name}.{name} ({strongest:.2f})"


def _autocorrelation(series: Array) -> float:
    ranks = stats.rankdata(series) - (len(series) + 1) / 2
    return float(max(abs(ranks[lag:] @ ranks[:-lag]) for lag in range(1, _LAGS + 1)) / (ranks @ ranks or 1.0))
