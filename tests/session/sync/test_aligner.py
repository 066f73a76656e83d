from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigtool.core.events import Flip, Spikes
from rigtool.session.sync.aligner import Aligner
from rigtool.session.sync.frames import FrameCutter

PERIOD_S, OFFSET_S = 0.01, 500.0


def flip(seq, refresh, value):
    """Return a flip to a one-pixel image of this value, or to grey for None."""
    frame = None if value is None else np.full((1, 1), value, np.float32)
    return Flip(seq, refresh * PERIOD_S, refresh, 0, seq, frame)


def message(seq, time_s, spikes_s=(), delay_s=0.0, offset_s=OFFSET_S, unit="a"):
    """Return a message of spikes, given its times on this computer's clock."""
    times_s = np.array(spikes_s, float) + offset_s
    now_s = time_s + offset_s
    return Spikes(seq, time_s + delay_s, now_s, now_s, [unit], np.zeros(len(times_s), int), times_s)


def recording(frames, edit=lambda step, spikes: [spikes]):
    """Return events in which frame n shows the value n and holds n % 3 spikes.

    `edit(n, message)` gives the messages that arrive after flip n, in place of the usual one.
    """
    events = [message(0, -0.005)]
    for n in range(frames + 1):
        times_s = [(n - 0.5) * PERIOD_S] * ((n - 1) % 3) if n else []
        events += [flip(n, n, n), *edit(n, message(n + 1, n * PERIOD_S + 1e-6, times_s))]
    return events


def align(events, hold=1, **options):
    """Return the binned frames, the value that each shows, and the timing faults."""
    aligner = Aligner(hold, **options)
    binned = [part for event in events for part in aligner.push(event)]
    values = [int(part.frames.item()) for part in binned]
    return binned, values, aligner.faults


def assert_counts_are_right(binned):
    assert all(part.counts.sum() == part.frames.item() % 3 for part in binned)


def test_spikes_fall_in_their_frames_across_the_clock_offset():
    binned, values, faults = align(recording(50))
    assert values == list(range(50)) and faults.problems() == []
    assert [part.follows for part in binned] == [False] + [True] * 49
    assert binned[7].onset_s == pytest.approx(OFFSET_S + 0.07)
    assert_counts_are_right(binned)


def test_screen_latency_moves_the_frames_later():
    binned, _, _ = align(recording(20), latency_s=PERIOD_S)
    assert all(part.counts.sum() == (part.frames.item() + 1) % 3 for part in binned)


def test_a_dead_link_gives_no_frames_rather_than_zeros():
    _, values, _ = align(recording(50, lambda n, spikes: [spikes] if n <= 20 else []))
    assert values == list(range(20))


@given(st.sets(st.integers(1, 58), max_size=12))
def test_frames_under_lost_messages_are_left_out(lost):
    binned, values, faults = align(recording(60, lambda n, spikes: [] if n in lost else [spikes]))
    assert faults.lost_messages == len(lost)
    assert not {n - 1 for n in lost} & set(values)
    assert len(values) + faults.frames_left_out == 60 and len(values) >= 60 - 3 * len(lost)
    assert [part.follows for part in binned[1:]] == [step == 1 for step in np.diff(values)]
    assert_counts_are_right(binned)


@pytest.mark.parametrize(("jump_s", "seq_step"), [(-400, -30), (-400, 0), (77, 0)])
def test_a_restarted_or_jumping_clock_is_followed(jump_s, seq_step):
    def restart(n, spikes):
        if n < 30:
            return [spikes]
        times_s = spikes.times_s - OFFSET_S
        return [message(spikes.seq + seq_step, spikes.received_s, times_s, 0, OFFSET_S + jump_s)]

    binned, values, faults = align(recording(60, restart))
    assert faults.clock_restarts == 1 and len(values) >= 57
    assert_counts_are_right(binned)


