"""Bags of any message type. rosbags writes them, and its serialiser is the reference for the decoder."""

import math
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from bag_writing import message, typestore
from mmfilter import MMFilterError
from receiver_logs import read

RANGES, ANCHOR = "my_msgs/msg/Ranges", "my_msgs/msg/Anchor"
DEFINITIONS = {
    ANCHOR: "uint8 GOOD=1\nstring name\nint16 level\nfloat64 distance  # metres\n",
    RANGES: "std_msgs/Header header\nbool ok\nfloat64[] none\nstd_msgs/Empty gap\nfloat32[3] gains\nAnchor[] anchors\n",
}
IDL = f"""{"=" * 80}
IDL: std_msgs/msg/Float64
module std_msgs {{ module msg {{ struct Float64 {{ double renamed; }}; }}; }};
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def stores():
    made = {is_ros1: get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE) for is_ros1 in (True, False)}
    for store in made.values():
        for name, text in DEFINITIONS.items():
            store.register(get_types_from_msg(text, name))
    return made


def write(form, store, messages, **options):
    """Writes the messages on /in, as recorded at 100 s, 101 s and so on."""
    path, kind = Path("in.bag" if "ros1" in form else "in"), messages[0].__msgtype__
    plugin = rosbag2.StoragePlugin.MCAP if form == "mcap" else rosbag2.StoragePlugin.SQLITE3
    with rosbag1.Writer(path) if "ros1" in form else rosbag2.Writer(path, version=8, storage_plugin=plugin) as bag:
        connection = bag.add_connection("/in", kind, typestore=store)
        for second, each in enumerate(messages, 100):
            serialise = store.serialize_ros1 if "ros1" in form else store.serialize_cdr
            bag.write(connection, second * 10**9, serialise(each, kind, **options))
    if form == "unindexed ros1":
        path.write_bytes(path.read_bytes()[:-20])
    return path


def readings(bag, kind, fields, more=""):
    states = list("abc"[: len(fields)])
    config = f"""
    model: {{type: random_walk, states: {states}, process_noise: 1}}
    sensors:
      s:
        {{type: direct, states: {states}, noise: {{type: gaussian, scale: 1}},
         ros: {{topic: /in, type: {kind}, fields: {fields}{more}}}}}
    """
    return [each[:2] for each in read(bag, config)[0]["s"]]


def ranges(store, is_ros1):
    make = store.types
    anchors = [make[ANCHOR]("é", -3, 1.5), make[ANCHOR]("north", 7, 2.5)]
    headers = [
        make["std_msgs/msg/Header"](*[0] * is_ros1, make["builtin_interfaces/msg/Time"](n, 5 * 10**8), "uwb")
        for n in (1, 2)
    ]
    fixed = True, np.zeros(0), make["std_msgs/msg/Empty"](), np.array([1, 2, 4], np.float32)
    return [make[RANGES](headers[0], *fixed, anchors), make[RANGES](headers[1], *fixed, anchors[:1])]


@pytest.mark.parametrize("form", ["ros1", "unindexed ros1", "sqlite", "mcap", "big-endian"])
def test_a_type_that_the_bag_defines_is_read_by_paths(form, stores):
    store, options = stores["ros1" in form], {"little_endian": False} if form == "big-endian" else {}
    bag = write(form, store, ranges(store, "ros1" in form), **options)
    found = readings(bag, "my_msgs/Ranges", ["anchors[1].distance", "anchors[0].level", "gains[2]"])
    assert found == [(1.5, [2.5, -3, 4]), (2.5, [None, -3, 4])]


@pytest.mark.parametrize("form", ["ros1", "unindexed ros1", "sqlite", "mcap"])
def test_a_type_without_a_stamp_has_the_time_of_its_recording(form, stores):
    store = stores["ros1" in form]
    bag = write(form, store, [store.types["std_msgs/msg/Float64"](value) for value in (3.0, 4.0)])
    assert readings(bag, "std_msgs/Float64", ["data"]) == [(100, [3]), (101, [4])]


def redefine(text):
    with closing(sqlite3.connect("in/in.db3")) as database, database:
        database.execute("UPDATE message_definitions SET encoded_message_definition = ?", [text])


def test_the_definition_may_be_idl_or_for_a_standard_type_absent(stores):
    bag = write("sqlite", stores[False], [stores[False].types["std_msgs/msg/Float64"](3.0)])
    for text, field in ((IDL, "renamed"), ("", "data")):
        redefine(text)
        assert readings(bag, "std_msgs/Float64", [field]) == [(100, [3])]


@pytest.mark.parametrize(
    ("definition", "field", "problem"),
    [
        (None, "anchors[0].distanse", r"sensors.s.ros.fields: anchors\[0\].distanse: unknown field .*distance"),
        (None, "anchors.level", "expected an index"),
        (None, "ok[0]", "only arrays have indices"),
        (None, "header.stamp", "ends at a message with the fields sec, nanosec"),
        (None, "header.frame_id", "ends at no number"),
        (None, "a b", "expected a path"),
        ("", "ok", "does not define my_msgs/msg/Ranges"),
        ("print('hello')", "ok", "neither a valid .msg file nor valid IDL"),
        ("bool ok", "ok", "longer than its definition"),
        ("float64[99] ok", "ok", "shorter than its definition|longer than the message"),
        ("Ranges ok", "ok", "is damaged"),
    ],
)
def test_a_wrong_path_or_definition_is_an_error(definition, field, problem, stores):
    bag = write("sqlite", stores[False], ranges(stores[False], False))
    if definition is not None:
        redefine(definition)
    with pytest.raises(MMFilterError, match=problem):
        readings(bag, "my_msgs/Ranges", [field])


def test_a_transform_is_a_pose_and_is_moved_by_its_mounting():
    turn = {"transform__rotation__z": math.sqrt(0.5), "transform__rotation__w": math.sqrt(0.5)}
    moved = message("TransformStamped", 5.0, transform__translation__x=3.0, transform__translation__y=4.0, **turn)
    bag = write("mcap", typestore(Stores.ROS2_HUMBLE), [moved])
    found = readings(bag, "TransformStamped", ["x", "y", "yaw"], ", mounting: {xyz: [1, 0, 0]}")
    assert found == [(5, pytest.approx([3, 3, math.pi / 2]))]


def test_a_point_has_named_fields_and_paths_but_no_mounting():
    bag = write("mcap", typestore(Stores.ROS2_HUMBLE), [message("PointStamped", 5.0, point__x=1.0, point__z=2.0)])
    assert readings(bag, "PointStamped", ["z", "point.x"]) == [(5, [2, 1])]
    for fields, problem in ((["x"], "lever_arm"), (["point.x"], "is a path")):
        with pytest.raises(MMFilterError, match=problem):
            readings(bag, "PointStamped", fields, ", mounting: {xyz: [1, 0, 0]}")
