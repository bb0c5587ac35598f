"""The model's and the sensors' forms, checked, with the names of states resolved into indices."""

import copy
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmfilter.arrays import Array, covariance_matrix, finite_array, one_each, positions
from mmfilter.backend.compiled import call_from_python
from mmfilter.errors import ConfigError, blaming, shortened
from mmfilter.plugin.forms import Dynamics, LinearDynamics, LinearObservation, NoiseLaw, Observation
from mmfilter.plugin.frozen import frozen
from mmfilter.plugin.interfaces import Model, Plugin, SensorModel

MAX_STATES = 500
MAX_CHANNELS = 500
"""Memory grows with the square of these sizes and time with the cube, so more is assumed to be a mistake."""


def label(plugin: Plugin, name: str | None = None) -> str:
    """Returns the name by which error messages refer to a plugin."""
    kind = type(plugin)
    return f"{plugin.kind}{f' {shortened(name)!r}' if name else ''} ({kind.__module__}.{kind.__qualname__})"


@dataclass(frozen=True)
class ResolvedModel:
    """A model's checked form. `angles` holds indices of states."""

    label: str
    form: LinearDynamics | Dynamics
    states: tuple[str, ...]
    controls: tuple[str, ...]
    angles: list[int]
    stepwise: bool
    """Whether it makes one transition a step, whatever the time step is."""
    polynomials: tuple[Array, Array, Array] | None
    """For a linear model: the coefficients of A, B and Q as polynomials in the time step, all of one degree."""


@dataclass(frozen=True)
class ResolvedSensor:
    """A sensor's checked form and noise law. `states` holds indices of states, and `angles` indices of channels."""

    name: str
    label: str
    form: LinearObservation | Observation
    channels: tuple[str, ...]
    states: list[int]
    matrix: Array | None
    """For a linear sensor: C over all n states, (m, n)."""
    angles: list[int]
    noise_label: str
    law: NoiseLaw
    scales: Array
    shapes: Array
    peak_weights: Array
    """Each channel's MM weight at a residual of zero, (m,)."""
    reads: NDArray[np.bool_]
    """For each state, whether a reading depends on it."""

    @property
    def is_redundant(self) -> bool:
        """Whether it has more channels than states to read, as four anchors in a plane do. They check each other."""
        return len(self.channels) > int(self.reads.sum())

    def is_rival(self, other: "ResolvedSensor") -> bool:
        """Tells whether the other's channels are a second opinion on some of the states that this sensor reads."""
        return self.is_redundant if other is self else bool((self.reads & other.reads).any())


def own_copy(form: Any, *kinds: type) -> Any:
    """Returns the form that a plugin gave, with copies of its arrays. Raises unless it is of one of these kinds."""
    if not isinstance(form, kinds):
        expected = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"expected it to return a {expected}, got {reprlib.repr(form)}")
    form = copy.copy(form)
    vars(form).update(frozen(vars(form)))
    np.array(getattr(form, "parameters", ()), dtype=np.float64)  # raises unless they are numbers in a regular shape
    return form


def resolve_model(plugin: Model) -> ResolvedModel:
    with blaming(label(plugin), "model"):
        form = own_copy(plugin.dynamics(), LinearDynamics, Dynamics)
        states, controls = _names(form.states, "states", MAX_STATES), tuple(form.controls)
        angles = positions(form.angles, states, "angles")
        if isinstance(form, Dynamics):
            return ResolvedModel(label(plugin), form, states, controls, angles, False, None)
        stepwise = np.ndim(form.A) < 3
        return ResolvedModel(
            label(plugin), form, states, controls, angles, stepwise, _linear_polynomials(form, stepwise)
        )


def _linear_polynomials(form: LinearDynamics, stepwise: bool) -> tuple[Array, Array, Array]:
    n, c = len(form.states), len(form.controls)
    gain = np.zeros((n, c)) if form.B is None and not c else form.B
    if gain is None:
        raise ConfigError("this key is required where there are controls", ["B"])
    noise = covariance_matrix(form.Q, n, "Q") if stepwise else form.Q
    stacks = [_stack(form.A, "A", (n, n)), _stack(gain, "B", (n, c)), _stack(noise, "Q", (n, n))]
    height = max(map(len, stacks))
    transition, gains, noises = (np.pad(stack, ((0, height - len(stack)), (0, 0), (0, 0))) for stack in stacks)
    return transition, gains, noises


