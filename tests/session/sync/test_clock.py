from array import array

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigtool.core.events import OTHER_PULSE, PULSE, Edges, Spikes
from rigtool.io.importing.alignment import align
from rigtool.io.importing.epochs import Epoch
from rigtool.session.sync.clock import SoftwareClock
from rigtool.session.sync.pulses import PulseMap

LOCAL_START_S, ACQUISITION_START_S = 86_400.0, 50.0
LINKS = ("quiet", "jittery", "bursts", "backlogs", "large blocks", "sparse")
MISTYPED = (*(true_hz / 30_000 for true_hz in (20_000, 25_000, 32_000, 40_000, 44_100)), 0.5, 2)
seeds = st.integers(0, 2**32)


def link_times(link, seconds, seed=0):
    """Return when each message is sent and when it arrives, in true seconds from the start."""
    random = np.random.default_rng(seed)
    sent_s = np.arange(0, seconds, 0.5 if link == "large blocks" else 0.025)
    if link == "sparse":
        sent_s = np.sort(random.uniform(0, seconds, 8 * seconds))
    received_s = sent_s + random.exponential(0.02 if link == "jittery" else 0.002, len(sent_s))
    if link == "bursts":
        received_s = np.ceil(received_s / 0.2) * 0.2
    if link == "backlogs":
        for start_s in (0, random.uniform(0, seconds)):
            drained_s = start_s + random.uniform(0.3, 2) + (sent_s - start_s) / 20
            received_s = np.where(sent_s < start_s, received_s, np.maximum(received_s, drained_s))
    return sent_s, np.maximum.accumulate(received_s)


def follow(clock, acquisition_s, received_s):
    """Give a clock each message in turn, and yield whether it ran on unbroken."""
    times = zip(ACQUISITION_START_S + acquisition_s, LOCAL_START_S + received_s, strict=True)
    for seq, (now_s, local_s) in enumerate(times):
        yield clock.follow(Spikes(seq, local_s, now_s, now_s, [], np.empty(0, int), np.empty(0)))


def fitted(rate, link="quiet", seconds=20, seed=0):
    """Return a clock that has followed a link with no break, and each warning that it gave."""
    clock, warnings = SoftwareClock(), set()
    sent_s, received_s = link_times(link, seconds, seed)
    for unbroken in follow(clock, rate * sent_s, received_s):
        assert unbroken
        warnings.add(clock.rate_warning())
    return clock, warnings - {""}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from(LINKS), st.floats(-100e-6, 100e-6), seeds)
def test_a_crystal_keeps_a_rate_of_exactly_one(link, error, seed):
    clock = SoftwareClock()
    sent_s, received_s = link_times(link, 15, seed)
    for unbroken in follow(clock, (1 + error) * sent_s, received_s):
        assert unbroken and clock.rate == 1 and not clock.rate_warning()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from(LINKS), st.sampled_from([0.99, 1.01, *MISTYPED]), seeds)
def test_a_wrong_rate_is_measured_and_is_no_restart(link, rate, seed):
    clock, warnings = fitted(rate, link, 25, seed)
    assert clock.rate == pytest.approx(rate, rel=5e-4) and clock.settled
    assert 1 <= len(warnings) <= 2
    assert all(("% fast" if rate > 1 else "% slow") in warning for warning in warnings)
    sent_s = ACQUISITION_START_S + 24 * rate
    least_delay_s = 0.025 if link == "bursts" else 0
    assert -0.004 < clock.local_time(sent_s) - LOCAL_START_S - 24 < least_delay_s + 0.004
    assert clock.acquisition_time(clock.local_time(sent_s)) == pytest.approx(sent_s, abs=1e-9)


@pytest.mark.parametrize(
    ("ppm", "is_fitted", "warned"), [(-200, False, False), (-400, True, False), (1000, True, True)]
)
def test_a_small_error_is_followed_then_fitted_then_warned_of(ppm, is_fitted, warned):
    rate = 1 + 1e-6 * ppm
    clock, warnings = fitted(rate, seconds=150)
    assert clock.rate == (pytest.approx(rate, abs=5e-6) if is_fitted else 1)
    assert len(warnings) == warned
    local_s = clock.local_time(ACQUISITION_START_S + 150 * rate)
    assert local_s == pytest.approx(LOCAL_START_S + 150, abs=0.0025)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (0.985, "about 1.5% slow, as when the sample rate is set too high"),
        (1.2, "about 20% fast, as when the sample rate is set too low"),
        (1000, "milliseconds"),
        (30_000, "sample numbers"),
        (0.001, "not in seconds"),
    ],
)
def test_the_warning_gives_the_error_and_its_cause(rate, words):
    _, (warning,) = fitted(rate)
    assert words in warning


@pytest.mark.parametrize("rate", [1000, 30_000])
def test_times_that_are_not_seconds_are_never_trusted(rate):
    clock = SoftwareClock()
    sent_s, received_s = link_times("quiet", 2)
    trusted = [clock.trusted for _ in follow(clock, rate * sent_s, received_s)]
    assert not any(trusted[1:]) and clock.rate_warning()


