"""The picture of the result that is saved with a session."""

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
from rigtool.io.export.outputs import MARK, check_replaceable
from rigtool.mapping.engine.finding_names import LOCATED
from rigtool.views import colours
from rigtool.views.filter_images import (
    FilterImage,
    envelope_greys,
    lag_times_ms,
    snapshot_images,
    strongest_lag,
    tile_lags,
    time_courses,
    x_t_edges,
)
from rigtool.views.probe.figure import HEIGHT_INCHES, draw_probe
from rigtool.views.probe.shanks import group_shanks
from rigtool.views.snapshot.data import THUMBNAIL_LIMIT, Snapshot
from rigtool.views.words import finding_words, overlap_words, progress_words, tuning_words

_COLOUR_MAP = LinearSegmentedColormap.from_list("field", colours.DIVERGING).with_extremes(
    bad=colours.BACKGROUND
)
_MAX_THUMBNAILS = 96
_THUMBNAILS_PER_ROW = 12
_TITLE_INCHES = 0.75


def save_picture(path: Path, snapshot: Snapshot) -> None:
    """Save a PNG of one unit in detail, above the probes or thumbnails of the best-known units."""
    images = snapshot_images(snapshot, as_z=False)
    stage = np.isfinite([snapshot.located_s, snapshot.mapped_s]).sum(axis=0)
    best_units = np.argsort(-stage - snapshot.population.accuracy, kind="stable")[:_MAX_THUMBNAILS]
    map_rows = 2 if snapshot.is_energy else len(images)
    heights = [2.3 * map_rows, 2.6]  # In inches, of the maps, the curves and the rest.
    groups = group_shanks(snapshot.probe) if snapshot.probe else []
    if groups:
        heights += [HEIGHT_INCHES] * len(groups)
    elif len(best_units) > 1:
        heights.append(1.25 * math.ceil(len(best_units) / _THUMBNAILS_PER_ROW))
    with style.context(["dark_background", {"text.parse_math": False}]):
        figure = Figure((13, sum(heights) + _TITLE_INCHES), facecolor=colours.BACKGROUND)
        rows = figure.add_gridspec(len(heights) + 1, height_ratios=[_TITLE_INCHES, *heights])
        subfigures = [figure.add_subfigure(rows[row + 1]) for row in range(len(heights))]
        figure.suptitle(_title(snapshot), fontsize=10, y=1 - 0.1 / figure.get_figheight())
        if snapshot.is_bars:
            _draw_x_t_plots(subfigures[0], snapshot, images)
        elif snapshot.is_energy:
            _draw_subfields(subfigures[0], snapshot, images)
        else:
            _draw_maps(subfigures[0], snapshot, images)
        _draw_curves(subfigures[1], snapshot)
        for subfigure, group in zip(subfigures[2:], groups, strict=False):
            draw_probe(subfigure, group)
        if not groups and len(best_units) > 1:
            _draw_thumbnails(subfigures[2], snapshot, best_units)
        with atomic_write(path) as file:
            figure.savefig(
                file,
                format="png",
                dpi=100,
                facecolor=colours.BACKGROUND,
                metadata={"Software": MARK},
            )
            check_replaceable(path)


def _title(snapshot: Snapshot) -> str:
    state = snapshot.states[snapshot.unit]
    verdict_s, located_s, mapped_s = snapshot.finding_times_s
    parts = [finding_words(state, verdict_s, located_s, mapped_s, decimals=0)]
    if state != LOCATED and not math.isnan(located_s):
        parts.append(f"located at {located_s:.0f} s")
    parts.append(f"{snapshot.spikes:.0f} spikes in {snapshot.time_s:.0f} s")
    lines = [f"unit {snapshot.units[snapshot.unit]}: {'; '.join(parts)}"]
    tuning = tuning_words(snapshot.tuning, snapshot.length_unit) + overlap_words(snapshot.overlap)
    lines.append("; ".join(tuning))
    if len(snapshot.units) > 1:
        lines.insert(0, progress_words(snapshot.located_count, snapshot.states))
    return "\n".join(lines)


def _subplots(
    figure: SubFigure, rows: int, cols: int, labelled: bool = True, **gridspec: Any
) -> Any:
    """Return (rows, cols) axes with fixed margins: automatic layout is slower than the drawing."""
    height = figure.bbox.height / figure.dpi  # This and the gaps are in inches.
    gap_above, gap_below = (0.32, 0.5) if labelled else (0.25, 0.05)
    axes_height = height / rows - gap_above - gap_below
    defaults = {
        "left": 0.055,
        "right": 0.99,
        "top": 1 - gap_above / height,
        "bottom": gap_below / height,
        "wspace": 0.17,
        "hspace": (gap_above + gap_below) / axes_height,
    }
    return figure.subplots(rows, cols, squeeze=False, gridspec_kw=defaults | gridspec)


def _draw_image(axes: Axes, values: Floats, limit: float, **options: Any) -> None:
    axes.imshow(values, _COLOUR_MAP, vmin=-limit, vmax=limit, interpolation="nearest", **options)


