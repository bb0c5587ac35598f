"""An estimator among threads and processes: calls take turns, and everything pickles and copies."""

import copy
import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ConfigDict

from mmfilter import (
    Constraint,
    Dynamics,
    Estimator,
    EstimatorConfig,
    Linear,
    LinearObservation,
    Model,
    PluginError,
    Sensor,
    Smooth,
    fit,
    read_yaml,
)
from mmfilter_plugins import Box
from scenarios import GAUSSIAN, SOLVERS, drive, linear, road

TIMES, _, YS = drive(0, 30)
inside = []  # what the plugins below call


def call_inside(result):
    for call in inside:
        call()
    return result


class Plain(Model):
    def dynamics(self):
        return Dynamics(states=["s0"], transition=lambda x, u, dt: call_inside(x), noise=lambda x, u, dt: 0.0)


class Converting(Sensor):
    def observation(self, states):
        return LinearObservation(states=states, channels=["y"], C=[[1]], convert=lambda ys, first: call_inside(ys))


class Above(Constraint):
    def conditions(self):
        return [Smooth(lambda x: call_inside(-x[0] - 10), lambda x: [-1.0])]


class Below(Constraint):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    limits: np.ndarray

    def conditions(self):
        return [Linear([[1.0]], "<=", self.limits)]


@pytest.fixture
def busy_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    with ThreadPoolExecutor(4) as pool:
        yield pool
    sys.setswitchinterval(interval)


@pytest.mark.parametrize(("solver", "count"), [("native", 600), ("ipopt", 60)])
def test_threads_take_turns_on_one_estimator(solver, count, busy_threads):
    estimator = Estimator(**linear([0.0], 1.0, GAUSSIAN, model=Plain(), solver=solver, history=1e6))
    ys = np.random.default_rng(0).normal(size=count)

    def use(k):
        estimator.step(ys[k], k)
        assert estimator.predict(1e5).covariance[0, 0] < 1
        assert estimator.filter([1.0, 2.0], [0, 1]).means[-1, 0] == pytest.approx(1.0)
        assert estimator.snapshot()["steps"] <= estimator.counters["fused"]

    list(busy_threads.map(use, range(count)))
    assert estimator.predict(1e5).mean[0] == pytest.approx(ys.sum() / (count + 1), abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_estimators_of_one_config_on_several_threads(solver, busy_threads):
    config = EstimatorConfig.load(road(solver=solver))
    first, *others = busy_threads.map(lambda _: Estimator(config).filter(YS, TIMES).means, range(4))
    assert_array_equal(others, [first] * 3)


@pytest.mark.parametrize(
    "call",
    [lambda e: e.step(1.0, 5.0), lambda e: e.predict(5.0), lambda e: e.filter([1.0], [0]), Estimator.reset],
    ids=["step", "predict", "filter", "reset"],
)
@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("Plain", {"model": Plain()}),
        ("Converting", {"sensors": {"y": Converting(noise=GAUSSIAN)}}),
        ("Above", {"constraints": {"c": Above(states=["s0"])}}),
    ],
)
def test_a_plugin_that_calls_its_own_estimator_is_named(name, part, call):
    estimator = Estimator(**linear([0.0], 1.0, GAUSSIAN) | part)
    estimator.step(1.0, 0.0)
    inside.append(lambda: call(estimator))
    try:
        with pytest.raises(PluginError, match=f"{name}.*within one of its own calls"):
            estimator.step(1.0, 1.0)
    finally:
        inside.clear()
    assert estimator.step(1.0, 1.0).mean[0] == pytest.approx(2 / 3)


COPIERS = [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]


@pytest.mark.parametrize("copier", COPIERS, ids=["copy", "deepcopy", "pickle"])
def test_a_copy_goes_on_as_the_original_late_data_included(copier):
    original = Estimator(**road())
    for row in [*range(10), 12]:
        estimate = original.step(YS[row], TIMES[row])
    twin = copier(original)
    for row in (10, 13, 11):
        assert_array_equal(twin.step(YS[row], TIMES[row]).mean, original.step(YS[row], TIMES[row]).mean)
    assert twin.counters == original.counters
    assert copier(estimate).as_dict() == estimate.as_dict()
    track = original.filter(YS, TIMES)
    assert_array_equal(copier(track).statuses, track.statuses)


