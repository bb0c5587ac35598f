"""Noise laws.

In each, r is the residual divided by the scale. The penalty is -2 log p(r), up to a constant, and the MM weight is
the penalty's derivative with respect to r^2.
"""

import functools
import math
from typing import ClassVar

import numpy as np
from pydantic import Field

from mmfilter import ConfigError, Matrix, Mixture, Noise, NoiseLaw, Positives, compiled, covariance_matrix

_SCALE_BOUNDS = (1e-12, 1e12)
"""The range within which `mmfilter.fit` searches for a scale."""
_SCALE = "The size of an ordinary error, in the channel's unit: one number, or one a channel."


class StudentT(Noise):
    """Heavy tails: a reading far from the rest is almost ignored. Penalty (1 + dof) log(1 + r^2 / dof)."""

    tunable: ClassVar = {"scale": _SCALE_BOUNDS, "dof": (1.0, 100.0)}

    scale: Positives = Field(description=_SCALE)
    dof: Positives = Field(
        default=(3.0,), description="Degrees of freedom; fewer means more outliers. One number, or one a channel."
    )

    def law(self) -> NoiseLaw:
        return NoiseLaw(
            scale=self.scale,
            shape=self.dof,
            shape_key="dof",
            penalty=_student_penalty,
            weight=_student_weight,
            mixture=_student_mixture,
            joint_factor=_student_joint_factor,
        )


@compiled
def _student_penalty(r: float, dof: float) -> float:
    x = r * r / dof
    rounded = 1.0 + x  # adding this sum's rounding error back makes log as accurate as log1p, and it is much faster
    return (1.0 + dof) * (math.log(rounded) + (x - (rounded - 1.0)) / rounded)


@compiled
def _student_weight(r: float, dof: float) -> float:
    return (1.0 + dof) / (dof + r * r)


def _student_joint_factor(dof: float, channels: int) -> float:
    """The multivariate t has the penalty (channels + dof) log(1 + |r|^2 / dof)."""
    return (channels + dof) / (1.0 + dof)


@functools.lru_cache(maxsize=256)
def _student_mixture(dof: float) -> Mixture:
    """Returns Student's t as a mixture of 64 Gaussians, whose precision is Gamma(dof / 2, rate dof / 2).

    The components are the nodes of the trapezoid rule in t = log(precision). A squared innovation or a prior variance
    of size s gives the integrand a peak at the precision (dof + 1) / (dof + s), about `width` wide in t. The nodes
    that are used must extend `tail` below that peak, which gives `reaches`.
    """
    width = math.sqrt(2 / (dof + 1))
    spacing = min(0.55, 0.8 * width)
    top = math.log1p((5.5 * math.sqrt(2 * (dof + 1)) + 12) / dof)
    t = top - spacing * np.arange(64)
    tail = 5.5 * width + 26 / (dof + 1)
    log_weights = dof / 2 * (t - np.expm1(t))
    return Mixture(variances=np.exp(-t), log_weights=log_weights, reaches=dof * np.expm1(-t - tail))


class Gaussian(Noise):
    """No outliers, as in a Kalman filter. Penalty r^2."""

    tunable: ClassVar = {"scale": _SCALE_BOUNDS, "covariance": (1e-24, 1e24)}

    scale: Positives | None = Field(default=None, description="The standard deviation: one number, or one a channel.")
    covariance: Matrix | None = Field(default=None, description="A full matrix R, in place of scale.")

    def law(self) -> NoiseLaw:
        form = functools.partial(NoiseLaw, penalty=_square, weight=_one, mixture=_single_gaussian)
        if self.scale is not None and self.covariance is None:
            return form(scale=self.scale)
        if self.covariance is None or self.scale is not None:
            raise ConfigError("expected either scale or covariance")
        covariance = covariance_matrix(self.covariance, len(self.covariance), "covariance")
        scale = np.sqrt(covariance.diagonal())
        if not scale.all() or np.linalg.eigvalsh(covariance / scale / scale[:, None])[0] < 1e-12:
            raise ConfigError("expected a positive definite matrix, but this one is singular", ["covariance"])
        return form(scale=scale, correlation=covariance / scale / scale[:, None] if len(scale) > 1 else None)


@compiled
def _square(r: float, _: float) -> float:
    return r * r


@compiled
def _one(r: float, _: float) -> float:
    return 1.0


def _single_gaussian(_: float) -> Mixture:
    return Mixture(variances=np.ones(1), log_weights=np.zeros(1), reaches=np.full(1, np.inf))


class Laplace(Noise):
    """Density exp(-|r|) / 2: an outlier has a bounded influence. Penalty 2 |r|, smoothed near zero."""

    tunable: ClassVar = {"scale": _SCALE_BOUNDS}

    scale: Positives = Field(description="The mean absolute error: one number, or one a channel.")

    def law(self) -> NoiseLaw:
        # Near r = 0 the adaptive rule would take a reading as exact, so its floor is the inverse Fisher information.
        return NoiseLaw(scale=self.scale, penalty=_laplace_penalty, weight=_laplace_weight, least_variance=1.0)


_SMOOTHING = 1e-4
"""The e in the smoothed penalty 2 (sqrt(r^2 + e^2) - e). Without it, the weight at r = 0 would be infinite."""


@compiled
def _laplace_penalty(r: float, _: float) -> float:
    return 2.0 * r * r / (math.sqrt(r * r + _SMOOTHING * _SMOOTHING) + _SMOOTHING)


@compiled
def _laplace_weight(r: float, _: float) -> float:
    return 1.0 / math.sqrt(r * r + _SMOOTHING * _SMOOTHING)


class Huber(Noise):
    """Gaussian up to a threshold k and Laplace beyond. Penalty r^2, and then 2 k |r| - k^2."""

    tunable: ClassVar = {"scale": _SCALE_BOUNDS, "threshold": (0.1, 10.0)}

    scale: Positives = Field(description=_SCALE)
    threshold: Positives = Field(default=(1.345,), description="k, in scales: one number, or one a channel.")

    def law(self) -> NoiseLaw:
        return NoiseLaw(
            scale=self.scale, shape=self.threshold, shape_key="threshold", penalty=_huber_penalty, weight=_huber_weight
        )


@compiled
def _huber_penalty(r: float, threshold: float) -> float:
    return r * r if abs(r) <= threshold else threshold * (2.0 * abs(r) - threshold)


@compiled
def _huber_weight(r: float, threshold: float) -> float:
    return 1.0 if abs(r) <= threshold else threshold / abs(r)
