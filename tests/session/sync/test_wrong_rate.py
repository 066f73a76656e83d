from dataclasses import replace

import numpy as np
import pytest

from benchmarks.photodiode import RATE_HZ, SCAN_DELAY_S, record_model_rig
from rigtool.core.events import Spikes
from rigtool.session.sync.aligner import Aligner
from rigtool.session.sync.photodiode import PhotodiodeDecoder
from rigtool.settings.emulator import EmulatorSettings

LAG, MONITOR_S, LINK_S = 4, 0.02, 0.004


def with_cell(recording, rate):
    """Yield the events, with a spike 4.5 frames after each frame whose first check is bright."""
    spikes_s = recording.onset_s[recording.frames[:, 0, 0] > 0] + rate * (LAG + 0.5) / RATE_HZ
    for event in recording.events:
        if isinstance(event, Spikes):
            times_s, spikes_s = np.split(spikes_s, [np.searchsorted(spikes_s, event.complete_s)])
            unit_index = np.zeros(len(times_s), np.int32)
            event = replace(event, units=["a"], unit_index=unit_index, times_s=times_s)
        yield event


@pytest.mark.parametrize("has_photodiode", [False, True])
@pytest.mark.parametrize("rate", [0.99, 1.2, 0.5, 2])
def test_a_cell_has_its_true_latency_under_a_wrong_clock(rate, has_photodiode):
    settings = EmulatorSettings(latency_s=MONITOR_S)
    recording = record_model_rig(settings.model_copy(update={"drift_ppm": 1e6 * (rate - 1)}), 15, 0)
    decoder = PhotodiodeDecoder(RATE_HZ, SCAN_DELAY_S) if has_photodiode else None
    aligner = Aligner(1, MONITOR_S + SCAN_DELAY_S + LINK_S, photodiode=decoder)
    binned = [part for event in with_cell(recording, rate) for part in aligner.push(event)]

    bright = np.array([part.frames[0, 0, 0] > 0 for part in binned])
    counts = np.array([part.counts.item() for part in binned])
    is_right = counts[LAG:] == bright[:-LAG]
    assert len(binned) > 0.97 * len(recording.frames) and aligner.faults.clock_restarts == 0
    # Without a photodiode, the frames before there is any sign of the rate may be wrong.
    assert is_right[0 if decoder else round(1.5 * RATE_HZ) :].all() and is_right.mean() > 0.97
    durations_s = [part.end_s - part.onset_s[0] for part in binned]
    assert np.median(durations_s) == pytest.approx(rate / RATE_HZ, rel=0.003)
    if decoder:
        assert decoder.latency_s == pytest.approx(MONITOR_S + LINK_S, abs=0.001)
