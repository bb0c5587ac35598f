"""The mapping between ROS messages and measurements or estimates, against SciPy's rotations."""

import math
import re
from types import SimpleNamespace as Message

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mmfilter import ConfigError, EstimatorConfig
from mmfilter_nodes.bus.messages import MalformedMessage
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.ros.inputs import RosInput
from mmfilter_nodes.ros.odometry import MotionReader

POSE = ["x", "y", "z", "roll", "pitch", "yaw"]
TWIST = ["body_vx", "body_vy", "body_vz", "roll_rate", "pitch_rate", "yaw_rate"]
MOUNTING = {"xyz": [0.4, -0.3, 0.5], "rpy": [0.7, -0.4, 2.0]}
ARM, MOUNT = np.array(MOUNTING["xyz"]), Rotation.from_euler("xyz", MOUNTING["rpy"])
ANGLES, PLACE = [0.1, -0.2, 2.5], np.array([3.0, -4.0, 1.0])
BODY = Rotation.from_euler("xyz", ANGLES)
VELOCITY, RATES = np.array([1.0, 0.2, -0.1]), np.array([0.3, -0.5, 0.8])


def vector(values):
    return Message(**dict(zip("xyzw", values, strict=False)))


def read(kind, channels, message, frame="", stamp=(12, 500_000_000), **ros):
    noise = {"type": "gaussian", "scale": 1}
    sensor = {"type": "direct", "states": channels, "noise": noise, "ros": {"topic": "in", "type": kind, **ros}}
    model = {"type": "random_walk", "states": channels, "process_noise": 1}
    source = RosInput(EstimatorConfig.load({"model": model, "sensors": {"s": sensor}}), "s")
    header = Message(stamp=Message(sec=stamp[0], nanosec=stamp[1]), frame_id=frame)
    return source.read("/in", Message(header=header, **message))


def mounted_pose():
    return Message(position=vector(PLACE + BODY.apply(ARM)), orientation=vector((BODY * MOUNT).as_quat()))


def mounted_twist():
    linear, angular = MOUNT.inv().apply([VELOCITY + np.cross(RATES, ARM), RATES])
    return Message(linear=vector(linear), angular=vector(angular))


def imu(**changes):
    felt = BODY.inv().apply([0.5, -0.25, 9.80665]) + np.cross(RATES, np.cross(RATES, ARM))
    return {
        "orientation": mounted_pose().orientation,
        "angular_velocity": mounted_twist().angular,
        "linear_acceleration": vector(MOUNT.inv().apply(felt)),
        **{f"{part}_covariance": [0.0] * 9 for part in ("orientation", "angular_velocity", "linear_acceleration")},
        **changes,
    }


WITH_POSE = {"pose": Message(pose=mounted_pose(), covariance=np.zeros(36))}
WITH_TWIST = {"twist": Message(twist=mounted_twist(), covariance=np.zeros(36))}


@pytest.mark.parametrize(
    ("kind", "fields", "message", "expected"),
    [
        ("PoseStamped", POSE, {"pose": mounted_pose()}, [*PLACE, *ANGLES]),
        ("geometry_msgs/PoseWithCovarianceStamped", POSE, WITH_POSE, [*PLACE, *ANGLES]),
        ("TwistStamped", TWIST, {"twist": mounted_twist()}, [*VELOCITY, *RATES]),
        ("geometry_msgs/msg/TwistWithCovarianceStamped", TWIST, WITH_TWIST, [*VELOCITY, *RATES]),
        ("Odometry", ["speed", "y", "heading"], WITH_POSE | WITH_TWIST, [VELOCITY[0], PLACE[1], ANGLES[2]]),
        ("Odometry", ["world_vx", "world_vy", "world_vz"], WITH_POSE | WITH_TWIST, BODY.apply(VELOCITY)),
        ("Imu", [*POSE[3:], *TWIST[3:]], imu(), [*ANGLES, *RATES]),
        ("Imu", ["world_ax", "world_ay", "world_az"], imu(), [0.5, -0.25, 0]),
    ],
)
def test_a_mounted_sensor_gives_the_bodys_motion(kind, fields, message, expected):
    measurement = read(kind, fields, message, mounting=MOUNTING)
    assert (measurement.stamp, measurement.variances) == (12.5, None)
    np.testing.assert_allclose(measurement.values, expected, atol=1e-12)


def test_variances_turn_with_the_mounting_and_gaps_stay_on_their_axis():
    on_its_side = {"rpy": [1.5708, 0, 0]}
    message = imu(angular_velocity=vector([math.nan, 2, 3]), angular_velocity_covariance=np.diag([1, 4, 0]).ravel())
    measurement = read("Imu", TWIST[3:], message, mounting=on_its_side)
    assert measurement.values == pytest.approx([None, -3, 2], abs=1e-4)
    assert measurement.variances == pytest.approx([None, None, 4])
    assert read("Imu", TWIST[3:], message, mounting=on_its_side, use_covariance=False).variances is None


def test_a_lever_arm_adds_the_angles_variance_to_the_positions():
    pose = Message(position=vector([2, 0, 0]), orientation=vector([0, 0, 0, 1]))
    message = {"pose": Message(pose=pose, covariance=np.diag([1, 1, 1, 1, 1, 0.25]).ravel())}
    measurement = read("PoseWithCovarianceStamped", ["x", "y"], message, mounting={"xyz": [2, 0, 0]})
    assert (measurement.values, measurement.variances) == ([0, 0], [1, 2])


