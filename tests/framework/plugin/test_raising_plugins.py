"""A plugin that raises in a step is named, and the estimator is left as it was."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from mmfilter import (
    Constraint,
    Curvature,
    Dynamics,
    Estimator,
    Expression,
    Model,
    Noise,
    NoiseLaw,
    Observation,
    PluginError,
    Sensor,
    Smooth,
    Surrogate,
    compiled,
)
from scenarios import GAUSSIAN, SOLVERS, STUDENT, linear

# Each plugin below works near zero, and raises once a large measurement or time step comes.


def checked(value):
    if abs(value) > 50:
        raise ValueError("off the map")
    return value


checked_compiled = compiled(checked)


@compiled
def stay(x, u, dt, parameters, out):
    out[0] = x[0] + 0 * checked_compiled(dt)


@compiled
def drift(x, u, dt, parameters, out):
    out[0, 0] = dt


@compiled
def read(x, parameters, out):
    out[0] = checked_compiled(x[0])


@compiled
def square(r, shape):
    return checked_compiled(r) ** 2


@compiled
def one(r, shape):
    return 1.0 + 0 * checked_compiled(r)


@compiled
def peak_unless_outlier(weight, peak):
    checked_compiled(peak / weight)
    return peak


class Fragile:
    """Comes before a kind of plugin, whose fields it adds to."""

    fast: bool = False


class FragileModel(Fragile, Model):
    def dynamics(self):
        plain = Dynamics(states=["s0"], transition=lambda x, u, dt: x + 0 * checked(dt), noise=lambda x, u, dt: dt)
        return replace(plain, transition=stay, noise=drift) if self.fast else plain


class FragileSensor(Fragile, Sensor):
    def observation(self, states):
        return Observation(states=states, channels=["y"], function=read if self.fast else lambda x: checked(x[0]))


class FragileNoise(Fragile, Noise):
    def law(self):
        penalty, weight = (square, one) if self.fast else (square.function, one.function)
        return NoiseLaw(scale=1.0, penalty=penalty, weight=weight)


class FragileSurrogate(Fragile, Surrogate):
    def curvature(self):
        return Curvature(channel=peak_unless_outlier if self.fast else peak_unless_outlier.function)


class FragileConstraint(Constraint):
    def conditions(self):
        return [Smooth(lambda x: -checked(x[0]) - 10, lambda x: [-1.0])]


def fragile_parts(fast):
    def sensor(noise):
        return {"y": {"type": "direct", "states": ["s0"], "noise": noise}}

    return {
        "FragileModel": {"model": FragileModel(fast=fast)},
        "FragileSensor": {"sensors": {"y": FragileSensor(fast=fast, noise=GAUSSIAN)}},
        "FragileNoise": {"sensors": sensor(FragileNoise(fast=fast))},
        "FragileSurrogate": {"surrogate": FragileSurrogate(fast=fast), "sensors": sensor(STUDENT)},
    }


def made_of(parts):
    return Estimator.from_config(linear([0.0], 1.0, GAUSSIAN, Q=1.0, max_gap=1000.0) | parts)


def check_that_a_failed_step_leaves_no_trace(name, parts):
    estimator, unharmed = made_of(parts), made_of(parts)
    estimator.step([1.0], time=0.0), unharmed.step([1.0], time=0.0)
    with pytest.raises(PluginError, match=rf"{name}\).* raised ValueError\('off the map'\)"):
        estimator.step([500.0], time=100.0)
    with pytest.raises(PluginError, match=name):
        estimator.filter([[1.0], [500.0]], times=[0.0, 100.0])
    assert (estimator.time, estimator.counters) == (unharmed.time, unharmed.counters)
    after, expected = estimator.step([2.0], time=1.0), unharmed.step([2.0], time=1.0)
    assert after.status == "ok"
    np.testing.assert_allclose(after.mean, expected.mean, atol=1e-9)
    np.testing.assert_allclose(after.covariance, expected.covariance, atol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("fast", [False, True], ids=["plain", "compiled"])
@pytest.mark.parametrize("name", fragile_parts(False))
def test_a_plugin_that_raises_in_a_step_is_named_and_changes_nothing(name, fast, solver):
    check_that_a_failed_step_leaves_no_trace(name, fragile_parts(fast)[name] | {"solver": solver})


@pytest.mark.parametrize("name", fragile_parts(False))
def test_a_batch_names_the_row_at_which_a_plugin_raised(name):
    estimator = made_of(fragile_parts(False)[name] | {"solver": "native"})
    with pytest.raises(PluginError, match=rf"row 1: .*{name}"):
        estimator.filter([[1.0], [500.0], [1.0], [1.0]], times=[0.0, 100.0, 101.0, 102.0])


def test_a_constraint_that_raises_in_a_step_is_named_and_changes_nothing():
    constraints = {"edge": FragileConstraint(states=["s0"])}
    check_that_a_failed_step_leaves_no_trace("FragileConstraint", {"constraints": constraints})


def test_an_expression_that_is_no_relation_is_named():
    class Unfinished(Constraint):
        def conditions(self):
            return [Expression(lambda x: pyo.sin(x[0]))]

    settings = linear([0.0], 1.0, GAUSSIAN, constraints={"wave": Unfinished(states=["s0"])})
    with pytest.raises(PluginError, match=r"constraint 'wave' .*Unfinished.*relation"):
        Estimator.from_config(settings).step([0.0])
