"""Labelled data is read by its labels, wherever it is passed."""

import copy
import pickle
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmfilter import ConfigError, Estimator, MeasurementError, fit
from mmfilter.config.estimator_config import Initial
from mmfilter_plugins import StudentT
from scenarios import GAUSSIAN

TIMES = np.arange(30.0)
XY = np.random.default_rng(0).normal([1.0, 5.0], 0.3, size=(30, 2))
SWAPPED = pd.DataFrame({"y": XY[:, 1], "x": XY[:, 0]})
Fix = namedtuple("Fix", "y x")


def plane(sensor=(), **more):
    return Estimator(
        **{
            "model": {"type": "random_walk", "states": ["x", "y"], "process_noise": 0.1},
            "initial": {"mean": [0, 0], "covariance": 1.0},
            "sensors": {"gps": {"type": "direct", "states": ["x", "y"], "noise": GAUSSIAN, **dict(sensor)}},
            **more,
        }
    )


@pytest.mark.parametrize(
    "table",
    [
        SWAPPED,
        SWAPPED.assign(t=TIMES, note="text"),
        SWAPPED.set_index(TIMES[::-1]),
        SWAPPED.astype("Float64"),
        SWAPPED.to_records(index=False),
        [row for _, row in SWAPPED.iterrows()],
        list(SWAPPED.itertuples()),
        list(SWAPPED.to_records()),
        pd.DataFrame(XY),
        pd.DataFrame(XY, columns=["east", "north"]),
        pd.DataFrame(XY, columns=["x", "north"]),
        pd.DataFrame(XY, columns=["a", "b"]).to_records(index=False),
    ],
)
def test_a_table(table):
    for method in ("filter", "smooth"):
        assert_array_equal(getattr(plane(), method)(table, TIMES).means, getattr(plane(), method)(XY, TIMES).means)


@pytest.mark.parametrize(
    "row",
    [
        SWAPPED.iloc[0],
        SWAPPED.iloc[:1],
        SWAPPED.iloc[:1].T,
        SWAPPED.assign(note="text").iloc[0],
        SWAPPED.to_records()[0],
        SWAPPED.to_records()[:1],
        Fix(*XY[0, ::-1]),
        pd.Series(XY[0]),
        pd.Series(XY[0], index=["a", "b"]),
    ],
)
def test_a_row(row):
    assert_array_equal(plane().step(row, 0.0).mean, plane().step(XY[0], 0.0).mean)


@pytest.mark.parametrize(("labels", "problem"), [(["y", "north"], "'y' is out of place"), (["x", "y", "x"], "twice")])
def test_labels_that_would_be_misread_are_refused(labels, problem):
    table = pd.DataFrame(np.ones((3, len(labels))), columns=labels)
    with pytest.raises(MeasurementError, match=problem):
        plane().filter(table, range(3))
    with pytest.raises(MeasurementError, match=problem):
        plane().step(table.iloc[0], 0.0)


def test_a_sensors_columns_are_labels_too():
    table = SWAPPED.rename(columns={"x": "east", "y": "north"})
    assert_array_equal(
        plane({"columns": ["east", "north"]}).filter(table, TIMES).means, plane().filter(XY, TIMES).means
    )


def test_anchors_named_by_numbers():
    sensor = {"type": "range", "states": ["x", "y"], "anchors": {1: [9, 0], 0: [0, 7]}, "noise": GAUSSIAN}
    rows = [[5.0, 6.0], pd.Series([5.0, 6.0]), pd.Series([6.0, 5.0], index=["0", "1"])]
    first, *others = (plane(sensors={"uwb": sensor}).step(row, 0.0).mean for row in rows)
    assert_array_equal(others, [first, first])


def test_a_frame_for_several_sensors():
    sensors = {name: {"type": "direct", "states": [name], "noise": GAUSSIAN} for name in "xy"}
    estimator, names = plane(sensors=sensors), ["x", "y"] * 15
    plain = XY[np.arange(30), np.arange(30) % 2, None]
    assert_array_equal(estimator.filter(SWAPPED, TIMES, names).means, estimator.filter(plain, TIMES, names).means)


