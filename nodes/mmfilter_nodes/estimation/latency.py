"""Measures how long an estimator takes over a measurement, and how old the measurement is by then."""

import time

SAME_CLOCK_SECONDS = 86_400.0
"""A stamp further than this from the wall clock is replayed or is not Unix time, so its age is not reported."""


class Latency:
    """Collects step times on one thread and reports them on another. They share only totals, so need no lock."""

    def __init__(self) -> None:
        self._count = self._count_reported = 0
        self._total = self._total_reported = self._longest = 0.0
        self._finished = self._stamp = 0.0

    def record(self, started: float, stamp: float) -> None:
        """Records a step that has just ended. `started` is its start by `time.perf_counter`."""
        self._finished = finished = time.perf_counter()
        self._stamp = stamp
        taken = finished - started
        self._total += taken
        self._count += 1
        if taken > self._longest:
            self._longest = taken

    def report(self) -> dict[str, float | None]:
        """Returns the mean and longest step since the last report, and the last measurement's age, in seconds."""
        count, total = self._count - self._count_reported, self._total - self._total_reported
        if not count:
            return {"mean": None, "max": None, "age": None}
        longest, self._longest = self._longest, 0.0
        self._count_reported += count
        self._total_reported += total
        age = time.time() - (time.perf_counter() - self._finished) - self._stamp
        mean = total / count
        return {"mean": mean, "max": max(longest, mean), "age": age if abs(age) < SAME_CLOCK_SECONDS else None}
