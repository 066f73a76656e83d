"""Reading the folders of Kilosort 2 to 4, and of Phy.

params.py is read as text and never run. Neo's reader for it fails on a path with a space.
"""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.core.text.decoding import read_text
from rigtool.io.readers import vendors
from rigtool.io.readers.arrays import read_npy
from rigtool.io.readers.kilosort_clock import place_sorted_spikes
from rigtool.io.readers.kilosort_positions import read_cluster_positions
from rigtool.io.readers.location import Location
from rigtool.io.readers.open_ephys import DataFolder, Integers, OpenEphysRecording, find_recordings
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, is_vector, split_by_unit
from rigtool.io.readers.unit_choice import choose_units

TIMES_FILE = "spike_times.npy"
PARAMS_FILE = "params.py"
# The first of these that is there gives each spike's unit.
_CLUSTER_FILES = ("spike_clusters.npy", "spike_templates.npy")
# Later ones overrule earlier ones: what a person chose in Phy comes last.
_LABEL_FILES = (
    "cluster_KSLabel.tsv",
    "cluster_info.tsv",
    "cluster_groups.csv",
    "cluster_group.tsv",
)
_NO_LABEL = "unsorted"
_BLANKS = " \t\r,;"
_ID_HEADING = re.compile(r"\b(cluster_)?id\b")
_PART_SUFFIXES = (".npy", ".tsv", ".csv", ".py")


def is_kilosort(folder: Path) -> bool:
    """Return whether a folder holds the output of Kilosort or Phy."""
    has_times = (folder / TIMES_FILE).is_file()
    return has_times and bool(_existing_files(folder, *_CLUSTER_FILES, PARAMS_FILE))


def in_seconds(path: Path) -> bool:
    """Return whether a file has the name of Kilosort's spike times, but holds no sample numbers."""
    values = read_npy(path) if path.name == TIMES_FILE else np.zeros(0)
    return values.dtype.kind == "f" and not _are_whole(values)


def read_kilosort(location: Location, options: ReadOptions, timing: Path | None) -> SpikeTrains:
    """Read each cluster's spike times, label and position.

    If the recording that was sorted is known, times are on its clock. Otherwise they count from
    the start of the sorted data, plus any `options.start_sample`.

    Args:
        timing: the file that the frames' times or the edges come from, which may be that recording.
    """
    folder = location.path
    note_parts(folder, sorted(f.name for f in folder.iterdir() if f.suffix in _PART_SUFFIXES))
    params = read_text(folder / PARAMS_FILE) if (folder / PARAMS_FILE).is_file() else ""
    samples = _read_integers(folder / TIMES_FILE)
    cluster_files = _existing_files(folder, *_CLUSTER_FILES) or [folder / _CLUSTER_FILES[0]]
    clusters = _read_integers(cluster_files[0])
    if len(clusters) != len(samples):
        raise RigtoolError(
            f"{folder} has {len(samples)} spike times but {len(clusters)} clusters for them. "
            "Save it in Phy again, or copy the whole folder again."
        )
    note_read(folder, TIMES_FILE, "spike times, in samples")
    note_read(folder, cluster_files[0].name, "each spike's unit")
    if params and not options.sample_rate:
        note_read(folder, PARAMS_FILE, "the sample rate")

    trains = SpikeTrains("kilosort", {})
    rate_hz = options.sample_rate or _parse_sample_rate(params)
    vendor_path = timing if timing and vendors.vendor_of(timing) else None
    recording = None if vendor_path else _first_recording(timing, folder)
    if recording and recording.continuous:
        data = _find_sorted_data(recording, f"{folder.resolve()} {params}", options.stream)
        rate_hz = data.rate_hz  # The rate by which the live spikes were timed.
        trains.stream = data.stream
        trains.lines = recording.lines(data.stream)
        if options.start_sample is None:
            recording.note_read(data, "the sample numbers of the sorted data")
            first_sample = int(recording.sample_numbers(data, np.zeros(1, np.int64))[0])
            samples = recording.sample_numbers(data, samples)
            trains.found_start_sample = first_sample
            trains.remarks.append(
                f"the sorted data begin at sample {first_sample} of {data.stream}"
            )
    if rate_hz is None:
        raise RigtoolError(
            f"{folder} has no params.py with a plain sample_rate. Give --sample-rate HZ."
        )
    if vendor_path:
        times_s = place_sorted_spikes(trains, samples, rate_hz, vendor_path, options)
    else:
        times_s = (samples + (options.start_sample or 0)) / rate_hz
    trains.times_s = split_by_unit(clusters, times_s)
    labels = _read_labels(folder, trains.remarks)
    trains.labels = {unit: labels.get(unit, _NO_LABEL) for unit in trains.times_s}
    trains.positions, remarks = read_cluster_positions(folder, clusters)
    trains.remarks += remarks
    return choose_units(trains, location)


