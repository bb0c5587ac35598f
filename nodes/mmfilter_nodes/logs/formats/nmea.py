"""Reads NMEA 0183. A receiver sends several sentences for each epoch, which share its time of day."""

from __future__ import annotations

import calendar
import datetime
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from mmfilter_nodes.logs.log_file import LogFile, require_extra
from mmfilter_nodes.logs.samples import FIX, SEA_LEVEL, VELOCITY, Reader, Sample
from mmfilter_nodes.logs.tables.text import normalise_name
from mmfilter_nodes.logs.tables.time_column import TIME_COLUMNS

_DAY = 86400
_AHEAD = 11 * 3600
"""An epoch with no date is put within 12 hours of this long after the last: from 1 hour before it to 23 hours after."""
_KNOT = 1852 / 3600
_POSITIONS = ("GGA", "GNS", "RMC", "GLL")
"""The sentences that hold a fix, the most complete first."""
_OPEN_EPOCHS = 3
"""A sentence may come after the first ones of later epochs, so this many are kept open."""
# Loggers put their own text around a sentence. One in quotes is a cell of a table, unless it is the whole line.
_ANY_SENTENCE = re.compile(r'(?<![^\n]")\$[A-Z]{2}(GGA|GNS|RMC|GLL|GSV|GSA|VTG|ZDA),[\w.-]*,')
_SENTENCE = re.compile(r'\$(?!P)[A-Z]{2}(?:GGA|GNS|RMC|GLL|GST|ZDA),[^$*"\r\n]*(\*[0-9A-Fa-f]{2})?')
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)")


@dataclass
class _Epoch:
    time_of_day: float
    rank: tuple[int, bool] | None = None
    """How good the sentence was that gave the position: the lower the better. It is None until there is a fix."""
    date: float | None = None
    """A time since 1970 that is close to the epoch's, from a sentence with a date."""
    sentences: set[tuple[str, str]] = field(default_factory=set)
    """The talker and the kind of each sentence with a fix."""
    values: dict[str, float | None] = field(default_factory=dict)
    variances: dict[str, float] = field(default_factory=dict)
    covariances: dict[tuple[str, str], float] = field(default_factory=dict)

    def time(self, near: float) -> float:
        """Returns the epoch's time on the day that puts it closest to another, which is how midnight is passed."""
        return self.time_of_day + _DAY * round((near - self.time_of_day) / _DAY)

    def sample(self, near: float) -> Sample:
        return Sample(self.time(near), self.values, self.variances, self.covariances)


class Nmea(Reader):
    """NMEA 0183 sentences. An epoch gives a fix, with GST's accuracy, and RMC's v_east and v_north in m/s.

    Needs the `formats` extra.
    """

    def recognises(self, log: LogFile) -> bool:
        lines = [line for line in log.start_text.split("\n") if not line.startswith("#")]
        # A table whose delimiter is not a comma may keep sentences, unquoted, beside its time and its readings.
        names = re.split(r"[;\t|]", lines[0]) if lines else []
        is_table = len(names) > 2 and any(normalise_name(name) in TIME_COLUMNS for name in names)
        return not is_table and any(map(_ANY_SENTENCE.search, lines))

    def columns(self, log: LogFile) -> Sequence[str]:
        return (*FIX, *VELOCITY[:2])

    def samples(self, log: LogFile) -> Iterator[Sample]:
        require_extra(log.path, "NMEA logs", "pynmea2", "formats")
        undated: list[_Epoch] = []
        expected: float | None = None
        for epoch in _epochs(log):
            if epoch.rank is None:  # its date is not used either, as a receiver that has just started guesses it
                log.skip("epoch(s) without a fix")
            elif (near := expected if epoch.date is None else epoch.date) is None:
                undated.append(epoch)
            else:
                sample = epoch.sample(near)
                expected = sample.time + _AHEAD
                yield from reversed(list(_in_turn(reversed(undated), sample.time, -_AHEAD)))
                yield sample
                undated.clear()
        if undated:
            log.remark("has no date, which RMC or ZDA would give, so its times count from midnight of its first day")
            yield from _in_turn(undated, undated[0].time_of_day, _AHEAD)


def _in_turn(epochs: Iterable[_Epoch], time: float, step: float) -> Iterator[Sample]:
    """Dates each epoch by the one before it, and the first by this time. A negative step goes back through the log."""
    for epoch in epochs:
        yield (sample := epoch.sample(time + step))
        time = sample.time


def _epochs(log: LogFile) -> Iterator[_Epoch]:
    epochs: dict[float, _Epoch] = {}
    sent: float | None = None
    for sentence in _sentences(log):
        try:
            if not (written := _text(sentence, "timestamp")):
                log.skip("sentence(s) with neither a time nor a fix")
                continue
            if not (stamp := _TIME.fullmatch(written)):
                raise ValueError("no time of day")
            time = 3600 * int(stamp[1]) + 60 * int(stamp[2]) + float(stamp[3])
            if sentence.sentence_type == "ZDA":  # its time is that of sending, so it belongs to no epoch
                sent = _midnight(sentence.datestamp) + time if _text(sentence, "year") else None
                continue
            if time not in epochs:
                epochs[time] = _Epoch(time)
                _date_nearer(list(epochs.values())[-2:], sent)
                sent = None
            _add(sentence, epochs[time], log)
        except (ValueError, TypeError, AttributeError):
            log.skip("sentence(s) with a bad field")
        if len(epochs) > _OPEN_EPOCHS:
            yield epochs.pop(next(iter(epochs)))
    _date_nearer(list(epochs.values())[-1:], sent)
    yield from epochs.values()


