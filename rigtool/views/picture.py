"""The picture that is saved with a session."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure, SubFigure

from rigtool.core.arrays import Floats
from rigtool.core.files import atomic_write
from rigtool.views import filter_images
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.words import STATE_WORDS, tuning_words

_COLOURS = LinearSegmentedColormap.from_list("field", filter_images.DIVERGING).with_extremes(
    bad=filter_images.BACKGROUND
)
_MOST_THUMBNAILS = 96


def save_picture(path: Path, snapshot: Snapshot) -> None:
    """One unit in detail, above a thumbnail of each of the most accurate units."""
    shown = filter_images.maps(snapshot, as_z=False)
    order = np.argsort(-snapshot.population.accuracy, kind="stable")[:_MOST_THUMBNAILS]
    heights = [2.3 * len(shown), 2.6]
    if len(order) > 1:
        heights.append(1.25 * math.ceil(len(order) / 12))
    with style.context(["dark_background", {"text.parse_math": False}]):
        figure = Figure((13, sum(heights) + 0.6), facecolor=filter_images.BACKGROUND)
        rows = figure.add_gridspec(len(heights) + 1, height_ratios=[0.6, *heights])
        parts = [figure.add_subfigure(rows[row + 1]) for row in range(len(heights))]
        when = "" if snapshot.verdict_s is None else f" at {snapshot.verdict_s:.0f} s"
        figure.suptitle(
            f"unit {snapshot.units[snapshot.unit]}: "
            f"{STATE_WORDS[snapshot.states[snapshot.unit]]}{when}; "
            f"{snapshot.spikes:.0f} spikes in {snapshot.time_s:.0f} s\n"
            + "; ".join(tuning_words(snapshot.tuning, snapshot.length_unit)),
            fontsize=11,
            y=1 - 0.1 / figure.get_figheight(),
        )
        _draw_maps(parts[0], snapshot, shown)
        _draw_curves(parts[1], snapshot)
        if len(order) > 1:
            _draw_thumbnails(parts[2], snapshot, order)
        with atomic_write(path) as file:
            figure.savefig(file, format="png", dpi=100, facecolor=filter_images.BACKGROUND)


def _subplots(figure: SubFigure, rows: int, cols: int, labelled: bool = True, **ratios: Any) -> Any:
    """With fixed margins, since an automatic layout takes longer than all the drawing."""
    height = figure.bbox.height / figure.dpi
    above, below = (0.32, 0.5) if labelled else (0.25, 0.05)
    each = height / rows - above - below
    margins = {"left": 0.055, "right": 0.99, "top": 1 - above / height, "bottom": below / height}
    spaces = {"wspace": 0.17, "hspace": (above + below) / each}
    return figure.subplots(rows, cols, squeeze=False, gridspec_kw=margins | spaces | ratios)


def _show(axes: Axes, values: Floats, limit: float, **options: Any) -> None:
    axes.imshow(values, _COLOURS, vmin=-limit, vmax=limit, interpolation="nearest", **options)


def _draw_maps(
    figure: SubFigure, snapshot: Snapshot, shown: list[filter_images.FilterImage]
) -> None:
    edges, lags_ms = snapshot.extent, filter_images.lags_ms(snapshot)
    if snapshot.rf.shape[2] == 1:
        half_ms = 500 / snapshot.frame_rate_hz
        box = (edges.left, edges.right, -half_ms, lags_ms[-1] + half_ms)
        for axes, item in zip(_subplots(figure, 1, len(shown))[0], shown, strict=True):
            _show(axes, item.values[::-1, 0], item.limit, extent=box, aspect="auto")
            axes.set(title=item.title, xlabel=f"across the bars ({edges.unit})", ylabel="lag (ms)")
        return
    lag = filter_images.peak(snapshot.rf[:, 0])[0]
    grid = _subplots(figure, len(shown), 2, width_ratios=[1, 7], wspace=0.05)
    for (large, strip), item in zip(grid, shown, strict=True):
        box = (edges.left, edges.right, edges.bottom, edges.top)
        _show(large, item.values[lag], item.limit, extent=box)
        large.set(title=f"{lags_ms[lag]:.0f} ms", xlabel=edges.unit, ylabel=edges.unit)
        image, corners = filter_images.tiled(item.values, aspect=5.5)
        _show(strip, image, item.limit)
        for (top, left), lag_ms in zip(corners, lags_ms, strict=True):
            strip.text(left - 0.3, top - 0.3, f"{lag_ms:.0f} ms", va="top", fontsize=8)
        strip.set_title(f"{item.title} (red +{item.limit:.2g}, blue −{item.limit:.2g})")
        strip.set_axis_off()


def _draw_curves(figure: SubFigure, snapshot: Snapshot) -> None:
    course, rate, progress = _subplots(figure, 1, 3)[0]
    estimate, truth = filter_images.time_courses(snapshot)
    course.plot(filter_images.lags_ms(snapshot), estimate, "o-", color=filter_images.AMBER)
    if truth is not None:
        course.plot(filter_images.lags_ms(snapshot), truth, "--", color=filter_images.GREY)
    course.set(title="time course", xlabel="lag (ms)")
    curves = snapshot.curves
    rate.plot(curves["time_s"], curves["rate_hz"], color=filter_images.BLUE)
    rate.set(title="spikes/s", xlabel="recording (s)", ylim=(0, None))
    progress.plot(curves["time_s"], curves["accuracy"], color=filter_images.GREEN, label="accuracy")
    progress.plot(curves["time_s"], curves["r"], color=filter_images.BLUE, label="prediction r")
    progress.plot(curves["time_s"], curves["change"], color=filter_images.AMBER, label="Δw")
    progress.axhline(snapshot.target, color=filter_images.GREEN, linestyle=":")
    progress.set(title="convergence", xlabel="recording (s)", ylim=(-0.1, 1.05))
    progress.legend(loc="center right", fontsize=8)


def _draw_thumbnails(figure: SubFigure, snapshot: Snapshot, order: np.ndarray) -> None:
    grid = _subplots(figure, math.ceil(len(order) / 12), 12, labelled=False).ravel()
    for axes in grid:
        axes.set_axis_off()
    for axes, unit in zip(grid, order, strict=False):
        _show(axes, snapshot.population.thumbnails[unit], 127)
        colour = filter_images.STATE_COLOURS[snapshot.states[unit]]
        axes.set_title(snapshot.units[unit][:14], color=colour, fontsize=8)
