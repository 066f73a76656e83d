from dataclasses import replace

import numpy as np
import pytest

from benchmarks.photodiode import FAULTS, align, record_model_rig, timing_scores
from rigtool.core.events import LIGHT, OTHER_PULSE, PULSE, BinnedFrames, Edges, Spikes
from rigtool.mapping.engine.engine import Engine
from rigtool.session.header import Header
from rigtool.session.sync.pulses import PulseMap
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.emulator import EmulatorSettings
from rigtool.settings.geometry import Geometry
from tests.helpers import noise


def edited(events, edit):
    """Return the events with the light's edges changed by `edit(times_s, rising)`."""
    changed = []
    for event in events:
        if isinstance(event, Edges):
            event = Edges(LIGHT, event.received_s, *edit(event.times_s, event.rising))
        changed.append(event)
    return changed


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("monitor", ["crt", "lcd"])
def test_a_faulty_photodiode_times_the_right_frames(monitor, inverted):
    settings = EmulatorSettings(monitor=monitor, inverted=inverted, latency_s=0.045, **FAULTS)
    recording = record_model_rig(settings, 40, dropped=0.01, seed=inverted)
    binned, aligner = align(recording.events)
    right, used = timing_scores(recording, binned)
    assert right >= 0.999 and used >= 0.95
    match = aligner.photodiode.match
    assert (match.pulsed, match.rising) == (monitor == "crt", not inverted)
    assert aligner.photodiode.latency_s == pytest.approx(0.045 + 0.004, abs=0.002)


@pytest.mark.parametrize("monitor", ["crt", "lcd"])
def test_drops_that_the_display_learns_of_late_are_found_or_left_out(monitor):
    recording = record_model_rig(EmulatorSettings(monitor=monitor), 40, dropped=0.01, noticed=False)
    right, used = timing_scores(recording, align(recording.events)[0])
    assert right > 0.99 and used > 0.9


def test_a_late_join_needs_no_first_edge():
    recording = record_model_rig(EmulatorSettings(), 12, 0.0)
    events = [
        event
        for event in recording.events
        if not isinstance(event, Spikes | Edges) or event.received_s > 5
    ]
    right, used = timing_scores(recording, align(events)[0])
    assert right == 1 and 0.5 < used < 0.6


def test_while_it_is_unplugged_software_clocks_take_over_with_its_latency():
    recording = record_model_rig(EmulatorSettings(latency_s=0.05), 20, 0.0)

    def unplug_for_six_seconds(times_s, rising):
        kept = abs(times_s - 260) > 3
        return times_s[kept], rising[kept]

    binned, aligner = align(edited(recording.events, unplug_for_six_seconds))
    assert 400 < aligner.faults.frames_timed_without_the_photodiode < 520
    assert aligner.photodiode.match and len(binned) > 0.96 * 1500
    for part in binned:
        slot = np.abs(recording.onset_s - part.onset_s).argmin()
        assert abs(recording.onset_s[slot] - part.onset_s) < 0.003
        assert (part.frames == recording.frames[slot]).all()


@pytest.mark.parametrize("signal", ["random", "vsync", "another run"])
def test_a_line_that_does_not_carry_the_code_never_times_a_frame(signal):
    recording = record_model_rig(EmulatorSettings(monitor="crt"), 30, 0.0)
    another_run = record_model_rig(EmulatorSettings(monitor="crt"), 30, 0.0, seed=9)
    other_edges = (event for event in another_run.events if isinstance(event, Edges))
    ends_s = (event.now_s for event in recording.events if isinstance(event, Spikes))
    random = np.random.default_rng(0)

    def wrong_edges(_times_s, _rising):
        end_s = next(ends_s)
        other = next(other_edges)
        if signal == "another run":
            return other.times_s, other.rising
        times_s = end_s - random.uniform(0, 0.023, 2)
        if signal == "vsync":
            times_s = recording.onset_s[
                (recording.onset_s < end_s) & (recording.onset_s > end_s - 0.0232)
            ]
        return times_s, np.ones(len(times_s), bool)

    assert align(edited(recording.events, wrong_edges))[0] == []


def test_it_locks_again_after_the_acquisition_restarts():
    recording = record_model_rig(EmulatorSettings(), 16, 0.0)

    def restarted(event):
        if isinstance(event, Edges) and event.received_s > 8:
            return replace(event, times_s=event.times_s - 200)
        if isinstance(event, Spikes) and event.received_s > 8:
            return replace(event, now_s=event.now_s - 200, complete_s=event.complete_s - 200)
        return event

    binned, aligner = align([restarted(event) for event in recording.events])
    binned = [part.shifted_by(200) if part.onset_s[0] < 100 else part for part in binned]
    right, used = timing_scores(recording, binned)
    assert aligner.faults.clock_restarts == 1 and right > 0.98 and used > 0.9


def test_a_pulse_train_maps_two_clocks_through_misses_and_a_jump():
    pulses = PulseMap()
    random = np.random.default_rng(0)

    def on_other_clock(time_s):
        return (time_s + (70 if time_s < 30.2 else -25)) * (1 + 300e-6)

    for second in range(50):
        for line, time_s in ((PULSE, second), (OTHER_PULSE, on_other_clock(second))):
            if (line, second % 7) != (PULSE, 5):
                received_s = second + random.uniform(0, 0.05)
                pulses.add(Edges(line, received_s, np.array([time_s]), np.array([True])))
        mapped_s = pulses.convert(np.array([on_other_clock(second + 0.1)]))[0]
        if second == 0:
            assert np.isnan(mapped_s)
        elif not 30 < second < 35:
            assert mapped_s == pytest.approx(second + 0.1, abs=1e-4)
    assert np.isnan(pulses.convert(np.array([on_other_clock(70)]))).all()


@pytest.mark.parametrize(("shift", "warned"), [(0, False), (-1, True)])
def test_weight_before_the_stimulus_is_noticed(shift, warned):
    frames = noise(3000, (4, 4))
    drive = sum(
        np.roll(frames[:, 1, 1], lag + shift) * weight for lag, weight in enumerate([0.5, 1, 0.4])
    )
    counts = np.random.default_rng(0).poisson(2 + drive)[:, np.newaxis]
    analysis = AnalysisSettings(lags=3, compare=False)
    geometry = Geometry(rows=4, cols=4)
    engine = Engine(Header(mode="run", geometry=geometry, frame_rate_hz=50, analysis=analysis))
    engine.push(BinnedFrames(np.arange(3000) / 50, frames, counts, ["a"], False))
    assert ("BEFORE the stimulus" in str(engine.problems())) == warned
