"""Time ordering: late readings are fused in their place, and stamps that make no sense are set aside."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mmfilter.arrays import Array
from mmfilter.filtering.counters import Tally
from mmfilter.filtering.readings import Reading
from mmfilter.solvers import codes

if TYPE_CHECKING:
    from mmfilter.filtering.engine import Engine

HISTORY_BYTES = 32 << 20
HISTORY_READINGS = 10_000
"""Limits on the history besides its length in seconds, so that memory stays flat at any rate."""

USUAL_GAPS = 20
FIRST_GAP = 60.0
"""A jump is suspect beyond this many mean intervals, or this many seconds while no interval is known."""
CONFIRMATIONS = 3
"""Stamps in a row that prove a gap, a log starting over, or a return from a false jump."""
CLOCK_CHANGE = 30
"""Stamps in a row that prove any other step back. A mere burst of stale readings must not reset the filter."""
MOST_SUSPECTS = 1000
FALSE_JUMP = 10
"""A jump ahead can be taken back until this many readings have followed it."""


def longest_gap(window: float, max_gap: float | None, span: float, intervals: int) -> float:
    """How far ahead a stamp may be without waiting for confirmation, after so many intervals in so many seconds."""
    if max_gap is not None:
        return max_gap
    return max(window, USUAL_GAPS * span / intervals if intervals else FIRST_GAP)


class Timeline:
    """The newest record, and enough of the past to fuse a late reading."""

    def __init__(self, engine: Engine, window: float, max_gap: float | None) -> None:
        self._engine, self._window, self._max_gap = engine, window, max_gap
        self._never_suspect = window if max_gap is None else max_gap
        self._capacity = max(2, min(HISTORY_READINGS, HISTORY_BYTES // engine.prior.nbytes))
        self.tally = Tally(engine)
        self.restart(engine.prior)

    def restart(self, record: Array) -> None:
        """Goes on from a record, with no past."""
        self.record = self._base = record
        self.time = self._base_time = self._time_of(record)
        self._history: deque[tuple[Reading, Array]] = deque()
        self._suspects: list[Reading] = []
        self._first_time = math.nan
        self._gap = self._earlier_gap = self._span = 0.0
        self._intervals = 0
        self._before_jump: Array | None = None

    def submit(self, reading: Reading) -> list[Array]:
        """The record that answers this reading, after those of any suspects that it confirms."""
        gap = reading.time - self.time
        if gap > self._never_suspect and self._longest_gap() < gap < math.inf:
            return self._suspect(reading, codes.HELD)
        if gap < 0 and (gap < -self._window or reading.time < self._base_time or self._starts_over(reading)):
            return self._suspect(reading, codes.TOO_LATE)
        record = self._insert(reading)
        if self._suspects and gap > 0:
            self.dismiss_suspects()
        return [record]

    def _starts_over(self, reading: Reading) -> bool:
        """Whether it repeats the log's first readings exactly, as a loop shorter than the history does."""
        if reading.time != self._first_time and not (self._suspects and self._suspects[0].time == self._first_time):
            return False
        return (
            any(
                (old.time, old.sensor) == (reading.time, reading.sensor)
                and old.values.tobytes() == reading.values.tobytes()
                for old, _ in self._history
            )
            or reading.time <= self._base_time
        )

    def _longest_gap(self) -> float:
        lately = 10 * min(self._gap, self._earlier_gap)  # a stream that has slowed down for good is not suspect
        return max(lately, longest_gap(self._window, self._max_gap, self._span, self._intervals))

    def _insert(self, reading: Reading) -> Array:
        history, time = self._history, reading.time
        if time <= self.time and history and reading.rank < history[-1][0].rank:
            return self._rewind(reading)
        record = self._engine.fuse(self.record, reading)
        self.tally.count_step(reading, record)
        gap = time - self.time
        if gap == math.inf:
            self._first_time = time
        elif gap > 0:
            self._gap, self._earlier_gap = gap, self._gap
            self._span += gap
            self._intervals += 1
            if gap > self._window:
                self._before_jump = self.record
        history.append((reading, record))
        self.record, self.time = record, time
        self._forget()
        return record

    def _forget(self) -> None:
        history, oldest = self._history, self.time - self._window
        while history[0][0].time < oldest or len(history) > self._capacity:
            reading, self._base = history.popleft()
            self._base_time = reading.time

    def _rewind(self, reading: Reading) -> Array:
        """Fuses a late reading and then, again, all that is newer. Nothing changes unless all of it works."""
        history, rank, later = self._history, reading.rank, []
        for newer, _ in reversed(history):
            if newer.time < reading.time or (newer.time == reading.time and newer.rank <= rank):
                break
            later.append(newer)
        own = self._engine.fuse(history[-len(later) - 1][1] if len(later) < len(history) else self._base, reading)
        replayed = [(reading, own)]
        for newer in reversed(later):
            replayed.append((newer, self._engine.fuse(replayed[-1][1], newer)))
        self.tally.count_late(reading, own, reading.time < self.time)
        for _ in later:
            history.pop()
        history.extend(replayed)
        self.record = replayed[-1][1]
        self._first_time = min(self._first_time, reading.time)
        self._forget()
        return self._newest_state_explained_by(own)

    def _newest_state_explained_by(self, own: Array) -> Array:
        layout, answer = self._engine.layout, self.record.copy()
        for name in ("weights", "residuals", "innovations"):
            layout.part(answer, name)[:] = layout.part(own, name)
        layout.set_integer(answer, "sensor", layout.integer(own, "sensor"))
        statuses = [layout.integer(record, "status") for record in (own, answer)]
        if codes.PREDICTED < statuses[0] < codes.WAITING:
            layout.set_integer(answer, "status", max(statuses))
        return answer

    def _suspect(self, reading: Reading, status: int) -> list[Array]:
        suspects = [*self._suspects, reading] if self._continues_suspects(reading) else [reading]
        if len(suspects) == 1:
            self.dismiss_suspects()
        stamps = len({each.time for each in suspects})  # a stuck clock confirms nothing
        if status == codes.HELD:
            close = stamps > 1 and reading.time - suspects[-2].time <= self._longest_gap()
            if close or stamps >= CONFIRMATIONS:
                return self._confirm(suspects, None)
        elif stamps >= CONFIRMATIONS:
            if self._returns_from_false_jump(suspects[0]):
                return self._confirm(suspects, self._before_jump)
            if suspects[0].time <= self._first_time or stamps >= CLOCK_CHANGE:
                return self._confirm(suspects, self._engine.prior)
        self._suspects = suspects
        self.tally.count_suspect(status, 1)
        return [self._unchanged(reading, status)]

    def _continues_suspects(self, reading: Reading) -> bool:
        if not self._suspects:
            return False
        last = self._suspects[-1]
        same_side = (last.time > self.time) == (reading.time > self.time)
        return same_side and reading.time >= last.time - self._window and len(self._suspects) < MOST_SUSPECTS

    def _returns_from_false_jump(self, first: Reading) -> bool:
        if self._before_jump is None:
            return False
        steps = [self._engine.layout.integer(record, "steps") for record in (self._before_jump, self.record)]
        return steps[1] - steps[0] <= FALSE_JUMP and first.time >= self._time_of(self._before_jump)

    def _confirm(self, suspects: Sequence[Reading], restart_from: Array | None) -> list[Array]:
        """Fuses the suspects after all, from an earlier record if one is given."""
        before = {**vars(self), "_history": self._history.copy()}
        counts, time = dict(self.tally.counts), self.time
        try:
            if restart_from is not None:
                self.restart(restart_from)
                if restart_from is not self._engine.prior:
                    self._first_time = before["_first_time"]
            records = [self._insert(reading) for reading in sorted(suspects, key=lambda each: each.rank)]
        except BaseException:
            vars(self).update(before)
            self.tally.counts.update(counts)
            raise
        self._suspects = []
        self.tally.count_suspect(codes.HELD if restart_from is None else codes.TOO_LATE, 1 - len(suspects))
        if restart_from is not None:
            self.tally.count_clock_change(time, suspects[0].time, reset=restart_from is self._engine.prior)
        return records

    def dismiss_suspects(self) -> None:
        if self._suspects:
            self.tally.report_dismissed(self._suspects, self.time)
            self._suspects = []

    def _unchanged(self, reading: Reading, status: int) -> Array:
        layout, answer = self._engine.layout, self.record.copy()
        for name in ("weights", "residuals", "innovations"):
            layout.part(answer, name)[:] = math.nan
        for name, value in (("status", status), ("sensor", reading.sensor), ("iterations", 0)):
            layout.set_integer(answer, name, value)
        return answer

    def _time_of(self, record: Array) -> float:
        layout = self._engine.layout
        return record.item(layout.header["time"]) if layout.integer(record, "steps") else -math.inf
