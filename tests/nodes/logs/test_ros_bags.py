"""Bags into `mmfilter run` and the player, and estimates out as a bag."""

import csv
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from mmfilter import Estimator, MMFilterError
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.logs.sources import LogSource, open_logs
from mmfilter_nodes.offline.run import run_logs

HUSKY = Path(__file__).parents[3] / "launch/husky_robot.yaml"
OUTAGE_SECONDS = 20
SONAR = """
model: {type: constant_velocity, axes: [x], acceleration_noise: 1}
sensors:
  sonar: {type: direct, states: [x], noise: {type: gaussian, scale: 0.1}, ros: {topic: /sonar, type: Range}}
"""


def run(config, log, output):
    run_logs(Path(config), [str(log)], output=Path(output), truth=None, solver=None, time_column=None)


def readings(config, log):
    with open_logs([LogSource(Path(log))], load_config(Path(config)), None) as logs:
        return [(entry.sensor, entry.measurement) for entry in logs]


def convert(source, target, storage, count=None):
    """From ROS 1 to ROS 2."""
    old, new = get_typestore(Stores.ROS1_NOETIC), get_typestore(Stores.ROS2_HUMBLE)
    with rosbag1.Reader(source) as reader, rosbag2.Writer(target, version=8, storage_plugin=storage) as writer:
        made = {each.id: writer.add_connection(each.topic, each.msgtype, typestore=new) for each in reader.connections}
        for connection, time, raw in list(reader.messages())[:count]:
            message = old.deserialize_ros1(raw, connection.msgtype)
            writer.write(made[connection.id], time, new.serialize_cdr(message, connection.msgtype))


@pytest.fixture
def sonar(tmp_path, monkeypatch):
    """Writes sonar.yaml, and gives a writer of the ROS 2 bag `sonar`."""
    monkeypatch.chdir(tmp_path)
    Path("sonar.yaml").write_text(SONAR)

    def write(distribution=Stores.ROS2_HUMBLE, cut=None, **extra):
        store, kind = get_typestore(distribution), "sensor_msgs/msg/Range"
        with rosbag2.Writer("sonar", version=8) as bag:
            connection = bag.add_connection("/sonar", kind, typestore=store)
            for second, distance in enumerate([1.0, math.inf, 2.0], start=1):
                header = store.types["std_msgs/msg/Header"](store.types["builtin_interfaces/msg/Time"](second, 0), "")
                raw = store.serialize_cdr(store.types[kind](header, 0, 0.1, 0.0, 5.0, distance, **extra), kind)
                bag.write(connection, second + 10**12, raw[:cut] if second == 3 else raw)

    return write


@pytest.fixture(scope="module")
def husky(data):
    return readings(HUSKY, data / "husky/husky.bag")


@pytest.mark.parametrize(("distribution", "extra"), [(Stores.ROS2_HUMBLE, {}), (Stores.ROS2_JAZZY, {"variance": 0.5})])
def test_range_with_and_without_its_variance(distribution, extra, sonar, caplog):
    sonar(distribution, **extra)
    variances = list(extra.values()) or None
    for log in ("sonar", "sonar/sonar.db3"):
        assert [each[:3] for _, each in readings("sonar.yaml", log)] == [(1, [1], variances), (3, [2], variances)]
    assert "sensor 'sonar' skipped messages: no_reading 1" in caplog.text


@pytest.mark.parametrize(
    ("change", "output", "words"),
    [
        (("/sonar", "/lidar"), "out.csv", r"Expected the topic /lidar; it holds /sonar \(sensor_msgs/msg/Range\)"),
        (("Range", "PoseStamped"), "out.csv", "holds sensor_msgs/msg/Range, but sensors.sonar.ros.type expects"),
        ((", ros: {topic: /sonar, type: Range}", ""), "out.csv", "Expected a sensor with a key such as `ros:"),
        (("[x]", "[depth]"), "out.mcap", "out.mcap: Odometry needs a pose"),
        (("", ""), "out.bag", "expected a name that ends in .mcap"),
        (("", ""), "sonar/out.mcap", "is inside the bag"),
    ],
)
def test_refusals(change, output, words, sonar):
    sonar()
    Path("sonar.yaml").write_text(SONAR.replace(*change))
    with pytest.raises(MMFilterError, match=words):
        run("sonar.yaml", "sonar", output)
    assert not Path(output).exists()


def test_damage_is_named_and_leaves_no_output(sonar):
    sonar(cut=10)
    with pytest.raises(MMFilterError, match=r"sonar: message 3 .* is damaged"):
        run("sonar.yaml", "sonar", "out.mcap")
    assert sorted(path.name for path in Path().iterdir()) == ["sonar", "sonar.yaml"]
    for name in ("cut.bag", "cut.mcap", "cut.db3"):
        Path(name).write_bytes(b"\xff" * 100)
        with pytest.raises(MMFilterError, match=f"{name}: cannot be read as a ROS bag"):
            run("sonar.yaml", name, "out.csv")


