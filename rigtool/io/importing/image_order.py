"""Works out which of a stimulus' images each presentation showed."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.presentations import Column, names_an_image
from rigtool.io.readers.stimulus_file import StimulusFile

BLANK = -1
"""In an order, a grey screen."""
UNKNOWN = -2
"""In an order, a presentation that names no image, and may have been of another stimulus."""

# With a row for each image, a column gives an order only if it reaches this share of the images.
_MIN_SHARE_REACHED = 0.6
_MAX_REPEATS_COMPARED = 64


def images_needed(columns: Sequence[Column], names: list[str], is_certain: bool) -> list[int]:
    """Return how many images each column would need, if it gave their order.

    Args:
        names: the images' names, if they have any.
        is_certain: the columns are known to give an order, even if they only count.
    """
    needed = []
    for column in sorted(columns, key=lambda column: not names_an_image(column.name)):
        shown = _shown(column, names)
        is_usual = names_an_image(column.name) and np.any(np.diff(shown) < 1)
        if len(shown) and (is_certain or is_usual or np.any(np.diff(shown) < 0)):
            needed.append(int(shown.max()) + int(shown.min() == 0))
    return needed


def find_order(columns: Sequence[Column], movie: StimulusFile, rows: int | None) -> Column | None:
    """Return the column that gives the images' order, or None if each was shown once, in turn.

    Args:
        movie: with time first.
        rows: how many frame times there are, if there are any.
    """
    images = len(movie.frames)
    usual, possible = [], []
    for column in columns:
        shown = _shown(column, movie.names)
        if len(np.unique(shown)) < 2:
            continue
        is_usual, steps = names_an_image(column.name), np.diff(shown)
        has_row_each = len(column.values) in (images, images + 1)
        # The time at which the last frame ended need name no image.
        only_counts = (steps > 0).all() and (
            len(shown) == len(column.values) or np.array_equal(shown, column.values[:images])
        )
        if has_row_each and (only_counts or _is_already_in_order(column, movie)):
            continue
        fits = shown.max() <= images
        reaches = fits and shown.max() > _MIN_SHARE_REACHED * images
        spans = fits and shown.max() - shown.min() + 1 >= images and (steps < 0).any()
        if has_row_each:
            if is_usual and reaches:
                usual.append(column)
            elif spans and 2 * len(np.unique(shown)) > images:
                possible.append(column)
        elif is_usual and (column.counts_from_zero or column.is_text or not only_counts):
            is_plain = reaches or column.counts_from_zero or column.is_text
            if spans or (is_plain and rows is not None):
                usual.append(column)
        elif spans:
            possible.append(column)

    # A column that never falls, beside one that does, numbers blocks or trials.
    usual = [c for c in usual if np.any(np.diff(_shown(c, movie.names)) < 0)] or usual
    candidates = _distinct(usual or possible, movie.names)
    needs_order = rows is not None and rows not in (images, images + 1)
    if len(candidates) == 1 and (usual or needs_order):
        return candidates[0]
    if candidates:
        raise RigtoolError(
            f"{' or '.join(column.name for column in candidates[:4])} in {candidates[0].path} may "
            f"give the order in which the {images} images were shown. If so, name it, as in "
            f"--image-order {candidates[0]}. If they were shown as they are stored, give "
            "--image-order none."
        )
    whole = [column for column in columns if len(np.unique(_shown(column, movie.names))) > 1]
    if needs_order and whole:
        likeliest = max(whole, key=lambda column: names_an_image(column.name))
        raise RigtoolError(
            f"The stimulus has {images} frames, but there are {rows} frame times. Give each "
            "frame's onset. Or, if a column says which image was shown, name it, as in "
            f"--image-order {likeliest}."
        )
    return None


def as_order(
    column: Column, movie: StimulusFile, first_image: int | None
) -> tuple[NDArray[np.intp], list[str]]:
    """Return each presentation's index into the images, `BLANK` or `UNKNOWN`; and remarks.

    Args:
        first_image: the number by which the column calls the first image, if the user has said.
    """
    images, numbers = len(movie.frames), column.numbers(movie.names)
    if numbers is None or not (numbers >= 0).any():
        raise RigtoolError(
            f"{column} does not hold the images' numbers or names. Give --image-order another "
            "column, or none."
        )
    low, high = numbers[numbers >= 0].min(), np.nanmax(numbers)
    if high > images or np.nanmin(numbers) < BLANK:
        raise RigtoolError(
            f"{column} runs from {np.nanmin(numbers):.0f} to {high:.0f}, but the stimulus has "
            f"{images} images. Give --stimulus the images that it counts, or give --image-order "
            "another column, or none."
        )
    first = 0 if column.is_text else first_image
    if first is None:
        first = _first_image(column, low == 0, high == images, images)
    if (first == 0 and high == images and low > 0) or (
        first == 1 and low == 0 and high == images - 1 and len(np.unique(numbers)) >= images
    ):
        raise RigtoolError(
            f"{column} runs from {low:.0f} to {high:.0f}, for {images} images, so it counts from "
            f"{1 - first}. Leave out --first-image."
        )
    index = np.nan_to_num(numbers) - first
    index = np.where((index < 0) | (index == images), BLANK, index)
    order = np.where(np.isnan(numbers), UNKNOWN, index).astype(np.intp)

    counted = "by name" if column.is_text else f"counted from {first}"
    note_read(column.path, column.name, f"which image each presentation showed, {counted}")
    remarks = [
        f"{len(order)} presentations show {len(np.unique(order[order >= 0]))} of the {images} "
        f"images, in the order of {column.name or column.path.name}, {counted}; see --image-order"
    ]
    if blanks := np.count_nonzero(order == BLANK):
        remarks.append(f"{blanks} blank presentation(s) are read as grey")
    if unknown := np.count_nonzero(order == UNKNOWN):
        remarks.append(f"{unknown} presentation(s) name no image, and their time is left out")
    return order, remarks


def _first_image(column: Column, has_zero: bool, has_count: bool, images: int) -> int:
    """Return 0 or 1, given whether the column holds 0, and whether it holds the images' number."""
    if has_zero and has_count:
        raise RigtoolError(
            f"{column} runs from 0 to {images}, for {images} images. Give --first-image 1 if 0 is "
            f"a blank, or --first-image 0 if {images} is."
        )
    if not (has_zero or has_count or column.counts_from_zero):
        raise RigtoolError(
            f"{column} holds neither 0 nor {images}, so it may count the images from 0 or from 1. "
            "Say which with --first-image 0 or --first-image 1."
        )
    return int(has_count)


