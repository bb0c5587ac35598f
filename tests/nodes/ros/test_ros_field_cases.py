"""Bags with the faults of real robots: mixed frames, repeats, other axes, odd covariances, an antenna off centre."""

import math
from pathlib import Path

import numpy as np
import pytest
from pymap3d import enu2geodetic
from scipy.spatial.transform import Rotation

from bag_writing import message, write_messages
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.logs.sources import LogSource, open_logs

NOISE = "noise: {type: gaussian, scale: 0.1}"
PLANE = "model: {type: random_walk, states: [x, y], process_noise: 0.1}\ninitial: {mean: [0, 0], covariance: 1}\n"
TURNING = "model: {type: random_walk, states: [yaw, yaw_rate], angles: [yaw], process_noise: 1}\n"
TURNING += "initial: {mean: [0, 0], covariance: 1e6}\n"


def config(model, **sensors):
    """Takes each direct sensor as its states, and the rest of its `ros` key. Its topic is its name."""
    lines = [
        f"  {name}: {{type: direct, states: [{states}], {NOISE}, ros: {{topic: /{name}, {ros}}}}}\n"
        for name, (states, ros) in sensors.items()
    ]
    return f"{model}sensors:\n{''.join(lines)}"


def odometry(stamp, x=0.0, frame="", **fields):
    return message("Odometry", stamp, frame, pose__pose__position__x=x, **fields)


def orientation(rotation, prefix="orientation"):
    return {f"{prefix}__{axis}": value for axis, value in zip("xyzw", rotation.as_quat(), strict=True)}


@pytest.fixture
def read(tmp_path):
    def read(text, messages):
        (tmp_path / "robot.yaml").write_text(text)
        bag = LogSource(Path(write_messages(tmp_path / "in.mcap", messages)))
        with open_logs([bag], load_config(tmp_path / "robot.yaml"), None) as logs:
            return [entry.measurement for entry in logs]

    return read


@pytest.mark.parametrize(
    ("states", "frame", "warnings"), [("x, y", "odom", 1), ("x, y", "/map", 0), ("x, y", "", 0), ("y", "odom", 0)]
)
def test_two_frames_are_named_once_even_from_two_bags(states, frame, warnings, run_tables, caplog):
    text = config(PLANE, a=("x" if states == "y" else states, "type: Odometry"), b=(states, "type: Odometry"))
    one = write_messages("a.mcap", [("/a", odometry(1.0 + step, frame="map")) for step in range(5)])
    other = write_messages("b.mcap", [("/b", odometry(1.5 + step, frame=frame)) for step in range(5)])
    assert len(run_tables(text, one, other)) == 10
    assert ["'map'" in each and "'odom'" in each for each in caplog.messages if "frame" in each] == [True] * warnings


@pytest.mark.parametrize(
    "order",
    [np.repeat(range(4), 5), [0, 1, 0, 2, 1, 3, 0, 2], [*range(15), *range(8, 20)]],
    ids=["adjacent", "mixed", "sent again"],
)
def test_repeats_count_once_and_are_counted(order, run_tables, capsys):
    def run(steps):
        bag = write_messages("in.mcap", [("/a", odometry(1.0 + step / 2, float(step))) for step in steps])
        return run_tables(config(PLANE, a=("x, y", "type: Odometry")), bag)

    assert run(order) == run(sorted(set(order)))
    assert f"repeated {len(order) - len(set(order))}\n" in capsys.readouterr().out


def test_a_stalled_driver_repeats_itself_for_longer_than_the_history(read):
    messages = [pair for step in range(30) for pair in (("/a", odometry(1.0 + step)), ("/b", odometry(1.0)))]
    assert len(read(config(PLANE, a=("x", "type: Odometry"), b=("y", "type: Odometry")), messages)) == 31


@pytest.mark.parametrize("period", [0.1, 2.0])
def test_a_looped_bag_has_no_repeats(period, run_tables):
    once = [("/b" if step % 9 == 4 else "/a", odometry(1.0 + period * step, step / 50)) for step in range(20)]
    text = config(PLANE, a=("x, y", "type: Odometry"), b=("x, y", "type: Odometry"))
    rows = run_tables(text, write_messages("in.mcap", 2 * once))
    assert (len(rows), rows[:20]) == (40, rows[20:])


