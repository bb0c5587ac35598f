"""How long a failed node waits before it starts again."""

FIRST_DELAY_SECONDS = 0.1
LONGEST_DELAY_SECONDS = 5.0
HEALTHY_SECONDS = 10.0
"""A life this long earns the first delay again."""
MAX_FAILED_STARTS = 5
"""A node that fails this often in a row before it is ready would hold up its publishers for ever."""


def next_delay(delay: float) -> float:
    """Returns twice the delay, kept between the first delay and the longest."""
    return min(max(2 * delay, FIRST_DELAY_SECONDS), LONGEST_DELAY_SECONDS)


class BackOff:
    def __init__(self, fixed_delay: float | None = None) -> None:
        self._fixed_delay = fixed_delay
        self._delay = 0.0
        self._failed_starts = 0

    def after_failure(self, was_ready: bool, lifetime: float) -> float | None:
        """The seconds to wait, or None to give up."""
        self._failed_starts = 0 if was_ready else self._failed_starts + 1
        if was_ready and lifetime >= HEALTHY_SECONDS:
            self._delay = 0.0
        self._delay = next_delay(self._delay)
        if self._failed_starts >= MAX_FAILED_STARTS:
            return None
        return self._delay if self._fixed_delay is None else self._fixed_delay
