"""How long an estimator takes over a measurement, and how old the measurement is by then."""

import time

SAME_CLOCK_SECONDS = 86_400.0
"""A stamp farther than this from the wall clock is not Unix time, or is replayed, and so has no age."""


class Latency:
    """One thread notes, and another reports. Only totals are shared, so neither needs a lock."""

    def __init__(self) -> None:
        self._count = self._count_reported = 0
        self._total = self._total_reported = self._longest = 0.0
        self._finished = self._stamp = 0.0

    def record(self, started: float, stamp: float) -> None:
        """`started` is from `time.perf_counter`."""
        self._finished = finished = time.perf_counter()
        self._stamp = stamp
        taken = finished - started
        self._total += taken
        self._count += 1
        if taken > self._longest:
            self._longest = taken

    def report(self) -> dict[str, float | None]:
        """In seconds, over the measurements since the last report."""
        count, total = self._count - self._count_reported, self._total - self._total_reported
        if not count:
            return {"mean": None, "max": None, "age": None}
        longest, self._longest = self._longest, 0.0
        self._count_reported += count
        self._total_reported += total
        age = time.time() - (time.perf_counter() - self._finished) - self._stamp
        mean = total / count
        return {"mean": mean, "max": max(longest, mean), "age": age if abs(age) < SAME_CLOCK_SECONDS else None}
