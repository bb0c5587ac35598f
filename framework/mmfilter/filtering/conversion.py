"""Applies a sensor's `convert`, which turns raw values, such as latitude and longitude, into what the sensor models."""

import numpy as np

from mmfilter.arrays import Array, in_shape
from mmfilter.config.system import ResolvedSensor
from mmfilter.errors import blaming


def convert(sensor: ResolvedSensor, values: Array, first: Array) -> Array:
    """Returns the converted values, (T, m).

    `first` is the record's part for each channel's first raw value that converted. A geodetic sensor takes it as its
    origin. Until every channel has one, rows are converted one by one, and fill it in.
    """
    function = sensor.form.convert
    if function is None:
        return values

    def call(rows: Array, first: Array) -> Array:
        # The function gets copies, since the history may fuse the same values again.
        return in_shape(function(rows.copy(), first.copy()), rows.shape, "convert")

    converted, row = np.empty_like(values), 0
    with blaming(sensor.label), np.errstate(all="ignore"):
        while row < len(values) and np.isnan(first).any():
            proposed = np.where(np.isnan(first), values[row], first)
            converted[row] = call(values[row : row + 1], proposed)[0]
            np.copyto(first, proposed, where=np.isfinite(converted[row]))
            row += 1
        if row < len(values):
            converted[row:] = call(values[row:], first)
    return converted
