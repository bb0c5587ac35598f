"""The forms in which models, sensors, noise laws and surrogates state their mathematics.

Shapes use n states, m channels and c controls. Any function may be plain Python or `compiled`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from mmfilter.arrays import Array


@dataclass(frozen=True, kw_only=True)
class LinearDynamics:
    """x' = A x + B u + w, with w ~ N(0, Q).

    Plain matrices make one transition a step, whatever the time. A stack of them holds the
    coefficients of a polynomial in the time step: A = A[0] + A[1] dt + A[2] dt^2 + ...
    """

    states: Sequence[str]
    A: ArrayLike
    """(n, n), or (terms, n, n)."""
    Q: ArrayLike
    """(n, n), or (terms, n, n)."""
    B: ArrayLike | None = None
    """(n, c), or (terms, n, c)."""
    controls: Sequence[str] = ()
    angles: Sequence[str] = ()
    """The states that are angles in radians, and wrap."""


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    """x' = transition(x, u, dt) + w, with w ~ N(0, noise(x, u, dt))."""

    states: Sequence[str]
    transition: Callable[..., Any]
    """Gives (n,)."""
    noise: Callable[..., Any]
    """Gives (n, n)."""
    jacobian: Callable[..., Any] | None = None
    """Gives the transition's derivative in x, (n, n). Central differences stand in for none."""
    controls: Sequence[str] = ()
    angles: Sequence[str] = ()
    """The states that are angles in radians, and wrap."""
    parameters: ArrayLike = ()
    """Passed, flat, to the functions that are compiled."""


@dataclass(frozen=True, kw_only=True)
class LinearObservation:
    """y = C x[states] + noise. A channel that reads one angle state wraps with it."""

    states: Sequence[str]
    channels: Sequence[str]
    C: ArrayLike
    """(m, len(states))."""
    convert: Callable[[Array, Array], Array] | None = None
    """Turns raw readings (T, m) into y, given each channel's first value (m,), which may be NaN."""


@dataclass(frozen=True, kw_only=True)
class Observation:
    """y = function(x[states]) + noise."""

    states: Sequence[str]
    channels: Sequence[str]
    function: Callable[..., Any]
    """Gives (m,)."""
    jacobian: Callable[..., Any] | None = None
    """Gives (m, len(states)). Central differences stand in for none."""
    angles: Sequence[str] = ()
    """The channels that are angles in radians, and wrap."""
    parameters: ArrayLike = ()
    """Passed, flat, to the functions that are compiled."""
    convert: Callable[[Array, Array], Array] | None = None
    """As for `LinearObservation`."""
    group: int = 1
    """Where channels come in like groups of this size, the noise's numbers may be given for one group."""


@dataclass(frozen=True, kw_only=True)
class Mixture:
    """Zero-mean Gaussians whose sum stands in for a law, at unit scale."""

    variances: Array
    log_weights: Array
    """Up to a constant."""
    reaches: Array
    """The components up to each one suffice while prior variance plus squared innovation is below its reach."""


@dataclass(frozen=True, kw_only=True)
class NoiseLaw:
    """A symmetric law, as functions of r = residual / scale and of one shape number a channel."""

    scale: ArrayLike
    """One number, or one a channel."""
    penalty: Callable[[float, float], float]
    """penalty(r, shape) = -2 log(density(r) / density(0))."""
    weight: Callable[[float, float], float]
    """weight(r, shape) = penalty'(r) / (2 r). It is finite and never grows with |r|, so weight r^2 majorizes."""
    shape: ArrayLike = 0.0
    """One number, or one a channel."""
    shape_key: str = "shape"
    """The parameter that `shape` came from, for error messages."""
    least_variance: float = 0.0
    """A floor for the `adaptive` rule's variance, in scales squared, for a law with a sharp peak."""
    mixture: Callable[[float], Mixture] | None = None
    """A short cut for the `moments` rule, from the shape. Without it the penalty is integrated."""
    correlation: ArrayLike | None = None
    """(m, m). The law then applies to the whitened residuals."""


@dataclass(frozen=True, kw_only=True)
class Curvature:
    """The curvature of the bound on the measurement terms: sum_i k_i C_i' C_i."""

    channel: Callable[[float, float], float] | None = None
    """k_i = channel(weight at the residual, weight at zero), at least the first. None means just the first."""
    isotropic: bool = False
    """Use sum_i k_i |C_i|^2 times the identity, which is larger."""
