"""A session's stimulus and spikes as arrays, for offline analysis."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.errors import RigtoolError
from rigtool.session.contents import read_contents
from rigtool.session.reader import SessionReader
from rigtool.settings.geometry import Geometry


@dataclass(frozen=True)
class Recording:
    """One map's frames and spike counts, as the live analysis counted them.

    A pooled map begins with the frames that the live map inherited. Then come all its own, with
    blanks and validation trials, which `role` tells apart.

    To keep only some frames or units, use `dataclasses.replace`. Cut `onset_s` with the frames
    and `unit` with the columns of `counts`, and `mask` follows.

    Attributes:
        stimulus: (frames, rows, cols), in contrast from -1 to 1, row 0 at the top.
        counts: (frames, units). It holds 0 wherever `mask` is False.
        unit: (units,) names.
        onset_s: (frames,), on the acquisition clock. Where that clock went back, later times
            are shifted so that they keep rising.
        follows: (frames,), False for the first frame and for each one after a gap.
        spike_times_s: each unit's sorted times on the same clock; empty if counts were imported.
        notes: (seconds of stimulus shown, text).
        header: settings, geometry and software versions, as in docs/sessions.md.
        role: (frames,), as the protocol gave it; "" for a blank or a discarded onset.
        blocks: the names of all the session's blocks that made a map.
        known_from_s: for each unit that appeared after the first frame, by name, the time from
            which its counts are known. Any unit that is not named here is known throughout.

    Examples:
        >>> import dataclasses
        >>> import numpy as np
        >>> import rigtool
        >>> random = np.random.default_rng(0)
        >>> stimulus = random.choice([-1.0, 1.0], (200, 4, 4))
        >>> counts = random.poisson(1.0, (200, 2))
        >>> _ = rigtool.create_session("demo", stimulus, counts=counts, frame_rate_hz=20)
        >>> recording = rigtool.open_session("demo")
        >>> recording.counts.shape, bool(recording.mask.all())
        ((200, 2), True)

        Keep the first five seconds:

        >>> names = ("stimulus", "counts", "onset_s", "follows", "role")
        >>> cut = {name: getattr(recording, name)[:100] for name in names}
        >>> dataclasses.replace(recording, **cut).mask.shape
        (100, 2)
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
    known_from_s: dict[str, float] = field(default_factory=dict)

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """Whether each count is known: (frames, units), read-only.

        It is False before a late unit first appeared, when the unit may or may not have fired.

        Raises:
            RigtoolError: a unit is late, and `onset_s` or `unit` no longer matches `counts`.
        """
        shape = np.shape(self.counts)
        if not any(name in self.known_from_s for name in self.unit):
            return np.broadcast_to(True, shape)  # It takes no memory.
        if shape != (len(self.onset_s), len(self.unit)):
            raise RigtoolError(
                f"The Recording's counts have shape {shape}, but it has {len(self.onset_s)} times "
                f"in onset_s and {len(self.unit)} names in unit. Some units appeared late, and "
                "those arrays tell which of their counts are known. Cut onset_s and unit as you "
                "cut counts."
            )
        known_from_s = [self.known_from_s.get(name, -math.inf) for name in self.unit]
        mask = np.greater_equal.outer(self.onset_s, known_from_s)
        mask.flags.writeable = False
        return mask


def open_session(
    folder: str | PathLike[str], block: str | None = None, *, spikes: str | None = None
) -> Recording:
    """Read one map of a session into memory.

    Args:
        block: the block whose map to read, if there are several; by default the last.
        spikes: the name of re-sorted spikes, to count in place of the live ones.

    Examples:
        >>> import numpy as np
        >>> import rigtool
        >>> stimulus = np.random.default_rng(0).choice([-1.0, 1.0], (100, 4, 4))
        >>> spikes = {"a": [0.05, 0.25, 0.27, 9.5]}
        >>> _ = rigtool.create_session("demo", stimulus, spike_times_s=spikes, frame_rate_hz=10)
        >>> recording = rigtool.open_session("demo")
        >>> recording.stimulus.shape, recording.unit.tolist()
        ((100, 4, 4), ['a'])
        >>> recording.counts[:4, 0].tolist()
        [1.0, 0.0, 2.0, 0.0]
    """
    with SessionReader(Path(folder), spikes) as reader:
        reader.check_block(block)
        contents = read_contents(reader)
        notes = [
            (action.stimulus_s, action.text) for action in reader.actions() if action.name == "note"
        ]
    frames = contents.take(contents.splitter.main_map(block) or 0)
    geometry = Geometry.model_validate(frames.scene.geometry)
    start_s = frames.onset_s[0] if len(frames.onset_s) else math.inf
    known_from_s = zip(contents.units, contents.known_from_s().tolist(), strict=True)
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
        known_from_s={unit: time_s for unit, time_s in known_from_s if time_s > start_s},
    )
