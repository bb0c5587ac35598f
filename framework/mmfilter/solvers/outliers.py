"""What counts as an outlier, and how many the track sits out. The kernels compile these, and Python calls them too."""

import math
from typing import Any

RECENT_READINGS = 40
"""How many of a channel's last readings its health is judged on."""
MISFITS = (None, "offset", "scatter", "lag")
"""The names of the codes FITTING, OFFSET, SCATTER and LAG."""
LEAST_SUPPORT = 6
"""A track with which fewer readings agreed may never have been right."""
UNKNOWN_ANGLE = 0.3
"""An angle counts as not yet known while its deviation is above this."""
DIFFUSE_SPREAD = 25.0
"""A prediction says little about a reading if the innovation's variance is above this, in scales squared."""
DEGREE_EVIDENCE = 8.0
"""An angle seems to be in degrees after this many readings that look so, less a quarter for each that does not."""


def is_outlier(weight: Any, innovation: Any) -> Any:
    """Tells whether a reading was an outlier, from its `Estimate.weights` and `innovations`, as numbers or arrays.

    A low weight is not enough, because Laplace noise gives one to good readings too.
    """
    return (weight < 0.25) & (abs(innovation) > 3.0)


def is_usable_variance(variance: Any) -> Any:
    """Tells whether a reading's own variance, a number or an array, can replace the configured scale."""
    return (variance > 1e-200) & (variance < math.inf)


def earned_patience(support: float, patience: int) -> float:
    """Returns how long a streak a track may sit out, if `support` readings have agreed with it since its start.

    The first two earn nothing, as any two readings fit some track.
    """
    return min(max(2.0, 2.0 * (support - 2.0)), patience)
