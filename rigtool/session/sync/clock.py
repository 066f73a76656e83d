"""Relating this computer's clock to the acquisition clock, from message arrivals alone."""

from collections import deque

from rigtool.core.events import Spikes

_WINDOW_S = 10.0
_SLACK_S = 0.25
_PATIENCE_S = 5.0


class SoftwareClock:
    """The offset between the clocks, taken from the quickest message of the last ten seconds.

    A message can only be delayed, so the quickest is the truest, and the sliding window follows
    drift. That message's own delay remains, and makes latencies read longer by as much.
    """

    def __init__(self) -> None:
        self.last: Spikes | None = None
        # (arrival, offset), offsets falling: the first is the window's maximum.
        self._quickest: deque[tuple[float, float]] = deque()
        self._slow_since_s: float | None = None

    @property
    def trusted(self) -> bool:
        """False while messages run late: that may be a backlog, or a clock that stood still."""
        return bool(self._quickest) and self._slow_since_s is None

    def follow(self, message: Spikes) -> bool:
        """Learn from one message. After a restart or a jump, start afresh and return False."""
        last, self.last = self.last, message
        in_order = not last or (message.seq > last.seq and message.complete_s >= last.complete_s)
        if in_order and self.observe(message.received_s, message.now_s):
            return True
        self._quickest.clear()
        self.observe(message.received_s, message.now_s)
        return False

    def observe(self, received_s: float, now_s: float) -> bool:
        """Returns False if these two times of a message show that the clock has jumped."""
        offset_s = now_s - received_s
        if self._quickest:
            delay_s = self._quickest[0][1] - offset_s
            if delay_s < -_SLACK_S:
                return False
            if delay_s > _SLACK_S:
                if self._slow_since_s is None:
                    self._slow_since_s = received_s
                return received_s - self._slow_since_s < _PATIENCE_S
        self._slow_since_s = None
        while self._quickest and self._quickest[-1][1] <= offset_s:
            self._quickest.pop()
        self._quickest.append((received_s, offset_s))
        while self._quickest[0][0] < received_s - _WINDOW_S:
            self._quickest.popleft()
        return True

    def acquisition_time(self, time_s: float) -> float:
        return time_s + self._quickest[0][1]