@pytest.mark.parametrize("copier", COPIERS, ids=["copy", "deepcopy", "pickle"])
def test_configs_and_fits_copy(copier, request):
    files = [path for path in (request.config.rootpath / "launch").glob("*.yaml") if "model" in read_yaml(path)]
    assert len(files) > 8
    for config in map(EstimatorConfig.load, files):
        assert copier(config) == config
    found = fit(Estimator(**linear([0.0], 1.0, GAUSSIAN, Q=0.1)), YS[:, 0])
    assert copier(found).config == found.config


def test_another_process_takes_an_estimator_and_gives_a_track_back():
    estimator = Estimator(**road())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        track = pool.submit(estimator.filter, YS, TIMES).result()
    assert_array_equal(track.means, estimator.filter(YS, TIMES).means)


def test_settings_cannot_change_behind_an_estimators_back():
    limits, box = np.array([5.0]), Box(states=["s0"], lower=[0.0])
    constraints = {"box": box, "below": Below(states=["s0"], limits=limits)}
    estimator = Estimator(**linear([0.0], 1e6, GAUSSIAN, constraints=constraints))
    for config in (estimator.config, *(copier(estimator.config) for copier in COPIERS)):
        for target, key in [
            (config.constraints["box"].lower, 0),
            (config.constraints["below"].limits, 0),
            (config.model.A[0], 0),
            (config.initial.mean, 0),
            (config.sensors, "y"),
        ]:
            with pytest.raises((TypeError, ValueError), match=r"cannot be changed|read-only"):
                target[key] = 1.0
    with pytest.raises(AttributeError):
        estimator.config = EstimatorConfig.load(road())
    limits[0] = 1.0
    assert_allclose([estimator.step(9.0).mean[0], estimator.config.constraints["below"].limits[0]], 5.0)
    assert (box.lower, type(box.model_dump()["lower"])) == ([0.0], list)


def test_a_config_copied_with_a_change_runs_with_it():
    config = EstimatorConfig.load(linear([0.0], 1.0, GAUSSIAN))
    changed = config.model_copy(update={"constraints": {"box": Box(states=["s0"], upper=1.0)}})
    assert Estimator(changed).step(10.0).mean[0] == pytest.approx(1.0)


class Biased(Estimator):
    def __init__(self, bias):
        self.config = config = EstimatorConfig.load(linear([0.0], 1.0, GAUSSIAN))
        super().__init__(config)
        self.config, self.bias = config, bias


@pytest.mark.parametrize("copier", COPIERS, ids=["copy", "deepcopy", "pickle"])
def test_a_subclass_keeps_its_attributes(copier):
    original = Biased(5.0)
    assert copier(original).bias == 5
    original.step(1.0)
    twin = copier(original)
    assert (type(twin), twin.bias, twin.step(2.0).mean) == (Biased, 5, original.step(2.0).mean)


class WithDefaults(Constraint):
    b: list[float] = [5.0]  # noqa: RUF012
    scratch: list[float] = []  # noqa: RUF012

    def conditions(self):
        return [Linear([[1.0]], "<=", self.b)]


def test_defaults_are_read_only_except_a_plugins_empty_ones():
    with pytest.raises(TypeError, match="cannot be changed"):
        EstimatorConfig.load(linear([0.0], 1.0, GAUSSIAN)).constraints["b"] = Box(states=["s0"])
    plugin = WithDefaults(states=["s0"])
    plugin.scratch.append(1.0)
    for each in (plugin, plugin.model_copy(deep=True), *(copier(plugin) for copier in COPIERS)):
        each.scratch.append(2.0)
        with pytest.raises(TypeError, match="cannot be changed"):
            each.b[0] = 1.0


def test_a_copy_of_a_setting_is_plain():
    config = EstimatorConfig.load(linear([0.0], 1.0, GAUSSIAN))
    for copier in (copy.copy, copy.deepcopy):
        assert (type(copier(config.sensors)), type(copier(config.model.A))) == (dict, list)
    assert type(copy.deepcopy(config.model.A)[0]) is list
