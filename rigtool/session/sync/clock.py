"""Relating this computer's clock to the acquisition clock, from message arrivals alone."""

from collections import deque

from rigtool.core.events import Spikes

# The offset is the largest within this time, so that it follows the drift between the clocks.
_WINDOW_S = 10.0
# A message whose offset is further than this from the estimate is late, or shows a jump.
_TOLERANCE_S = 0.25
# Messages that stay late for this long are no backlog: the acquisition clock has fallen behind.
_MAX_BACKLOG_S = 5.0


class SoftwareClock:
    """An estimate of the offset from this computer's clock to the acquisition clock.

    Message i is sent at now_i on the acquisition clock, and arrives at received_i on this
    computer's, after an unknown delay_i >= 0:

        now_i - received_i = true offset - delay_i
        offset = max of (now_i - received_i) over the last 10 s

    So the estimate comes from the quickest message. That message's own delay remains in it, and
    makes latencies read longer by as much.

    Attributes:
        last_message: the latest message given to `follow`.
    """

    def __init__(self) -> None:
        self.last_message: Spikes | None = None
        # (received_s, offset_s), with the offsets falling: the first is the window's maximum.
        self._offsets: deque[tuple[float, float]] = deque()
        self._late_since_s: float | None = None

    @property
    def trusted(self) -> bool:
        """Whether there is an estimate, and messages are arriving on time.

        Late messages may be a backlog, or may come from a clock that stood still.
        """
        return bool(self._offsets) and self._late_since_s is None

    def follow(self, message: Spikes) -> bool:
        """Update the offset from a message, and return whether the clock ran on unbroken.

        If the acquisition has restarted, or its clock has jumped, the estimate starts afresh.
        """
        previous = self.last_message
        self.last_message = message
        in_order = previous is None or (
            message.seq > previous.seq and message.complete_s >= previous.complete_s
        )
        if in_order and self.observe(message.received_s, message.now_s):
            return True
        self._offsets.clear()
        self.observe(message.received_s, message.now_s)
        return False

    def observe(self, received_s: float, now_s: float) -> bool:
        """Update the offset from a message's two times, and return False if they show a jump.

        Args:
            received_s: when the message arrived, on this computer's clock.
            now_s: when it was sent, on the acquisition clock.
        """
        offset_s = now_s - received_s
        if self._offsets:
            delay_s = self._offsets[0][1] - offset_s
            if delay_s < -_TOLERANCE_S:
                return False
            if delay_s > _TOLERANCE_S:
                if self._late_since_s is None:
                    self._late_since_s = received_s
                return received_s - self._late_since_s < _MAX_BACKLOG_S
        self._late_since_s = None
        while self._offsets and self._offsets[-1][1] <= offset_s:
            self._offsets.pop()
        self._offsets.append((received_s, offset_s))
        while self._offsets[0][0] < received_s - _WINDOW_S:
            self._offsets.popleft()
        return True

    def acquisition_time(self, time_s: float) -> float:
        """Convert a time on this computer's clock to the acquisition clock."""
        return time_s + self._offsets[0][1]