@pytest.mark.parametrize("rate", [1, 0.99, 1.2, 0.5])
@pytest.mark.parametrize(("jump_s", "delay_s"), [(0.4, 0), (77, 0), (-1, 5)])
def test_a_jump_is_told_from_a_rate(rate, jump_s, delay_s):
    clock = SoftwareClock()
    sent_s, received_s = link_times("quiet", 25)
    true_s = sent_s + jump_s * (sent_s >= 10)
    kept = (sent_s < 10) | (true_s > 10)  # A clock that falls behind has stood still, in silence.
    unbroken = np.array(list(follow(clock, rate * true_s[kept], received_s[kept])))
    expected_s = 10 + max(0, -jump_s) + delay_s
    assert sent_s[kept][~unbroken] == pytest.approx([expected_s], abs=0.06)
    assert clock.rate == pytest.approx(rate, rel=1e-3)


def test_a_rate_is_kept_through_a_long_backlog():
    clock = SoftwareClock()
    sent_s, received_s = link_times("quiet", 15)
    received_s = np.maximum.accumulate(received_s + 0.5 * (abs(sent_s - 8) < 2))
    rates = np.array([clock.rate for _ in follow(clock, 0.99 * sent_s, received_s)])
    assert rates[sent_s > 4] == pytest.approx(0.99, abs=5e-4)


def test_a_jump_among_the_first_messages_is_reported_once_the_clock_keeps_pace():
    clock = SoftwareClock()
    sent_s, received_s = link_times("quiet", 3)
    unbroken = np.array(list(follow(clock, sent_s + 77 * (sent_s > 0), received_s)))
    assert sent_s[~unbroken] == pytest.approx([0.15], abs=0.03)
    assert clock.rate == 1 and clock.trusted


def test_time_lost_in_a_long_silence_is_no_rate():
    clock = SoftwareClock()
    sent_s, _ = link_times("quiet", 30)
    sent_s = sent_s[(sent_s < 1) | (sent_s > 21)]
    rates = {clock.rate for _ in follow(clock, sent_s - 2 * (sent_s > 1), sent_s)}
    assert rates == {1}


def test_a_backlog_that_grows_in_mid_run_is_no_rate():
    clock = SoftwareClock()
    sent_s, received_s = link_times("quiet", 30)
    received_s += 0.02 * (sent_s - 20).clip(0)
    assert {clock.rate for _ in follow(clock, sent_s, received_s)} == {1}


def test_a_backlog_that_drains_from_the_start_is_not_kept_as_a_rate():
    clock = SoftwareClock()
    sent_s, received_s = link_times("quiet", 10)
    assert all(follow(clock, sent_s, np.maximum(received_s, 2 + sent_s / 2)))
    assert clock.rate == 1 and clock.trusted and not clock.rate_warning()


def test_a_clock_that_stands_still_is_no_rate():
    clock = SoftwareClock()
    sent_s, received_s = link_times("quiet", 8)
    assert list(follow(clock, 0 * sent_s, received_s)).count(False) == 1
    assert clock.rate == 1 and not clock.trusted


@pytest.mark.parametrize(
    ("rate", "from_s", "to_s"), [(1.2, 0.7, 2), (0.5, 0.7, 2), (0.99, 1.5, 3.5)]
)
def test_the_clock_is_unsettled_until_a_suspected_rate_is_known(rate, from_s, to_s):
    clock = SoftwareClock()
    sent_s, received_s = link_times("quiet", 5)
    states = [(clock.settled, clock.rate) for _ in follow(clock, rate * sent_s, received_s)]
    settled, rates = np.array(states).T
    assert not settled[(sent_s > from_s) & (rates == 1)].any()
    assert settled[sent_s > to_s].all() and (rates[sent_s > to_s] != 1).all()


@pytest.mark.parametrize("seed", range(10))
def test_a_sound_link_is_never_waited_for(seed):
    clock = SoftwareClock()
    assert all(clock.settled for _ in follow(clock, *link_times("quiet", 5, seed)))


@pytest.mark.parametrize("rate", [0.99, *MISTYPED])
def test_a_pulse_train_maps_clocks_of_different_rates(rate):
    pulses = PulseMap()
    for second in range(8):
        for line, time_s in ((PULSE, rate * second), (OTHER_PULSE, 70.0 + second)):
            pulses.add(Edges(line, second, np.array([time_s]), np.array([True])))
        mapped_s = pulses.convert(np.array([70.5 + second]))[0]
        if second < 2:
            assert np.isnan(mapped_s)
        else:
            assert mapped_s == pytest.approx(rate * (second + 0.5), abs=1e-6)


@pytest.mark.parametrize("file_is_right", [True, False])
@pytest.mark.parametrize("rate", [0.99, 1.2])
def test_resorted_spikes_are_matched_at_the_true_rate_or_the_wrong_one(rate, file_is_right):
    true_s = np.sort(np.random.default_rng(0).uniform(0, 60, 3000))
    live_s = ACQUISITION_START_S + rate * true_s
    clock, _ = fitted(rate, seconds=60)
    epoch = Epoch((0, 1), live_s[0], live_s[-1], array("d", live_s), rate=clock.rate)
    file_s = 7 + true_s * (1 if file_is_right else rate)
    (knots,) = align(epoch, file_s, {}, own_clock=False).stretches
    assert np.interp(file_s, knots[:, 1], knots[:, 0]) == pytest.approx(live_s, abs=2e-4)
