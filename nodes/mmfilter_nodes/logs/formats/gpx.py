"""Reads GPX 1.0 and 1.1. The XML is parsed as a stream, so that a file that breaks off keeps its points."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mmfilter_nodes.logs.log_file import LogFile, require_extra
from mmfilter_nodes.logs.samples import FIX, SEA_LEVEL, Reader, Sample

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_ROOT = re.compile(r"\s*<(?:(?s:.*?)<)?(\w+:)?gpx[\s>]")
_FIELDS = ("ele", "time", "geoidheight")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\udc80-\udcff]")
_UNUSED = {"wpt": "waypoint(s)", "rtept": "point(s) of a planned route"}


class Gpx(Reader):
    """A GPX file. Each track point with a time is a fix. Needs the `formats` extra."""

    def recognises(self, log: LogFile) -> bool:
        return bool(_ROOT.match(log.start_text))

    def samples(self, log: LogFile) -> Iterator[Sample]:
        require_extra(log.path, "GPX files", "gpxpy", "formats")
        segments: list[list[Sample]] = [[]]
        for element in _elements(log):
            if element.tag == "trkseg":
                segments.append([])
            elif element.tag in _UNUSED:
                log.skip(_UNUSED[element.tag])
            elif element.tag == "trkpt" and (sample := _fix(element, log)):
                segments[-1].append(sample)
            if element.tag == "trkpt":
                element.clear()
        # Devices list their tracks by name, which need not be the order in which they were recorded.
        fixes = [fix for segment in sorted(filter(None, segments), key=lambda each: each[0].time) for fix in segment]
        done = 0
        log.progress = lambda: done / max(len(fixes), 1)
        for fix in fixes:
            done += 1
            yield fix


def _elements(log: LogFile) -> Iterator[Element]:
    """Yields each element as it ends, with no namespace in its tag."""
    from xml.etree import ElementTree

    parser: Any = ElementTree.XMLPullParser()

    def ended() -> Iterator[Element]:
        for _, element in parser.read_events():
            element.tag = element.tag.rpartition("}")[2]
            yield element

    lines = itertools.dropwhile(str.isspace, log.lines())
    try:
        for line in itertools.chain([next(lines).lstrip()], lines):
            if "<!ENTITY" in line:  # an entity can name another file or an address, or expand without bound
                raise log.error("declares an XML entity, which GPX has no use for; remove its DOCTYPE")
            # Only numbers and dates are read, so the letters of a code page need no decoding.
            parser.feed(_NOT_XML.sub(" ", line))
            yield from ended()
    except ElementTree.ParseError as error:
        problem = f"{str(error).partition(':')[0]} at column {error.position[1] + 1}"  # some devices write one line
        raise log.error(f"is not valid XML: {problem}. Mend it, or delete everything from there on") from None
    try:
        parser.close()
    except ElementTree.ParseError:
        log.remark(f"is cut off at line {log.line}; the whole track points before that are read")
    yield from ended()


def _fix(element: Element, log: LogFile) -> Sample | None:
    from gpxpy import gpx, gpxfield

    if (element.findtext("fix") or "").strip().lower() == "none":
        log.skip("track point(s) without a fix")
        return None
    # A value that gpxpy refuses in a field of no use here must not cost the point.
    element[:] = [child for child in element if child.tag in _FIELDS and (child.text or "").strip()]
    for child in element:
        child.text = (child.text or "").strip()
    try:
        point = gpxfield.gpx_fields_from_xml(gpx.GPXTrackPoint, element, "1.1")  # type: ignore[arg-type]
    except (gpx.GPXException, ValueError):
        log.skip("track point(s) whose position is not a number")
        return None
    if not (abs(point.latitude) <= 90 and abs(point.longitude) <= 360):
        log.skip("track point(s) that are not on the earth")
        return None
    if point.time is None:
        log.skip("track point(s) without a time" if element.find("time") is None else "track point(s) with a bad time")
        return None
    height = point.elevation
    if height is not None and point.geoid_height is None:
        log.remark(SEA_LEVEL, "height")
    elif height is not None:
        height += point.geoid_height
    time = point.time if point.time.tzinfo else point.time.replace(tzinfo=datetime.timezone.utc)
    return Sample(time.timestamp(), dict(zip(FIX, (point.latitude, point.longitude, height), strict=True)))
