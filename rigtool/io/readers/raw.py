"""Detecting the spikes in a raw SpikeGLX or Open Ephys recording."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import check_units
from rigtool.io.readers import open_ephys
from rigtool.io.readers.kilosort import is_kilosort
from rigtool.io.readers.open_ephys import CONTINUOUS_FILE
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.spikeglx import SpikeGlxFile, is_spikeglx, open_spikeglx
from rigtool.io.readers.spikeglx_lines import run_lines
from rigtool.io.readers.trains import DigitalLine, ReadOptions, SpikeTrains, list_names
from rigtool.io.readers.voltage import Block, VoltageFile, WordEdges
from rigtool.rig.detection.probe import Probe
from rigtool.rig.detection.probe_files import read_probeinterface
from rigtool.settings.detection import DetectionSettings

_NOT_NEURAL = re.compile(r"ADC|AUX|SYNC|^AI\d", re.IGNORECASE)


class RawRecording(ABC):
    """One probe's voltage on disk. Opening it is quick, and `detect` reads all of it.

    Attributes:
        stream: the name of its stream.
        found_start_sample, acquisition_start_s: as in `SpikeTrains`.
    """

    def __init__(self, file: VoltageFile, probe: Probe, stream: str, options: ReadOptions) -> None:
        if not file.samples:
            raise RigtoolError(f"{file.path} is empty. Copy the whole recording again.")
        self.stream = stream
        self.found_start_sample = 0
        self.acquisition_start_s = 0.0
        self._file = file
        self._settings = options.detection or DetectionSettings()
        self._probe = probe
        if self._settings.probe_file:
            self._probe = self._with_positions(Path(self._settings.probe_file))
        sites = len(self._probe.sites(self._settings).names)
        check_units(sites)
        note_read(file.path, "", f"raw voltage, in which spikes are detected at {sites} site(s)")

    @abstractmethod
    def _numbered_blocks(self) -> Iterator[tuple[int, Block]]:
        """Yield unbroken blocks, each after the number of its first sample."""

    @abstractmethod
    def _lines(self) -> dict[str, DigitalLine]:
        """Return the digital lines on the spikes' clock, once the blocks have been read."""

    def _channel_numbers(self) -> list[int]:
        """Return the number that a probe's file gives to each of this probe's columns."""
        return list(range(len(self._probe)))

    def outline(self, start_sample: int | None) -> SpikeTrains:
        """Return each site with no spikes, and a remark on what `detect` would do."""
        sites = self._probe.sites(self._settings).names
        start_s = (start_sample or self.found_start_sample) / self._file.rate_hz
        duration_s = self._file.samples / self._file.rate_hz
        remark = (
            f"spikes would be detected below -{self._settings.threshold_sd:g} SD, at {len(sites)} "
            f"site(s), in {duration_s:.1f} s of voltage; a dry run skips that"
        )
        known_s = np.array([[start_s, start_s + duration_s]])
        times_s = {site: np.empty(0) for site in sites}
        return SpikeTrains("detected", times_s, remarks=[remark], known_s=known_s)

    def detect(self) -> SpikeTrains:
        """Return each site's spikes and position, and the time in which the spikes are known."""
        from rigtool.rig.detection.whole import detect_all  # It loads numba.

        rate_hz = self._file.rate_hz
        found = detect_all(self._numbered_blocks(), self._probe, rate_hz, self._settings)
        if not found.samples or not len(found.known):
            raise RigtoolError(
                f"{self._file.path} is too short, or has no signal on any channel. Is it the right "
                "file?"
            )
        known_s = found.known / rate_hz
        spikes = sum(map(len, found.samples.values()))
        remarks = [
            f"{spikes} spikes detected below -{self._settings.threshold_sd:g} SD, at "
            f"{len(found.samples)} site(s), in {np.diff(known_s).sum():.1f} s of voltage"
        ]
        for channels, when in ((found.always_bad, ""), (found.sometimes_bad, " for a time")):
            if channels:
                numbers = list_names([str(channel) for channel in channels])
                remarks.append(f"dead or noisy channel(s) left out{when}: {numbers}")
        if found.missing_samples:
            missing_s = found.missing_samples / rate_hz
            remarks.append(
                f"{missing_s:.3f} s of zeros, lost samples or long artefacts is left out"
            )
        if found.rejected_s:
            remarks.append(f"spikes were rejected during {found.rejected_s:.3f} s of artefacts")
        if not found.positions:
            remarks.append("the channels' positions are not known: give them with --positions")
        return SpikeTrains(
            "detected",
            {name: samples / rate_hz for name, samples in found.samples.items()},
            lines=self._lines(),
            stream=self.stream,
            found_start_sample=self.found_start_sample,
            remarks=remarks,
            positions=found.positions,
            known_s=known_s,
            acquisition_start_s=self.acquisition_start_s,
        )

    def _with_positions(self, path: Path) -> Probe:
        """Return the probe with the positions in a file, and without channels that that lacks."""
        given = read_probe(path)
        numbers = np.array(self._channel_numbers())
        if len(given) > numbers.max() + 1 and len(numbers) == numbers.max() + 1:
            raise RigtoolError(
                f"{path} has {len(given)} channels, but {self._file.path} has {len(numbers)}. "
                "Give the file of the probe that was recorded."
            )
        rows = numbers.clip(max=len(given) - 1)
        used = self._probe.used & given.used[rows] & (numbers < len(given))
        return Probe(given.x_um[rows], given.y_um[rows], given.shank[rows], used, self._probe.name)


