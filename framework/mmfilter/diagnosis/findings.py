"""Puts a cure into words."""

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.system import System
from mmfilter.diagnosis.cures import Cure
from mmfilter.errors import listed
from mmfilter.filtering.misfits import channels_in_degrees

_LOOK_ALIKES = {
    "gain": ("offset", "a constant offset"),
    "delay": ("lever_arm", "a lever arm"),
    "lever_arm": ("delay", "a clock offset"),
}


@dataclass(frozen=True)
class Diagnosis:
    """A mistake in the set-up of a sensor. As text, it is a sentence that ends with the cure."""

    sensor: str
    kind: str
    """`degrees`, `offset`, `gain`, `sign`, `delay` or `lever_arm`."""
    finding: str
    cure: dict[str, Any]
    """The keys to give the sensor in the estimator file."""

    def __str__(self) -> str:
        lines = (f"`{key}: {json.dumps(value)}`".replace('"', "") for key, value in self.cure.items())
        return f"Sensor {self.sensor!r}: {self.finding}. To cure it, give the sensor {' and '.join(lines)}."


def describe_degrees(system: System, evidence: Array) -> Iterator[Diagnosis]:
    for index, names in channels_in_degrees(system, evidence):
        finding = f"{listed(names)} seems to be in degrees, as its noise must then be too"
        yield Diagnosis(system.sensors[index].name, "degrees", finding, {"units": "degrees"})


def describe(given: System, cured: System, cure: Cure, ties: Sequence[Cure]) -> Diagnosis:
    """`ties` are other cures that fit the log about as well."""
    sensor, after = given.sensors[cure.sensor], cured.sensors[cure.sensor].errors
    offsets, gains = after.bias.means - sensor.errors.bias.means, after.gain.means / sensor.errors.gain.means
    is_changed = gains != 1 if "gain" in cure.settings else offsets != 0
    names = list(itertools.compress(sensor.channels, is_changed))
    subject = f"channel {listed(names)} has" if len(names) == 1 else f"channels {listed(names)} have"
    offset = _numbers((offsets / (1.0 if after.units is None else after.units))[is_changed])
    if after.units is None and is_changed[sensor.angles].any():
        offset += f" rad ({_numbers(np.degrees(offsets[is_changed]))} degrees)"
    delay = after.delay - sensor.errors.delay
    finding = {
        "offset": f"{subject} a constant offset of {offset}",
        "gain": f"{subject} a wrong gain: the readings are {_numbers(gains[is_changed])} times what they should be",
        "sign": f"{subject} a flipped sign" + f", and an offset of {offset}" * ("bias" in cure.settings),
        "delay": f"it has a clock offset: its stamps are {abs(delay):.10g} s {'ahead' if delay > 0 else 'behind'}",
        "lever_arm": "it seems to sit off centre",
    }[cure.kind]
    if look_alike := _LOOK_ALIKES.get(cure.kind):
        is_tied = any((other.sensor, other.kind) == (cure.sensor, look_alike[0]) for other in ties)
        finding += f" ({look_alike[1]} would fit about as well)" * is_tied
    # A sensor that reads other states could only be at fault if the whole frame were scaled or mirrored.
    rivals = [
        given.sensors[index]
        for index in sorted({each.sensor for each in ties if each.kind == cure.kind} - {cure.sensor})
    ]
    if names := [rival.name for rival in rivals if sensor.is_rival(rival)]:
        finding += f", or else {listed(names)} errs the other way"
    return Diagnosis(sensor.name, cure.kind, finding, cure.settings)


def _numbers(values: Array) -> str:
    return ", ".join(dict.fromkeys(f"{value:.3g}" for value in values.tolist()))
