"""An input's ROS stamp comes out again to the nanosecond."""

import itertools
from pathlib import Path

import pytest
from mcap.reader import make_reader
from rosbags.typesys import Stores

from bag_writing import ROBOT, STAMPS, typestore, write_mcap
from mmfilter import Estimator
from mmfilter_nodes.bus.messages import Measurement
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.estimation.fixed_rate import FixedRate
from mmfilter_nodes.estimation.tracking import Tracker
from mmfilter_nodes.logs.recording import Recording
from mmfilter_nodes.logs.sources import LogSource, open_logs
from mmfilter_nodes.offline.run import run_logs
from mmfilter_nodes.offline.segments import Segmenter

HOUR = 3600 * 10**9
WILD, AFTER_GAP = STAMPS[0] + 9 * HOUR, [stamp + HOUR for stamp in STAMPS[10:15]]
# There is a late stamp, a wild one, two that are equal as floats, and a gap whose first stamps are held.
ARRIVALS = [*STAMPS[:4], STAMPS[5], STAMPS[4], WILD, STAMPS[6], STAMPS[6] + 1, *AFTER_GAP]
BELIEVED = [stamp for stamp in ARRIVALS if stamp != WILD]
FILTERED = list(itertools.accumulate(BELIEVED, max))


@pytest.fixture(autouse=True)
def robot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("robot.yaml").write_text(ROBOT)


def stamps_out(log, smooth=False):
    """Runs a log into a bag, and gives the Odometry's stamps after checking that the rest of the bag has the same."""
    run_logs(Path("robot.yaml"), [str(log)], output=Path("out.mcap"), time_column=None, smooth=smooth)
    found = {"/odometry/filtered": [], "/tf": []}
    with open("out.mcap", "rb") as file:
        for schema, channel, record in make_reader(file).iter_messages(log_time_order=False):
            message = typestore(Stores.ROS2_HUMBLE).deserialize_cdr(record.data, schema.name)
            stamp = (message.transforms[0] if channel.topic == "/tf" else message).header.stamp
            assert stamp.sec * 10**9 + stamp.nanosec == record.log_time
            found[channel.topic].append(record.log_time)
    assert found["/tf"] == [stamp for stamp, _ in itertools.groupby(found["/odometry/filtered"])]
    return found["/odometry/filtered"]


def test_bag_to_bag():
    assert stamps_out(write_mcap("in.mcap", ARRIVALS)) == FILTERED
    assert stamps_out("in.mcap", smooth=True) == sorted(BELIEVED)
    assert stamps_out(write_mcap("in.mcap", 2 * STAMPS[::10])) == 2 * STAMPS[::10]


@pytest.mark.parametrize("spell", [str, "{}.0".format, lambda stamp: f"{stamp // 10**9}.{stamp % 10**9:09}"])
def test_a_table_of_ros_stamps_to_a_bag(spell):
    Path("in.csv").write_text("stamp,x,y\n" + "".join(f"{spell(stamp)},0,0\n" for stamp in STAMPS[:20]))
    assert stamps_out("in.csv") == STAMPS[:20]


@pytest.mark.parametrize(
    ("name", "cell", "stamp"),
    [
        ("t", "1700000000.1234568", 1700000000_123456800),
        ("t", "1700000000.12345678", 1700000000_123456780),
        ("t_ms", "1700000000123.456789", 1700000000_123456789),
        ("t", "2023-11-14T23:13:20.123456789+01:00", 1700000000_123456789),
    ],
)
def test_any_stamp_finer_than_a_microsecond_stays_exact(name, cell, stamp):
    Path("in.csv").write_text(f"{name},x,y\n{cell},0,0\n")
    assert stamps_out("in.csv") == [stamp]


def test_through_the_player_the_estimator_and_the_recorder(command, launch_file):
    write_mcap("in.mcap", ARRIVALS)
    nodes = {
        "player": ("player", {"log": "in.mcap", "config": "robot.yaml", "rate": 0}),
        "estimator": ("estimator", {"config": "robot.yaml"}),
        "recorder": ("recorder", {"output": "all.rec", "topics": ["/sensors/pose", "/estimate"]}),
    }
    command("launch", launch_file(**nodes))
    with open("all.rec", "rb") as file:
        messages = list(Recording(Path("all.rec"), file).messages())
    assert [body["stamp_ns"] for _, topic, body in messages if topic == "/estimate"] == FILTERED
    assert stamps_out("all.rec") == FILTERED


def test_at_a_fixed_rate_only_a_prediction_has_a_stamp_of_its_own():
    estimator = Estimator(load_config(Path("robot.yaml")))
    rate = FixedRate(estimator)
    (body,) = Tracker(estimator).step("pose", Measurement(STAMPS[0] / 10**9, [0, 0], stamp_ns=STAMPS[0]))
    rate.record(body, 0.0)
    assert [rate.tick(now).get("stamp_ns") for now in (0.1, 0.2)] == [STAMPS[0], None]


@pytest.mark.parametrize("stamp_ns", [STAMPS[0] + 1000, str(STAMPS[0]), float(STAMPS[0]), None, 2**64 - 1])
def test_nanoseconds_that_are_not_the_stamp_are_ignored(stamp_ns):
    body = {"v": 1, "stamp": STAMPS[0] / 10**9, "values": [0]}
    assert Measurement.from_body(body | {"stamp_ns": STAMPS[0]}).stamp_ns == STAMPS[0]
    assert Measurement.from_body(body | {"stamp_ns": stamp_ns}) == Measurement.from_body(body)


def test_held_readings_with_one_stamp_keep_their_own_innovations_when_smoothed():
    Path("in.csv").write_text("t,x,y\n0,0,0\n1,0,0\n2,0,0\n900,,1\n900,2,\n901,2,1\n")
    config = load_config(Path("robot.yaml"))
    estimator, segmenter = Estimator(config), Segmenter(config)
    tracker = Tracker(estimator)
    with open_logs([LogSource(Path("in.csv"))], config, None) as logs:
        for entry in logs:
            tracker.step(entry.sensor, entry.measurement)
            segmenter.add(entry, tracker.estimates)
    smoothed = list(segmenter.smooth(estimator))
    assert len(smoothed) == 6
    for body, innovations in smoothed:
        assert [weight is None for weight in body["weights"]] == [value != value for value in innovations]