class _SpikeGlx(RawRecording):
    """Its times count from the file's first sample, as those of SpikeGLX's own tools do."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._spikeglx = file = open_spikeglx(path, options.stream)
        super().__init__(file.voltage, file.probe(), file.stream, options)
        if options.stream not in (None, file.stream) and file.stream != file.kind:
            raise RigtoolError(
                f"{path} is of {file.stream}, not {options.stream}. Give that probe's file, or "
                "leave out --stream."
            )
        self._start_sample = options.start_sample or 0
        self._sync_word = WordEdges()
        if options.start_sample is None:
            self.acquisition_start_s = file.first_sample / file.voltage.rate_hz

    def _numbered_blocks(self) -> Iterator[tuple[int, Block]]:
        for row, block in self._file.blocks("Detecting spikes in"):
            if self._spikeglx.counts[-1]:
                self._sync_word.add(block[:, -1])
            yield self._start_sample + row, block

    def _lines(self) -> dict[str, DigitalLine]:
        start_s = self._start_sample / self._file.rate_hz
        lines = run_lines(self._spikeglx, self._sync_word)
        return {name: line.shifted(start_s) for name, line in lines.items()}

    def _channel_numbers(self) -> list[int]:
        return self._spikeglx.saved_channels()[: len(self._probe)]


class _OpenEphys(RawRecording):
    """Its times count from the start of acquisition, as those of its TTL lines do."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._recording = recording = open_ephys.OpenEphysRecording(path)
        folder = path.resolve().parent if path.is_file() else path.resolve()
        named = [data for data in recording.continuous if data.path.resolve() == folder]
        self._data = data = recording.first_on_stream(named or recording.continuous, options.stream)
        with explain_read_errors(recording.folder / open_ephys.STRUCTURE_FILE, "Copy it again."):
            channels = int(data.entry["num_channels"])
            names = [channel["channel_name"] for channel in data.entry.get("channels", ())]
            if not 0 < channels <= 1 << 16 or len(names) not in (0, channels):
                raise ValueError(f"it does not list the channels of {data.stream}")
            probe = Probe.without_positions(channels)
            probe.used[: len(names)] = [not _NOT_NEURAL.search(name) for name in names]
        if not probe.used.any():
            raise RigtoolError(f"{data.stream} has no neural channels. Choose another --stream.")
        recording.note_read(data, "raw voltage")
        file = VoltageFile(data.path / CONTINUOUS_FILE, channels, data.rate_hz)
        super().__init__(file, probe, data.stream, options)
        self._start_sample = options.start_sample
        if options.start_sample is None:
            self.found_start_sample = int(recording.sample_numbers(data, np.zeros(1, np.int64))[0])

    def _numbered_blocks(self) -> Iterator[tuple[int, Block]]:
        next_number = self.found_start_sample
        for row, block in self._file.blocks("Detecting spikes in"):
            if self._start_sample is not None:
                yield self._start_sample + row, block
                continue
            numbers = self._recording.sample_numbers(self._data, row + np.arange(len(block)))
            steps = np.diff(numbers, prepend=next_number - 1)
            if steps.min() < 1:
                raise RigtoolError(
                    f"The sample numbers of {self._file.path} go backward, at row "
                    f"{row + int(steps.argmin())}. To count its rows instead, give --start-sample "
                    f"{self.found_start_sample}."
                )
            starts = np.union1d([0], np.flatnonzero(steps > 1))
            yield from zip(numbers[starts].tolist(), np.split(block, starts[1:]), strict=True)
            next_number = int(numbers[-1]) + 1

    def _lines(self) -> dict[str, DigitalLine]:
        return self._recording.lines(self.stream)


