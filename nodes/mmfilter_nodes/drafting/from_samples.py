"""Finds the sensors in a log that a reader plugin gives as samples, such as GPX, NMEA, RTKLIB or ULog."""

import itertools
import math
from typing import Any

from mmfilter_nodes.drafting.survey import MAX_READINGS, Kind, Survey
from mmfilter_nodes.logs.log_file import LogFile
from mmfilter_nodes.logs.samples import FIX, VELOCITY, Reader, checked_samples
from mmfilter_nodes.text import listed

_SENSORS = ((Kind.FIX, FIX[:2], ("x", "y"), "fixes"), (Kind.VELOCITY, VELOCITY[:2], ("vx", "vy"), "velocities"))


def add_sampled_sensors(survey: Survey, reader: Reader, log: LogFile) -> None:
    held = reader.columns(log)
    sensors = [each for each in _SENSORS if set(each[1]) <= set(held)]
    used = [column for _, columns, _, _ in sensors for column in columns]
    samples = list(itertools.islice(checked_samples(reader, log, used), MAX_READINGS)) if used else []
    for kind, columns, states, place in sensors:
        if own := [each for each in samples if each.values.get(columns[0]) is not None]:
            keys: dict[str, Any] = {} if kind is Kind.FIX else {"columns": list(columns)}
            values = [
                [math.nan if (value := each.values.get(name)) is None else value for name in columns] for each in own
            ]
            deviations = [[math.sqrt(max(each.variances.get(name) or 0, 0)) for name in columns] for each in own]
            survey.add(kind, states, keys, (log.path, place), [each.time for each in own], values, deviations)
    if any(each.values.get(FIX[2]) is not None for each in samples):
        survey.left_out.append(f"{log.path}, heights: the track is drafted in the plane.")
    if others := [column for column in held if column not in (*FIX, *VELOCITY)]:
        survey.left_out.append(f"{log.path}, any {listed(others)}: only fixes and velocities are taken from it.")
