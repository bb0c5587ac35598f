"""mmfilter and its rivals behind one interface, with the noise setting left open."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks import rivals
from benchmarks.scenarios import DOF, NOISE_VARIANCE, ROAD_EDGES, Array, Scenario
from benchmarks.scoring import POSITION, Filter, score
from mmfilter import Estimator, Status

ROAD = {"road": {"type": "annulus", "states": ["x", "y"], "inner": ROAD_EDGES[0], "outer": ROAD_EDGES[1]}}
STUDENT_MATCHED = NOISE_VARIANCE * (DOF - 2) / DOF
"""The squared scale at which a Student-t has the noise's variance."""
LAPLACE_MATCHED = NOISE_VARIANCE / 2
GATE = 3.0
_WISHART_SAMPLES = 5.0
_SCORED = {Status.OK, Status.INCONSISTENT, Status.RECOVERED, Status.MAX_ITERATIONS}
"""An estimate that is inconsistent or at the iteration limit is feasible, so it is scored like any other."""


@dataclass(frozen=True)
class Contender:
    name: str
    build: Callable[..., Filter]
    """Takes the scenario and the squared scale of the noise law."""
    matched: float
    """The squared scale at which its law has the true noise's variance."""
    code: str = "compiled"

    def best_setting(self, training: Scenario, choices: Sequence[float]) -> float:
        """The squared scale with the least RMSE in the first two states, which are the measured ones."""
        errors = [score(self.build(training, each), training).rmse(POSITION).mean() for each in choices]
        return choices[int(np.argmin(errors))]


def estimator_settings(scenario: Scenario, squared_scale: float, law: str = "student_t", **more: Any) -> dict[str, Any]:
    """An estimator file for a scenario, at mmfilter's defaults except for `more`."""
    A, G, C, mean, covariance = scenario.system
    noise = {"type": law, "scale": math.sqrt(squared_scale)} | ({"dof": DOF} if law == "student_t" else {})
    return {
        "model": {"type": "linear", "states": scenario.states, "A": A, "Q": G @ G.T},
        "initial": {"mean": mean, "covariance": covariance},
        "sensors": {"y": {"type": "linear", "C": C, "noise": noise}},
        **more,
    }


def ours(scenario: Scenario, squared_scale: float, **more: Any) -> Filter:
    estimator = Estimator.from_config(estimator_settings(scenario, squared_scale, **more))

    def run(ys: Array) -> tuple[Array, Array]:
        track = estimator.filter(ys)
        if failures := set(track.statuses) - _SCORED:
            raise ArithmeticError(f"mmfilter gave the status {failures.pop()}")
        return track.means, track.covariances

    return run


def projected(free: Contender) -> Contender:
    """Moves each estimate onto the road, without telling the filter."""

    def run(unconstrained: Filter, ys: Array) -> tuple[Array, Array]:
        means, covariances = unconstrained(ys)
        return rivals.project_onto_ring(means, covariances, ROAD_EDGES), covariances

    def build(scenario: Scenario, squared_scale: float) -> Filter:
        return partial(run, free.build(scenario, squared_scale))

    return Contender(f"{free.name}, projected", build, free.matched, "compiled and Python")


def constrained(free: Contender) -> Contender:
    """One of mmfilter's contenders, told about the road."""
    return Contender(f"{free.name}, constrained", partial(free.build, constraints=ROAD), free.matched)


def true_noise(scenario: Scenario, **more: Any) -> Filter:
    return partial(rivals.true_noise_particles, scenario.system, rng=np.random.default_rng(0), **more)


def _rival(function: Callable[..., tuple[Array, Array]], **more: Any) -> Callable[[Scenario, float], Filter]:
    return lambda scenario, setting: lambda ys: function(scenario.system, ys, setting, **more)


def _lfmm(scenario: Scenario, squared_scale: float) -> Filter:
    return partial(rivals.lfmm, scenario.system, scale=math.sqrt(squared_scale))


def _particles(scenario: Scenario, squared_scale: float) -> Filter:
    return _rival(rivals.student_particles, rng=np.random.default_rng(0))(scenario, squared_scale)


RIVALS = (
    Contender("Kalman", _rival(rivals.kalman), NOISE_VARIANCE),
    Contender("Kalman, gated", _rival(rivals.kalman, gate=GATE), NOISE_VARIANCE),
    Contender("TFVB", _rival(rivals.tfvb, dof=DOF, prediction_dof=DOF, confidence=_WISHART_SAMPLES), STUDENT_MATCHED),
    Contender("TFVB, by channel", _rival(rivals.tfvb, dof=DOF, by_channel=True), STUDENT_MATCHED),
    Contender("LFMM", _lfmm, LAPLACE_MATCHED),
    Contender("Particles, Student-t", _particles, STUDENT_MATCHED),
)
OURS = (
    Contender("mmfilter", ours, STUDENT_MATCHED),
    Contender("mmfilter, smooth", partial(ours, surrogate="smooth"), STUDENT_MATCHED),
    Contender("mmfilter, adaptive", partial(ours, covariance="adaptive"), STUDENT_MATCHED),
    Contender("mmfilter, adaptive, smooth", partial(ours, covariance="adaptive", surrogate="smooth"), STUDENT_MATCHED),
    Contender("mmfilter, laplace", partial(ours, law="laplace"), LAPLACE_MATCHED),
)
BY_NAME = {contender.name: contender for contender in RIVALS + OURS}