def test_equal_ranges_of_other_anchors_and_other_values_are_no_repeats(read):
    ros = "ros: {topic: /r, type: Range}"
    text = f"{PLANE}sensors:\n  uwb: {{type: range, states: [x, y], anchors: {{a: [0, 0], b: [9, 0]}}, {NOISE}, {ros}}}"
    sent = [("a", 4.5), ("b", 4.5), ("a", 4.5), ("a", 4.25)]
    found = read(text, [("/r", message("Range", 1.0, anchor, range=value)) for anchor, value in sent])
    assert [each.values for each in found] == [[4.5, None], [None, 4.5], [4.25, None]]


@pytest.mark.parametrize("mounting", ["", ", mounting: {rpy: [3.141592653589793, 0, 0]}"])
def test_an_imu_in_north_east_down(mounting, read, caplog):
    """It heads 30 degrees east of north, nose up and right wing down, and turns to the right."""
    attitude = Rotation.from_euler("xyz", [0.2, 0.1, math.radians(30)])
    sent = 2 * [("/imu", message("Imu", 1.0, "imu_link_ned", **orientation(attitude), angular_velocity__z=0.3))]
    model = "model: {type: random_walk, states: [roll, pitch, yaw, yaw_rate], process_noise: 1}\n"

    def values(key):
        caplog.clear()
        return read(config(model, imu=("roll, pitch, yaw, yaw_rate", f"type: Imu{key}")), sent)[0].values

    assert values(f", ned: true{mounting}") == pytest.approx([0.2, -0.1, math.radians(60), -0.3])
    assert "_ned" not in caplog.text
    assert values(", ned: false") == pytest.approx([0.2, 0.1, math.radians(30), 0.3])
    assert "_ned" not in caplog.text
    values(mounting)
    assert caplog.text.count("Add `ned: true`") == 1


@pytest.mark.parametrize(("rate", "variance", "kept"), [(0.45, 0, 5), (0.02, 0, 150), (0.45, 0.01, 150)])
def test_an_orientation_that_is_never_filled_in(rate, variance, kept, read, caplog):
    fields = {"angular_velocity__z": rate, "orientation_covariance": variance * np.eye(3)}
    sent = [("/imu", message("Imu", 1.0 + step / 10, **fields)) for step in range(150)]
    found = read(config(TURNING, imu=("yaw, yaw_rate", "type: Imu")), sent)
    assert [each.values for each in found] == kept * [[0, rate]] + (150 - kept) * [[None, rate]]
    assert caplog.text.count("exactly w = 1") == (kept < 150)


def test_an_orientation_reaches_a_sensor_in_degrees_as_degrees(run_tables):
    fields = {**orientation(Rotation.from_euler("z", 2.0)), "orientation_covariance": 0.01 * np.eye(3)}
    bag, text = (
        write_messages("in.mcap", [("/a", message("Imu", 1.0, **fields))]),
        config(TURNING, a=("yaw", "type: Imu")),
    )
    (plain,), (row,) = run_tables(text, bag), run_tables(text.replace("ros:", "units: degrees, ros:"), bag)
    assert [float(row["yaw"]), float(row["sd_yaw"])] == pytest.approx([2.0, float(plain["sd_yaw"])])


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"twist__covariance": np.diag([-1] + [0] * 5)}, "no value on channel yaw_rate"),
        ({"pose__covariance": np.diag([1] * 5 + [-1])}, "only the variance -1 on channel yaw,"),
    ],
)
def test_a_channel_marked_with_minus_one_throughout(fields, words, run_tables, caplog, capsys):
    bag = write_messages("in.mcap", [("/a", odometry(1.0 + step, **fields)) for step in range(5)])
    run_tables(config(TURNING, a=("yaw, yaw_rate", "type: Odometry")), bag)
    assert sum("Sensor 'a'" in each and "yaw" in each for each in caplog.messages) == 1
    assert f"sensor a had {words}" in capsys.readouterr().out


