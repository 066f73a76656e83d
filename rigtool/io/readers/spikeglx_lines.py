"""The digital lines of a SpikeGLX run, put on one probe's clock by the sync wave."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rigtool.core.files import explain_read_errors
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.spikeglx import SpikeGlxFile, choose_probe_file, open_spikeglx
from rigtool.io.readers.trains import DigitalLine, ReadOptions, Times
from rigtool.io.readers.voltage import WordEdges
from rigtool.rig.acquisition.analog import Comparator, Edge

_SYNC_BIT = 6
# A run's files begin together, so a pulse is at nearly the same time in each. The first pair may
# differ by this much, and each later one by this much from the pair before, plus the drift.
_MAX_START_ERROR_S, _MAX_STEP_S, _MAX_DRIFT = 0.2, 0.002, 1e-3
# The clocks are not tied together further than this from a pulse.
_MAX_EXTRAPOLATION_S = 10.0


def read_spikeglx_lines(path: Path, name: str, options: ReadOptions) -> dict[str, DigitalLine]:
    """Return the lines of the run that a file or a folder belongs to, as `run_lines` does.

    Args:
        name: the line that is wanted, if the user said. An analog channel is read only if named.
    """
    file = open_spikeglx(path, options.stream)
    if file.kind != "imec":
        probe_files = file.others_of_run("imec*.ap")
        if not probe_files:
            lines, _ = _read_lines(file, name)
            return {key: replace(line, other_clock=True) for key, line in lines.items()}
        file = choose_probe_file(probe_files, options.stream)
    elif options.stream not in (None, file.stream):
        file = choose_probe_file(file.others_of_run("imec*.ap") or [path], options.stream)
    sync_word = WordEdges()
    if file.counts[-1]:
        for _, block in file.voltage.blocks("Reading the sync wave in"):
            sync_word.add(block[:, -1])
    start_s = (options.start_sample or 0) / file.voltage.rate_hz
    return {key: line.shifted(start_s) for key, line in run_lines(file, sync_word, name).items()}


def run_lines(probe: SpikeGlxFile, sync_word: WordEdges, name: str = "") -> dict[str, DigitalLine]:
    """Return a run's lines, such as "nidq/3", in seconds from the first sample of a probe's file.

    Lines that the sync wave cannot put on that clock are marked as on another.

    Args:
        sync_word: the edges of that file's last channel.
    """
    sync = sync_word.lines(probe.voltage.rate_hz).get(_SYNC_BIT)
    lines = {f"{probe.stream}/sync": sync} if sync else {}
    for path in (*probe.others_of_run("nidq"), *probe.others_of_run("obx*")):
        other_lines, other_sync = _read_lines(SpikeGlxFile(path), name)
        pairs_s = _pair_pulses(other_sync, sync) if sync and other_sync else np.empty((0, 2))
        for key, line in other_lines.items():
            times_s = _convert(line.times_s, pairs_s)
            if times_s is None:
                lines[key] = replace(line, other_clock=True)
            else:
                lines[key] = DigitalLine(times_s, line.rising)
    return lines


def _read_lines(file: SpikeGlxFile, name: str) -> tuple[dict[str, DigitalLine], DigitalLine | None]:
    """Return an NI or OneBox file's lines on its own clock, and apart from them its sync wave."""
    rate_hz = file.voltage.rate_hz
    analog = _analog_channels(file)
    sync_name, wanted = _sync_name(file), name.rpartition("/")[2]
    comparator = Comparator(None)
    wanted_edges: list[Edge] = []
    words = [WordEdges() for _ in range(len(analog), file.voltage.channels)]
    sync_level = WordEdges()
    for row, block in file.voltage.blocks("Reading the lines in"):
        for column, word in enumerate(words, len(analog)):
            word.add(block[:, column])
        if sync_name in analog:
            sync_level.add(block[:, analog[sync_name]] > _sync_threshold(file))
        if wanted in analog and wanted != sync_name:
            wanted_edges += comparator.find_edges(block[:, analog[wanted]], row, rate_hz)

    note_read(file.voltage.path, "", "digital lines")
    lines: dict[str, DigitalLine] = {}
    if file.kind == "obx" and file.counts[-1]:
        lines |= _only(words.pop().lines(rate_hz), _SYNC_BIT, sync_name)
    lines |= _only(sync_level.lines(rate_hz), 0, sync_name)
    for number, word in enumerate(words):
        lines |= {str(16 * number + bit): line for bit, line in word.lines(rate_hz).items()}
    if wanted_edges:
        times_s, rising = np.array(wanted_edges).T
        lines[wanted] = DigitalLine(times_s, rising > 0)
    sync = lines.pop(sync_name, None)
    return {f"{file.stream}/{label}": line for label, line in lines.items()}, sync


def _only(lines: dict[int, DigitalLine], bit: int, name: str) -> dict[str, DigitalLine]:
    return {name: lines[bit]} if bit in lines else {}


def _analog_channels(file: SpikeGlxFile) -> dict[str, int]:
    """Return the column of each analog channel, by a name such as "XA0"."""
    count = sum(file.counts[:3]) if file.kind == "nidq" else file.counts[0]
    return {f"XA{number}": column for column, number in enumerate(file.saved_channels()[:count])}


def _sync_name(file: SpikeGlxFile) -> str:
    """Return the name of the line or the analog channel that has the sync wave."""
    if file.kind != "nidq" or "syncNiChan" not in file.meta:
        return "sync"
    prefix = "XA" if file.meta.get("syncNiChanType") == "1" else ""
    return prefix + file.meta["syncNiChan"]


def _sync_threshold(file: SpikeGlxFile) -> float:
    """Return, in counts, the level above which an analog sync wave is high."""
    with explain_read_errors(file.voltage.path.with_suffix(".meta"), "Use SpikeGLX's own."):
        share = float(file.meta["syncNiThresh"]) / float(file.meta["niAiRangeMax"])
        return share * float(file.meta.get("niMaxInt", 32768))


def _pair_pulses(other: DigitalLine, probe: DigitalLine) -> Times:
    """Return (pairs, 2): the times of the same rising edges on the other clock and the probe's."""
    probe_s = probe.times_s[probe.rising]
    pairs_s: list[tuple[float, float]] = []
    for time_s in other.times_s[other.rising].tolist() if len(probe_s) else ():
        expected_s, tolerance_s = time_s, _MAX_START_ERROR_S
        if pairs_s:
            since_s = time_s - pairs_s[-1][0]
            expected_s = pairs_s[-1][1] + since_s
            tolerance_s = min(tolerance_s, _MAX_STEP_S + _MAX_DRIFT * since_s)
        after = int(np.searchsorted(probe_s, expected_s - tolerance_s))
        if after < len(probe_s) and probe_s[after] < expected_s + tolerance_s:
            pairs_s.append((time_s, float(probe_s[after])))
    return np.array(pairs_s).reshape(-1, 2)


def _convert(times_s: Times, pairs_s: Times) -> Times | None:
    """Return times on the probe's clock, or None if any is far from every pair of pulses."""
    if len(pairs_s) < 2:
        return None
    other_s, probe_s = pairs_s.T
    after = np.searchsorted(other_s, times_s).clip(1, len(other_s) - 1)
    distance_s = np.minimum(np.abs(other_s[after] - times_s), np.abs(other_s[after - 1] - times_s))
    if distance_s.max() > _MAX_EXTRAPOLATION_S:
        return None
    return times_s + np.interp(times_s, other_s, probe_s - other_s)
