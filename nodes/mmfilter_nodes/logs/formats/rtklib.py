"""Reads the solution files of RTKLIB, and of the programs that write its format."""

from __future__ import annotations

import datetime
import itertools
import math
import re
from collections.abc import Iterator, Sequence

from mmfilter_nodes.logs.formats.gps_time import GPS_EPOCH, WEEK, utc_of
from mmfilter_nodes.logs.log_file import LogFile
from mmfilter_nodes.logs.samples import FIX, SEA_LEVEL, VELOCITY, Reader, Sample

_HEADER = re.compile(
    r"^\ufeff?[ \t]*%[ \xa0\t,;]*(GPST|UTC|JST)[ \xa0\t,;]+(latitude\(d|x-ecef\(m\)|e-baseline\(m\))", re.M
)
_BARE_ROW = re.compile(
    r"^ *(\d{4}/\d\d/\d\d [\d:.]+|\d{4} +[\d.]+)( +-?\d+\.\d+){3} +\d +\d+( +-?\d+\.\d+){8}", re.M | re.ASCII
)
_SEPARATOR = re.compile(r"[\s,;]+")
_ZONES = {"GPST": 0, "UTC": 0, "JST": 9 * 3600}
_AXES = ("longitude", "latitude", "height")
"""The columns for east, north and up."""
_PAIRS = ((0, 1), (1, 2), (2, 0))
"""The axes of the three covariances that follow the three standard deviations."""


class RtklibSolution(Reader):
    """An RTKLIB .pos file. A row gives a fix with its covariance, and v_east, v_north and v_up if it has a velocity."""

    def recognises(self, log: LogFile) -> bool:
        text = log.start_text
        return bool(_HEADER.search(text) or _BARE_ROW.match(re.sub(r"(?m)^%.*\n", "", text).lstrip("\n")))

    def columns(self, log: LogFile) -> Sequence[str]:
        return (*FIX, *VELOCITY)

    def samples(self, log: LogFile) -> Iterator[Sample]:
        rows = _rows(log)
        first = list(itertools.islice(rows, 3))
        if len(first) > 1 and all(one.time > other.time for one, other in itertools.pairwise(first)):
            yield from reversed([*first, *rows])  # a backward solution is written from its last epoch to its first
        else:
            yield from itertools.chain(first, rows)


def _rows(log: LogFile) -> Iterator[Sample]:
    layout: _Layout | None = None
    base: list[str] = []
    for line in log.lines():
        text = line.strip("\ufeff\0\x1a \t\r\n,;")
        if header := _HEADER.match(text):
            layout = _Layout(header, base, log)
        elif text.startswith("%"):
            base = _SEPARATOR.split(text.partition(":")[2].strip()) if re.match(r"% *ref pos *:", text) else base
            if "=Tokyo/" in text:
                raise log.error("is in the Tokyo datum; expected WGS84, which RTKLIB's output options can choose")
            if "/geodetic" in text:
                log.remark(SEA_LEVEL, "height")
        elif text and layout:
            try:
                if sample := layout.read(_SEPARATOR.split(text), log):
                    yield sample
            except (ValueError, OverflowError):
                log.skip("row(s) with a bad number or date")
        elif text and _BARE_ROW.match(text):
            raise log.error(
                "looks like an RTKLIB solution without its header, which says whether times are GPST or UTC. Turn "
                "on the header (out-outhead=on), or put a line such as `% GPST latitude(deg)` above the rows"
            )


