"""Makes the arrays that the workspace's fields point to."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mmfilter.arrays import Array, aligned_zeros, padded
from mmfilter.backend.structs import Indices


def zeros(shape: int | tuple[int, int], *names: str) -> dict[str, Any]:
    """Returns a new array of zeros for each field name."""
    return {name: np.zeros(shape) for name in names}


def mask(size: int, marked: Iterable[int] = ()) -> Indices:
    """Returns `size` integers, with 1 at the marked indices and 0 elsewhere."""
    return np.isin(np.arange(size), list(marked)).astype(np.int64)


def aligned_matrix(rows: int, columns: int) -> Array:
    return aligned_zeros(rows * padded(columns)).reshape(rows, -1)[:, :columns]


def indices(values: Iterable[int]) -> Indices:
    return np.array(list(values), dtype=np.int64)
