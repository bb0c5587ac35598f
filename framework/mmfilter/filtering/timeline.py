"""Decides whether to believe each reading's stamp, before the history fuses it.

A stamp far ahead or far behind may be a glitch, or it may be a real gap or a restarted clock. So its reading is
set aside. If the next stamps agree with it, they are all fused after all. If the stream goes on as before, the
reading is dropped.
"""

import copy
import math
from collections.abc import Sequence

from mmfilter.arrays import Array
from mmfilter.filtering.counters import Counters
from mmfilter.filtering.engine import Engine
from mmfilter.filtering.history import History
from mmfilter.filtering.readings import Reading
from mmfilter.filtering.stamps import CONFIRMATIONS, is_clock_restart, longest_gap
from mmfilter.solvers import codes
from mmfilter.solvers.record import READING_PARTS

MAX_SET_ASIDE = 1000
UNDO_READINGS = 10
"""A jump ahead that was believed can be undone until this many readings have followed it."""


class Timeline:
    """Holds back readings with doubtful stamps. With `quiet`, it logs no warnings about single readings."""

    def __init__(self, engine: Engine, quiet: bool = False) -> None:
        self._engine, self._window, self._max_gap = engine, engine.config.history, engine.config.max_gap
        self._max_trusted_gap = self._window if self._max_gap is None else self._max_gap
        self.counters = Counters(engine, quiet)
        self.restart(engine.prior)

    def restart(self, record: Array) -> None:
        """Goes on from a record, with no history."""
        self.history = History(self._engine, self.counters, self._window, record)
        self._set_aside: list[Reading] = []
        self._first_time = math.nan
        self._last_gap = self._previous_gap = self._span = 0.0
        self._intervals = 0
        self._before_jump: Array | None = None

    def submit(self, reading: Reading) -> list[Array]:
        """Returns the record of the reading's estimate, in a sorted list with those of any that it confirms."""
        gap = reading.time - self.history.time  # infinite for the first reading
        if gap > self._max_trusted_gap and self._longest_gap() < gap < math.inf:
            return self._doubt(reading, codes.HELD)
        if gap < 0 and (gap < -self._window or reading.time < self.history.base_time or self._repeats_start(reading)):
            return self._doubt(reading, codes.TOO_LATE)
        record = self._fuse(reading)
        if self._set_aside and gap > 0:
            self.drop_set_aside()
        return [record]

    def drop_set_aside(self) -> None:
        if self._set_aside:
            self.counters.warn_of_dropped(self._set_aside, self.history.time)
            self._set_aside = []

    def _fuse(self, reading: Reading) -> Array:
        """Passes a believed reading on to the history, and keeps track of the stream's rate."""
        history = self.history
        before, gap = history.record, reading.time - history.time
        record = history.insert(reading)
        if gap == math.inf or reading.time < self._first_time:
            self._first_time = reading.time
        elif gap > 0:
            self._last_gap, self._previous_gap = gap, self._last_gap
            self._span += gap
            self._intervals += 1
            if gap > self._window:
                self._before_jump = before
        return record

    def _longest_gap(self) -> float:
        lately = 10 * min(self._last_gap, self._previous_gap)  # after two long gaps, the stream has slowed down
        return max(lately, longest_gap(self._window, self._max_gap, self._span, self._intervals))

    def _repeats_start(self, reading: Reading) -> bool:
        """Tells whether a reading repeats one of the first ones exactly, as in a loop shorter than the history."""
        if reading.time != self._first_time and not (self._set_aside and self._set_aside[0].time == self._first_time):
            return False
        return reading.time <= self.history.base_time or any(
            (old.time, old.sensor) == (reading.time, reading.sensor)
            and old.values.tobytes() == reading.values.tobytes()
            for old, _ in self.history.entries
        )

    def _doubt(self, reading: Reading, status: int) -> list[Array]:
        """Sets a reading aside as HELD or TOO_LATE, unless it completes a run that confirms itself."""
        if not self._continues_set_aside(reading):
            self.drop_set_aside()
        run = [*self._set_aside, reading]
        stamps = len({each.time for each in run})  # a stuck clock that repeats one stamp confirms nothing
        if status == codes.HELD:
            if stamps >= CONFIRMATIONS or (stamps > 1 and reading.time - run[-2].time <= self._longest_gap()):
                return self._confirm(run, restart_from=None)
        elif stamps >= CONFIRMATIONS and self._returns_from_false_jump(run[0]):
            return self._confirm(run, restart_from=self._before_jump)
        elif is_clock_restart((each.time for each in run), self._first_time):
            return self._confirm(run, restart_from=self._engine.prior)
        self._set_aside = run
        self.counters.count_set_aside(status, 1)
        return [self._unchanged_estimate(reading, status)]

    def _continues_set_aside(self, reading: Reading) -> bool:
        if not 0 < len(self._set_aside) < MAX_SET_ASIDE:
            return False
        last, now = self._set_aside[-1], self.history.time
        return (last.time > now) == (reading.time > now) and reading.time >= last.time - self._window

    def _returns_from_false_jump(self, first: Reading) -> bool:
        """Tells whether the stamps go on from where they were before a recent jump ahead."""
        if self._before_jump is None:
            return False
        layout = self._engine.layout
        since = layout.integer(self.history.record, "steps") - layout.integer(self._before_jump, "steps")
        return since <= UNDO_READINGS and first.time >= layout.time(self._before_jump)

    def _confirm(self, run: Sequence[Reading], restart_from: Array | None) -> list[Array]:
        """Fuses the run after all, from an earlier record if one is given. If a step fails, nothing changes."""
        before, counts, time = dict(vars(self)), dict(self.counters.counts), self.history.time
        is_reset = restart_from is self._engine.prior
        try:
            if restart_from is None:
                self.history = copy.copy(self.history)
                self.history.entries = self.history.entries.copy()
            else:
                self.restart(restart_from)
                self._first_time = math.nan if is_reset else before["_first_time"]
            records = [self._fuse(reading) for reading in sorted(run, key=lambda each: each.rank)]
        except BaseException:
            vars(self).update(before)
            self.counters.counts.update(counts)
            raise
        self._set_aside = []
        self.counters.count_set_aside(codes.HELD if restart_from is None else codes.TOO_LATE, 1 - len(run))
        if restart_from is not None:
            self.counters.count_clock_change(time, run[0].time, is_reset)
        return records

    def _unchanged_estimate(self, reading: Reading, status: int) -> Array:
        layout, answer = self._engine.layout, self.history.record.copy()
        for name in READING_PARTS:
            layout.part(answer, name)[:] = math.nan
        for name, value in (("status", status), ("sensor", reading.sensor), ("iterations", 0)):
            layout.set_integer(answer, name, value)
        return answer
