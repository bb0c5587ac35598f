"""An estimator's state as plain data that can be stored. The keys are the names of a record's parts."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig
from mmfilter.errors import ConfigError
from mmfilter.filtering.arguments import as_numbers
from mmfilter.plugin.sensor import SensorSource
from mmfilter.solvers.codes import OVERRULED
from mmfilter.solvers.record import RecordLayout

VERSION = 1

_ALWAYS_FINITE = ("mean", "root", "control", "streaks", "offsets", "unknown")
_MAY_BE_MISSING = ("heard", "intervals", "first_readings", "gathered", "first_time")
_OPTIONAL = ("health", "outlier_bits", "outlier_counts", "unopposed")
"""A snapshot from release 0.1.0 lacks these."""
_PARTS = (*_ALWAYS_FINITE, *_MAY_BE_MISSING, *_OPTIONAL)


def take(config: EstimatorConfig, layout: RecordLayout, record: Array) -> dict[str, Any]:
    """Returns a record as a snapshot, with None for NaN."""
    parts = {name: layout.part(record, name).ravel().tolist() for name in _PARTS}
    return {
        "version": VERSION,
        "configuration": _fingerprint(config),
        "states": list(config.states),
        "time": record.item(layout.header["time"]) if layout.integer(record, "steps") else None,
        **{name: [None if math.isnan(value) else value for value in values] for name, values in parts.items()},
    }


def read(config: EstimatorConfig, layout: RecordLayout, prior: Array, snapshot: object) -> Array:
    """Returns the record that a snapshot holds, or raises `ConfigError`."""
    if not isinstance(snapshot, Mapping) or snapshot.get("version") != VERSION:
        raise ConfigError(f"expected a snapshot of version {VERSION}", ["version"])
    if snapshot.get("configuration") != _fingerprint(config):
        raise ConfigError("the snapshot was taken with another model, sensors or constraints", ["configuration"])
    record = prior.copy()
    for name in _PARTS:
        if name in _OPTIONAL and name not in snapshot:
            continue
        values, target = as_numbers(snapshot.get(name), name), layout.part(record, name)
        if values.shape != (target.size,) or (name not in _MAY_BE_MISSING and not np.isfinite(values).all()):
            raise ConfigError(f"expected {target.size} finite numbers", [name])
        target[:] = values.reshape(target.shape)
    if "health" not in snapshot:
        layout.part(record, "health")[layout.part(record, "streaks") > config.recovery.patience] = OVERRULED
    root = layout.part(record, "root")
    layout.part(record, "covariance")[:] = root @ root.T
    time = snapshot.get("time", math.nan)
    if time is not None:
        if not (isinstance(time, (int, float)) and math.isfinite(time)):
            raise ConfigError("expected a finite number, or none", ["time"])
        layout.set_time(record, time)
    return record


def _fingerprint(config: EstimatorConfig) -> str:
    """Returns a hash of the model, sensors and constraints.

    It covers only the settings that were given, so that a release with new defaults still opens old snapshots.
    """
    given = config.to_mapping()
    source = SensorSource.model_fields.keys()
    sensors = [[name, {key: each[key] for key in each.keys() - source}] for name, each in given["sensors"].items()]
    mathematics = [given["model"], sensors, given.get("constraints", {})]
    return hashlib.sha256(json.dumps(mathematics, sort_keys=True, default=repr).encode()).hexdigest()
