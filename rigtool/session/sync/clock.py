"""Relating this computer's clock to the acquisition clock, from message arrivals alone."""

import math
from collections import deque

from rigtool.core.events import Spikes
from rigtool.session.sync.clock_rate import Arrival, RateFit

# The offset is the largest within this time, so that it follows the drift between the clocks.
_WINDOW_S = 10.0
# A message whose offset is further than this from the estimate is late, or shows a jump.
_TOLERANCE_S = 0.25
# Messages that stay late for this long are no backlog: the acquisition clock has fallen behind.
_MAX_BACKLOG_S = 5.0
# After a restart or a long silence, the first messages may be the end of a backlog. So the offset
# is not used until messages have come for this long.
_REFILL_S = 0.2
# Among this many first messages, one that is far ahead may show a fast clock and not a jump.
_FIRST_MESSAGES = 5
# So may one after a silence, until there are this many bins of messages.
_FIRST_BINS = 15
# It was a jump if the clocks then keep pace for this long, to within this share.
_PACE_S = 0.1
_PACE_TOLERANCE = 0.1
# It also was if this many bins of messages give no rate.
_MAX_BINS_AHEAD = 30
# Two crystals differ by less than this, even while one is being steered to a time server.
_MAX_CRYSTAL_ERROR = 500e-6
# A clock that is fast or slow by more than this factor does not count seconds, and is not used.
_MAX_RATE_FACTOR = 5.0
# The warning is reworded only if the rate's error changes by this share.
_REWORD_SHARE = 0.1