def _date_nearer(neighbours: Sequence[_Epoch], sent: float | None) -> None:
    """Gives a ZDA's date to the nearer of the epochs around it. The receiver may have been off since the other."""
    if neighbours and sent is not None:
        epoch = min(neighbours, key=lambda each: abs(each.time(sent) - sent))
        epoch.date = sent if epoch.date is None else epoch.date


def _sentences(log: LogFile) -> Iterator[Any]:
    """Yields the sentences of the kinds that are used, if they are whole."""
    import pynmea2

    has_checksums = bool(re.search(r"\*[0-9A-Fa-f]{2}", log.start_text))
    for line in log.lines():
        for found in _SENTENCE.finditer(line):
            if not found[1] and (has_checksums or not line.endswith(("\r", "\n"))):
                log.skip("sentence(s) cut off before the checksum")
                continue
            try:
                yield pynmea2.parse(found[0])
            except pynmea2.ParseError:
                log.skip("sentence(s) with a wrong checksum")


def _add(sentence: Any, epoch: _Epoch, log: LogFile) -> None:
    kind = sentence.sentence_type
    if kind == "GST":
        if sentence.talker == "GN" or not epoch.variances:
            _add_accuracy(sentence, epoch)
        return
    if not _has_fix(sentence):
        return
    if (sentence.talker, kind) in epoch.sentences:
        log.skip("sentence(s) that repeat an earlier one's time")
        return
    epoch.sentences.add((sentence.talker, kind))
    # GN is the solution from all constellations together.
    rank = _POSITIONS.index(kind), sentence.talker != "GN"
    if epoch.rank is None or rank < epoch.rank:
        if sentence.lat_dir not in ("N", "S") or sentence.lon_dir not in ("E", "W"):
            raise ValueError("no hemisphere")
        if abs(sentence.latitude) > 90 or abs(sentence.longitude) > 180:
            raise ValueError("not on the earth")
        height = _height(sentence, log) if kind in ("GGA", "GNS") else None
        epoch.values |= dict(zip(FIX, (sentence.latitude, sentence.longitude, height), strict=True))
        epoch.rank = rank
    if kind == "RMC":
        if _text(sentence, "datestamp"):
            epoch.date = _midnight(sentence.datestamp) + epoch.time_of_day
        speed, course = _number(sentence, "spd_over_grnd"), _number(sentence, "true_course")
        if speed is not None and (course is not None or speed == 0):
            east, north = math.sin(math.radians(course or 0)), math.cos(math.radians(course or 0))
            epoch.values |= {"v_east": _KNOT * speed * east, "v_north": _KNOT * speed * north}


def _has_fix(sentence: Any) -> bool:
    if not (sentence.lat and sentence.lon):
        return False
    if sentence.sentence_type == "GGA":
        return int(_text(sentence, "gps_qual") or 0) > 0
    if sentence.sentence_type == "GNS":  # a letter for each constellation, which is N where it has no fix
        return bool(sentence.mode_indicator.strip("N"))
    return bool(sentence.status == "A")


def _height(sentence: Any, log: LogFile) -> float | None:
    altitude, geoid = _number(sentence, "altitude"), _number(sentence, "geo_sep")
    if altitude is not None and geoid is None:
        log.remark(SEA_LEVEL, "height")
    return None if altitude is None else altitude + (geoid or 0.0)


def _add_accuracy(sentence: Any, epoch: _Epoch) -> None:
    """Takes GST's standard deviations, and the correlation of north and east from its error ellipse."""
    north, east, up, major, minor = (
        _number(sentence, f"std_dev_{name}") or 0.0 for name in ("latitude", "longitude", "altitude", "major", "minor")
    )
    epoch.variances, epoch.covariances = dict(zip(FIX, (north**2, east**2, up**2), strict=True)), {}
    if major > 0 and minor > 0 and (bearing := _number(sentence, "orientation")) is not None:
        sine, cosine = math.sin(math.radians(bearing)), math.cos(math.radians(bearing))
        spreads = math.hypot(major * cosine, minor * sine) * math.hypot(major * sine, minor * cosine)
        epoch.covariances["latitude", "longitude"] = (major**2 - minor**2) * sine * cosine / spreads * north * east


def _text(sentence: Any, name: str) -> str:
    """Returns a field as it was written. pynmea2's own conversion hides failures, and refuses a leap second."""
    index = sentence.name_to_idx[name]
    return str(sentence.data[index]).strip() if index < len(sentence.data) else ""


def _number(sentence: Any, name: str) -> float | None:
    return float(text) if (text := _text(sentence, name)) else None


def _midnight(day: datetime.date) -> int:
    return calendar.timegm(day.timetuple())