def _first_recording(*paths: Path | None) -> OpenEphysRecording | None:
    """Open the Open Ephys recording of the first path that is in one, or holds one."""
    for path in paths:
        if path and find_recordings(path):
            return OpenEphysRecording(path)
    return None


def _existing_files(folder: Path, *names: str) -> list[Path]:
    return [folder / name for name in names if (folder / name).is_file()]


def _read_integers(path: Path) -> Integers:
    values = read_npy(path)
    if not (_are_whole(values) and is_vector(values)):
        raise RigtoolError(
            f"{path} is not one list of whole numbers, as Kilosort saves it. If it holds seconds, "
            f"give {TIMES_FILE} itself as --spikes, and not its folder."
        )
    return np.array(values, np.int64).ravel()


def _are_whole(values: NDArray) -> bool:
    kind = values.dtype.kind
    return kind in "iu" or (kind == "f" and np.array_equal(values, np.rint(values)))


def _parse_sample_rate(params: str) -> float | None:
    """Return the last plain number that params.py assigns to sample_rate, if it can be a rate."""
    pattern = r"(?m)^\s*sample_rate\s*=\s*(\d+\.?\d*(?:[eE][+-]?\d+)?)\s*;?\s*(?:#.*)?$"
    rates_hz = [float(number) for number in re.findall(pattern, params)]
    return rates_hz[-1] if rates_hz and 0 < rates_hz[-1] < math.inf else None


def _find_sorted_data(recording: OpenEphysRecording, paths: str, stream: str | None) -> DataFolder:
    """Return the continuous data that was sorted.

    Args:
        paths: the Kilosort folder's path and its params.py, which may name the data's folder.
        stream: the user's choice, which overrules that.
    """
    named = [data for data in recording.continuous if data.path.name in paths]
    if stream is None and named:
        return max(named, key=lambda data: len(data.path.name))
    return recording.first_on_stream(recording.continuous, stream)


def _read_labels(folder: Path, remarks: list[str]) -> dict[str, str]:
    """Return the label, such as "good", of each cluster that has one. Phy's overrule Kilosort's."""
    by_column: dict[str, dict[str, str]] = {"kslabel": {}, "group": {}}
    for path in _existing_files(folder, *_LABEL_FILES):
        note_read(folder, path.name, "the units' labels")
        in_file: dict[tuple[str, str], str] = {}
        with explain_read_errors(path, "Save it in Phy again, or remove it."):
            for cluster, row in _label_rows(path):
                for column, labels in by_column.items():
                    label = row.get(column, "").strip()
                    if not label or label == _NO_LABEL:
                        continue
                    if not cluster:
                        remarks.append(f"{path.name} has a label with no id, not used: {label}")
                    elif (earlier := in_file.setdefault((cluster, column), label)) != label:
                        raise ValueError(f"it labels cluster {cluster} both {earlier} and {label}")
                    else:
                        labels[cluster] = label
    remarks[:] = dict.fromkeys(remarks)
    return by_column["kslabel"] | by_column["group"]


def _label_rows(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each row's cluster, or "" if that is blank, and its cells by heading, in lower case."""
    lines = [line for line in read_text(path).lower().split("\n") if line.strip(_BLANKS)]
    # A title may stand above the headings.
    start = next((n for n, line in enumerate(lines) if _ID_HEADING.search(line)), 0)
    separator = max("\t;, ", key=lambda mark: mark in lines[start].strip()) if lines else "\t"
    rows = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    headings = [heading.strip() for heading in next(rows, [])]
    for cells in rows:
        row = dict.fromkeys(headings, "") | dict(zip(headings, cells, strict=False))
        cluster = row["cluster_id" if "cluster_id" in row or "id" not in row else "id"].strip()
        if cluster in ("", "nan"):
            yield "", row
        elif re.fullmatch(r"-?\d+([.,]0*)?|\d\.\d+e\+\d+", cluster):
            yield str(round(float(cluster.replace(",", ".")))), row
        else:
            raise ValueError(f"{cluster!r} is not a cluster's number")