class SoftwareClock:
    """An estimate of the line from this computer's clock to the acquisition clock.

    Message i is sent at now_i on the acquisition clock, and arrives at received_i on this
    computer's, after an unknown delay_i >= 0:

        now_i - rate * received_i = true offset - rate * delay_i
        offset = max of (now_i - rate * received_i) over the last 10 s

    So the estimate comes from the quickest message. That message's own delay remains in it, and
    makes latencies read longer by as much. `RateFit` gives the rate.

    Attributes:
        last_message: the latest message given to `follow`.
    """

    def __init__(self) -> None:
        self.last_message: Spikes | None = None
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._fit = RateFit()
        # With their offsets falling: the first has the window's maximum.
        self._quickest: deque[Arrival] = deque()
        self._late_since_s: float | None = None
        # The last message that was far ahead, until that is known to be a jump or a fast clock.
        self._ahead: Arrival | None = None
        self._last_arrival: Arrival | None = None
        self._warned_rate = 1.0
        self._refilled_s = -math.inf

    @property
    def rate(self) -> float:
        """Acquisition seconds in each of this computer's; exactly 1 unless proved otherwise."""
        return self._fit.rate

    @property
    def trusted(self) -> bool:
        """Whether there is an estimate, of a clock that counts seconds, and messages are on time.

        Late messages may be a backlog, or may come from a clock that stood still.
        """
        on_time = self._late_since_s is None and self._ahead is None
        is_filled = bool(self._quickest) and self._quickest[-1].received_s >= self._refilled_s
        return is_filled and on_time and _counts_seconds(self.rate)

    @property
    def late_since_s(self) -> float | None:
        """When messages began to come late, on this computer's clock; None if they are on time."""
        return self._late_since_s

    @property
    def settled(self) -> bool:
        """False while the first messages point to a wrong rate that is not yet measured.

        Times converted meanwhile may be wrong, and can be converted rightly afterwards.
        """
        return not self._fit.suspect and self._ahead is None

    def follow(self, message: Spikes) -> bool:
        """Update the estimate from a message, and return whether the clock ran on unbroken.

        If the acquisition has restarted, or its clock has jumped, the estimate starts afresh.
        """
        previous = self.last_message
        self.last_message = message
        in_order = previous is None or (
            message.seq > previous.seq and message.complete_s >= previous.complete_s
        )
        if in_order and self.observe(message.received_s, message.now_s):
            return True
        self._start_afresh()
        self._refilled_s = message.received_s + _REFILL_S
        self.observe(message.received_s, message.now_s)
        return False

    def observe(self, received_s: float, now_s: float) -> bool:
        """Update the estimate from a message's two times, and return False if they show a jump.

        Args:
            received_s: when the message arrived, on this computer's clock.
            now_s: when it was sent, on the acquisition clock.
        """
        arrival = Arrival(received_s, now_s)
        if self._shows_jump_ahead(arrival):
            return False
        self._last_arrival = arrival
        rate = self.rate
        self._fit.add(arrival)
        if self.rate != rate:
            self._use_new_rate(received_s)
        if self._delay_s(arrival) > _TOLERANCE_S:
            if self._late_since_s is None:
                self._late_since_s = received_s
            return received_s - self._late_since_s < _MAX_BACKLOG_S
        self._late_since_s = None
        if self._quickest and received_s - self._quickest[-1].received_s > _WINDOW_S / 2:
            self._refilled_s = received_s + _REFILL_S
        self._keep(arrival)
        return True

    def acquisition_time(self, time_s: float) -> float:
        """Convert a time on this computer's clock to the acquisition clock."""
        return self.rate * time_s + self._quickest[0].offset_s(self.rate)

    def local_time(self, acquisition_s: float) -> float:
        """Convert a time on the acquisition clock to this computer's clock."""
        return (acquisition_s - self._quickest[0].offset_s(self.rate)) / self.rate

    def rate_warning(self) -> str:
        """Return how wrong the rate is and what to do, or "" if a crystal could be so far off."""
        return _describe_rate(self._warned_rate) if self._warned_rate != 1 else ""

    def _delay_s(self, arrival: Arrival) -> float:
        """Return how much longer a message took than the quickest, on this computer's clock."""
        return arrival.received_s - self.local_time(arrival.now_s) if self._quickest else 0.0

    def _shows_jump_ahead(self, arrival: Arrival) -> bool:
        """Return whether the clock has jumped forwards, and note a message that leaves it open."""
        if self._delay_s(arrival) < -_TOLERANCE_S:
            if not self._may_run_fast(arrival):
                return True
            self._ahead = arrival
        if self._ahead is None:
            return False
        elapsed_s = arrival.received_s - self._ahead.received_s
        gained_s = arrival.now_s - self._ahead.now_s - elapsed_s
        keeps_pace = elapsed_s >= _PACE_S and gained_s < _PACE_TOLERANCE * elapsed_s
        return keeps_pace or len(self._fit.quickest) >= _MAX_BINS_AHEAD

    def _may_run_fast(self, arrival: Arrival) -> bool:
        """Return whether a rate that is not yet measured could put a message so far ahead."""
        last = self._last_arrival
        if last is None or not self.settled or self._fit.messages < _FIRST_MESSAGES:
            return True
        is_early = self.rate == 1 and len(self._fit.quickest) < _FIRST_BINS
        silence_s = arrival.received_s - last.received_s
        return is_early and arrival.now_s - last.now_s < _MAX_RATE_FACTOR * silence_s

    def _keep(self, arrival: Arrival) -> None:
        """Add a message to the window, and drop those that can no longer be its quickest."""
        rate, quickest = self.rate, self._quickest
        offset_s = arrival.offset_s(rate)
        while quickest and quickest[-1].offset_s(rate) <= offset_s:
            quickest.pop()
        quickest.append(arrival)
        while quickest[0].received_s < arrival.received_s - _WINDOW_S:
            quickest.popleft()

    def _use_new_rate(self, received_s: float) -> None:
        """Choose the window's quickest messages again, and bring the warning up to date."""
        recent = [one for one in self._fit.quickest if one.received_s > received_s - _WINDOW_S]
        arrivals = sorted([*self._quickest, *recent])
        self._quickest.clear()
        for arrival in arrivals:
            if self._delay_s(arrival) <= _TOLERANCE_S:
                self._keep(arrival)
        self._ahead = None

        error, warned_error = self.rate - 1, self._warned_rate - 1
        if not math.isclose(error, warned_error, rel_tol=_REWORD_SHARE):
            self._warned_rate = self.rate if abs(error) > _MAX_CRYSTAL_ERROR else 1.0


def _counts_seconds(rate: float) -> bool:
    return 1 / _MAX_RATE_FACTOR < rate < _MAX_RATE_FACTOR


def _describe_rate(rate: float) -> str:
    """Return a warning of a wrong rate, with its likely cause and the remedy."""
    if not _counts_seconds(rate):
        cause = "its times are not in seconds"
        if math.isclose(rate, 1000, rel_tol=0.1):
            cause = "its times seem to be milliseconds"
        elif rate > 1000:
            cause = "its times seem to be sample numbers"
        return (
            f"the acquisition clock advances by about {_two_digits(rate)} each second, so {cause}: "
            "send seconds, and check the sample rate"
        )
    size = f"the acquisition clock runs about {_two_digits(100 * abs(rate - 1))}%"
    remedy = "correct acquisition.sample_rate_hz, or the rate that the bridge divides by"
    if rate > 1:
        return f"{size} fast, as when the sample rate is set too low: {remedy}"
    return (
        f"{size} slow, as when the sample rate is set too high: {remedy}, or else see whether the "
        "sender is falling behind"
    )


def _two_digits(number: float) -> str:
    """Return a number rounded to two significant digits, with no exponent below a million."""
    return f"{float(f'{number:.2g}'):g}"
