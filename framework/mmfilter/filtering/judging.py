"""Scores a challenger against the track, and decides whether it may win."""

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.system import System
from mmfilter.filtering.trail import Window
from mmfilter.solvers import codes
from mmfilter.solvers.native.health import CLIP, SLOW_SMOOTHING
from mmfilter.solvers.record import RecordLayout

MARGIN = 2.0
"""A challenger must gain this much log-likelihood. Where several sources disagree, it must do so on two of them."""
FITTING_SHARE = 0.75
"""A challenger fits a source if it predicts this share of the source's later readings."""
FITTING_DEVIATIONS, STEADY_SHARE = 3.0, 0.1
"""It predicts a reading if it is within this many deviations of it, or within this share of the track's error."""
CLOSE_SHARE, STANDING_OFFSET = 0.8, 0.3
"""A track has fitted a sensor well if this share of its agreeing readings were close, and if no channel's slow mean
innovation was beyond this before its streak."""


class Judge:
    """Judges the challengers of one window. The `track` record says what the trouble is, and which channel shows it."""

    def __init__(self, system: System, layout: RecordLayout, track: Array, window: Window, is_young: bool) -> None:
        trouble, sensor, channel = (layout.integer(track, name) for name in ("trouble", "sensor", "suspect"))
        self._window, self._is_shared = window, trouble == codes.SEVERAL_SOURCES
        self._track_scores = log_likelihoods(window.innovations, window.spreads)

        sensors, channels = window.readings.sensors[:, None], np.arange(window.innovations.shape[1])
        is_redundant = np.array([each.is_redundant for each in system.sensors])
        self._sources = len(channels) * sensors + is_redundant[sensors] * channels
        """A number for the source of each value, (T, m)."""
        # A wide start absorbs the first readings, whatever they are. So only the later half can vouch for it.
        self._is_later = ~np.isnan(window.innovations) & (np.arange(len(sensors)) >= len(sensors) // 2)[:, None]
        self._is_suspect = self._is_later & (sensors == sensor) & (channels == channel)
        # A few sources that lie together must not throw a good track, so its challenger has to fit all of them.
        # But where the readings never quite fitted, the model is wrong, and no challenger could do that.
        others_may_agree = self._is_shared or (is_young and is_redundant[sensor])
        self._must_fit_all = others_may_agree and _has_fitted_well(layout, track, sensor)

    def gain(self, innovations: Array, spreads: Array) -> float:
        """Returns how far a challenger's log-likelihood beats the track's and the margin, or 0 if it may not win."""
        gains = log_likelihoods(innovations, spreads) - self._track_scores
        gains[np.isnan(gains)] = 0.0
        total = float(gains.sum()) - MARGIN
        return total if total > 0 and self._may_win(gains, self._predicted(innovations, spreads)) else 0.0

    def _predicted(self, innovations: Array, spreads: Array) -> Array:
        """Marks the values that the challenger predicted, (T, m)."""
        track_errors = np.abs(self._window.innovations) * np.sqrt(self._window.spreads / spreads)
        allowed = max(FITTING_DEVIATIONS, STEADY_SHARE * np.median(track_errors[self._is_suspect]))
        return np.asarray(np.abs(innovations) <= allowed)

    def _may_win(self, gains: Array, is_predicted: Array) -> bool:
        if self._must_fit_all:
            sources = self._sources[self._is_later]
            if (np.bincount(sources, is_predicted[self._is_later]) < FITTING_SHARE * np.bincount(sources)).any():
                return False
            gains = gains * self._is_later
        if self._is_shared:
            return bool(np.count_nonzero(np.bincount(self._sources.ravel(), gains.ravel()) > MARGIN) >= 2)
        return bool(is_predicted[self._is_suspect].mean() >= FITTING_SHARE)  # scattered readings are not a jump


def _has_fitted_well(layout: RecordLayout, track: Array, sensor: int) -> bool:
    support, close, streaks, means = (
        layout.sensor_part(track, name, sensor) for name in ("support", "close", "streaks", "slow_means")
    )
    had_offset = (np.abs(means) - CLIP * SLOW_SMOOTHING * streaks > STANDING_OFFSET).any()
    return bool(close.sum() >= CLOSE_SHARE * support.sum() and not had_offset)


def log_likelihoods(innovations: Array, spreads: Array) -> Array:
    """Returns each value's log density, (T, m), under a Student-t of 3 degrees of freedom, up to a constant.

    One law serves for all sensors, since all that it must do is rank challengers without being thrown by an outlier.
    """
    return np.asarray(-2.0 * np.log1p(innovations**2 / 3.0) - 0.5 * np.log(spreads))
