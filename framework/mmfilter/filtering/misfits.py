"""Puts into words how a sensor's innovations do not fit their covariance, and what to change."""

from collections.abc import Iterator

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.system import System
from mmfilter.errors import listed
from mmfilter.solvers.outliers import DEGREE_EVIDENCE, MISFITS

_EXPLANATIONS = {
    "offset": "a steady offset. Check the sensor's calibration, units and position; or the state jumped, or changes "
    "faster than the process noise allows",
    "scatter": "too much scatter. Raise the noise's scale, or the model's process noise",
    "lag": "a lag. Raise the model's process noise, or check the sensor's stamps against the other sensors'",
}


def describe_misfits(system: System, counts: Array) -> Iterator[tuple[int, str, str]]:
    """Yields each sensor that had misfits, its commonest kind, and the words for it. `counts` is the trail's."""
    first = 0
    for index, sensor in enumerate(system.sensors):
        own, first = counts[first : first + len(sensor.channels)], first + len(sensor.channels)
        if own.any():
            code = int(own.sum(axis=0).argmax())
            channels = [name for name, count in zip(sensor.channels, own[:, code].tolist(), strict=True) if count]
            kind = str(MISFITS[code])
            subject = f"the innovations of channel{'s' * (len(channels) > 1)} {listed(channels)}"
            yield index, kind, f"estimates are inconsistent: {subject} show {_EXPLANATIONS[kind]}."


def channels_in_degrees(system: System, evidence: Array) -> Iterator[tuple[int, list[str]]]:
    """Yields each sensor that has angles which seem to be in degrees, with those. `evidence` is the trail's."""
    ends = np.cumsum([len(sensor.channels) for sensor in system.sensors])
    for index, (sensor, own) in enumerate(zip(system.sensors, np.split(evidence, ends[:-1]), strict=True)):
        if names := [name for name, count in zip(sensor.channels, own, strict=True) if count >= DEGREE_EVIDENCE]:
            yield index, names
