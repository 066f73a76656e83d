"""The report's figures, as SVG whose text stays text."""

import io
import re
import warnings
from collections.abc import Callable

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.fitting.dataset import Dataset
from rigtool.fitting.description import PROFILE_HZ
from rigtool.fitting.unit import UnitFit, UnitModel
from rigtool.settings.features import FOURIER_POWER
from rigtool.views.filter_images import tiled
from rigtool.views.report.recorded import LiveResult, RecordingSummary
from rigtool.views.snapshot.data import PlottedCurve, TrialsSnapshot
from rigtool.views.snapshot.take import box_extent, spectrum_extent

_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "rigtool",
    "text.parse_math": False,
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Arial"],
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
}
_DATA, _MODEL, _OTHER = "#333333", "#d9480f", "#1c7ed6"
_WIDTH = 11.0
_MOST_MAPS, _MOST_BAR_MAPS, _MOST_NONLINEARITIES = 4, 7, 3
_TRACE_S = 5.0
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def _svg(height: float, draw: Callable[[Figure], None]) -> str:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The reader's own fonts draw it.
        figure, text = Figure((_WIDTH, height), layout="constrained"), io.StringIO()
        draw(figure)
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
        )
    svg = text.getvalue()
    return _NOT_IN_XML.sub("", svg[svg.index("<svg") :])


