"""Writes small logs by their formats' specifications, and reads logs as a run does."""

import functools
import operator
import struct
from pathlib import Path

from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.logs.sources import LogSource, open_logs

FIXES = """
model: {type: constant_velocity, axes: [x, y, z], acceleration_noise: 1}
sensors:
  gps: {type: geodetic, states: [x, y, z], noise: {type: student_t, scale: 3, dof: 3}}
"""
DOPPLER = "  doppler: {type: direct, states: [vx, vy], columns: [v_east, v_north], noise: {type: gaussian, scale: 1}}\n"
POS_HEADER = "%  GPST  latitude(deg) longitude(deg)  height(m)   Q  ns   sdn(m)   sde(m)   sdu(m)  sdne(m)  sdeu(m)\n"


def read(log, config=FIXES):
    """Returns each sensor's measurements, and the line on what was skipped. `log` is a path, or a file's content."""
    if not isinstance(log, Path):
        content, log = log, Path("log.txt")
        log.write_bytes(content.encode() if isinstance(content, str) else content)
    Path("estimator.yaml").write_text(config)
    with open_logs([LogSource(log)], load_config(Path("estimator.yaml")), None) as logs:
        found = {name: [] for name in logs.inputs}
        for entry in logs:
            found[entry.sensor].append(entry.measurement)
        return found, "".join(logs.skipped_rows())


def fixes(log):
    return read(log)[0]["gps"]


def nmea(*bodies):
    return "".join(f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n" for body in bodies)


def gga(time, latitude="4830.000", quality=1, talker="GP", geoid="47.0"):
    return f"{talker}GGA,{time},{latitude},S,01115.000,W,{quality},08,0.9,500.0,M,{geoid},M,,"


def rmc(time, date, status="A"):
    return f"GPRMC,{time},{status},4830.000,S,01115.000,W,10.0,30.0,{date},,"


def gpx(*segments, before=""):
    inside = "".join(f"<trkseg>\n{''.join(points)}</trkseg>\n" for points in segments)
    root = '<gpx version="1.1" creator="test" xmlns="http://www.topografix.com/GPX/1/1">'
    return f'<?xml version="1.0"?>\n{before}{root}\n<trk><name>Café</name>\n{inside}</trk></gpx>\n'


def point(time, latitude=48.5, more=""):
    stamp = f"<time>{time}</time>" if time else ""
    return f'<trkpt lat="{latitude}" lon="11.25"><ele>500</ele>{stamp}{more}</trkpt>\n'


def pos_row(time, place="48.5 11.25 500.0", quality=1, roots="0.3000 0.2000 0.5000 -0.1000 0.1500 0.2000", more=""):
    return f"{time} {place} {quality} 9 {roots} 0.00 3.0{more}\n"


def ulog(**topics):
    """Each topic is a list of messages, and each of those a dictionary. A field's type follows from its value."""

    def record(kind, payload):
        return struct.pack("<HB", len(payload), ord(kind)) + payload

    def describe(name, value):
        if isinstance(value, tuple):
            return f"float[{len(value)}] {name};", f"{len(value)}f"
        if isinstance(value, float):
            return f"double {name};", "d"
        return (f"uint64_t {name};", "Q") if name in ("timestamp", "time_utc_usec") else (f"int32_t {name};", "i")

    formats, data = b"", b""
    for number, (topic, messages) in enumerate(topics.items()):
        fields, codes = zip(*(describe(*field) for field in messages[0].items()), strict=True)
        formats += record("F", f"{topic}:{''.join(fields)}".encode())
        data += record("A", struct.pack("<BH", 0, number) + topic.encode())
        for message in messages:
            flat = [each for value in message.values() for each in (value if isinstance(value, tuple) else [value])]
            data += record("D", struct.pack(f"<H{''.join(codes)}", number, *flat))
    return b"ULog\x01\x12\x35\x01" + bytes(8) + formats + data


def px4_fix(timestamp, fix_type=3, utc=0):
    place = {"lat": 485_000_000, "lon": 112_500_000, "alt": 453_000, "alt_ellipsoid": 500_000, "eph": 2.0, "epv": 3.0}
    velocity = {"vel_n_m_s": 1.0, "vel_e_m_s": 2.0, "vel_d_m_s": 3.0, "s_variance_m_s": 0.5, "vel_ned_valid": 1}
    return {"timestamp": timestamp, "time_utc_usec": utc, "fix_type": fix_type, **place, **velocity}