class _Layout:
    """What the header says of the rows. Each is a time, a position, Q, ns, a covariance, age and ratio."""

    def __init__(self, header: re.Match[str], base: Sequence[str], log: LogFile) -> None:
        self._clock, self._frame = header[1], header[2].partition("(")[0]
        names = _SEPARATOR.split(header.string[header.start(2) :])
        if names[3:4] not in ([], ["Q"]):  # some programs that derive from RTKLIB put more columns here
            raise log.error(f"expected RTKLIB's columns, with Q after the position, got {names[3]!r}")
        self._in_minutes = "latitude(d'" in header.string
        self._quality = 9 if self._in_minutes else 5
        self._has_velocity = "(m/s)" in header.string
        self._width = self._quality + 10 + (9 if self._has_velocity else 0)
        if self._frame == "e-baseline":
            if len(base) not in (3, 7):
                raise log.error("holds baselines, but no `% ref pos` line above says where the base station is")
            self._base = _position(list(map(float, base)), base)

    def read(self, cells: Sequence[str], log: LogFile) -> Sample | None:
        if len(cells) < self._width:
            log.skip("row(s) cut short")
            return None
        time, numbers = self._time(*cells[:2]), [math.nan, math.nan, *map(float, cells[2 : self._width])]
        if not all(map(math.isfinite, [time, *numbers[2 : self._quality]])):
            raise ValueError("not finite")
        if not numbers[self._quality] > 0:
            log.skip("epoch(s) without a fix")
            return None
        place = _position(numbers[2 : self._quality], cells[2:])
        covariance = _covariance(numbers[self._quality + 2 :])
        velocity = numbers[self._quality + 10 :]
        return Sample(time, *self._in_local_axes(place, covariance, velocity))

    def _time(self, day: str, time: str) -> float:
        if "/" in day or "-" in day:
            year, month, date = map(int, re.split("[/-]", day))
            if year < 100:  # GPS began in 1980
                year += 2000 if year < 80 else 1900
            hours, minutes, seconds = time.split(":")
            minute = datetime.datetime(year, month, date, int(hours), int(minutes), tzinfo=datetime.timezone.utc)
            shown = minute.timestamp() + float(seconds)
        else:
            shown = GPS_EPOCH + int(day) * WEEK + float(time)
        return utc_of(shown) if self._clock == "GPST" else shown - _ZONES[self._clock]

    def _in_local_axes(
        self, place: Sequence[float], covariance: list[list[float]], velocity: Sequence[float]
    ) -> tuple[dict[str, float], dict[str, float], dict[tuple[str, str], float]]:
        """Returns the values, variances and covariances of a sample."""
        import numpy as np
        import pymap3d

        if self._frame == "latitude":
            to_local = np.eye(3)[[1, 0, 2]]
        elif self._frame == "x-ecef":
            place = pymap3d.ecef2geodetic(*place)
            to_local = np.array(pymap3d.ecef2enuv(*np.eye(3), *place[:2]))
        else:
            place, to_local = pymap3d.enu2geodetic(*place, *self._base), np.eye(3)
        local = (to_local @ covariance @ to_local.T).tolist()
        values = dict(zip(FIX, map(float, place), strict=True))
        variances = {name: local[axis][axis] for axis, name in enumerate(_AXES)}
        if velocity:
            values |= zip(VELOCITY, (to_local @ velocity[:3]).tolist(), strict=True)
            variances |= zip(VELOCITY, np.diag(to_local @ _covariance(velocity[3:]) @ to_local.T).tolist(), strict=True)
        return values, variances, {(_AXES[one], _AXES[other]): local[one][other] for one, other in _PAIRS}


def _position(numbers: Sequence[float], cells: Sequence[str]) -> Sequence[float]:
    """Returns three coordinates, from three numbers or from two angles in degrees, minutes and seconds and a height."""
    if len(numbers) == 3:
        return numbers
    angles = [
        (-1 if cells[start].startswith("-") else 1) * sum(abs(numbers[start + i]) / 60**i for i in range(3))
        for start in (0, 3)
    ]
    return [*angles, numbers[6]]


def _covariance(roots: Sequence[float]) -> list[list[float]]:
    """Returns a matrix from six numbers. Each is the square root of an entry's size, with that entry's sign."""
    xx, yy, zz, xy, yz, zx = (root * abs(root) for root in roots[:6])
    return [[xx, xy, zx], [xy, yy, yz], [zx, yz, zz]]
