"""What the user asks of `rigtool import`."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ImportRequest:
    """The command's flags, by their names. `file` stands in for any file that is not given."""

    file: str | None
    stimulus: str | None
    counts: str | None
    spikes: str | None
    frame_times: str | None
    frame_rate: float | None
    frame_time_unit: str | None
    time_axis: str | None
    transpose: bool
    packed: bool
    grid: list[int] | None
    levels: list[float] | None
    size_deg: float | None
    positions: Path | None = None
    dry_run: bool = False
    counts_time_axis: str | None = None
    pixel_order: str | None = None
    image_order: str | None = None
    first_image: int | None = None
    gaps: str | None = None
