"""Finding SpikeGLX's files, and reading what their .meta says."""

import glob
import math
import re
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.files import explain_read_errors
from rigtool.core.text.decoding import read_text
from rigtool.io.readers.parts import note_parts
from rigtool.io.readers.voltage import VoltageFile
from rigtool.rig.detection.probe import Probe

_REMEDY = "Use the .meta that SpikeGLX wrote."
_NAME = re.compile(
    r"(?P<run>.*)\.(?:(?P<probe>imec\d*)\.(?:ap|lf)|(?P<other>nidq|obx\d*)(?:\.obx)?)"
)
# For each kind of stream, the keys of its rate and of how many channels of each type were saved.
_KEYS = {
    "imec": ("imSampRate", "snsApLfSy"),
    "nidq": ("niSampRate", "snsMnMaXaDw"),
    "obx": ("obSampRate", "snsXaDwSy"),
}
# Files from before 2023 give columns and rows. By probe type, in µm: the x of column 0 in even and
# in odd rows, and the distances between columns, between rows and between shanks.
_LAYOUTS = {
    0: (27, 11, 32, 20, 0),
    **dict.fromkeys((21, 24, 2003, 2013), (27, 27, 32, 15, 250)),
}


def is_spikeglx(path: Path) -> bool:
    """Return whether a path is one of SpikeGLX's files, or a folder with a probe's."""
    if path.is_dir():
        return bool(_probe_files(path))
    if path.suffix.lower() not in (".bin", ".meta"):
        return False
    return path.with_suffix(".meta").is_file() or bool(_NAME.fullmatch(path.stem))


class SpikeGlxFile:
    """One stream's .bin file, as its .meta describes it. Either of the two may be named.

    Attributes:
        meta: its keys, without any leading ~, and their values.
        kind: "imec", "nidq" or "obx".
        stream: as in the file's name, such as "imec0".
        counts: how many channels of each type it holds, in the file's order.
        first_sample: the acquisition's sample in its first row.
    """

    def __init__(self, path: Path) -> None:
        self._meta_path = path.with_suffix(".meta")
        if not self._meta_path.is_file():
            raise RigtoolError(
                f"There is no {self._meta_path}, which says what {path.name} holds. Copy it too."
            )
        pairs = (line.partition("=") for line in read_text(self._meta_path).splitlines())
        self.meta = {key.strip().lstrip("~"): value.strip() for key, _, value in pairs}
        with explain_read_errors(self._meta_path, _REMEDY):
            self.kind = self.meta["typeThis"]
            if self.kind not in _KEYS:
                raise ValueError(f"its typeThis, {self.kind!r}, is not known")
            rate_key, counts_key = _KEYS[self.kind]
            rate_hz, channels = float(self.meta[rate_key]), int(self.meta["nSavedChans"])
            self.counts = [int(count) for count in self.meta[counts_key].split(",")]
            self.first_sample = int(self.meta.get("firstSample") or 0)
            if not 0 < rate_hz < math.inf:
                raise ValueError(f"its {rate_key} is not a rate")
            types = 4 if self.kind == "nidq" else 3
            if len(self.counts) != types or min(self.counts) < 0 or sum(self.counts) != channels:
                raise ValueError(f"its {counts_key} does not add up to its nSavedChans")
            if not channels:
                raise ValueError("it has no channels")
        self.voltage = VoltageFile(path.with_suffix(".bin"), channels, rate_hz)
        name = _NAME.fullmatch(path.stem)
        self.stream = (name["probe"] or name["other"]) if name else self.kind

    def saved_channels(self) -> list[int]:
        """Return the acquisition's number for each column of the file."""
        subset = self.meta.get("snsSaveChanSubset", "all")
        if subset in ("all", "*"):
            return list(range(self.voltage.channels))
        with explain_read_errors(self._meta_path, _REMEDY):
            ranges = [[int(end) for end in re.split("[:-]", part)] for part in subset.split(",")]
            if sum(ends[-1] + 1 - ends[0] for ends in ranges) != self.voltage.channels:
                raise ValueError("its snsSaveChanSubset does not add up to its nSavedChans")
            return sorted(number for ends in ranges for number in range(ends[0], ends[-1] + 1))

    def probe(self) -> Probe:
        """Return the AP channels in the file's order, with positions if the .meta gives them."""
        if self.kind != "imec" or not self.counts[0]:
            raise RigtoolError(f"{self.voltage.path} has no AP band. Give a probe's .ap.bin file.")
        probe = Probe.without_positions(self.counts[0], self.stream)
        with explain_read_errors(self._meta_path, _REMEDY):
            layout = _LAYOUTS.get(int(self.meta.get("imDatPrb_type") or 0))
            if "snsGeomMap" in self.meta:
                header, (shank, x_um, y_um, used) = self._read_map("snsGeomMap")
                x_um = x_um + shank * float(header[2])
            elif "snsShankMap" in self.meta and layout:
                _, (shank, column, row, used) = self._read_map("snsShankMap")
                even_um, odd_um, column_um, row_um, shank_um = layout
                x_um = np.where(row % 2, odd_um, even_um) + column * column_um + shank * shank_um
                y_um = row * row_um
            else:
                return probe
            return Probe(x_um, y_um, shank.astype(int), used > 0, self.stream)

    def others_of_run(self, pattern: str) -> list[Path]:
        """Return the .bin files that were recorded with this one, and whose stream fits a pattern.

        They are beside it, or, if each probe has a folder, in the folder above or those below.
        """
        name = _NAME.fullmatch(self.voltage.path.stem)
        if not name:
            return []
        folder = self.voltage.path.resolve().parent
        if self.kind == "imec" and folder.name.endswith(self.stream):
            folder = folder.parent
        files = f"{glob.escape(name['run'])}.{pattern}.bin"
        return sorted([*folder.glob(files), *folder.glob(f"*imec*/{files}")])

    def _read_map(self, key: str) -> tuple[list[str], np.ndarray]:
        """Return the header of a table like (a,b)(1:2:3:4)(1:2:3:4), and its (4, channels) rows."""
        header, *entries = re.findall(r"\(([^()]*)\)", self.meta[key]) or [""]
        table = np.array([entry.split(":") for entry in entries], float)
        if table.shape != (self.counts[0], 4) or not np.isfinite(table).all():
            raise ValueError(f"its {key} does not have four numbers for each saved channel")
        return header.split(","), table.T


def open_spikeglx(path: Path, stream: str | None) -> SpikeGlxFile:
    """Open the file that a path names, or the one probe's file in a folder."""
    return choose_probe_file(_probe_files(path), stream) if path.is_dir() else SpikeGlxFile(path)


def choose_probe_file(paths: list[Path], stream: str | None) -> SpikeGlxFile:
    """Open the one of some probes' files that is of a stream, or else the only one."""
    files = [SpikeGlxFile(path) for path in paths]
    streams = sorted({file.stream for file in files})
    if stream is None and len(streams) > 1:
        raise RigtoolError(f"There are the probes {', '.join(streams)}. Choose with --stream NAME.")
    if stream is not None and stream not in streams:
        raise RigtoolError(f"There is no probe {stream!r}. {suggest_name(stream, streams)}")
    files = [file for file in files if stream in (None, file.stream)]
    if len(files) > 1:
        listing = "".join(f"\n  {file.voltage.path}" for file in files[:20])
        raise RigtoolError(f"There are {len(files)} recordings. Give the file of one:{listing}")
    for path in paths:
        note_parts(path, [""])
    return files[0]


def _probe_files(folder: Path) -> list[Path]:
    return sorted([*folder.glob("*.ap.bin"), *folder.glob("*/*.ap.bin")])
