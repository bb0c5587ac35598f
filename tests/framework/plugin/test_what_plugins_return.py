"""What a plugin returns is checked, and an error names the plugin that caused it."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from mmfilter import (
    Constraint,
    Dynamics,
    Estimator,
    Expression,
    LinearObservation,
    Mixture,
    Model,
    Noise,
    NoiseLaw,
    PluginError,
    Sensor,
    Smooth,
    Surrogate,
    testing,
)
from scenarios import GAUSSIAN, linear, names


class OwnModel(Model):
    form: Any

    def dynamics(self):
        return self.form


class OwnSensor(Sensor):
    form: Any

    def observation(self, states):
        return self.form


class OwnNoise(Noise):
    form: Any

    def law(self):
        return self.form


class OwnSurrogate(Surrogate):
    def curvature(self):
        return 1.0


class OwnConstraint(Constraint):
    form: Any

    def conditions(self):
        return [self.form]


def model(**parts):
    parts = {"transition": lambda x, u, dt: x, "noise": lambda x, u, dt: np.eye(2), **parts}
    return {"model": OwnModel(form=Dynamics(states=names(2), **parts))}


def converting(convert):
    form = LinearObservation(states=names(2), channels=["a", "b"], C=np.eye(2), convert=convert)
    return {"sensors": {"y": OwnSensor(form=form, noise=GAUSSIAN)}}


def noise(**parts):
    law = NoiseLaw(**{"scale": 1.0, "penalty": lambda r, _: r * r, "weight": lambda r, _: 1.0, **parts})
    return {"sensors": {"y": {"type": "direct", "states": names(2), "noise": OwnNoise(form=law)}}}


def constraint(condition):
    return {"constraints": {"own": OwnConstraint(states=names(2), form=condition)}}


def plane(part):
    return Estimator(**linear([1.0, 1.0], 1.0, GAUSSIAN) | part)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("OwnSensor", converting(lambda ys, first: ys[:, :1])),
        ("OwnSensor", converting(lambda ys, first: ys[:, 0])),
        ("OwnSensor", converting(lambda ys, first: 1.0)),
        ("OwnSensor", converting(lambda ys, first: None)),
        ("OwnSensor", converting(lambda ys, first: ys * 1j)),
        ("OwnSensor", {"sensors": {"y": OwnSensor(form=None, noise=GAUSSIAN)}}),
        ("OwnModel", model(transition=lambda x, u, dt: x[0])),
        ("OwnModel", model(noise=lambda x, u, dt: np.ones(2))),
        ("OwnModel", model(parameters=[1, [2, 3]])),
        ("OwnNoise", noise(penalty=lambda r, _: [r, r])),
        ("OwnNoise", noise(correlation=[[1, 2], [2, 1]])),
        ("OwnNoise", noise(mixture=lambda _: Mixture(variances=np.ones(3), log_weights=np.zeros(3), reaches=[1.0]))),
        ("OwnNoise", noise(mixture=lambda _: Mixture(variances=[], log_weights=[], reaches=[]))),
        ("OwnSurrogate", {"surrogate": OwnSurrogate()}),
        ("OwnConstraint", constraint(Smooth(lambda x: x, lambda x: [1, 1]))),
        ("OwnConstraint", constraint(Smooth(lambda x: None, lambda x: [1, 1]))),
    ],
)
def test_a_wrong_result_names_its_plugin(name, part):
    with pytest.raises(PluginError, match=name):
        plane(part).filter(np.ones((3, 2)), range(3))


def test_a_conversion_in_place_does_not_spoil_late_data():
    def double(ys, first):
        ys *= 2
        return ys

    estimator, ys = plane(converting(double)), np.arange(6.0).reshape(3, 2)
    last = [estimator.step(ys[k], k) for k in (0, 2, 1)][-1]
    assert_allclose(last.mean, plane({}).filter(2 * ys).means[-1])


UNARY = [
    "exp",
    "log",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "atanh",
]
RULES = {
    **{name: lambda m, x, y, name=name: getattr(m, name)(0.3 + x / 10) + y for name in UNARY},
    "acosh": lambda m, x, y: m.acosh(4 + x) + y,
    "cube": lambda m, x, y: x**3 + y,
    "root": lambda m, x, y: (x**2 + y**2) ** 0.5,
    "power of a state": lambda m, x, y: 2**x + (3 + y) ** (x / 4),
    "quotient": lambda m, x, y: y / (1 + x**2) - (-x) ** 5,
}


@pytest.mark.parametrize("name", RULES)
def test_an_expression_takes_every_smooth_function(name):
    rule, limit = RULES[name], RULES[name](math, 0.8, 0.8)
    part = constraint(Expression(lambda x: rule(pyo, *x) <= limit))
    testing.check_constraint(part["constraints"]["own"], center=1.0, spread=0.2)
    estimate = plane(part).step([1.0, 1.0])
    inside = {"type": "ineq", "fun": lambda x: limit - rule(math, *x)}
    nearest = minimize(lambda x: np.sum((x - 1) ** 2), [0.8, 0.8], constraints=inside, tol=1e-12).x
    assert (estimate.status, estimate.active) == ("ok", ("own",))
    assert_allclose(estimate.mean, nearest, atol=1e-4)


@pytest.mark.parametrize(
    ("function", "name"),
    [(pyo.floor, "floor"), (pyo.ceil, "ceil"), (lambda x: pyo.Expr_if(x >= 0, x, 0), "Expr_if")],
)
def test_an_expression_says_which_function_it_cannot_take(function, name):
    with pytest.raises(PluginError, match=f"OwnConstraint.*{name}.*no smooth derivative"):
        plane(constraint(Expression(lambda x: function(x[0]) <= 1))).step([1.0, 1.0])
