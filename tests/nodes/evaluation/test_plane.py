"""What the report and the viewer share: units, the places of readings, and the shapes of constraints."""

import numpy as np
import pytest

from mmfilter import Estimator, EstimatorConfig
from mmfilter_nodes.evaluation import regions
from mmfilter_nodes.evaluation.plane import Plane
from mmfilter_nodes.evaluation.units import Units

MODEL = {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 1}


def config_with(sensor, **settings):
    sensors = {"s": {"states": ["x", "y"], "noise": {"type": "gaussian", "scale": 1}, **sensor}}
    return EstimatorConfig(**{"model": MODEL, "sensors": sensors, **settings})


@pytest.mark.parametrize(
    ("name", "states", "channels"),
    [
        ("gnss_receiver", "m m m/s m/s m m", {"gps": "m m"}),
        ("gnss_velocity", "m m m/s m/s", {"gps": "m m", "doppler": "m/s m/s"}),
        ("husky_robot", "m m rad m/s rad/s", {"wheels": "m/s rad/s", "gyro": "rad/s", "gps": "m m"}),
        ("uwb_wheels_biased", "m m rad m/s rad/s m m m m", {"uwb": "m m m m", "wheels": "m/s m/s"}),
        ("plaza_ranges", "- - - - -", {"radios": "- - - -"}),
        ("fund", "- - - - -", {"fund": "-"}),
        ("telescope", "- - - -", {"attitude": "- - - -"}),
    ],
)
def test_the_units_of_the_shipped_estimators(shipped, name, states, channels):
    def spelt(units):
        return " ".join(unit or "-" for unit in units.values())

    units = Units(EstimatorConfig.load(shipped / f"{name}.yaml"))
    assert (spelt(units.states), {key: spelt(each) for key, each in units.channels.items()}) == (states, channels)


def test_a_unit_comes_from_what_states_it_and_is_never_assumed():
    in_feet = {"type": "direct", "columns": ["East (ft)", "y_min"]}
    assert Units(config_with(in_feet)).states == {"x": "ft", "y": "", "vx": "ft/s", "vy": ""}
    converted = Units(config_with({**in_feet, "gain": {"mean": 3.28}}))
    assert (converted.states["x"], converted.channels["s"]["x"]) == ("", "ft")
    assert Units(config_with({"type": "direct"}), {"x": "x_m", "y": "y_m"}).of(["x", "y"]) == "m"
    radar = Units(config_with({"type": "range_bearing", "columns": ["r_km", "b_deg"], "units": "degrees"}))
    assert (radar.states["y"], radar.channels["s"]) == ("km", {"range": "km", "bearing": "rad"})


@pytest.mark.parametrize(
    ("sensor", "reading", "places"),
    [
        ({"type": "direct", "states": ["y", "x"]}, [7, 4], []),
        ({"type": "linear", "states": None, "C": [[0, -1, 0, 0], [1, 0, 0, 0]]}, [-7, 4], []),
        ({"type": "range_bearing", "station": [1, 3]}, [5, np.arctan2(4, 3)], [("station", "s", (1, 3))]),
        ({"type": "range_bearing", "states": ["y", "x"]}, [65**0.5, np.arctan2(4, 7)], [("station", "s", (0, 0))]),
        (
            {"type": "range_bearing", "landmarks": {"tree": [7, 11]}},
            [5, np.arctan2(4, 3)],
            [("landmark", "tree", (7, 11))],
        ),
    ],
)
def test_a_reading_is_placed_where_it_puts_the_position(sensor, reading, places):
    config = config_with({"type": "direct"}).to_mapping()
    settings = {key: value for key, value in {**config["sensors"]["s"], **sensor}.items() if value is not None}
    estimator = Estimator(model=MODEL, sensors={"s": settings}, initial={"mean": [3, 5, 0, 0], "covariance": 0.01})
    estimate, plane = estimator.step(reading, 0.0), Plane(estimator.config)
    assert np.hypot(*(estimate.mean[:2] - [4, 7])) > 1
    np.testing.assert_allclose(plane.fixes("s", estimate.mean[None, :2], estimate.residuals[None]), [[4, 7]])
    assert plane.places == places


def test_a_geodetic_fix_is_placed_east_and_north():
    plane = Plane(config_with({"type": "geodetic"}))
    np.testing.assert_array_equal(plane.fixes("s", np.zeros((1, 2)), np.array([[2.0, 1.0]])), [[1, 2]])


def test_a_polygons_outline_ends_at_its_corners():
    triangle = {"type": "polygon", "states": ["y", "x"], "vertices": [[0, 0], [0, 4], [3, 0]]}
    parts, plane = regions.parts_of(config_with({"type": "direct"}, constraints={"lot": triangle})), ("x", "y")
    fields = [regions.field(part, plane, np.full(2, -2.0), np.full(2, 6.0)) for part in parts]
    lines = [line for field in fields for line in regions.boundary(field, parts, plane)]
    assert sorted(np.hypot(*(line[0] - line[-1])) for line in lines) == pytest.approx([3, 4, 5], abs=0.06)
    np.testing.assert_allclose(np.vstack(lines).max(axis=0), [4, 3], atol=0.03)
