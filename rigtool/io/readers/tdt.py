"""Reading the spikes and events of a TDT block, all of which are listed in its .tsq file.

Neo's reader needs the block's other files under their first names, and gives the units of two
stores the same names.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.io.readers.trains import ReadOptions, list_names
from rigtool.io.readers.vendor_recording import (
    SORTED,
    UNSORTED,
    Unit,
    VendorRecording,
    by_value,
    choose_segment,
    event_line,
    map_records,
    record_type,
    value_lines,
)

_RECORD = record_type(
    40,
    kind=(4, "<u4"),
    store=(8, "<u4"),  # Four letters, or the number of a mark.
    channel=(12, "<u2"),
    code=(14, "<u2"),
    time_s=(16, "<f8"),
    value=(24, "<f8"),
)
_KIND_MASK = 0xFF0F
_ONSET, _OFFSET, _SCALAR, _STREAM, _SNIPPET = 0x101, 0x102, 0x201, 0x8101, 0x8201
_START_MARK, _STOP_MARK = 1, 2
_LABELS = {0: UNSORTED, 31: "outlier"}
_SORT_HEADER_BYTES = 1024


def read_tdt(path: Path, options: ReadOptions) -> VendorRecording:
    """Read a block, given its folder or a file in it. Times count from the block's start."""
    index = _find_index(path)
    choose_segment(index, ["the whole block"], options.segment)
    recording = VendorRecording()
    records = map_records(index, 0, _RECORD, recording.remarks)
    if len(records) < 2 or records["store"][1] != _START_MARK:
        raise ValueError(f"{index.name} does not begin with the block's start")
    recording.origin_s = float(records["time_s"][1])
    times_s = records["time_s"] - recording.origin_s
    recording.spans_s = np.array([[0, np.nanmax(times_s)]])
    if records["store"][-1] != _STOP_MARK:
        recording.remarks.append(f"{index.name} lacks the block's end, so it may be cut short")

    sorts = _offline_sorts(index.parent, options.sort, recording.remarks)
    trains = {}
    for kind, of_kind in by_value(records["kind"][2:] & _KIND_MASK, np.arange(2, len(records))):
        for number, rows in by_value(records["store"][of_kind], of_kind):
            store = number.to_bytes(4, "little").rstrip(b"\0").decode("latin-1")
            if kind == _SNIPPET:
                codes = records["code"][rows]
                if store in sorts:
                    codes = _read_sort(sorts[store], len(records))[rows - 1]
                elif options.sort:
                    recording.remarks.append(f"{store} is not in that sort, and keeps its codes")
                for channel, own in by_value(records["channel"][rows], np.arange(len(rows))):
                    for code, train_s in by_value(codes[own], times_s[rows[own]]):
                        trains[store, channel, code] = train_s
            elif kind in (_ONSET, _OFFSET, _SCALAR):
                _add_lines(recording, store, kind, times_s[rows], records[rows])
            elif kind == _STREAM:
                recording.other_parts.append(f"stream {store}")

    needs_store = len({key[1:] for key in trains}) < len(trains)
    for (store, channel, code), train_s in trains.items():
        name = f"{store} ch{channel}#{code}" if needs_store else f"ch{channel}#{code}"
        groups = (store, f"ch{channel}", f"{store} ch{channel}")
        recording.units.append(Unit(name, train_s, _LABELS.get(code, SORTED), groups))
    if len(stores := sorted({key[0] for key in trains})) > 1:
        recording.remarks.append(
            f"the stores {list_names(stores)} are all read. For one, write FOLDER:{stores[0]}"
        )
    return recording


def _find_index(path: Path) -> Path:
    if path.suffix.lower() == ".tsq" and path.is_file():
        return path
    folder = path if path.is_dir() else path.parent
    files = sorted(file for file in folder.glob("[!.]*") if file.suffix.lower() == ".tsq")
    files = [file for file in files if file.stem == path.stem and path.is_file()] or files
    if not files:
        raise RigtoolError(f"{folder} has no .tsq file, which lists a block's spikes. Copy it too.")
    if len(files) > 1:
        listing = "".join(f"\n  {file}" for file in files[:20])
        raise RigtoolError(f"{folder} holds {len(files)} blocks. Give the file of one:{listing}")
    return files[0]


def _add_lines(
    recording: VendorRecording, store: str, kind: int, times_s: NDArray, records: NDArray
) -> None:
    if kind == _SCALAR:  # Each of its channels has a record at each time.
        recording.lines[store] = event_line(np.unique(times_s))
    elif kind == _OFFSET:
        recording.lines[f"{store}/offset"] = event_line(times_s)
    else:
        recording.lines[store] = event_line(times_s, secondary=False)
        recording.lines |= value_lines(store, times_s, np.char.mod("%g", records["value"]))


def _offline_sorts(block: Path, wanted: str | None, remarks: list[str]) -> dict[str, Path]:
    """Return the file of each store in the sort that is wanted, or else remark on any sorts."""
    files = [file for file in block.glob("[sS]ort/*/*") if file.suffix.lower() == ".sortresult"]
    names = sorted({file.parent.name for file in files})
    if wanted is None:
        if names:
            remarks.append(
                f"the sort codes are those set while recording. The block was also sorted offline, "
                f"as {list_names(names)}: to use that, give --sort {names[0]}"
            )
        return {}
    if wanted not in names:
        advice = suggest_name(wanted, names) if names else "Leave out --sort."
        raise RigtoolError(f"{block} has no offline sort {wanted!r}. {advice}")
    remarks.append(f"the sort codes are those of {wanted}")
    return {file.stem: file for file in files if file.parent.name == wanted}


def _read_sort(path: Path, records: int) -> NDArray[np.uint8]:
    """Return a sort code for each of the block's records, from the second on."""
    codes = np.fromfile(path, np.uint8)[_SORT_HEADER_BYTES:]
    if len(codes) not in (records - 2, records - 1):
        raise RigtoolError(
            f"{path} has {len(codes)} sort codes, for a block of {records - 2} records. Sort the "
            "block again, or leave out --sort."
        )
    return codes
