"""`add-spikes` must align each acquisition system's own files by their photodiode's edges."""

import numpy as np
import pytest

from tests.io import lab_files
from tests.io import vendor_files as files
from tests.io.importing.test_resorted import BEGAN_S, Experiment, add_spikes, record

# The other system's clock is this far ahead of the session's.
AHEAD_S = 1000.0


@pytest.fixture(scope="module")
def experiment():
    return Experiment()


def write(vendor, trains_s, edges, spans_s):
    """Write each cell's spikes and the photodiode's (times, rising), and return the path."""
    cells = {int(cell) + 1: times_s + AHEAD_S for cell, times_s in trains_s.items()}
    on_channel = {(1, cell): times_s for cell, times_s in cells.items()}
    edges_s = edges[0] + AHEAD_S
    words = list(zip(edges_s, edges[1].astype(int), strict=True))
    spans_s = np.add(spans_s, AHEAD_S)
    if vendor == "neuralynx":
        files.neuralynx_spikes("rec/TT1.ntt", cells)
        files.neuralynx_events("rec/Events.nev", {0: words})
        files.neuralynx_voltage("rec/CSC1.ncs", spans_s)
    elif vendor == "legacy":
        files.legacy_spikes("rec/SE0.spikes", cells)
        files.legacy_events("rec/all_channels.events", {1: words})
        files.legacy_voltage("rec/100_CH1.continuous", spans_s)
    elif vendor == "tdt":
        files.tdt_block("rec", 1.6e9, spans_s[-1, 1], {"eNe1": on_channel}, {"Dio/": edges_s})
    elif vendor == "blackrock":
        return files.blackrock("rec.nev", (on_channel, words))
    elif vendor == "plexon":
        return files.plexon("rec.plx", on_channel, {(1, "diode"): edges_s})
    elif vendor == "spike2":
        return files.spike2("rec.smr", on_channel, {(4, "diode"): edges_s})
    else:
        neurons = [(0, f"cell{cell}", times_s) for cell, times_s in cells.items()]
        return files.neuroexplorer("rec.nex", [*neurons, (1, "diode", edges_s)])
    return "rec"


@pytest.mark.slow
@pytest.mark.parametrize(
    "vendor", ["neuralynx", "legacy", "tdt", "blackrock", "plexon", "spike2", "nex"]
)
def test_spikes_are_aligned_by_the_photodiode(cli, experiment, vendor):
    record(experiment, live=False)
    path = write(vendor, experiment.trains_s, experiment.edges, [(BEGAN_S, 276)])
    out, new = add_spikes(cli, path)
    assert "the photodiode's edges" in out
    experiment.assert_counted(new, wrong=0.01)


def test_kilosort_is_aligned_by_the_edges_of_a_legacy_recording(cli, experiment):
    record(experiment)
    write("legacy", {}, experiment.edges, [(BEGAN_S, 276)])
    folder = lab_files.kilosort("ks", experiment.since(BEGAN_S))
    out, new = add_spikes(cli, folder, "--edges", "rec/all_channels.events")
    assert "the live spikes agree" in out
    experiment.assert_counted(new, wrong=0.01)


def test_a_pause_is_left_out_of_the_new_spikes(cli, experiment):
    record(experiment, live=False)

    def recorded(times_s):
        return (times_s < 258) | (times_s > 262)

    trains_s = {cell: times_s[recorded(times_s)] for cell, times_s in experiment.trains_s.items()}
    edges = [column[recorded(experiment.edges[0])] for column in experiment.edges]
    _, new = add_spikes(cli, write("neuralynx", trains_s, edges, [(BEGAN_S, 258), (262, 276)]))
    assert not ((new.onset_s > 258.02) & (new.onset_s < 262)).any()
    assert new.onset_s.min() < 255 and new.onset_s.max() > 268
    experiment.assert_counted(new, wrong=0.01)
