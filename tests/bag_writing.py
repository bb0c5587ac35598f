"""Writes small bags of poses, with the mcap library and with rosbags, in the forms that recorders leave."""

import contextlib
import dataclasses
import functools
import shutil
import sqlite3
from pathlib import Path

import numpy as np
from mcap.writer import Writer
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

POSE = "geometry_msgs/msg/PoseStamped"
ROBOT = """
model: {type: random_walk, states: [x, y], process_noise: 0.1}
initial: {mean: [0, 0], covariance: 1}
sensors:
  pose: {type: direct, states: [x, y], noise: {type: gaussian, scale: 0.1}, ros: {topic: /pose, type: PoseStamped}}
"""
STAMPS = [1_700_000_000_123_456_789 + index * 100_000_007 for index in range(200)]

typestore = functools.cache(get_typestore)


def pose(stamp_ns, x, encoding="cdr"):
    """Returns a serialised PoseStamped."""
    store = typestore(Stores.ROS1_NOETIC if encoding == "ros1" else Stores.ROS2_HUMBLE)
    make = store.types
    stamp, numbering = make["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9)), [0] * (encoding == "ros1")
    place, turn = make["geometry_msgs/msg/Point"](x, 0, 0), make["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
    message = make[POSE](
        make["std_msgs/msg/Header"](*numbering, stamp, ""), make["geometry_msgs/msg/Pose"](place, turn)
    )
    return bytes((store.serialize_ros1 if encoding == "ros1" else store.serialize_cdr)(message, POSE))


def message(kind, stamp, frame="", **fields):
    """Returns a message with ROS 2's defaults, apart from these fields. In their names, __ stands for a dot."""
    store = typestore(Stores.ROS2_HUMBLE)

    def blank(name):
        parts = {}
        for field, (node, detail) in store.fielddefs[name][1]:
            if node.name == "NAME":
                parts[field] = blank(detail)
            else:
                parts[field] = np.zeros(detail[1]) if node.name == "ARRAY" else "" if detail[0] == "string" else 0
        made = store.types[name](**parts)
        return dataclasses.replace(made, w=1) if name.endswith("/Quaternion") else made

    made = blank(next(name for name in store.types if name.endswith(f"/msg/{kind}")))
    seconds, rest = divmod(stamp if isinstance(stamp, int) else round(stamp * 1e9), 10**9)
    header = {"header__stamp__sec": seconds, "header__stamp__nanosec": rest, "header__frame_id": frame}
    for path, value in (header | fields).items():
        *parents, last = path.split("__")
        setattr(functools.reduce(getattr, parents, made), last, np.ravel(value) * 1.0 if np.ndim(value) else value)
    return made


def write_messages(path, messages):
    """Writes (topic, message) pairs as an MCAP file, in this order."""
    store, channels = typestore(Stores.ROS2_HUMBLE), {}
    with open(path, "wb") as file:
        writer = Writer(file)
        writer.start("ros2")
        for index, (topic, each) in enumerate(messages):
            if topic not in channels:
                schema = writer.register_schema(each.__msgtype__, "ros2msg", b"")
                channels[topic] = writer.register_channel(topic, "cdr", schema)
            writer.add_message(channels[topic], 1000 + index, bytes(store.serialize_cdr(each, each.__msgtype__)), 0)
        writer.finish()
    return str(path)


def write_mcap(path, stamps=STAMPS, order=None, profile="ros2", encoding="cdr", pack=bytes, **options):
    """Writes a pose for each stamp, with its index as x, and between them a topic that is not ROS's."""
    with open(path, "wb") as file:
        writer = Writer(file, **{"chunk_size": 2000, **options})
        writer.start(profile)
        name, language = (POSE.replace("/msg", ""), "ros1msg") if encoding == "ros1" else (POSE, "ros2msg")
        poses = writer.register_channel("/pose", encoding, writer.register_schema(name, language, b""))
        notes = writer.register_channel("/notes", "json", writer.register_schema("Note", "jsonschema", b"{}"))
        writer.add_metadata("robot", {"name": "one"})
        for index in order or range(len(stamps)):
            writer.add_message(poses, 1000 + index, pack(pose(stamps[index], index, encoding)), 0)
            writer.add_message(notes, 1000 + index, b"{}", 0)
        writer.finish()
    return Path(path)


def write_folder(path, indices=range(200), storage="SQLITE3", compression=None):
    writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection("/pose", POSE, typestore=typestore(Stores.ROS2_HUMBLE))
        for index in indices:
            writer.write(connection, 1000 + index, pose(STAMPS[index], index))
    return Path(path)


def write_ros1(path, compression=None):
    writer = rosbag1.Writer(path)
    writer.chunk_threshold = 2000
    if compression:
        writer.set_compression(writer.CompressionFormat[compression])
    with writer:
        connection = writer.add_connection("pose", POSE, typestore=typestore(Stores.ROS1_NOETIC))
        for index, stamp in enumerate(STAMPS):
            writer.write(connection, 1000 + index, pose(stamp, index, "ros1"))
    return Path(path)


def write_killed(path):
    """Writes a folder with 50 messages in its database and 150 in the write-ahead log, and gives the database."""
    live = write_folder(f"{path}_live", range(50))
    with contextlib.closing(sqlite3.connect(next(live.glob("*.db3")), isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 0")
        for index in range(50, 200):
            row = 1000 + index, pose(STAMPS[index], index)
            database.execute("INSERT INTO messages (topic_id, timestamp, data) VALUES (1, ?, ?)", row)
        shutil.copytree(live, path)  # the files as they are while the recorder runs
    return next(Path(path).glob("*.db3"))