@pytest.mark.parametrize("absent", [{"orientation_covariance": [-1] + [0] * 8}, {"orientation": vector([0] * 4)}])
def test_an_absent_orientation_leaves_the_other_fields(absent):
    measurement = read("Imu", ["yaw", "world_ax", "yaw_rate"], imu(**absent), mounting=MOUNTING)
    assert measurement.values == pytest.approx([None, None, RATES[2]])


def test_fixes(caplog):
    def fix(status=0, known=2, **options):
        message = {"latitude": 48.0, "longitude": 11.0, "altitude": math.nan, "status": Message(status=status)}
        spread = {"position_covariance": np.diag([1.0, 4.0, 9.0]).ravel(), "position_covariance_type": known}
        return read("NavSatFix", ["latitude", "longitude", "height"], message | spread, **options)

    assert fix()[1:3] == ([48, 11, None], [4, 1, None])
    assert fix(known=0).variances is None
    assert fix(status=-1) is None
    assert "no fix" in caplog.text
    assert fix(stamp=(0, 0)) is None
    assert "no stamp" in caplog.text


def test_ranges_go_to_the_channel_that_their_topic_or_frame_names():
    def ranged(distance, **options):
        return read("Range", ["a", "b"], {"range": distance, "min_range": 0.2, "max_range": 9.0}, **options)

    assert ranged(3.0, frame="b").values == [None, 3]
    assert ranged(3.0, topic={"a": "/in", "b": "/other"}).values == [3, None]
    assert ranged(3.0, frame="c") is None
    assert [ranged(distance, frame="a") for distance in (0.1, 9.5, math.inf, -math.inf, math.nan)] == [None] * 5


@pytest.mark.parametrize(
    ("ros", "words"),
    [
        ("{topic: /a, type: Odometry}", "ros.fields: nav_msgs/msg/Odometry has no 'vx'; expected x, y"),
        ("{topic: /a, type: Odometry, fields: [x, y]}", "ros.fields: expected one for each channel (vx), got 2"),
        ("{topic: /a, type: Odom}", "ros.type"),
        ("{topic: a b, type: Imu}", "ros.topic: expected a ROS topic"),
        ("{topic: {vx: /a}, type: Imu}", "ros.topic: expected one topic"),
        ("{topic: /a, type: Range, ned: true}", "ros.ned: expected this key only for an Imu"),
        ("{topic: /a, type: Imu, fields: yaw, mounting: {rpy: [1, 0]}}", "ros.mounting.rpy"),
        ("{topic: /a, type: Imu, feilds: yaw}", "ros.feilds"),
    ],
)
def test_a_bad_ros_key_is_named(ros, words, tmp_path):
    (tmp_path / "bad.yaml").write_text(
        "model: {type: constant_velocity, axes: [x], acceleration_noise: 1}\n"
        f"sensors: {{s: {{type: direct, states: [vx], noise: {{type: gaussian, scale: 1}}, ros: {ros}}}}}"
    )
    with pytest.raises(ConfigError, match=rf"bad\.yaml.*sensors\.s\.{re.escape(words)}"):
        load_config(tmp_path / "bad.yaml")


@pytest.mark.parametrize("attitude", [["roll", "pitch", "yaw"], ["qx", "qy", "qz", "qw"]])
def test_odometry_has_its_twist_in_the_body_frame_and_the_covariance_of_samples(attitude):
    rotations = Rotation.from_quat if len(attitude) == 4 else lambda angles: Rotation.from_euler("xyz", angles)
    states = ["x", "y", "z", "vx", "vy", "vz", *attitude]
    mean = np.array([*PLACE, *BODY.apply(VELOCITY), *(BODY.as_quat() if len(attitude) == 4 else ANGLES)])
    root = 1e-4 * np.random.default_rng(0).normal(size=(len(mean), len(mean)))
    body = {"v": 1, "stamp": 1.0, "states": states, "mean": mean.tolist(), "covariance": root @ root.T}
    motion = MotionReader(states).read(body)
    np.testing.assert_allclose(motion.twist, [*VELOCITY, 0, 0, 0], atol=1e-12)
    assert (Rotation.from_quat(motion.quaternion) * BODY.inv()).magnitude() < 1e-12

    samples = mean + root.T  # the outer products of these deviations sum to the covariance
    turned = rotations(samples[:, 6:])
    poses = np.hstack([samples[:, :3] - PLACE, (turned * BODY.inv()).as_rotvec()])
    velocities = turned.inv().apply(samples[:, 3:6]) - VELOCITY
    np.testing.assert_allclose(motion.pose_covariance, poses.T @ poses, atol=1e-9)
    np.testing.assert_allclose(motion.twist_covariance[:3, :3], velocities.T @ velocities, atol=1e-9)


@pytest.mark.parametrize("fault", [{"stamp": -1}, {"covariance": [[1, 2]]}, {"mean": [math.inf]}, {"states": ["y"]}])
def test_an_estimate_that_ros_cannot_carry_is_malformed(fault):
    body = {"v": 1, "stamp": 1.0, "states": ["x"], "mean": [2.0], "covariance": [[1.0]]}
    assert MotionReader(["x"]).read(body).position.tolist() == [2, 0, 0]
    with pytest.raises(MalformedMessage, match=next(iter(fault))):
        MotionReader(["x"]).read(body | fault)
