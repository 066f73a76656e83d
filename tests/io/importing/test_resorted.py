import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rigtool
from benchmarks.photodiode import FAULTS, SCAN_DELAY_S, record_model_rig
from rigtool.core.events import PULSE, Action, Edges, Spikes
from rigtool.session.header import Header, PhotodiodeTiming
from rigtool.session.store import DATABASE
from rigtool.session.writer import SessionWriter
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.emulator import EmulatorSettings
from rigtool.settings.geometry import Geometry
from tests.helpers import cosine
from tests.io import lab_files

SECONDS, BEGAN_S = 24, 247.25


class Experiment:
    """Three cells, of which the live session had 0 and 1 as one unit, and did not see 2."""

    def __init__(self, monitor="lcd", seed=0):
        self.presentation = record_model_rig(
            EmulatorSettings(monitor=monitor, **FAULTS), SECONDS, 0.01, cells=3, seed=seed
        )
        samples = np.rint(self._joined(Spikes, "times_s") * lab_files.RATE_HZ)
        cells = self._joined(Spikes, "unit_index")
        self.trains_s = {
            str(cell): np.sort(samples[cells == cell]) / lab_files.RATE_HZ for cell in range(3)
        }
        self.edges = self._joined(Edges, "times_s"), self._joined(Edges, "rising")

    def _joined(self, kind, name):
        events = [event for event in self.presentation.events if isinstance(event, kind)]
        return np.concatenate([getattr(event, name) for event in events])

    def events(self, live):
        """Yield the session's events. Its one unit is silent unless `live`."""
        for event in self.presentation.events:
            if isinstance(event, Spikes):
                seen = (event.unit_index < 2) & live
                event = replace(
                    event,
                    units=["live"],
                    times_s=event.times_s[seen],
                    unit_index=np.zeros_like(event.unit_index[seen]),
                )
            yield event

    def since(self, start_s, until_s=np.inf):
        """Return each cell's spikes as they are in a file that began at `start_s`."""
        return {
            unit: times_s[(times_s > start_s) & (times_s < until_s)] - start_s
            for unit, times_s in self.trains_s.items()
        }

    def assert_counted(self, recording, frames=slice(None), wrong=0.0):
        """A share `wrong` of the counts may differ, for spikes very near a frame's edge."""
        onsets_s = recording.onset_s[frames]
        is_followed = recording.follows[frames][1:]
        assert len(onsets_s) > 300
        for counts, times_s in zip(recording.counts[frames].T, self.trains_s.values(), strict=True):
            expected = np.diff(np.searchsorted(times_s, onsets_s))
            assert np.mean((counts[:-1] != expected)[is_followed]) <= wrong


def record(*experiments, live=True, photodiode=PhotodiodeTiming(scan_delay_s=SCAN_DELAY_S)):  # noqa: B008
    """Write the session "s", which is resumed for each experiment after the first."""
    header = Header(
        mode="run",
        geometry=Geometry(rows=16, cols=16),
        frame_rate_hz=75,
        photodiode=photodiode,
        analysis=AnalysisSettings(compare=False),
    )
    with SessionWriter(Path("s"), header) as writer:
        for number, experiment in enumerate(experiments):
            if number:
                writer.append(Action("resume", 0, 0))
            for event in experiment.events(live):
                writer.append(event)


@pytest.fixture(scope="module")
def experiment():
    return Experiment()


def add_spikes(cli, *flags, name="new"):
    code, out, error = cli("add-spikes", "s", *flags, "--name", name)
    assert code == 0, error
    return out, rigtool.open_session("s", spikes=name)


def refusal(cli, *flags):
    code, out, error = cli("add-spikes", "s", *flags)
    assert (code, out) == (2, "") and not Path("s/spikes").exists()
    return error


