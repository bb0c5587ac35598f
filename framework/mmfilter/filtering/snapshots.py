"""An estimator's state as plain data that can be stored. NaN is stored as None, and infinity as text.

The top level holds the newest record, under the names of its parts. A snapshot from release 0.1.0 has only those in
`_REQUIRED`. A part that is left out keeps the prior's value.
"""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig
from mmfilter.errors import ConfigError, MeasurementError
from mmfilter.filtering.arguments import as_numbers
from mmfilter.filtering.engine import Engine
from mmfilter.filtering.readings import Reading
from mmfilter.filtering.timeline import Stream, Timeline
from mmfilter.plugin.sensor import SensorSource
from mmfilter.solvers import codes
from mmfilter.solvers.record import RecordLayout

VERSION = 1

_MAY_BE_MISSING = ("heard", "intervals", "first_readings", "gathered", "first_time")
_REQUIRED = ("mean", "root", "control", "streaks", "offsets", "unknown", *_MAY_BE_MISSING)
_PARTS = (*_REQUIRED, "health", "outlier_bits", "outlier_counts", "unopposed", "flags")
_INTEGERS = ("steps", "sensor", "status", "solver")
_PACE = ("first_time", "last_gap", "previous_gap", "span", "intervals")


def take(timeline: Timeline) -> dict[str, Any]:
    """Returns all that the timeline needs to go on, but for its history of earlier stamps."""
    config, layout, stream = timeline.engine.config, timeline.engine.layout, timeline.stream
    before_jump, (before_ties, ties) = timeline.undo_record(), timeline.history.ties()
    return {
        "version": VERSION,
        "configuration": _fingerprint(config),
        "states": list(config.states),
        **_plain_record(layout, timeline.history.record),
        "stream": {
            "pace": _plain(np.array([getattr(stream, name) for name in _PACE])),
            "set_aside": list(map(_plain_reading, stream.set_aside)),
            "before_jump": None if before_jump is None else _plain_record(layout, before_jump),
            "ties": list(map(_plain_reading, ties)),
            "before_ties": _plain_record(layout, before_ties) if ties else None,
        },
    }


def restore(timeline: Timeline, snapshot: object) -> None:
    """Has the timeline go on from a snapshot. If that is damaged, it raises `ConfigError` and changes nothing."""
    engine = timeline.engine
    if not isinstance(snapshot, Mapping) or snapshot.get("version") != VERSION:
        raise ConfigError(f"expected a snapshot of version {VERSION}", ["version"])
    if snapshot.get("configuration") != _fingerprint(engine.config):
        raise ConfigError("the snapshot was taken with another model, sensors or constraints", ["configuration"])
    record = _read_record(engine, snapshot)
    try:
        stream, before_ties, ties = _read_stream(engine, snapshot.get("stream"), engine.layout.time(record))
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise ConfigError(f"is damaged: {error}", ["stream"]) from None
    entries, previous = [], before_ties
    for reading in ties:
        previous = record if reading is ties[-1] else engine.fuse(previous, reading)
        entries.append((reading, previous))
    timeline.restart(record)
    timeline.stream = stream
    if entries:
        timeline.history.entries.extend(entries)
        timeline.history.base = before_ties


def _plain(numbers: Array) -> list[Any]:
    return [x if math.isfinite(x) else None if math.isnan(x) else str(x) for x in numbers.ravel().tolist()]


def _numbers(plain: Any, shape: tuple[int, ...], name: str, finite: bool = False) -> Array:
    if isinstance(plain, list):
        plain = [float(x) if isinstance(x, str) and x in ("inf", "-inf") else x for x in plain]
    values = as_numbers(plain, name)
    if values.shape != (math.prod(shape),) or (finite and not np.isfinite(values).all()):
        raise ConfigError(f"expected {math.prod(shape)} finite numbers", [name])
    return values.reshape(shape).copy()


