"""The receptive field: lag panels, or an x-t plot for bars."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt

from rigtool.core.arrays import Floats
from rigtool.views import colours
from rigtool.views.filter_images import (
    lag_times_ms,
    snapshot_images,
    strongest_lag,
    tile_lags,
    x_t_edges,
)
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.theme import COLOUR_TABLE, make_plot, set_title


class ImagePanel:
    """An image on axes, with row 0 at the top. Its `edges` are (left, right, bottom, top)."""

    def __init__(
        self,
        edges: tuple[float, float, float, float],
        x_label: str = "",
        y_label: str = "",
        lock_aspect: bool = False,
    ) -> None:
        self.plot = make_plot(x_label=x_label, y_label=y_label)
        self.image = pg.ImageItem(lut=COLOUR_TABLE)
        self.plot.addItem(self.image)
        self.outline = self.plot.plot(pen=pg.mkPen(colours.FOREGROUND, style=Qt.PenStyle.DashLine))
        self.plot.setAspectLocked(lock_aspect)
        left, right, bottom, top = edges
        self._rect = (left, bottom, right - left, top - bottom)
        self.plot.setRange(xRange=(left, right), yRange=(bottom, top), padding=0)

    def show(self, values: Floats, limit: float, title: str) -> None:
        """Draw (rows, cols) values on a colour scale from -limit to +limit."""
        self.image.setImage(values[::-1], levels=(-limit, limit), rect=self._rect)
        set_title(self.plot, title)


class FieldPanels(pg.GraphicsLayoutWidget):
    """Each of the model's maps and the true filter, beside their colour bar.

    Attributes:
        large: for each map, its strongest lag or its x-t plot.
        strips: for each map, all its lags in reading order. Bars have none. The energy model's
            maps stand side by side, to be compared, above one strip of their sum.
    """

    def __init__(self) -> None:
        super().__init__()
        self.large: list[ImagePanel] = []
        self.strips: list[ImagePanel] = []
        self._layout_key: object = None
        self._drawn_scale: object = None

    def show_snapshot(self, snapshot: Snapshot, as_z: bool) -> None:
        """Draw the maps. The panels are rebuilt only when their number, shape or edges change."""
        images = snapshot_images(snapshot, as_z)
        layout_key = (snapshot.rf.shape, len(images), snapshot.extent, snapshot.is_energy)
        if layout_key != self._layout_key:
            self._layout_key = layout_key
            self._build(snapshot, len(images))

        lags_ms = lag_times_ms(len(snapshot.rf), snapshot.frame_rate_hz)
        lag = strongest_lag(snapshot.rf[:, 0])
        for index, image in enumerate(images):
            if snapshot.is_bars:
                self.large[index].show(
                    snapshot.extent.resample(image.values)[::-1, 0], image.limit, image.title
                )
                continue
            title = f"{lags_ms[lag]:.0f} ms"
            if snapshot.is_energy:  # The strip's title says if they may be noise.
                title = f"{[*snapshot.maps, image.title][index]}, {title}"
            self.large[index].show(snapshot.extent.resample(image.values[lag]), image.limit, title)
            self.large[index].outline.setData(*snapshot.outline)
        for strip, image in zip(self.strips, images, strict=False):
            tiles, _ = tile_lags(image.values, _strip_aspect(snapshot, len(images)))
            strip.show(tiles, image.limit, image.title)

        limit = images[0].limit
        ticks = [(-1, f"−{limit:.2g}"), (0, "0"), (1, f"+{limit:.2g}")]
        if (ticks, as_z) != self._drawn_scale:
            self._drawn_scale = ticks, as_z
            self._colour_bar.plot.getAxis("left").setTicks([ticks])
            ramp = np.linspace(1, -1, 255)[:, np.newaxis]
            self._colour_bar.show(ramp, 1, "z" if as_z else "weight")

    def _build(self, snapshot: Snapshot, image_count: int) -> None:
        """Replace the panels with a row for each image, or with a column for each."""
        self.clear()
        layout = self.ci.layout
        for column in range(layout.columnCount()):  # `clear` leaves fixed widths in place.
            layout.setColumnMinimumWidth(column, 0)
            layout.setColumnMaximumWidth(column, 1e6)
        for row in range(layout.rowCount()):
            layout.setRowStretchFactor(row, 1)
        self.large = []
        self.strips = []
        extent = snapshot.extent
        if snapshot.is_bars:
            edges = x_t_edges(extent, len(snapshot.rf), snapshot.frame_rate_hz)
            for column in range(image_count):
                self.large.append(ImagePanel(edges, f"across the bars ({extent.unit})", "lag (ms)"))
                self.addItem(self.large[column].plot, 0, column)
            colour_bar_column = image_count
        elif snapshot.is_energy:
            for column in range(image_count):
                self.large.append(ImagePanel(extent.edges, extent.unit, lock_aspect=True))
                self.addItem(self.large[column].plot, 0, column)
            self.strips.append(_make_strip(snapshot, image_count))
            self.addItem(self.strips[0].plot, 1, 0, colspan=image_count)
            layout.setRowStretchFactor(0, 3)
            colour_bar_column = image_count
        else:
            for row in range(image_count):
                large = ImagePanel(extent.edges, extent.unit, extent.unit, lock_aspect=True)
                strip = _make_strip(snapshot, image_count)
                self.large.append(large)
                self.strips.append(strip)
                self.addItem(large.plot, row, 0)
                self.addItem(strip.plot, row, 1)
            layout.setColumnFixedWidth(0, 60 + 380 // image_count)
            colour_bar_column = 2
        self._colour_bar, self._drawn_scale = _make_colour_bar(), None
        self.addItem(self._colour_bar.plot, 0, colour_bar_column)
        layout.setColumnFixedWidth(colour_bar_column, 130)


def _strip_aspect(snapshot: Snapshot, image_count: int) -> float:
    """Return roughly a strip's width over its height, when this many share the window."""
    return 10.0 if snapshot.is_energy else 2.0 * image_count**1.3


def _make_strip(snapshot: Snapshot, image_count: int) -> ImagePanel:
    """Return a panel for all of a map's lags, with each lag's time in its corner."""
    tiles, corners = tile_lags(snapshot.rf[:, 0], _strip_aspect(snapshot, image_count))
    height, width = tiles.shape
    panel = ImagePanel((0, width, 0, height), lock_aspect=True)
    panel.plot.hideAxis("bottom")
    panel.plot.hideAxis("left")
    lags_ms = lag_times_ms(len(snapshot.rf), snapshot.frame_rate_hz)
    for (top, left), lag_ms in zip(corners, lags_ms, strict=True):
        label = pg.TextItem(f"{lag_ms:.0f} ms", colours.GREY, anchor=(0.08, 0.15))
        label.setPos(left, height - top)
        panel.plot.addItem(label)
    return panel


def _make_colour_bar() -> ImagePanel:
    panel = ImagePanel((0, 1, -1, 1))
    panel.plot.hideAxis("bottom")
    panel.plot.getAxis("left").setWidth(72)
    panel.plot.setYRange(-1, 1, padding=0.08)
    return panel