def _shown(column: Column, names: list[str]) -> NDArray[np.float64]:
    """Return a column's whole numbers that are not negative; none if it holds anything else."""
    numbers = column.numbers(names)
    return np.empty(0) if numbers is None else numbers[numbers >= 0]


def _is_already_in_order(column: Column, movie: StimulusFile) -> bool:
    """Return whether the frames repeat wherever the column does, so that it only labels them."""
    numbers = column.numbers(movie.names)
    if numbers is None:
        return False
    numbers = numbers[: len(movie.frames)]
    by_number = np.argsort(numbers, kind="stable")
    repeats = np.flatnonzero(np.diff(numbers[by_number]) == 0)
    repeats = repeats[:: 1 + len(repeats) // _MAX_REPEATS_COMPARED]
    pairs = zip(by_number[repeats], by_number[repeats + 1], strict=True)
    return bool(len(repeats)) and all(np.array_equal(*movie.frames[[a, b]]) for a, b in pairs)


def _distinct(columns: list[Column], names: list[str]) -> list[Column]:
    """Return one of each set of columns that give the same order, and names before numbers."""
    by_order: dict[bytes, Column] = {}
    for column in sorted(columns, key=lambda column: not column.is_text):
        shown = _shown(column, names)
        by_order.setdefault((shown - shown.min()).tobytes(), column)
    return list(by_order.values())