def _draw_x_t_plots(figure: SubFigure, snapshot: Snapshot, images: list[FilterImage]) -> None:
    edges = x_t_edges(snapshot.extent, len(snapshot.rf), snapshot.frame_rate_hz)
    xlabel = f"across the bars ({snapshot.extent.unit})"
    for axes, image in zip(_subplots(figure, 1, len(images))[0], images, strict=True):
        x_t = snapshot.extent.resample(image.values)[::-1, 0]
        _draw_image(axes, x_t, image.limit, extent=edges, aspect="auto")
        axes.set(title=image.title, xlabel=xlabel, ylabel="lag (ms)")


def _draw_maps(figure: SubFigure, snapshot: Snapshot, images: list[FilterImage]) -> None:
    """Draw a row for each image: the first map's strongest lag, large, beside all the lags."""
    rows = _subplots(figure, len(images), 2, width_ratios=[1, 7], wspace=0.05)
    for (large, strip), image in zip(rows, images, strict=True):
        _draw_strongest_lag(large, snapshot, image, "")
        _draw_strip(strip, snapshot, image)


def _draw_subfields(figure: SubFigure, snapshot: Snapshot, images: list[FilterImage]) -> None:
    """Draw the energy model's maps side by side, above all the lags of their sum."""
    rows = figure.add_gridspec(2, height_ratios=[3, 2])
    above, below = map(figure.add_subfigure, (rows[0], rows[1]))
    for axes, image in zip(_subplots(above, 1, len(images))[0], images, strict=True):
        _draw_strongest_lag(axes, snapshot, image, f"{image.title}, ")
    _draw_strip(_subplots(below, 1, 1, labelled=False)[0, 0], snapshot, images[0])


def _draw_strongest_lag(axes: Axes, snapshot: Snapshot, image: FilterImage, name: str) -> None:
    extent = snapshot.extent
    lag = strongest_lag(snapshot.rf[:, 0])
    lag_ms = lag_times_ms(len(snapshot.rf), snapshot.frame_rate_hz)[lag]
    _draw_image(axes, extent.resample(image.values[lag]), image.limit, extent=extent.edges)
    x, y = snapshot.outline
    axes.plot(x, y, "--", color=colours.FOREGROUND, linewidth=0.7, scalex=False, scaley=False)
    axes.set(title=f"{name}{lag_ms:.0f} ms", xlabel=extent.unit, ylabel=extent.unit)


def _draw_strip(axes: Axes, snapshot: Snapshot, image: FilterImage) -> None:
    lags_ms = lag_times_ms(len(snapshot.rf), snapshot.frame_rate_hz)
    tiles, corners = tile_lags(image.values, aspect=5.5)
    _draw_image(axes, tiles, image.limit)
    for (top, left), lag_ms in zip(corners, lags_ms, strict=True):
        axes.text(left - 0.3, top - 0.3, f"{lag_ms:.0f} ms", va="top", fontsize=8)
    axes.set_title(f"{image.title} (red +{image.limit:.2g}, blue −{image.limit:.2g})")
    axes.set_axis_off()


def _draw_curves(figure: SubFigure, snapshot: Snapshot) -> None:
    time_course, rate, convergence = _subplots(figure, 1, 3)[0]
    lags_ms = lag_times_ms(len(snapshot.rf), snapshot.frame_rate_hz)
    estimate, truth = time_courses(snapshot)
    time_course.plot(lags_ms, estimate, "o-", color=colours.AMBER)
    if truth is not None:
        time_course.plot(lags_ms, truth, "--", color=colours.GREY)
    time_course.set(title="time course", xlabel="lag (ms)")

    curves = snapshot.curves
    rate.plot(curves["time_s"], curves["rate_hz"], color=colours.BLUE)
    rate.set(title="spikes/s", xlabel="recording (s)", ylim=(0, None))

    convergence.plot(curves["time_s"], curves["accuracy"], color=colours.GREEN, label="accuracy")
    convergence.plot(curves["time_s"], curves["r"], color=colours.BLUE, label="prediction r")
    if "change" in curves:
        convergence.plot(curves["time_s"], curves["change"], color=colours.AMBER, label="Δw")
    convergence.axhline(snapshot.target, color=colours.GREEN, linestyle=":")
    title = f"convergence of the {snapshot.curves_model} map"
    convergence.set(title=title, xlabel="recording (s)", ylim=(-0.1, 1.05))
    convergence.legend(loc="center right", fontsize=8)


def _draw_thumbnails(figure: SubFigure, snapshot: Snapshot, units: np.ndarray) -> None:
    rows = math.ceil(len(units) / _THUMBNAILS_PER_ROW)
    panels = _subplots(figure, rows, _THUMBNAILS_PER_ROW, labelled=False).ravel()
    for axes in panels:
        axes.set_axis_off()
    for axes, unit in zip(panels, units, strict=False):
        thumbnail = snapshot.population.thumbnails[unit]
        if snapshot.population.is_envelope[unit]:
            axes.imshow(envelope_greys(thumbnail), interpolation="nearest")
        else:
            _draw_image(axes, thumbnail, THUMBNAIL_LIMIT)
        colour = colours.STATE_COLOURS[snapshot.states[unit]]
        axes.set_title(snapshot.units[unit][:14], color=colour, fontsize=8)
