"""The folders of Kilosort 2 to 4, and of Phy.

params.py is read as text and never run. Neo's reader for it fails on a path with a space.
"""

import csv
import math
import re
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.core.text.decoding import read_text
from rigtool.io.readers.arrays import read_npy
from rigtool.io.readers.open_ephys import Integers, OpenEphysRecording, Part
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, by_unit

TIMES = "spike_times.npy"
_CLUSTERS = ("spike_clusters.npy", "spike_templates.npy")
# Later ones overrule earlier ones: what a person chose in Phy comes last.
_LABEL_FILES = (
    "cluster_KSLabel.tsv",
    "cluster_info.tsv",
    "cluster_groups.csv",
    "cluster_group.tsv",
)
_NO_LABEL = "unsorted"


def is_kilosort(folder: Path) -> bool:
    others = (*_CLUSTERS, "params.py")
    return (folder / TIMES).is_file() and any((folder / name).is_file() for name in others)


def read_kilosort(
    folder: Path, hints: ReadOptions, recording: OpenEphysRecording | None
) -> SpikeTrains:
    """With the Open Ephys recording that was sorted, times are on its clock, with its lines."""
    params = read_text(folder / "params.py") if (folder / "params.py").is_file() else ""
    samples = _integers(folder / TIMES)
    present = (folder / name for name in _CLUSTERS if (folder / name).is_file())
    clusters = _integers(next(present, folder / _CLUSTERS[0]))
    if len(clusters) != len(samples):
        raise RigtoolError(
            f"{folder} has {len(samples)} spike times but {len(clusters)} clusters for them. "
            "Save it in Phy again, or copy the whole folder again."
        )
    trains, rate_hz = SpikeTrains("kilosort", {}), hints.sample_rate or _sample_rate(params)
    if recording and recording.continuous:
        part = _sorted_stream(recording, f"{folder.resolve()} {params}", hints.stream)
        rate_hz, trains.stream = part.rate_hz, part.stream  # As the live spikes were timed.
        trains.lines = recording.lines(part.stream)
        if hints.start_sample is None:
            first = trains.found_start = int(
                recording.sample_numbers(part, np.zeros(1, np.int64))[0]
            )
            samples = recording.sample_numbers(part, samples)
            trains.remarks.append(f"the sorted data begin at sample {first} of {part.stream}")
    if rate_hz is None:
        raise RigtoolError(
            f"{folder} has no params.py with a plain sample_rate. Give --sample-rate HZ."
        )
    trains.times_s = by_unit(clusters, (samples + (hints.start_sample or 0)) / rate_hz)
    labels = _labels(folder)
    trains.labels = {unit: labels.get(unit, _NO_LABEL) for unit in trains.times_s}
    return trains


def _integers(path: Path) -> Integers:
    values = read_npy(path)
    whole = values.dtype.kind == "f" and np.array_equal(values, np.rint(values))
    if not (values.dtype.kind in "iu" or whole) or sum(side > 1 for side in values.shape) > 1:
        raise RigtoolError(
            f"{path} is not one list of whole numbers, as Kilosort saves it. If it holds seconds, "
            "give the times and units as a table."
        )
    return np.array(values, np.int64).ravel()


def _sample_rate(params: str) -> float | None:
    pattern = r"(?m)^\s*sample_rate\s*=\s*(\d+\.?\d*(?:[eE][+-]?\d+)?)\s*;?\s*(?:#.*)?$"
    rates_hz = [float(found) for found in re.findall(pattern, params)]
    return rates_hz[-1] if rates_hz and 0 < rates_hz[-1] < math.inf else None


def _sorted_stream(recording: OpenEphysRecording, paths: str, stream: str | None) -> Part:
    named = [part for part in recording.continuous if part.folder.name in paths]
    if stream is None and named:
        return max(named, key=lambda part: len(part.folder.name))
    return recording.choose(recording.continuous, stream)


def _labels(folder: Path) -> dict[str, str]:
    labels = {}
    for path in (folder / name for name in _LABEL_FILES if (folder / name).is_file()):
        lines = [line for line in read_text(path).lower().split("\n") if line.strip()]
        with explain_read_errors(path, "Save it in Phy again, or remove it."):
            mark = max("\t;,", key=lines[0].count) if lines else "\t"
            for row in csv.DictReader(lines, delimiter=mark, restval=""):
                label = (row.get("group") or row.get("kslabel") or "").strip()
                cluster = str(int(float(row["id"] if "id" in row else row["cluster_id"])))
                if label and label != _NO_LABEL:
                    labels[cluster] = label
    return labels