def test_without_the_extra(sonar, monkeypatch):
    sonar()
    monkeypatch.setitem(sys.modules, "rosbags", None)
    with pytest.raises(MMFilterError, match=r'pip install "\.\[bags\]"'):
        run("sonar.yaml", "sonar", "out.csv")


@pytest.mark.parametrize("storage", [rosbag2.StoragePlugin.SQLITE3, rosbag2.StoragePlugin.MCAP], ids=["sqlite", "mcap"])
def test_huskys_ros2_conversions_give_the_same_measurements(storage, husky, data, tmp_path):
    convert(data / "husky/husky.bag", tmp_path / "converted", storage)
    assert len(husky) == 11865 + 3952 + 989
    assert readings(HUSKY, tmp_path / "converted") == husky


def test_the_player_the_table_and_the_bag_agree(command, data, tmp_path):
    part = tmp_path / "husky/husky.bag"  # where the launch file looks; a folder is a ROS 2 bag whatever its name
    convert(data / "husky/husky.bag", part, rosbag2.StoragePlugin.MCAP, count=600)
    command("launch", "husky", f"data:={tmp_path}")
    run(HUSKY, part, tmp_path / "run.csv")
    assert (tmp_path / "out/husky.csv").read_text() == (tmp_path / "run.csv").read_text()

    run(HUSKY, part, tmp_path / "run.mcap")
    topics = {"/odometry/filtered": [], "/tf": []}
    with AnyReader([tmp_path / "run.mcap"]) as bag:
        for connection, _, raw in bag.messages():
            topics[connection.topic].append(bag.deserialize(raw, connection.msgtype))
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert len(rows) > 590
    for row, message in zip(rows, topics["/odometry/filtered"], strict=True):
        stamp, pose, twist = message.header.stamp, message.pose.pose, message.twist.twist
        found = {
            "t": stamp.sec + stamp.nanosec / 1e9, "x": pose.position.x, "y": pose.position.y,
            "heading": 2 * math.atan2(pose.orientation.z, pose.orientation.w), "speed": twist.linear.x,
            "yaw_rate": twist.angular.z, "sd_y": message.pose.covariance[7] ** 0.5,
            "sd_heading": message.pose.covariance[35] ** 0.5, "sd_speed": message.twist.covariance[0] ** 0.5,
        }  # fmt: skip
        assert found == pytest.approx({name: float(row[name]) for name in found}, abs=1e-12)
    assert len(topics["/tf"]) == len({row["t"] for row in rows})
    first, (transform,) = topics["/odometry/filtered"][0], topics["/tf"][0].transforms
    assert (transform.header, transform.child_frame_id) == (first.header, "base_link")
    assert transform.transform.rotation == first.pose.pose.orientation
    assert transform.transform.translation.x == first.pose.pose.position.x


def test_husky_through_gps_outages(husky):
    """Prints the figures of docs/recordings.md."""
    from pymap3d import geodetic2enu

    ordered = sorted(husky, key=lambda reading: reading[1].stamp)
    sensors, times = [sensor for sensor, _ in ordered], np.array([each.stamp for _, each in ordered])
    values, variances = [each.values for _, each in ordered], [each.variances for _, each in ordered]
    fixes = np.flatnonzero(np.array(sensors) == "gps")
    stretches = (times[fixes] - times[0]) // OUTAGE_SECONDS
    estimator, misses = Estimator.from_config(HUSKY), []
    # Two runs withhold alternate stretches. The first stretch is kept in both, to find the heading.
    for outages in (range(1, int(stretches[-1]), 2), range(2, int(stretches[-1]), 2)):
        ends = [fixes[stretches > outage][0] for outage in outages]
        withheld = {*fixes[np.isin(stretches, outages)], *ends}
        means = estimator.filter(
            [None if row in withheld else each for row, each in enumerate(values)], times, sensors, variances=variances
        ).means
        for outage, end in zip(outages, ends, strict=True):
            start = fixes[stretches < outage][-1]
            fix = np.array(geodetic2enu(*values[end], 0, *values[fixes[0]], 0)[:2])
            x, y, heading, speed, _ = means[start]
            coasted = [x, y] + speed * (times[end] - times[start]) * np.array([math.cos(heading), math.sin(heading)])
            misses.append([math.dist(means[end, :2], fix), math.dist(coasted, fix)])
    fused, coasting = np.transpose(misses)
    for label, distances in (("mmfilter", fused), ("coasting", coasting)):
        print(f"{label}: median {np.median(distances):.2f}, mean {distances.mean():.2f}, worst {distances.max():.2f} m")
    print(f"closer in {(fused < coasting).sum()} of {len(misses)}")
    assert len(misses) == 18
    assert fused.mean() < 0.6 * coasting.mean()
    assert fused.max() < 0.6 * coasting.max()
