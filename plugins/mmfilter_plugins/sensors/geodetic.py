"""Converts satellite fixes to metres in a local frame."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from mmfilter import Array, ConfigError, LinearObservation, Names, Sensor, Vector


class Geodetic(Sensor):
    """WGS 84 latitude and longitude in degrees, and height in metres, read as east, north and up from an origin.

    The channels are latitude, longitude and, with three states, height. Scales, variances and
    residuals are in metres, in that order: north, east, up.
    """

    states: Names = Field(description="The states for east and north, and optionally up.")
    origin: Vector | None = Field(
        default=None, description="[latitude, longitude] or [latitude, longitude, height]. By default the estimator's."
    )

    def observation(self, states: Sequence[str]) -> LinearObservation:
        size = len(self.states)
        if size not in (2, 3):
            raise ConfigError(f"expected 2 or 3 states, got {size}", ["states"])
        if self.origin is not None and not (len(self.origin) in (2, 3) and _on_earth(*self.origin[:2])):
            raise ConfigError(f"expected [latitude, longitude, height] in degrees, got {self.origin}", ["origin"])
        return LinearObservation(
            states=self.states,
            channels=("latitude", "longitude", "height")[:size],
            C=np.eye(size)[[1, 0, 2][:size]],
            convert=self._to_local,
            geodetic=True,
            origin=self.origin,
        )

    def _to_local(self, fixes: Array, shared_origin: Array) -> Array:
        """Converts fixes (T, 2 or 3) of latitude, longitude and height to north, east and up, in the same shape."""
        import pymap3d

        latitude, longitude, height = np.nan_to_num([*(self.origin or shared_origin), 0.0][:3])
        heights = fixes[:, 2] if fixes.shape[1] > 2 else np.full(len(fixes), np.nan)
        usable = _on_earth(fixes[:, 0], fixes[:, 1])
        places = np.where(usable[:, None], fixes[:, :2], [latitude, longitude])
        # Far from the origin, an absurd height would also corrupt east and north, so it is added to up afterwards.
        levels = np.where(np.abs(heights) < 1e8, heights, height)
        east, north, up = pymap3d.geodetic2enu(*places.T, levels, latitude, longitude, height)
        local = np.column_stack([north, east, up + (heights - levels)])[:, : fixes.shape[1]]
        # An impossible position becomes infinite, which the estimator rejects and counts. A missing one stays NaN.
        local[~usable] = np.where(np.isnan(fixes[~usable, :2]).any(axis=1), np.nan, np.inf)[:, None]
        return local


def _on_earth(latitude: float | Array, longitude: float | Array) -> NDArray[np.bool_]:
    return np.asarray((np.abs(latitude) <= 90) & (np.abs(longitude) <= 360))
