"""Small helpers for NumPy arrays: checking settings, factoring a covariance, and aligning memory."""

import reprlib
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmfilter.errors import ConfigError, unknown_name

Array: TypeAlias = NDArray[np.float64]

EPSILON = float(np.finfo(np.float64).eps)
_CACHE_LINE = 8
"""The number of floats in a cache line."""
_ROUNDING_TOLERANCE = 1e-8
"""How far a typed-in correlation matrix may be from symmetric or semidefinite, as its entries are rounded."""


def finite_array(values: ArrayLike, key: str, shape: tuple[int, ...] | None = None) -> Array:
    """Returns the setting `key` as a new array of finite floats, or raises `ConfigError`."""
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ConfigError(f"expected an array of numbers: {error}", [key]) from None
    if shape is not None and array.shape != shape:
        raise ConfigError(f"expected {_describe_shape(shape)}, got {_describe_shape(array.shape)}", [key])
    if not np.isfinite(array).all():
        raise ConfigError("expected finite numbers", [key])
    return array


def in_shape(result: object, shape: tuple[int, ...], function: str) -> Array:
    """Returns what a plugin's function gave as floats in this shape. Only axes of length 1 may differ from it."""
    array = np.asarray(result)
    if result is None or array.dtype.kind in "cSU":
        raise ValueError(f"{function} gave {reprlib.repr(result)}, where real numbers were expected")
    if array.shape != shape and array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise ValueError(f"{function} gave the shape {array.shape}, where {shape} was expected")
    return array.astype(np.float64, copy=False).reshape(shape)


def one_each(values: ArrayLike, count: int, key: str, of: str = "state") -> Array:
    """Returns `count` numbers, given either that many or one for all."""
    array = np.asarray(values, dtype=np.float64).ravel()
    if array.size not in (1, count):
        raise ConfigError(f"expected one number, or one for each {of} ({count}), got {array.size}", [key])
    return np.broadcast_to(array, count).copy()


def covariance_matrix(values: ArrayLike, size: int, key: str) -> Array:
    """Returns a symmetric, positive semidefinite matrix, given a number, a diagonal or a matrix."""
    matrix = finite_array(values, key)
    if matrix.size == 1 or matrix.shape in ((size,), (size, 1)):
        matrix = np.diag(one_each(matrix, size, key))
    if matrix.shape != (size, size):
        given = (matrix.size,) if matrix.shape[-1:] == (1,) else matrix.shape
        expected = f"a number, a diagonal of {size} or {_describe_shape((size, size))}"
        raise ConfigError(f"expected {expected}, got {_describe_shape(given)}", [key])
    if matrix.diagonal().min() < 0:
        raise ConfigError(f"expected a covariance, got the variance {matrix.diagonal().min():g}", [key])
    _, correlation = _standardise(matrix)
    if np.abs(correlation - correlation.T).max() > _ROUNDING_TOLERANCE:
        raise ConfigError("expected a covariance, but the matrix is not symmetric", [key])
    if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING_TOLERANCE * size:
        raise ConfigError("expected a covariance, but the matrix is not positive semidefinite", [key])
    return matrix / 2 + matrix.T / 2


def lower_root(covariance: Array) -> Array:
    """Returns a lower triangular L with L L' = covariance. The covariance may be singular."""
    deviations, correlation = _standardise(covariance)
    values, vectors = np.linalg.eigh(correlation)
    # An eigenvalue of 1e-16 is rounding error, but its square root would pass for a real deviation of 1e-8.
    values[values < 8 * EPSILON * len(values) * values[-1]] = 0.0
    triangle = np.linalg.qr((vectors * np.sqrt(values)).T)[1]
    return np.ascontiguousarray(deviations[:, None] * triangle.T)


def wrapped(angles: Array) -> Array:
    """Returns the angles, in radians, brought into [-pi, pi)."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def padded(length: int) -> int:
    """Rounds a long row's length up to whole cache lines. Vector stores are twice as fast on aligned rows."""
    return length if length < _CACHE_LINE else -(-length // _CACHE_LINE) * _CACHE_LINE


def aligned_zeros(size: int) -> Array:
    """Returns zeros that start on a cache line."""
    memory = np.zeros(size + _CACHE_LINE)
    start = -(memory.ctypes.data // memory.itemsize) % _CACHE_LINE
    return memory[start : start + size]


def positions(names: Sequence[str], known: Sequence[str], key: str, what: str = "state") -> list[int]:
    """Returns the index of each name among the known ones, or raises `ConfigError`."""
    for name in names:
        if name not in known:
            raise ConfigError(unknown_name(what, name, known), [key])
    return [known.index(name) for name in names]


def _standardise(covariance: Array) -> tuple[Array, Array]:
    """Splits a covariance into deviations and correlations, so that no check depends on the states' units."""
    deviations = np.sqrt(covariance.diagonal())
    divisor = np.where(deviations > 0, deviations, 1.0)
    return deviations, covariance / divisor / divisor[:, None]


def _describe_shape(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"a {shape[0]} by {shape[1]} matrix"
    if len(shape) > 2:
        return f"an array of shape {shape}"
    return f"{shape[0]} values" if shape and shape[0] != 1 else "1 value"
