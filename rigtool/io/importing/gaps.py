"""Finds the gaps between presentations, from their stop times."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.io.importing.image_order import BLANK
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.presentations import MIN_FLASH_INTERVAL_S, Presentations

# A gap is at least half a presentation, or else this long: over one refresh of a screen.
_MIN_GAP_S = 0.025
# A longer gap lies between blocks, where anything may have been shown.
_MAX_GREY_S = 2.0


def find_gaps(shown: Presentations, gaps: str | None) -> tuple[Floats, list[str]]:
    """Return the time at which a gap begins after each onset, or NaN; and remarks.

    Args:
        gaps: "skip", "grey" or "hold", if the user has said what to make of them.
    """
    onset_s = shown.onset_s
    no_gaps = np.full(len(onset_s), np.nan)
    if not shown.stop or gaps == "hold":
        return no_gaps, []
    stop_s = np.where(shown.stop.values > onset_s, shown.stop.values, np.nan)
    if np.isnan(stop_s[:-1]).all():
        return no_gaps, []
    note_read(shown.stop.path, shown.stop.name, "when each presentation stopped")
    min_gap_s = min(_MIN_GAP_S, float(np.nanmedian(stop_s - onset_s)) / 2)
    has_gap = onset_s[1:] - stop_s[:-1] > min_gap_s
    if not has_gap.any():
        return no_gaps, []
    if not gaps and has_gap.mean() > 0.5 and np.median(np.diff(onset_s)) < MIN_FLASH_INTERVAL_S:
        return no_gaps, [
            f"{shown.stop.name} ends most frames early, as a pulse would, so each is taken to "
            "last until the next; see --gaps"
        ]
    remark = (
        f"{has_gap.sum()} gap(s) from a stop time to the next onset are left out; if the screen "
        "was grey in them, add --gaps grey"
    )
    return np.where(np.append(has_gap, True), stop_s, np.nan), [] if gaps else [remark]


def fill_with_grey(
    order: NDArray[np.intp], onset_s: Floats, gap_s: Floats
) -> tuple[NDArray[np.intp], Floats, Floats]:
    """Fill short gaps with blanks, each about as long as a presentation.

    All the arrays are (presentations,), and `gap_s` is as `find_gaps` gives it.
    """
    length_s = np.append(onset_s[1:] - gap_s[:-1], np.nan)
    is_filled = length_s <= _MAX_GREY_S
    if not is_filled.any():
        return order, onset_s, gap_s
    frame_s = np.median(np.fmin(np.diff(onset_s), (gap_s - onset_s)[:-1]))
    blanks = np.where(is_filled, np.rint(length_s / frame_s).clip(1), 0).astype(int)
    row = np.repeat(np.arange(len(order)), 1 + blanks)
    place = np.arange(len(row)) - np.searchsorted(row, row)  # 0 for the image, then its blanks.
    blank_onset_s = gap_s[row] + (place - 1) * (length_s / blanks.clip(1))[row]
    return (
        np.where(place == 0, order[row], BLANK),
        np.where(place == 0, onset_s[row], blank_onset_s),
        np.where(is_filled, np.nan, gap_s)[row],
    )