def open_raw(path: Path, options: ReadOptions, name: str = "") -> RawRecording | None:
    """Open a path as raw voltage, or return None if it is something else.

    A folder that also holds spikes, whether Kilosort's or Open Ephys' own, is not raw voltage.

    Args:
        name: that in FILE:NAME, which raw voltage refuses.
    """
    raw = _open_raw(path, options)
    if raw and name:
        raise RigtoolError(
            f"{path} is raw voltage, and has no part {name!r}. Leave out :{name}. A probe is "
            "chosen with --stream NAME."
        )
    return raw


def _open_raw(path: Path, options: ReadOptions) -> RawRecording | None:
    if path.is_dir() and is_kilosort(path):
        return None
    if path.name == CONTINUOUS_FILE:
        return _OpenEphys(path, options)
    if open_ephys.may_be_recording(path) and open_ephys.find_recordings(path):
        recording = open_ephys.OpenEphysRecording(path)
        has_voltage = any((data.path / CONTINUOUS_FILE).is_file() for data in recording.continuous)
        return _OpenEphys(path, options) if has_voltage and not recording.electrodes else None
    return _SpikeGlx(path, options) if is_spikeglx(path) else None


def is_probe_file(path: Path) -> bool:
    """Return whether a file of positions is one of channels, and not a table of units."""
    return path.suffix.lower() in (".json", ".meta")


def read_probe(path: Path) -> Probe:
    """Read the channels' positions from SpikeGLX's .meta or from a probeinterface file.

    Several probes in one file share the channels of one stream. Each is taken as further shanks.
    """
    if path.suffix.lower() == ".meta":
        probe = SpikeGlxFile(path).probe()
        if not probe.has_positions:
            raise RigtoolError(f"{path} has no positions. Give a probeinterface file.")
        return probe
    probes = read_probeinterface(path)
    if len(probes) == 1:
        return probes[0]
    count = max(map(len, probes))
    x_um, y_um, shank = np.full(count, np.nan), np.full(count, np.nan), np.full(count, "", object)
    for probe in probes:
        channels = np.flatnonzero(probe.used)
        if np.isfinite(x_um[channels]).any():
            raise RigtoolError(
                f"The probes in {path} are wired to the same channels. Save the one that was "
                "recorded in a file of its own."
            )
        x_um[channels], y_um[channels] = probe.x_um[channels], probe.y_um[channels]
        shank[channels] = [f"{probe.name}.{name}".rstrip(".") for name in probe.shank[channels]]
    return Probe(x_um, y_um, shank, np.isfinite(x_um))