def test_a_clock_that_stood_still_never_misplaces_spikes():
    def stall(n, spikes):
        if 100 <= n < 200:
            return []
        seq, offset_s = spikes.seq, OFFSET_S
        if n >= 200:  # It goes on from where it stopped, 100 messages and one second behind.
            seq, offset_s = seq - 100, offset_s - 1
        return [message(seq, spikes.received_s, spikes.times_s - OFFSET_S, 0, offset_s)]

    binned, values, faults = align(recording(900, stall))
    assert faults.clock_restarts == 1 and values[-1] == 899
    assert_counts_are_right(binned)


def test_a_backlog_loses_nothing():
    held = []

    def delay(n, spikes):
        held.append(spikes)
        if 50 <= n < 150:
            return []
        released = [replace(late, received_s=spikes.received_s) for late in held]
        held.clear()
        return released

    binned, values, faults = align(recording(200, delay))
    assert values == list(range(200)) and faults.problems() == []
    assert_counts_are_right(binned)


def test_drift_and_jitter_stay_under_three_milliseconds():
    random = np.random.default_rng(0)
    aligner = Aligner(10)
    errors = []
    for n in range(3000):
        time_s, offset_s = n * 0.1, OFFSET_S - 200e-6 * n * 0.1
        aligner.push(flip(n, 10 * n, n))
        for part in aligner.push(message(n, time_s + 0.02, [], random.exponential(0.01), offset_s)):
            errors.append(part.onset_s[0] - offset_s - part.frames.item() * 0.1)
    assert len(errors) > 2900 and np.abs(errors[50:]).max() < 0.003


@pytest.mark.parametrize(("settle_s", "late"), [(0.0, 1), (0.1, 0)])
def test_a_late_spike_is_waited_for_or_reported(settle_s, late):
    def straggler(n, spikes):
        return [message(spikes.seq, spikes.received_s, [0.155] if n == 20 else [])]

    binned, _, faults = align(recording(40, straggler), settle_s=settle_s)
    assert faults.late_spikes == late
    assert binned[15].counts.sum() == 1 - late


def test_a_new_unit_gets_the_next_column():
    def add_second_unit(n, spikes):
        return [message(spikes.seq, spikes.received_s, [0.095], unit="b") if n == 10 else spikes]

    binned, _, _ = align(recording(20, add_second_unit))
    assert binned[0].units == ["a"] and binned[9].units == ["a", "b"]
    assert binned[9].counts.tolist() == [[0, 1]]


def cut(hold, *flips):
    """Return the frames that are cut from flips, each given as (seq, refresh, value)."""
    cutter = FrameCutter(hold)
    return [shown for fields in flips for shown in cutter.push(flip(*fields))]


def test_after_a_dropped_flip_the_last_image_counts_twice():
    shown = cut(1, (0, 0, 1), (1, 1, 2), (2, 3, 3), (3, 4, 4))
    assert [frame.pixels.item() for frame in shown] == [1, 2, 2, 3]
    assert [frame.start_s for frame in shown] == pytest.approx([0, 0.01, 0.02, 0.03])


def test_a_late_held_image_shares_its_frame_with_the_one_before():
    shown = cut(4, (0, 0, 4), (1, 5, 8), (2, 8, 0), (3, 12, 0))
    assert [frame.pixels.item() for frame in shown] == [4, (4 + 3 * 8) / 4, 0]


def test_a_lost_flip_is_a_gap():
    shown = cut(1, (0, 0, 0), (1, 1, 1), (3, 3, 3), (4, 4, 4))
    assert [(frame.pixels.item(), frame.follows) for frame in shown] == [(0, False), (3, False)]


def test_a_pause_is_left_out_but_is_no_fault():
    events = recording(10)
    for index, event in enumerate(events):
        if isinstance(event, Flip) and event.index in (5, 6):
            events[index] = flip(event.seq, event.refresh, None)
    binned, values, faults = align(events)
    assert values == [0, 1, 2, 3, 4, 7, 8, 9] and not binned[5].follows
    assert faults.problems() == []
