import pytest

from mmfilter_nodes.builtin import pacing


class Clock:
    """Stands in for both the time module and the node's context."""

    now = 0.0

    def monotonic(self):
        return self.now

    def ready(self):
        self.now += 20  # a compilation downstream must not count as play time

    def sleep(self, seconds):
        self.now += max(seconds, 0)


@pytest.mark.parametrize(
    ("stamps", "rate", "played_at"),
    [
        ([100, 101, 105], 2, [0, 0.5, 2.5]),
        ([100, 101, 105], 0, [0, 0, 0]),
        ([1, 2, 4, 3, 5], 1, [0, 1, 3, 3, 4]),
        ([0, 40, 0, 40], 1, [0, 40, 40, 80]),
        ([0, 1e9, 1, 2], 1, [0, 60, 60, 61]),
    ],
)
def test_messages_are_played_at_their_stamps(monkeypatch, stamps, rate, played_at):
    clock = Clock()
    monkeypatch.setattr(pacing, "time", clock)
    pacer, times = pacing.Pacer(clock, rate), []
    for stamp in stamps:
        pacer.wait_for(stamp)
        times.append(clock.now - 20)
    assert times == played_at