def test_a_missing_value_of_pandas():
    assert_allclose(plane().step(pd.Series({"y": pd.NA, "x": 1.0}), 0.0).mean, [0.5, 0])


def test_variances_controls_and_matrices():
    model = {"type": "linear", "states": ["x", "y"], "A": np.eye(2), "Q": 0.1, "B": np.eye(2), "controls": ["x", "y"]}
    expected = plane(model=model).filter(XY, variances=XY, controls=XY).means
    assert_array_equal(plane(model=model).filter(XY, variances=SWAPPED, controls=SWAPPED).means, expected)
    estimator = plane(model=model)
    stepped = [estimator.step(row, variances=row, control=row).mean for _, row in SWAPPED.iterrows()]
    assert_array_equal(stepped, expected)
    C = pd.DataFrame([[4.0, 3.0], [2.0, 1.0]], index=["y", "x"], columns=["y", "x"])
    assert_array_equal(plane().step(XY[0], 0.0, C=C).mean, plane().step(XY[0], 0.0, C=[[1, 2], [3, 4]]).mean)


def test_states_and_bounds():
    mean, variances = pd.Series({"y": 2.0, "x": 1.0}), pd.Series({"y": 4.0, "x": 3.0})
    started, moved = plane(initial={"mean": mean, "covariance": variances}), plane()
    moved.set_state(mean, pd.DataFrame(np.diag(variances), index=["y", "x"], columns=["y", "x"]))
    for estimate in (started.predict(0.0), moved.predict(0.0)):
        assert_allclose([estimate.mean, estimate.covariance.diagonal()], [[1, 2], [3, 4]])
    boxed = plane(constraints={"box": {"type": "box", "states": ["x", "y"], "lower": mean}})
    assert_allclose(boxed.predict(0.0).mean, [1, 2])
    with pytest.raises(ConfigError, match="out of place"):
        plane(initial={"mean": pd.Series({"y": 2.0, "z": 1.0})})


def test_fit():
    assert fit(plane(), SWAPPED, TIMES).parameters == fit(plane(), XY, TIMES).parameters


@pytest.mark.parametrize("values", [pd.Series({"y": 2.0, "x": 1.0}), Fix(y=2.0, x=1.0)], ids=["series", "tuple"])
def test_labelled_settings(values):
    noise = pickle.loads(pickle.dumps(copy.deepcopy(StudentT(scale=values))))
    config = plane(
        {"noise": noise},
        model={"type": "random_walk", "states": ["x", "y"], "process_noise": values},
        constraints={"box": {"type": "box", "states": ["x", "y"], "lower": values}},
        initial=Initial(mean=values),
    ).config
    moving = plane(model={"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": values}, initial={})
    ranging = {"type": "range", "states": ["x", "y"], "anchors": {"a": values}, "noise": GAUSSIAN}
    assert [
        config.model.process_noise,
        config.sensors["gps"].noise.scale,
        config.constraints["box"].lower,
        config.initial.mean,
        moving.config.model.acceleration_noise,
        plane({"noise": {"type": "gaussian", "scale": values}}).config.sensors["gps"].noise.scale,
        plane(sensors={"uwb": ranging}).config.sensors["uwb"].anchors["a"],
        [
            row[0]
            for row in plane(sensors={"s": {"type": "linear", "C": values, "noise": GAUSSIAN}}).config.sensors["s"].C
        ],
    ] == [[1, 2]] * 8


def test_a_scale_for_each_group_of_channels():
    noise = StudentT(scale=pd.Series({"bearing": 2.0, "range": 1.0}))
    sensor = {"type": "range_bearing", "states": ["x", "y"], "landmarks": {"a": [1, 1], "b": [2, 3]}, "noise": noise}
    assert plane(sensors={"s": sensor}).config.sensors["s"].noise.scale == [1, 2]


def test_settings_with_other_labels_go_by_position_unless_one_is_out_of_place():
    assert plane({"noise": StudentT(scale=pd.Series({"b": 2.0, "a": 1.0}))}).config.sensors["gps"].noise.scale == [2, 1]
    with pytest.raises(ConfigError, match=r"sensors\.gps\.noise\.scale: .*'y' is out of place"):
        plane({"noise": StudentT(scale=pd.Series({"y": 2.0, "z": 1.0}))})