@pytest.mark.slow
def test_kilosort_in_an_open_ephys_recording_is_replayed_fitted_and_reported(cli, experiment):
    record(experiment)
    before = Path("s", DATABASE).read_bytes()
    pulses = np.arange(248.0, 275, 0.5), np.arange(54) % 2 == 0
    data = lab_files.open_ephys("oe", BEGAN_S, 276, {1: pulses, 2: experiment.edges})
    lab_files.kilosort(data / "kilosort4", experiment.since(BEGAN_S), "phy", {0: "good"})
    code, out, _ = cli("add-spikes", "s", data / "kilosort4")
    assert code == 0 and "TTL/2; the live spikes agree" in out and "--spikes kilosort" in out
    shutil.rmtree("oe")
    live, new = rigtool.open_session("s"), rigtool.open_session("s", spikes="kilosort")
    assert Path("s", DATABASE).read_bytes() == before and live.unit.tolist() == ["live"]
    assert np.array_equal(new.onset_s, live.onset_s)
    experiment.assert_counted(new)
    np.testing.assert_allclose(new.spike_times_s["2"], experiment.trains_s["2"], atol=2e-5, rtol=0)

    assert "--spikes kilosort" in cli("replay", "s", "--headless")[2]
    assert "'kilosort'" in cli("replay", "s", "--headless", "--spikes", "kilosrt")[2]
    chosen = ("s", "--spikes", "kilosort")
    assert "re-sorted" in cli("replay", *chosen, "--headless", "--export", "a.npz")[1]
    assert min(map(cosine, np.load("a.npz")["rf"], experiment.presentation.filters)) > 0.85
    assert cli("fit", *chosen, "--model", "sta", "--unit", 0, "--jobs", 1)[0] == 0
    assert cli("report", "s")[0] == 0
    assert "re-sorted spikes" in Path("s/report-kilosort.html").read_text("utf-8")
    rows = csv.DictReader(
        Path("s/report-kilosort_files/units.csv").read_text("utf-8-sig").split("\n")
    )
    assert [(row["unit"], row["label"]) for row in rows] == [("0", "good")]


@pytest.mark.parametrize("monitor", ["lcd", "crt"])
@pytest.mark.parametrize("which", ["both", "rising", "falling"])
def test_another_systems_clock_is_tied_by_the_photodiode_alone(cli, monitor, which):
    experiment = Experiment(monitor)
    record(experiment, live=False)

    def on_other_clock(times_s):
        return (times_s - 100) * (1 + 150e-6)

    times_s, rising = experiment.edges
    first = np.diff(times_s, prepend=0) > 0.001
    kept = first & {"both": True, "rising": rising, "falling": ~rising}[which]
    trains_s = {unit: on_other_clock(train) for unit, train in experiment.trains_s.items()}
    lab_files.nex(
        "a.nex", trains_s, {"key": np.arange(150.0, 170), "diode": on_other_clock(times_s[kept])}
    )
    out, new = add_spikes(cli, "a.nex")
    assert "edges in diode" in out
    # A CRT's two edges carry the same code, so a list of one kind is taken to be the rising ones.
    error_s = 0.0018 if (monitor, which) == ("crt", "falling") else 1e-4
    assert np.abs(new.spike_times_s["0"] - experiment.trains_s["0"]).max() < error_s


def test_a_forgotten_start_is_caught_by_the_live_spikes(cli, experiment):
    record(experiment)
    lab_files.kilosort("k", experiment.since(BEGAN_S))
    np.savetxt("edges.txt", experiment.edges[0])
    assert "--start-sample" in refusal(cli, "k", "--edges", "edges.txt")
    start = round(BEGAN_S * lab_files.RATE_HZ)
    experiment.assert_counted(
        add_spikes(cli, "k", "--edges", "edges.txt", "--start-sample", start)[1]
    )


def test_with_no_edges_the_live_spikes_align_a_whole_probe(cli, experiment):
    record(experiment, photodiode=None)
    others = {str(n): np.random.default_rng(n).uniform(0, 30, 150) for n in range(3, 100)}
    out, new = add_spikes(cli, lab_files.nwb("a.nwb", experiment.since(BEGAN_S) | others))
    assert "coincidence" in out and new.counts.shape[1] == 100
    assert np.abs(new.spike_times_s["2"] - experiment.trains_s["2"]).max() < 1e-4


def test_another_recording_is_refused_unless_an_offset_is_given(cli, experiment):
    record(experiment)
    other = Experiment(seed=1)
    lab_files.open_ephys("oe", BEGAN_S, 276, {2: other.edges}, other.trains_s)
    assert "another recording" in refusal(cli, "oe")
    assert "outside" in refusal(cli, "oe", "--offset-s", 500)
    other.assert_counted(add_spikes(cli, "oe", "--offset-s", 0)[1])
    assert "never overwritten" in cli("add-spikes", "s", "oe", "--name", "NEW")[2]
    assert cli("add-spikes", "s", "oe", "--name", "../s")[0] == 2


