"""Settles the units, signs and zeros that names do not, by comparing each sensor with the motion of the fixes."""

import math
from typing import NamedTuple

import numpy as np

from mmfilter import Array
from mmfilter_nodes.drafting.noise import LEAST_READINGS, deviation, scatter
from mmfilter_nodes.drafting.survey import Candidate, Kind, Survey

_RADIAN = math.degrees(1)
_CLEAR = 15
"""A chord shows a direction if it is this many times as long as the fixes' scatter."""
_SHORTEST_CHORD, _LONGEST_CHORD = 2.0, 30.0
"""In seconds."""
_FASTEST_TURN = 10.0
"""In rad/s. A series that often exceeds this is in degrees a second."""


class Chords(NamedTuple):
    """Straight lines between fixes that are clearly apart."""

    starts: Array
    ends: Array
    velocities: Array
    """East and north, as complex numbers."""

    def means_of(self, times: Array, values: Array) -> Array:
        """Returns the mean of a series over each chord, or NaN where the series does not cover it."""
        if len(times) < 2:
            return np.full(len(self.starts), np.nan)
        areas = np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))
        first, last = (np.interp(each, times, areas, np.nan, np.nan) for each in (self.starts, self.ends))
        return np.asarray((last - first) / (self.ends - self.starts))

    def pairs(self, times: Array, values: Array) -> tuple[Array, Array] | None:
        """Returns the means of a series and the chords' velocities, or None if too few chords can be compared."""
        means = self.means_of(times, values)
        is_known = np.isfinite(means)
        return (means[is_known], self.velocities[is_known]) if is_known.sum() >= LEAST_READINGS else None


def settle_conventions(survey: Survey) -> bool:
    """Corrects or drops the sensors of motion. Returns whether a compass has been seen to follow the course."""
    chords = _chords(next(iter(survey.of_kind(Kind.FIX, Kind.POSITION)), None))
    for each in survey.of_kind(Kind.VELOCITY):
        rows = np.isfinite(each.values).all(axis=1)
        pairs = chords.pairs(each.times[rows], each.values[rows] @ np.array([1, 1j]))
        if pairs and np.median(np.abs(pairs[0] / pairs[1] - 1)) > 0.5:
            survey.drop([each], "it does not match the motion of the fixes, so it may be in other axes or units")
    for each in survey.of_kind(Kind.WHEELS):
        pairs = chords.pairs(*each.channel("speed"))
        if pairs and not 0.8 < (ratio := float(np.median(np.abs(pairs[0] / pairs[1])))) < 1.4 and ratio:
            each.rescale("speed", ratio)
            survey.guesses.append(f"The speed in {each.place} is {ratio:.3g} times that of the fixes: see its gain.")
    for each in survey.of_kind(Kind.WHEELS, Kind.GYRO):
        if "yaw_rate" in each.states:
            _settle_turns(survey, each, chords)
    verdicts = [_settle_compass(survey, each, chords) for each in survey.of_kind(Kind.COMPASS)]
    return any(verdicts)


def _chords(positions: Candidate | None) -> Chords:
    if positions is None:
        return Chords(*np.zeros((3, 0)))
    is_whole = np.isfinite(positions.values).all(axis=1)
    times, places = positions.times[is_whole], positions.values[is_whole] @ np.array([1, 1j])
    least = _CLEAR * max(scatter(times, places.real) or 0.0, scatter(times, places.imag) or 0.0, 1e-9)
    least = max(least, 2.0) if positions.kind is Kind.FIX else least  # a receiver at rest wanders smoothly
    ends, seconds = np.full(len(times), -1), _SHORTEST_CHORD
    while seconds <= _LONGEST_CHORD and len(times):
        later = np.minimum(np.searchsorted(times, times + seconds), len(times) - 1)
        spans = times[later] - times
        is_clear = (np.abs(places[later] - places) > least) & (spans >= seconds) & (spans <= _LONGEST_CHORD)
        ends, seconds = np.where((ends < 0) & is_clear, later, ends), 1.5 * seconds
    starts, ends = np.flatnonzero(ends >= 0), ends[ends >= 0]
    return Chords(times[starts], times[ends], (places[ends] - places[starts]) / (times[ends] - times[starts]))


