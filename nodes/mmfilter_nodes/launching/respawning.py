"""Decides how long to wait before a failed process is started again."""

FIRST_DELAY_SECONDS = 0.1
LONGEST_DELAY_SECONDS = 5.0
HEALTHY_SECONDS = 10.0
"""If a node ran for this long before it failed, its delay starts again from the first."""
MAX_FAILED_STARTS = 5
"""A node that fails this often in a row before it is ready is given up, or it would block its publishers for ever."""


def next_delay(delay: float) -> float:
    """Returns twice the delay, kept between the first delay and the longest."""
    return min(max(2 * delay, FIRST_DELAY_SECONDS), LONGEST_DELAY_SECONDS)


class BackOff:
    """Gives the delays for one node, which back off exponentially unless a fixed delay is set."""

    def __init__(self, fixed_delay: float | None = None) -> None:
        self._fixed_delay = fixed_delay
        self._delay = 0.0
        self._failed_starts = 0

    def after_failure(self, was_ready: bool, lifetime: float) -> float | None:
        """Returns the seconds to wait before respawning, or None to give up."""
        self._failed_starts = 0 if was_ready else self._failed_starts + 1
        if was_ready and lifetime >= HEALTHY_SECONDS:
            self._delay = 0.0
        self._delay = next_delay(self._delay)
        if self._failed_starts >= MAX_FAILED_STARTS:
            return None
        return self._delay if self._fixed_delay is None else self._fixed_delay
