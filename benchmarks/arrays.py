"""Arrays as a recording, by the public route."""

from pathlib import Path
from tempfile import TemporaryDirectory

from numpy.typing import NDArray

import rigtool


def recording_of(frames: NDArray, counts: NDArray, rate_hz: float) -> rigtool.Recording:
    with TemporaryDirectory() as folder:
        rigtool.create_session(Path(folder, "s"), frames, counts=counts, frame_rate_hz=rate_hz)
        return rigtool.open_session(Path(folder, "s"))