def _settle_turns(survey: Survey, sensor: Candidate, chords: Chords) -> None:
    """Tries both signs and both units. With the right ones, the turns add up to the course, but for a slow drift."""
    times, rates = sensor.channel("yaw_rate")
    if len(times) < LEAST_READINGS:
        return
    factor = _RADIAN if np.quantile(np.abs(rates), 0.95) > _FASTEST_TURN else 1.0
    headings = chords.means_of(times, np.append(0, np.cumsum(np.diff(times) * rates[1:])))
    following = np.minimum(np.searchsorted(chords.starts, chords.ends), len(headings) - 1)
    turns, changes = headings[following] - headings, chords.velocities[following] / chords.velocities
    rows = np.isfinite(turns) & (np.abs(np.angle(changes)) > 0.2)
    if rows.sum() >= LEAST_READINGS:
        errors = {
            each: deviation(np.angle(changes[rows] * np.exp(-1j * turns[rows] / each)))
            for each in (1.0, -1.0, _RADIAN, -_RADIAN)
        }
        best = min(errors, key=errors.__getitem__)
        factor = best if errors[best] < 0.6 * min(errors[factor], deviation(np.angle(changes[rows]))) else factor
    if factor != 1:
        sensor.rescale("yaw_rate", factor)
        words = ["is in degrees a second"] * (abs(factor) > 1) + ["counts clockwise"] * (factor < 0)
        survey.guesses.append(f"The yaw rate in {sensor.place} {' and '.join(words)}: see its gain.")


def _settle_compass(survey: Survey, sensor: Candidate, chords: Chords) -> bool:
    if sensor.units[0] == 1 and np.quantile(np.abs(sensor.values), 0.95) > 2 * math.pi + 0.2:
        steps = np.abs(np.diff(sensor.values[:, 0]))
        # An angle in radians that is never wrapped grows as large, but in small steps.
        if steps.max(initial=0) > 300 or np.quantile(np.append(steps, 0), 0.9) > 0.3:
            sensor.rescale("heading", _RADIAN)
    unit = float(sensor.units[0])
    if unit != 1:
        sensor.set("units", "degrees", "")
    sensor.values = np.unwrap(sensor.values, axis=0)
    if pairs := chords.pairs(sensor.times, np.exp(1j * sensor.values[:, 0])):
        offsets = {sign: np.exp(1j * (np.angle(pairs[0]) - sign * np.angle(pairs[1]))) for sign in (1, -1)}
        spreads = {sign: deviation(np.angle(each / each.mean())) for sign, each in offsets.items()}
        sign = min(spreads, key=spreads.__getitem__)
        if spreads[sign] > 0.5:
            survey.drop([sensor], "it does not follow the course of the fixes")
            return False
        if spreads[-sign] < 2 * spreads[sign]:  # on a straight course either sign fits, so take the usual zero's
            sign = min((1, -1), key=lambda each: abs(np.angle(offsets[each].mean() * (1 if each > 0 else -1j))))
        offset, doubt, how = float(np.angle(offsets[sign].mean())), 0.1, "by the course of the fixes"
    else:
        sign, offset = (1, 0.0) if unit == 1 else (-1, math.pi / 2)
        doubt, how = 0.2 * bool(survey.of_kind(Kind.FIX, Kind.POSITION, Kind.RANGES)), "as is usual for its unit"
    turning = "anticlockwise" if sign > 0 else "clockwise"
    survey.guesses.append(
        f"The heading in {sensor.place} counts {turning}, and reads {math.degrees(offset):.0f} degrees along x, {how}."
    )
    if sign < 0:
        sensor.set("gain", {"mean": -1}, "it counts clockwise")
    sensor.set("bias", {"mean": round(offset * unit, 2), "sd": round(doubt * unit, 1)}, "what it reads along x")
    return pairs is not None