def test_time_that_the_file_does_not_cover_is_left_out_and_not_silent(cli, experiment):
    record(experiment)
    inside = (experiment.edges[0] > 255) & (experiment.edges[0] < 270)
    lab_files.open_ephys("oe", 255, 270, {2: tuple(column[inside] for column in experiment.edges)})
    out, new = add_spikes(cli, lab_files.kilosort("k", experiment.since(255, 270)), "--edges", "oe")
    assert "the rest is left out" in out
    assert 255 <= new.onset_s[0] < 255.5 and 269.5 < new.onset_s[-1] < 270
    experiment.assert_counted(new)


def test_each_run_of_a_restarted_clock_gets_its_own_spikes(cli, experiment):
    later = Experiment(seed=1)
    record(experiment, later)
    joined = {
        unit: np.append(times_s, later.since(BEGAN_S)[unit] + 30)
        for unit, times_s in experiment.since(BEGAN_S).items()
    }
    np.save("edges.npy", np.append(experiment.edges[0], later.edges[0] + 30) - BEGAN_S)
    assert "restarted" in refusal(cli, lab_files.kilosort("k", joined), "--offset-s", BEGAN_S)
    live, new = rigtool.open_session("s"), add_spikes(cli, "k", "--edges", "edges.npy")[1]
    assert (np.diff(new.onset_s) > 0).all() and np.array_equal(new.onset_s, live.onset_s)
    assert np.mean(new.counts[:, :2].sum(axis=1) != live.counts[:, 0]) < 0.003
    both = np.sort(np.append(new.spike_times_s["0"], new.spike_times_s["1"]))
    np.testing.assert_allclose(both, live.spike_times_s["live"], atol=5e-5, rtol=0)


def test_a_photodiode_on_another_stream_is_vouched_for_by_its_pulse_train(cli, experiment):
    record(experiment, live=False, photodiode=PhotodiodeTiming(own_clock=True))
    pulses = np.arange(250.1, 274, 0.5), np.arange(48) % 2 == 0
    with SessionWriter(Path("s"), None) as writer:
        writer.append(Edges(PULSE, 0, *pulses))
        last = next(
            event for event in experiment.presentation.events[::-1] if isinstance(event, Spikes)
        )
        writer.append(replace(last, seq=last.seq + 1))
    for name, late_s in (("other", 0.01), ("same", 0)):
        lab_files.open_ephys(
            name, 250, 275, {4: (pulses[0] + late_s, pulses[1])}, experiment.trains_s
        )
    assert "another recording" in refusal(cli, "other")
    out, new = add_spikes(cli, "same")
    assert "pulse train" in out
    np.testing.assert_allclose(
        new.spike_times_s["Electrode 1.2"], experiment.trains_s["2"], rtol=0, atol=1e-9
    )


def test_a_table_is_taken_for_seconds_only_if_something_shows_that_it_is(cli, experiment):
    record(experiment)
    np.savetxt("edges.txt", experiment.edges[0])
    np.savetxt("ms.txt", np.linspace(0.5, 600_000.5, 20_000))
    assert "milliseconds" in refusal(cli, "ms.txt", "--edges", "edges.txt")
    later_s = np.random.default_rng(0).uniform(300, 900, 2000)
    np.savetxt("whole night.txt", np.append(experiment.trains_s["0"], later_s))
    assert "2000 spike(s) fell outside" in add_spikes(cli, "whole night.txt")[0]


def test_an_imported_session_takes_new_spikes_too(cli, experiment):
    onsets_s, frames = experiment.presentation.onset_s, experiment.presentation.frames
    rigtool.create_session(
        "s", frames, spike_times_s={"a": experiment.trains_s["0"]}, frame_times_s=onsets_s
    )
    rows = (
        f"{unit},{1000 * time_s:.3f}"
        for unit, times_s in experiment.since(253).items()
        for time_s in times_s
    )
    Path("t.csv").write_text("\n".join(["unit,time", *rows]))
    assert "--time-unit" in refusal(cli, "t.csv")
    new = add_spikes(cli, "t.csv", "--time-unit", "ms")[1]
    assert 252.5 < new.onset_s[0] < 254 and not new.follows[0] and new.follows[1:].all()
    experiment.assert_counted(new, slice(60, None), wrong=0.002)
