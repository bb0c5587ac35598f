"""The predictive likelihood of a log."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import integrate

from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.fitting.trials import Trials
from mmfilter.solvers.outliers import is_usable_variance


def negative_log_likelihood(trials: Trials, config: EstimatorConfig, *, exact: bool = False) -> float:
    """Returns minus the predictive log-likelihood per measured value, up to a constant.

    The kernels leave out each density's normalising factor, 1 / (scales * integral of exp(-penalty / 2)),
    so it is added here. `config` must have the covariance rule `moments`.
    """
    readings, _ = trials.as_taken(config)
    batch = trials.filter(config, readings, exact=exact)
    total, used = -batch.log_likelihood, ~np.isnan(batch.weights)
    for index, sensor in enumerate(system_of(config).sensors):
        present = used[:, : len(sensor.channels)] & readings.of_sensor(index)[:, None]
        shapes, penalty = sensor.shapes.tolist(), sensor.law.penalty
        if sensor.joint_factors is None:
            total += present.sum(axis=0) @ [_log_normaliser(penalty, shape, 1.0, 1) for shape in shapes]
        else:
            for size, count in enumerate(np.bincount(present.sum(axis=1))[1:].tolist(), 1):
                total += count and count * _log_normaliser(penalty, shapes[0], sensor.joint_factors.item(size), size)
        if readings.variances is not None and present.any():  # a reading's own scale only adds a constant
            present &= ~is_usable_variance(readings.variances[:, : len(sensor.channels)])
        total += present.sum(axis=0) @ np.log(sensor.scales)
    return float(total / max(1, int(used.sum())))


@functools.lru_cache(maxsize=4096)
def _log_normaliser(penalty: Callable[[float, float], float], shape: float, factor: float, size: int) -> float:
    """Returns the logarithm of the integral of exp(-factor * penalty(|r|) / 2) over r in `size` dimensions."""

    def log_shell(radius: float) -> float:
        return (size - 1) * math.log(radius) - 0.5 * factor * penalty(radius, shape)

    # In many dimensions the mass lies in a thin shell far from 0, which quadrature would miss or overflow in.
    peak = max((2.0**power for power in range(12)), key=log_shell)
    mass = sum(
        integrate.quad(lambda u: math.exp(log_shell(peak * u) - log_shell(peak)), *ends, full_output=True)[0]
        for ends in ((0, 1), (1, math.inf))
    )
    unit_sphere = math.log(2) + size / 2 * math.log(math.pi) - math.lgamma(size / 2)
    return unit_sphere + log_shell(peak) + math.log(peak * mass)