def test_a_covariance_turns_with_the_mounting(read):
    root, rpy = np.random.default_rng(0).normal(size=(3, 3)), [0.7, -0.4, 2.0]
    model, states = "model: {type: random_walk, states: [STATES], process_noise: 1}\n", "yaw_rate, roll_rate"
    text = config(model.replace("STATES", states), imu=(states, f"type: Imu, mounting: {{rpy: {rpy}}}"))
    (found,) = read(text, [("/imu", message("Imu", 1.0, angular_velocity_covariance=root @ root.T))])
    turned = Rotation.from_euler("xyz", rpy).apply(root.T).T[[2, 0]]
    np.testing.assert_allclose(found.covariance, turned @ turned.T)
    assert found.variances == np.diag(found.covariance).tolist()


def test_a_fix_has_its_covariance_north_first(read):
    model = "model: {type: random_walk, states: [x, y, z], process_noise: 1}\n"
    text = (
        f"{model}sensors:\n  gps: {{type: geodetic, states: [x, y, z], {NOISE}, ros: {{topic: /f, type: NavSatFix}}}}"
    )
    stated = {"position_covariance": [[4, 1, 2], [1, 5, 3], [2, 3, 9]], "position_covariance_type": 3}
    (found,) = read(text, [("/f", message("NavSatFix", 1.0, latitude=48.0, longitude=11.0, **stated))])
    assert (found.values, found.covariance) == ([48, 11, 0], [[5, 1, 3], [1, 4, 2], [3, 2, 9]])


@pytest.mark.parametrize(("upper", "lower"), [(3.9, 0), (math.nan, math.nan), (math.inf, 1), (50, 50), (1e308, 1e308)])
def test_a_covariance_with_junk_gives_its_diagonal(upper, lower, run_tables, caplog):
    def run(upper, lower):
        matrix = 4 * np.eye(6)
        matrix[0, 1], matrix[1, 0] = upper, lower
        bag = write_messages(
            "in.mcap", [("/a", odometry(1.0 + step, 2.0, pose__covariance=matrix)) for step in range(3)]
        )
        rows = run_tables(config(PLANE, a=("x, y", "type: Odometry")), bag)
        return [float(row[key]) for row in rows for key in ("x", "y", "sd_x")]

    assert run(upper, lower) == pytest.approx(run(0, 0))
    assert sum("covariance" in each for each in caplog.messages) == 1


@pytest.mark.parametrize("kind", ["NavSatFix", "Range"])
def test_an_antenna_off_centre_gives_the_axles_track(kind, run_tables):
    anchors, messages = {"a": [-9, 0], "b": [9, 0], "c": [0, 15]}, []
    headings = 0.04 * np.arange(150)
    axle = 2.5 * np.column_stack([np.sin(headings), 1 - np.cos(headings)])
    for step, (x, y) in enumerate(axle + np.column_stack([np.cos(headings), np.sin(headings)])):
        stamp, anchor = 1 + step / 10, "abc"[step % 3]
        latitude, longitude, _ = enu2geodetic(x, y, 0, 48, 11, 0)
        fields = {"range": math.dist((x, y), anchors[anchor])}
        if kind == "NavSatFix":
            fields = {"latitude": latitude, "longitude": longitude}
        wheels = odometry(stamp, twist__twist__linear__x=1.0, twist__twist__angular__z=0.4)
        messages += [("/wheels", wheels), ("/antenna", message(kind, stamp, anchor, **fields))]
    bag = write_messages("in.mcap", messages)
    model = "model: {type: unicycle, acceleration_noise: 0.1, yaw_acceleration_noise: 0.1}\norigin: [48, 11]\n"
    text = config(
        f"{model}initial: {{mean: [0, 0, 0, 1, 0.4], covariance: 0.1}}\n", wheels=("speed, yaw_rate", "type: Odometry")
    )
    sensor = "type: geodetic" if kind == "NavSatFix" else f"type: range, anchors: {anchors}"

    def worst(mounting):
        ros = f"ros: {{topic: /antenna, type: {kind}{mounting}}}"
        rows = run_tables(f"{text}  antenna: {{{sensor}, states: [x, y], {NOISE}, {ros}}}", bag)[1::2]
        return np.linalg.norm([[float(row["x"]), float(row["y"])] for row in rows] - axle, axis=1)[50:].max()

    assert worst(", mounting: {xyz: [1, 0, 0]}") < 0.02
    assert worst("") > 0.9
