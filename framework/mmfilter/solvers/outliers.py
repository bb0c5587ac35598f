"""What counts as an outlier. The kernels compile this function, and the nodes and reports call it as it is."""

from typing import Any

RECENT_READINGS = 40
"""How many of a channel's last readings its health is judged on."""


def is_outlier(weight: Any, innovation: Any) -> Any:
    """Tells whether a reading was an outlier, from its `Estimate.weights` and `innovations`, as numbers or arrays.

    A low weight is not enough, because Laplace noise gives one to good readings too.
    """
    return (weight < 0.25) & (abs(innovation) > 3.0)
