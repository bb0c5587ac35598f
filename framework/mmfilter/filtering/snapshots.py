"""An estimator's state as plain data, to be stored."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig
from mmfilter.errors import ConfigError
from mmfilter.filtering.readings import as_numbers
from mmfilter.plugin.interfaces import Sensor
from mmfilter.solvers.record import RecordLayout

VERSION = 1

_ALWAYS_FINITE = ("mean", "root", "control", "streaks", "offsets", "unknown")
_MAY_BE_MISSING = ("heard", "intervals", "first_readings", "gathered", "first_time")


def take(config: EstimatorConfig, layout: RecordLayout, record: Array) -> dict[str, Any]:
    parts = {name: layout.part(record, name).ravel().tolist() for name in (*_ALWAYS_FINITE, *_MAY_BE_MISSING)}
    return {
        "version": VERSION,
        "configuration": _fingerprint(config),
        "states": list(config.states),
        "time": record.item(layout.header["time"]) if layout.integer(record, "steps") else None,
        **{name: [None if math.isnan(value) else value for value in values] for name, values in parts.items()},
    }


def read(config: EstimatorConfig, layout: RecordLayout, prior: Array, snapshot: object) -> Array:
    if not isinstance(snapshot, Mapping) or snapshot.get("version") != VERSION:
        raise ConfigError(f"expected a snapshot of version {VERSION}", ["version"])
    if snapshot.get("configuration") != _fingerprint(config):
        raise ConfigError("the snapshot was taken with another model, sensors or constraints", ["configuration"])
    record = prior.copy()
    for name in (*_ALWAYS_FINITE, *_MAY_BE_MISSING):
        values, target = as_numbers(snapshot.get(name), name), layout.part(record, name)
        if values.shape != (target.size,) or (name in _ALWAYS_FINITE and not np.isfinite(values).all()):
            raise ConfigError(f"expected {target.size} finite numbers", [name])
        target[:] = values.reshape(target.shape)
    root = layout.part(record, "root")
    layout.part(record, "covariance")[:] = root @ root.T
    time = snapshot.get("time", math.nan)
    if time is not None:
        if not (isinstance(time, (int, float)) and math.isfinite(time)):
            raise ConfigError("expected a finite number, or none", ["time"])
        record[layout.header["time"]] = time
        layout.set_integer(record, "steps", 1)
    return record


def _fingerprint(config: EstimatorConfig) -> str:
    """Of the settings as given, so that a release with new defaults still opens old snapshots."""
    given = config.to_mapping()
    wiring = Sensor.model_fields.keys() - {"noise"}  # topics and columns do not bear on the state
    sensors = [[name, {key: each[key] for key in each.keys() - wiring}] for name, each in given["sensors"].items()]
    essence = [given["model"], sensors, given.get("constraints", {})]
    return hashlib.sha256(json.dumps(essence, sort_keys=True, default=repr).encode()).hexdigest()
