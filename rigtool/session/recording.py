"""A whole session as arrays."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.session.contents import SessionContents
from rigtool.session.reader import SessionReader
from rigtool.settings.geometry import Geometry


@dataclass(frozen=True)
class Recording:
    """A session's frames and spikes, exactly as the estimator is given them.

    Attributes:
        stimulus: (frames, rows, cols), in contrast from -1 to 1, row 0 at the top.
        counts: (frames, units).
        unit: (units,) names.
        onset_s: (frames,), on the acquisition clock; moved on wherever that clock went back.
        follows: (frames,), False for the first frame and for each one after a gap.
        spike_times_s: each unit's sorted times on the same clock; empty if counts were imported.
        notes: (seconds of stimulus shown, text).
        header: settings, geometry and software versions, as in docs/sessions.md.
        role: (frames,), as the protocol gave it; "" for a blank or a discarded onset.
        blocks: the names of all the session's blocks that made a map.
    """

    stimulus: NDArray[np.float32]
    counts: NDArray[np.float32]
    unit: NDArray[np.str_]
    onset_s: Floats
    follows: NDArray[np.bool_]
    frame_rate_hz: float
    spike_times_s: dict[str, Floats]
    notes: list[tuple[float, str]]
    header: dict[str, Any]
    role: NDArray[np.str_]
    blocks: list[str]


def open_session(
    folder: str | PathLike[str], block: str | None = None, *, spikes: str | None = None
) -> Recording:
    """Read a session into memory.

    Args:
        block: whose map to give, of several; by default the last.
        spikes: the name of re-sorted spikes, to give in place of the live ones.
    """
    with SessionReader(Path(folder), spikes) as reader:
        reader.check_block(block)
        contents = SessionContents(reader)
        notes = [(a.stimulus_s, a.text) for a in reader.actions() if a.name == "note"]
    frames = contents.take(contents.splitter.main_map(block) or 0)
    geometry = Geometry.model_validate(frames.scene.geometry)
    return Recording(
        stimulus=frames.stimulus,
        counts=frames.counts,
        unit=np.array(contents.units, dtype=str),
        onset_s=frames.onset_s,
        follows=frames.follows,
        frame_rate_hz=frames.rate_hz,
        spike_times_s=contents.spike_times_s(),
        notes=notes,
        header=contents.header.model_copy(update={"geometry": geometry}).model_dump(),
        role=frames.role,
        blocks=contents.splitter.blocks_with_maps(),
    )