def _stack(values: ArrayLike, key: str, shape: tuple[int, int]) -> Array:
    array = finite_array(values, key)
    return np.array([finite_array(term, key, shape) for term in (array if array.ndim == 3 else [array])])


def resolve_sensor(name: str, sensor: SensorModel, model: ResolvedModel) -> ResolvedSensor:
    with blaming(label(sensor, name), "sensors", name):
        form = own_copy(sensor.observation(model.states), LinearObservation, Observation)
        names = _names(form.channels, "channels", MAX_CHANNELS)
        states = positions(form.states, model.states, "states")
        matrix = None
        if isinstance(form, LinearObservation):
            matrix = np.zeros((len(names), len(model.states)))
            matrix[:, states] = finite_array(form.C, "C", (len(names), len(states)))
            alone = np.count_nonzero(matrix, axis=1) == 1
            angles = np.flatnonzero(alone & (np.abs(matrix[:, model.angles]) == 1).any(axis=1)).tolist()
        else:
            angles = positions(form.angles, names, "angles", "channel")
    reads = np.isin(np.arange(len(model.states)), states) if matrix is None else np.asarray(matrix.any(axis=0))
    noise_label = label(sensor.noise, name)
    with blaming(noise_label, "sensors", name, "noise"):
        law = own_copy(sensor.noise.law(), NoiseLaw)
        group = form.group if isinstance(form, Observation) else 1
        scales, shapes = (
            one_each(np.resize(given, len(names)) if np.size(given) == group else given, len(names), key, "channel")
            for given, key in ((law.scale, "scale"), (law.shape, law.shape_key))
        )
        peak_weights = np.array([law.weight(0.0, shape) for shape in shapes.tolist()], dtype=np.float64)
        if not ((scales >= 1e-100) & (scales <= 1e100)).all():
            raise ConfigError(f"expected numbers from 1e-100 to 1e100, got {scales.tolist()}", ["scale"])
        if not ((peak_weights > 0) & np.isfinite(peak_weights)).all():
            raise ConfigError(f"the law's weight at zero must be finite and positive, but is {peak_weights.tolist()}")
        if law.correlation is not None:
            correlation = finite_array(law.correlation, "covariance", (len(names), len(names)))
            np.linalg.cholesky(correlation)  # raises unless it is positive definite
    return ResolvedSensor(
        name,
        label(sensor, name),
        form,
        names,
        states,
        matrix,
        angles,
        noise_label,
        law,
        scales,
        shapes,
        peak_weights,
        reads,
    )


def _names(names: Sequence[str], key: str, limit: int) -> tuple[str, ...]:
    if not 0 < len(names) <= limit:
        raise ConfigError(f"expected from 1 to the limit of {limit} {key}, got {len(names)}")
    if len(set(names)) < len(names):
        raise ConfigError(f"{shortened(max(names, key=list(names).count))!r} occurs twice among the {key}")
    return tuple(names)


def dependencies(model: ResolvedModel, mean: Array) -> NDArray[np.bool_]:
    """Returns whether state i's next value depends on state j, (n, n). A nonlinear model is probed at one point."""
    form, n = model.form, len(mean)
    if not isinstance(form, Dynamics):
        assert model.polynomials is not None
        return np.asarray(model.polynomials[0].any(axis=0))
    point, controls = mean + np.linspace(0.3, 0.7, n), np.full(len(model.controls), 0.5)
    try:
        with np.errstate(all="ignore"):
            here, *beside = (
                call_from_python(form.transition, (x, controls.copy(), 0.1), form.parameters, (n,))
                for x in point + np.vstack([np.zeros(n), 0.01 * np.eye(n)])
            )
    except Exception:  # the model need not be defined there
        return np.ones((n, n), dtype=np.bool_)
    return np.asarray((np.array(beside) != here).T)
