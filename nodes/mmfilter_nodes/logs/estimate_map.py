"""Writes estimate messages as a track for a map: GeoJSON (RFC 7946) or GPX 1.1."""

import contextlib
import datetime
import html
import json
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

from mmfilter_nodes.bus.messages import Body
from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.geodetic import GeodeticColumns
from mmfilter_nodes.logs.outputs import atomic_text_file
from mmfilter_nodes.text import escape_controls

_Line = Sequence[Sequence[float]]
"""The columns of an unbroken part of the track: times, latitudes, longitudes and perhaps heights."""
_UNIX_EPOCH = datetime.datetime(1970, 1, 1)


def is_map_file(path: Path) -> bool:
    return path.suffix.lower() in _WRITERS


@contextlib.contextmanager
def estimate_map(path: Path, geodetic: GeodeticColumns) -> Iterator[Callable[[Body], None]]:
    """Yields a function that takes one estimate message. The file is written atomically, at the end."""
    lines: list[list[array[float]]] = []
    unplaced = 0

    def add(body: Body) -> None:
        nonlocal unplaced
        if (place := geodetic.values(body["mean"], body["origin"])) is None:
            unplaced += 1
            return
        point = body["stamp"], *place
        # A line ends where the clock restarts, and at the antimeridian, where a map would draw it round the world.
        if not lines or point[0] < lines[-1][0][-1] or abs(point[2] - lines[-1][2][-1]) > 180:
            lines.append([array("d") for _ in point])
        elif point[0] == lines[-1][0][-1]:  # the later estimate of one instant has used more readings
            for column in lines[-1]:
                column.pop()
        for column, number in zip(lines[-1], point, strict=True):
            column.append(number)

    with atomic_text_file(path) as file:
        yield add
        if not lines:
            raise FileError(f"{path}: no estimate has a latitude and a longitude, as no fix gave an origin")
        _WRITERS[path.suffix.lower()](file, escape_controls(path.stem), lines)
    if unplaced:
        logger.warning("%s: leaves out %d estimate(s) from before the first fix, or not on the earth", path, unplaced)


def _write_geojson(file: IO[str], name: str, lines: Sequence[_Line]) -> None:
    file.write('{"type": "FeatureCollection", "features": [')
    for index, (times, latitudes, longitudes, *heights) in enumerate(lines):
        file.write(f'{"," if index else ""}\n{{"type": "Feature", "geometry": {{"type": ')
        columns = _angles(longitudes), _angles(latitudes), *map(_metres, heights)
        positions = (f"[{', '.join(position)}]" for position in zip(*columns, strict=True))
        if len(times) == 1:  # a line needs two positions
            file.write(f'"Point", "coordinates": {next(positions)}')
        else:
            file.write('"LineString", "coordinates": ')
            _write_list(file, positions)
        file.write(f'}}, "properties": {{"name": {json.dumps(name)}, "coordTimes": ')
        _write_list(file, (json.dumps(_iso_time(time)) for time in times))
        file.write("}}")
    file.write("\n]}\n")


def _write_list(file: IO[str], items: Iterable[str]) -> None:
    file.writelines(f"{',' if index else '['}\n{item}" for index, item in enumerate(items))
    file.write("\n]")


def _write_gpx(file: IO[str], name: str, lines: Sequence[_Line]) -> None:
    file.write('<?xml version="1.0" encoding="UTF-8"?>\n')
    file.write('<gpx version="1.1" creator="mmfilter" xmlns="http://www.topografix.com/GPX/1/1">\n')
    file.write(f"<trk><name>{html.escape(name)}</name>\n")
    for times, latitudes, longitudes, *heights in lines:
        file.write("<trkseg>\n")
        columns = map(_iso_time, times), _angles(latitudes), _angles(longitudes), *map(_metres, heights)
        for time, latitude, longitude, *height in zip(*columns, strict=True):
            inside = (f"<ele>{height[0]}</ele>" if height else "") + (f"<time>{time}</time>" if time else "")
            file.write(f'<trkpt lat="{latitude}" lon="{longitude}">{inside}</trkpt>\n')
        file.write("</trkseg>\n")
    file.write("</trk>\n</gpx>\n")


def _angles(degrees: Iterable[float]) -> Iterator[str]:
    """Nine decimals are a tenth of a millimetre. GPX allows no exponent, and no longitude of exactly 180."""
    return (f"{min(angle, 179.999999999):.9f}" for angle in degrees)


def _metres(heights: Iterable[float]) -> Iterator[str]:
    return (f"{height:.4f}" for height in heights)


def _iso_time(stamp: float) -> str | None:
    """Returns a stamp as a time in UTC, or None if it is beyond the calendar."""
    try:
        return f"{(_UNIX_EPOCH + datetime.timedelta(seconds=stamp)).isoformat()}Z"
    except OverflowError:
        return None


_WRITERS = {".geojson": _write_geojson, ".gpx": _write_gpx}
