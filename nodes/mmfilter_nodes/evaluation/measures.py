"""Measures how far a track is from the truth, and whether its covariance is honest about that."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from mmfilter import Array
from mmfilter_nodes.evaluation.truth import wrap_angle

CONFIDENCE = 0.95
_PINNED_VARIANCE_RATIO = 1e-10
"""A direction with less than this share of the largest variance is pinned by a constraint, so it is left out."""
_PINNED_VARIANCE = 1e-20
"""So is one with less variance than this, which is what rounding leaves where every direction is pinned."""
_CHUNK_NUMBERS = 1 << 15


def errors_of(values: Array, true: Array, states: Sequence[str], angles: Sequence[str]) -> Array:
    """Returns values minus truth, with angles wrapped, and NaN where either is not finite."""
    with np.errstate(all="ignore"):
        errors = np.where(np.isfinite(values) & np.isfinite(true), values - true, math.nan)
        is_angle = [state in angles for state in states]
        errors[:, is_angle] = wrap_angle(errors[:, is_angle])
    return errors


class Score:
    """Accumulates the measures over some states taken together. `among` names the columns of the arrays it is given."""

    def __init__(self, states: Sequence[str], among: Sequence[str]) -> None:
        self.states = tuple(states)
        self._indices = np.array([among.index(state) for state in states])
        self.count = self._judged = self._covered = self._degrees_of_freedom = 0
        self._squares = self._normalised = 0.0

    @property
    def rmse(self) -> float:
        return math.sqrt(self._squares / self.count) if self.count else math.nan

    @property
    def anees(self) -> float:
        """The average normalised estimation error squared, which is 1 if the stated covariance is right."""
        return self._normalised / self._degrees_of_freedom if self._judged else math.nan

    @property
    def coverage(self) -> float:
        """The share of steps at which the truth is inside the estimate's 95% ellipse."""
        return self._covered / self._judged if self._judged else math.nan

    def cells(self) -> tuple[str, str, str]:
        """Returns the RMSE, the ANEES and the coverage as text."""
        honesty = (f"{self.anees:#.3g}".rstrip("."), f"{self.coverage:.1%}") if self._judged else ("-", "-")
        return f"{self.rmse:#.4g}" if self.count else "-", *honesty

    @np.errstate(over="ignore")
    def extend(self, errors: Array, covariances: Array | None) -> tuple[NDArray[np.intp], Array]:
        """Adds the steps at which all its states have an error. Returns their rows, and their distances."""
        rows = np.flatnonzero(~np.isnan(errors[:, self._indices]).any(axis=1))
        own = errors[np.ix_(rows, self._indices)]
        squares = (own**2).sum(axis=1)
        self.count += len(rows)
        self._squares += float(squares.sum())
        if covariances is not None:
            stated = covariances[np.ix_(rows, self._indices, self._indices)]
            is_stated = np.isfinite(stated).all(axis=(1, 2))
            self._judge(own[is_stated], stated[is_stated])
        return rows, np.sqrt(squares)

    def _judge(self, errors: Array, covariances: Array) -> None:
        variances, directions = np.linalg.eigh(covariances)
        is_free = variances > np.maximum(_PINNED_VARIANCE_RATIO * variances[:, -1:], _PINNED_VARIANCE)
        along = np.einsum("tij,ti->tj", directions, errors)
        normalised = np.divide(along**2, variances, out=np.zeros_like(along), where=is_free).sum(axis=1)
        freedoms = is_free.sum(axis=1)
        limits = np.array([-1.0, *chdtri(np.arange(1, len(self.states) + 1), 1 - CONFIDENCE)])
        self._normalised += float(normalised.sum())
        self._degrees_of_freedom += int(freedoms.sum())
        self._judged += int(np.count_nonzero(freedoms))
        self._covered += int(np.count_nonzero(normalised <= limits[freedoms]))


class Comparison:
    """Scores groups of states from one step at a time. It gathers the steps into arrays, which is much faster."""

    def __init__(self, states: Sequence[str], angles: Sequence[str], groups: Mapping[str, Sequence[str]]) -> None:
        self._states, self._angles = states, angles
        self._scores = {label: Score(group, states) for label, group in groups.items()}
        self._numbers: list[float | None] = []
        self._steps = 0

    def add(
        self, values: Sequence[float | None], truth: Mapping[str, float], covariance: Iterable[Iterable[float]] = ()
    ) -> None:
        """Adds a value or None for each state. Either every step has a covariance, or none has."""
        if not truth:
            return
        self._steps += 1
        for row in (values, map(truth.get, self._states), *covariance):
            self._numbers.extend(row)
        if len(self._numbers) >= _CHUNK_NUMBERS:
            self._flush()

    def scores(self) -> dict[str, Score]:
        if self._steps:
            self._flush()
        return self._scores

    def _flush(self) -> None:
        rows = np.array(self._numbers, float).reshape(self._steps, -1, len(self._states))
        errors, covariances = errors_of(rows[:, 0], rows[:, 1], self._states, self._angles), rows[:, 2:]
        for score in self._scores.values():
            score.extend(errors, covariances if covariances.size else None)
        self._numbers, self._steps = [], 0
