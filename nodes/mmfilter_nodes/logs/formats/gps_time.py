"""Converts GPS time, which has no leap seconds, to UTC."""

import bisect
import calendar

GPS_EPOCH = calendar.timegm((1980, 1, 6, 0, 0, 0))
WEEK = 7 * 86400
# The months that began with one more leap second. One that is announced in IERS Bulletin C must be added here.
_MONTHS = (
    (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7), (1993, 7), (1994, 7),
    (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1),
)  # fmt: skip
_STEPS = [calendar.timegm((*month, 1, 0, 0, 0)) + count for count, month in enumerate(_MONTHS, 1)]


def utc_of(gps_time: float) -> float:
    """Returns the Unix time, given a reading of the GPS clock as seconds since 1970."""
    return gps_time - bisect.bisect_right(_STEPS, gps_time)