def _plain_record(layout: RecordLayout, record: Array) -> dict[str, Any]:
    return {
        "time": layout.time(record) if layout.integer(record, "steps") else None,
        **{name: layout.integer(record, name) for name in _INTEGERS},
        **{name: _plain(layout.part(record, name)) for name in _PARTS},
    }


def _read_record(engine: Engine, plain: Mapping[str, Any]) -> Array:
    layout, record = engine.layout, engine.prior.copy()
    for name in _PARTS:
        if name in _REQUIRED or name in plain:
            target = layout.part(record, name)
            target[:] = _numbers(plain.get(name), target.shape, name, finite=name not in _MAY_BE_MISSING)
    if "health" not in plain:
        is_overruled = layout.part(record, "streaks") > engine.config.recovery.patience
        layout.part(record, "health")[is_overruled] = codes.OVERRULED
    root = layout.part(record, "root")
    layout.part(record, "covariance")[:] = root @ root.T
    time = plain.get("time", math.nan)
    if time is not None:
        if not (isinstance(time, (int, float)) and abs(time) <= np.finfo(np.float64).max.item()):
            raise ConfigError("expected a finite number, or none", ["time"])
        layout.set_time(record, time)
        for name, limit in zip(_INTEGERS, (2**62, len(layout.sensors), codes.HELD, codes.AUTO), strict=True):
            if name in plain:
                layout.set_integer(record, name, _index(plain[name], limit, name) or int(name == "steps"))
    return record


def _index(value: Any, limit: int, name: str) -> int:
    """The kernels check no bounds, so a wrong index must not reach them."""
    if type(value) is not int or not 0 <= value < limit:
        raise ConfigError(f"expected a whole number from 0 to {limit - 1}", [name])
    return value


def _plain_reading(reading: Reading) -> list[Any]:
    return [reading.time, reading.sensor, *(None if part is None else _plain(part) for part in reading[2:])]


def _read_reading(engine: Engine, plain: Sequence[Any]) -> Reading:
    time, sensor, values, *optional = plain
    count = engine.layout.channel_counts[_index(sensor, len(engine.layout.sensors), "sensor")]
    shapes = (count,), (count, len(engine.layout.states)), (len(engine.config.controls),)
    parts = [None if x is None else _numbers(x, shape, "reading") for x, shape in zip(optional, shapes, strict=True)]
    return Reading(
        _numbers([time], (), "time", finite=True).item(), sensor, _numbers(values, (count,), "values"), *parts
    )


def _read_stream(engine: Engine, plain: Any, time: float) -> tuple[Stream, Array, list[Reading]]:
    """Returns the stream, the record from before the readings with the newest stamp, and those readings."""
    if plain is None:
        return Stream(), engine.prior, []
    first_time, last_gap, previous_gap, span, intervals = _numbers(plain["pace"], (len(_PACE),), "pace").tolist()
    set_aside, ties = ([_read_reading(engine, each) for each in plain[key]] for key in ("set_aside", "ties"))
    before_jump = None if plain["before_jump"] is None else _read_record(engine, dict(plain["before_jump"]))
    before_ties = _read_record(engine, dict(plain["before_ties"])) if ties else engine.prior
    if any(each.time != time for each in ties) or engine.layout.time(before_ties) > time:
        raise MeasurementError("expected the ties to have the snapshot's time")
    stream = Stream(first_time, last_gap, previous_gap, span, int(intervals), set_aside, before_jump)
    return stream, before_ties, ties


def _fingerprint(config: EstimatorConfig) -> str:
    """Returns a hash of the model, sensors and constraints.

    It covers only the settings that were given, so that a release with new defaults still opens old snapshots.
    """
    given = config.to_mapping()
    source = SensorSource.model_fields.keys()
    sensors = [[name, {key: each[key] for key in each.keys() - source}] for name, each in given["sensors"].items()]
    mathematics = [given["model"], sensors, given.get("constraints", {})]
    return hashlib.sha256(json.dumps(mathematics, sort_keys=True, default=repr).encode()).hexdigest()