def unit_figure(name: str, fit: UnitFit, result: UnitModel, data: Dataset, live: LiveResult) -> str:
    bars = data.grid.rows == 1
    features = result.space.features.names
    maps = [
        (index, plane)
        for index in range(len(result.filters.kinds))
        for plane in range(len(features))
    ]
    most = _MOST_BAR_MAPS if bars else _MOST_MAPS
    suppressive = [each for each in maps if result.filters.kinds[each[0]] == "suppressive"]
    maps = list(dict.fromkeys([maps[0], *suppressive[: most // 3], *maps]))[:most]
    maps.sort()
    heights = [2.3 if bars else 1.65 * len(maps), 2.1, 2.1]

    def draw(figure: Figure) -> None:
        rows = figure.add_gridspec(3, height_ratios=heights)
        top, middle, bottom = (figure.add_subfigure(rows[row]) for row in range(3))
        doubt = "" if fit.predicts else ", which does not predict the response: this may be noise"
        figure.suptitle(f"unit {name}: {result.model}{doubt}", fontsize=11)
        _filters(top, result, data, maps)
        first, second, third = middle.subplots(1, 3, width_ratios=[1, 2.4, 1])
        _nonlinearity(first, fit, result)
        _trace(second, fit, data)
        _convergence(third, live)
        _tuning(bottom, fit, data.grid)

    return _svg(sum(heights) + 0.3, draw)


def _filters(
    figure: SubFigure, result: UnitModel, data: Dataset, maps: list[tuple[int, int]]
) -> None:
    grid, names, filters = data.grid, result.space.features.names, result.filters
    lags_ms, bars = 1000 * np.arange(data.lags) / data.frame_rate_hz, grid.rows == 1
    shape = (1, max(4, len(maps))) if bars else (len(maps), 2)
    panels = figure.subplots(*shape, squeeze=False, width_ratios=None if bars else [1, 6])
    for number, (index, plane) in enumerate(maps):
        values = filters.weights[index, :, plane]
        limit = float(np.abs(filters.weights[:, :, plane]).max()) or 1.0  # A weak one looks weak.
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "interpolation": "none"}
        top, bottom, left, right = result.space.box
        edges = box_extent(grid, top, bottom, left, right)
        if names[plane] == FOURIER_POWER:
            edges = spectrum_extent(
                Grid(bottom - top, right - left, grid.check, grid.centre, unit=grid.unit)
            )
        title = f"filter {index + 1} of {len(filters.kinds)}, {filters.kinds[index]}"
        title += f", {names[plane]}" * (names != ["luminance"])
        if bars:
            half_ms, axes = 500 / data.frame_rate_hz, panels[0, number]
            box = (edges.left, edges.right, -half_ms, lags_ms[-1] + half_ms)
            axes.imshow(values[::-1, 0], extent=box, aspect="auto", **colours)
            axes.set(
                title=title.replace(", ", "\n", 1),
                xlabel=edges.unit,
                ylabel="lag (ms)" * (not number),
            )
            continue
        large, strip = panels[number]
        lag = int(np.square(values).sum(axis=(1, 2)).argmax())
        large.imshow(
            values[lag], extent=(edges.left, edges.right, edges.bottom, edges.top), **colours
        )
        large.set(title=f"{lags_ms[lag]:.0f} ms", ylabel=edges.unit)
        image, corners = tiled(values, aspect=7.5)
        strip.imshow(image, **colours)
        for (row, col), lag_ms in zip(corners, lags_ms, strict=True):
            strip.text(col, row, f"{lag_ms:.0f} ms", va="top", fontsize=7)
        strip.set_title(f"{title} (red +{limit:.2g}, blue −{limit:.2g})")
        strip.set_axis_off()
    for axes in panels[0, len(maps) :] if bars else ():
        axes.set_axis_off()


def _nonlinearity(axes: Axes, fit: UnitFit, result: UnitModel) -> None:
    count = min(len(result.filters.kinds), _MOST_NONLINEARITIES)
    for index, colour in zip(range(count), (_MODEL, _OTHER, _DATA), strict=False):
        at, observed, expected = fit.curves[f"nonlinearity_{index}"]
        axes.plot(at, observed, "o", color=colour, markersize=3)
        axes.plot(at, expected, color=colour, label=f"filter {index + 1}")
    axes.set(title="nonlinearity (dots: data)", xlabel="filter output (SD)", ylabel="spikes/s")
    axes.set_ylim(bottom=0)
    if count > 1:
        axes.legend()


def _trace(axes: Axes, fit: UnitFit, data: Dataset) -> None:
    rate_hz = data.frame_rate_hz
    observed, predicted = (
        rate_hz * np.asarray(x)[: round(_TRACE_S * rate_hz)] for x in (fit.observed, fit.predicted)
    )
    time_s = np.arange(len(observed)) / rate_hz
    axes.fill_between(time_s, observed, step="mid", color="#b8b8b8", linewidth=0, label="response")
    axes.plot(time_s, predicted, color=_MODEL, linewidth=1, label="prediction")
    axes.set(
        title=f"validation set, r = {fit.scores['r']:.2f}", xlabel="time (s)", ylabel="spikes/s"
    )
    axes.set_ylim(0, 1.2 * max(observed.max(), predicted.max(), 1))
    axes.legend(loc="upper right", ncols=2)


def _convergence(axes: Axes, live: LiveResult) -> None:
    axes.plot(live.curves["time_s"], live.curves["accuracy"], color=_DATA, label="accuracy")
    axes.plot(live.curves["time_s"], live.curves["r"], color=_OTHER, label="prediction r")
    if np.isfinite(live.verdict_s):
        axes.axvline(live.verdict_s, color=_MODEL, linestyle=":")
    axes.set(title=f"live map: {live.state}", xlabel="recording (s)", ylim=(-0.1, 1.05))
    axes.legend()


def _tuning(figure: SubFigure, fit: UnitFit, grid: Grid) -> None:
    direction, frequency, profile, ceiling = figure.subplots(1, 4)
    per = "cycles/" + grid.unit.removesuffix("s")
    for axes, key, label in (
        (direction, "direction", "deg"),
        (frequency, "spatial_frequency", per),
    ):
        words = key.replace("_", " ")
        axes.plot(
            *fit.curves[key],
            "o" if len(fit.curves[key][0]) == 2 else "o-",
            color=_MODEL,
            markersize=3,
        )
        axes.axhline(float(fit.curves["blank_hz"]), color=_DATA, linestyle=":")
        axes.set(title=f"predicted {words} tuning", xlabel=f"{words} ({label})", ylabel="spikes/s")
        axes.set_ylim(0, 1.1 * max(fit.curves[key][1].max(), float(fit.curves["blank_hz"]), 1e-3))
    direction.set_xticks(range(0, 361, 90))
    _log_ticks(frequency, fit.curves["spatial_frequency"][0, ::4])
    if (curve := fit.curves.get("profile")) is not None:
        for hz, row, colour in zip(PROFILE_HZ, curve[1:], (_DATA, _OTHER), strict=True):
            profile.plot(curve[0], row, color=colour, label=f"at {hz:g} Hz")
        profile.set(title="filter 1's frequency profile", xlabel=per, ylabel="amplitude", ylim=0)
        profile.legend()
    else:
        profile.set_axis_off()
    if (curve := fit.curves.get("ceiling")) is not None:
        ceiling.plot(100 * curve[0], curve[1], "o-", color=_DATA, markersize=3)
        ceiling.plot([0, 100], [fit.scores["explainable_vaf"]] * 2, ":", color=_MODEL)
        ceiling.set(title="noise ceiling", xlabel="training set used (%)", ylim=(0, 110))
        ceiling.set_ylabel("VAF without validation noise (%)", fontsize=8)
    else:
        ceiling.set_axis_off()


def trials_figure(name: str, views: list[TrialsSnapshot]) -> str:
    """A row for each block: its tuning curves, its raster and its PSTH."""

    def draw(figure: Figure) -> None:
        for part, view in zip(
            figure.subfigures(len(views), squeeze=False)[:, 0], views, strict=True
        ):
            part.suptitle(f"unit {name}, {view.block}: {'; '.join(view.words)}", fontsize=9)
            *tuning, raster, psth = part.subplots(1, len(view.curves) + 2)
            for axes, curve in zip(tuning, view.curves, strict=True):
                _measured_curve(axes, curve, view.spontaneous_hz)
            (rows, times_s), rates_hz = view.spikes(), view.psth_hz
            time_s = (np.arange(len(rates_hz)) + 0.5) / view.frame_rate_hz
            raster.plot(
                times_s, rows + 1, "|", color=_DATA, markersize=3, rasterized=len(rows) > 3000
            )
            raster.set(xlabel="time (s)", ylabel="showing", xlim=(0, time_s[-1]))
            raster.yaxis.get_major_locator().set_params(integer=True)
            psth.fill_between(time_s, rates_hz, step="mid", color="#b8b8b8", linewidth=0)
            if view.predicted_hz is not None:
                psth.plot(time_s, view.predicted_hz, color=_MODEL, linewidth=1)
            psth.set(xlabel="time (s)", ylabel="spikes/s", ylim=0)

    return _svg(2.1 * len(views), draw)


def _measured_curve(axes: Axes, curve: PlottedCurve, spontaneous_hz: float) -> None:
    axes.errorbar(curve.x, curve.rate_hz, curve.error_hz, fmt="o", color=_DATA, markersize=3)
    axes.plot(*curve.fitted, color=_OTHER, label="fitted" * bool(curve.fitted.size))
    if len(curve.predicted_hz):
        axes.plot(curve.x, curve.predicted_hz, "--", color=_MODEL, label="the live map's")
        axes.legend()
    axes.axhline(np.nan_to_num(spontaneous_hz), color=_DATA, linestyle=":")
    axes.set(xlabel=curve.key, ylabel="spikes/s", ylim=0)
    if curve.is_logarithmic:
        _log_ticks(axes, curve.x[::2])


def _log_ticks(axes: Axes, ticks: Floats) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:.2g}" for tick in ticks])
    axes.minorticks_off()


def overview_figure(r: Floats, recorded: RecordingSummary) -> str:
    def draw(figure: Figure) -> None:
        scores, timing = figure.subplots(1, 2)
        scores.hist(r[np.isfinite(r)], np.linspace(-0.2, 1, 25), color=_OTHER)
        scores.set(title="prediction on the validation set", xlabel="r", ylabel="units")
        scores.yaxis.get_major_locator().set_params(integer=True)
        period_ms, intervals_ms = 1000 / recorded.header.frame_rate_hz, 1000 * recorded.intervals_s
        edges = np.linspace(0.025, 3.025, 61) * period_ms
        timing.hist(
            np.nan_to_num(intervals_ms).clip(edges[0], edges[-1]), edges, color=_DATA, log=True
        )
        timing.set(
            title="frame intervals (the last bin holds all longer ones)",
            xlabel="ms",
            ylabel="frames",
        )
        timing.set_ylim(bottom=0.5)
        timing.yaxis.set_major_formatter("{x:g}")
        timing.minorticks_off()

    return _svg(2.3, draw)
