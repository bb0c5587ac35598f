"""Runs a filter through a recording at each of its tunings, and measures it against the reference."""

import math
from typing import NamedTuple

import numpy as np

from benchmarks import rivals
from benchmarks.accuracy.recordings import Recording
from benchmarks.scenarios import Array
from mmfilter import Estimator, Status

_ELLIPSE = -2 * math.log(0.05)
"""The 95% point of the chi-squared law with two degrees of freedom."""


class Score(NamedTuple):
    rmse: float
    inside: float
    """The share of steps with the truth inside the 95% ellipse."""
    inconsistent: float | None = None
    """The share of steps with that status, which only mmfilter has."""


def ours(recording: Recording) -> list[Score]:
    values, times, sensors = recording.log()
    scores = []
    for tuning in recording.grid:
        track = Estimator.from_config(recording.settings(*tuning)).filter(values, times, sensors)
        if not track.fused.all():
            raise ArithmeticError(f"mmfilter left steps out at the tuning {tuning}, so the rivals cannot be compared")
        share = float(np.mean(track.statuses == Status.INCONSISTENT.value))
        scores.append(score(recording.truth, times, track.means, track.covariances)._replace(inconsistent=share))
    return scores


def kalman(recording: Recording, gate: float = math.inf) -> list[Score]:
    values, times, sensors = recording.log()
    runs = (rivals.extended_kalman(recording.settings(*each), values, times, sensors, gate) for each in recording.grid)
    return [score(recording.truth, times, *run) for run in runs]


def score(truth: Array, times: Array, means: Array, covariances: Array) -> Score:
    """Scores the first two states at every step within the reference's span, interpolating that linearly."""
    kept = (times >= truth[0, 0]) & (times <= truth[-1, 0])
    errors = means[kept, :2] - np.column_stack([np.interp(times[kept], truth[:, 0], truth[:, i]) for i in (1, 2)])
    distances = (errors * np.linalg.solve(covariances[kept, :2, :2], errors[..., None])[..., 0]).sum(axis=1)
    return Score(math.sqrt((errors**2).sum(axis=1).mean()), float(np.mean(distances <= _ELLIPSE)))
