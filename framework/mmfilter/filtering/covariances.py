"""Reads the covariances that come with readings, and splits them into variances and correlations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mmfilter.arrays import Array
from mmfilter.errors import MeasurementError
from mmfilter.filtering.arguments import as_numbers
from mmfilter.labels import Spellings, in_order
from mmfilter.solvers.outliers import is_usable_variance

_ASYMMETRY = 1e-5
"""Two correlations that should be equal may differ by this much, as single-precision numbers would."""


def as_covariance(given: Any, names: Spellings, what: str) -> Array:
    """Returns one reading's matrix, (m, m). A frame is read by its labels, and a number is each channel's variance."""
    size, matrix = len(names[-1]), as_numbers(in_order(given, names, names, what), what)
    if matrix.ndim == 0:
        return np.diag(np.full(size, matrix))
    if matrix.shape != (size, size) and not size == matrix.size == 1:
        raise MeasurementError(f"{what}: expected a matrix of the shape ({size}, {size}), got {matrix.shape}")
    return matrix.reshape(size, size)


def as_covariances(given: Any, names: Sequence[Spellings], sensors: Sequence[int], width: int) -> Array:
    """Returns a matrix for each row, (T, width, width), padded with NaN. `sensors` has each row's index in `names`."""
    length = len(sensors)
    if isinstance(given, np.ndarray) and given.ndim == 3 and len(given) == length:
        stack, counts = as_numbers(given, "covariances"), np.array([len(each[-1]) for each in names])[sensors]
        if stack.shape[1] != stack.shape[2] or stack.shape[1] < width:
            raise MeasurementError(f"covariances: expected the shape {length, width, width}, got {stack.shape}")
        is_padding = np.arange(stack.shape[1]) >= counts[:, None]
        for row in np.flatnonzero((is_padding & ~np.isnan(stack.diagonal(0, 1, 2))).any(axis=1))[:1]:
            raise MeasurementError(f"covariances, row {row}: expected a matrix of size {counts[row]}, and then NaN")
        return stack[:, :width, :width]
    if not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0 or len(given) != length:
        raise MeasurementError(f"covariances: expected a matrix, or None, for each of the {length} rows")
    stack = np.full((length, width, width), np.nan)
    for row, (matrix, sensor) in enumerate(zip(given, sensors, strict=True)):
        if matrix is not None:
            size = len(names[sensor][-1])
            stack[row, :size, :size] = as_covariance(matrix, names[sensor], f"covariances, row {row}")
    return stack


@np.errstate(all="ignore")
def split(covariances: Array, what: str) -> tuple[Array, Array]:
    """Returns the variances (T, m) and correlations (T, m, m). A row of NaN gives NaN for both.

    A channel whose variance is unusable gets the configured scale later, so it is not correlated with any other.
    """
    variances = covariances.diagonal(0, 1, 2).copy()
    deviations = np.where(is_usable_variance(variances), np.sqrt(variances), np.nan)
    correlations = covariances / deviations[:, :, None] / deviations[:, None, :]
    correlations[np.isnan(correlations)] = 0.0
    mirrored = correlations.transpose(0, 2, 1)
    for row in np.flatnonzero((np.abs(correlations - mirrored) > _ASYMMETRY).any(axis=(1, 2)))[:1]:
        raise MeasurementError(f"{what.format(row=row)}: expected a symmetric matrix, got {covariances[row].tolist()}")
    correlations = np.where(np.eye(variances.shape[1], dtype=np.bool_), 1.0, (correlations + mirrored) / 2)
    correlations[np.isnan(variances).all(axis=1)] = np.nan
    return variances, np.ascontiguousarray(correlations)
