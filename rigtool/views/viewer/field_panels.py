"""The receptive field: lag panels, or an x-t plot for bars."""

import numpy as np
import pyqtgraph as pg

from rigtool.core.arrays import Floats
from rigtool.views import filter_images
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.theme import LOOKUP, make_plot, set_title

_STRIP_ASPECT = 2.0


class Panel:
    """An image on axes, with row 0 at the top."""

    def __init__(self, bottom: str, left: str, box: tuple[float, ...], square: bool) -> None:
        self.plot = make_plot(bottom=bottom, left=left)
        self.image = pg.ImageItem(lut=LOOKUP)
        self.plot.addItem(self.image)
        self.plot.setAspectLocked(square)
        x, right, y, top = box
        self._rect = (x, y, right - x, top - y)
        self.plot.setRange(xRange=(x, right), yRange=(y, top), padding=0)

    def show(self, values: Floats, limit: float, title: str) -> None:
        self.image.setImage(values[::-1], levels=(-limit, limit), rect=self._rect)
        set_title(self.plot, title)


class FieldPanels(pg.GraphicsLayoutWidget):
    """One row for each feature and one for the truth, beside their colour scale.

    Attributes:
        large: for each map, its strongest lag or its x-t plot.
        strips: for each map, all its lags in reading order; none for bars.
    """

    def __init__(self) -> None:
        super().__init__()
        self.large: list[Panel] = []
        self.strips: list[Panel] = []
        self._built_for: object = None

    def show_snapshot(self, snapshot: Snapshot, as_z: bool) -> None:
        maps, lags_ms = filter_images.maps(snapshot, as_z), filter_images.lags_ms(snapshot)
        if self._built_for != (wanted := (snapshot.rf.shape, len(maps), snapshot.extent)):
            self._built_for = wanted
            self._build(snapshot, len(maps))
        lag = filter_images.peak(snapshot.rf[:, 0])[0]
        for index, item in enumerate(maps):
            if self.strips:
                self.large[index].show(item.values[lag], item.limit, f"{lags_ms[lag]:.0f} ms")
                image = filter_images.tiled(item.values, _STRIP_ASPECT * len(maps) ** 1.3)[0]
                self.strips[index].show(image, item.limit, item.title)
            else:
                self.large[index].show(item.values[::-1, 0], item.limit, item.title)
        limit = maps[0].limit
        ticks = [(-1, f"−{limit:.2g}"), (0, "0"), (1, f"+{limit:.2g}")]
        self._scale.plot.getAxis("left").setTicks([ticks])
        colours = np.linspace(1, -1, 255)[:, np.newaxis]
        self._scale.show(colours, 1, "z" if as_z else "weight")

    def _build(self, snapshot: Snapshot, count: int) -> None:
        self.clear()
        for column in range(self.ci.layout.columnCount()):
            self.ci.layout.setColumnMinimumWidth(column, 0)
            self.ci.layout.setColumnMaximumWidth(column, 1e6)
        edges, lags_ms = snapshot.extent, filter_images.lags_ms(snapshot)
        self.large, self.strips = [], []
        layout, bars = self.ci.layout, snapshot.rf.shape[2] == 1
        for index in range(count):
            if bars:
                half_ms = 500 / snapshot.frame_rate_hz
                box = (edges.left, edges.right, -half_ms, lags_ms[-1] + half_ms)
                self.large.append(Panel(f"across the bars ({edges.unit})", "lag (ms)", box, False))
                self.addItem(self.large[-1].plot, 0, index)
                continue
            box = (edges.left, edges.right, edges.bottom, edges.top)
            self.large.append(Panel(edges.unit, edges.unit, box, True))
            self.strips.append(_strip(snapshot, count))
            self.addItem(self.large[-1].plot, index, 0)
            self.addItem(self.strips[-1].plot, index, 1)
            layout.setColumnFixedWidth(0, 60 + 380 // count)
        self._scale = Panel("", "", (0, 1, -1, 1), False)
        self._scale.plot.hideAxis("bottom")
        self._scale.plot.getAxis("left").setWidth(72)
        self._scale.plot.setYRange(-1, 1, padding=0.08)
        self.addItem(self._scale.plot, 0, count if bars else 2)
        layout.setColumnFixedWidth(count if bars else 2, 130)


def _strip(snapshot: Snapshot, count: int) -> Panel:
    image, corners = filter_images.tiled(snapshot.rf[:, 0], _STRIP_ASPECT * count**1.3)
    panel = Panel("", "", (0, image.shape[1], 0, image.shape[0]), True)
    panel.plot.hideAxis("bottom")
    panel.plot.hideAxis("left")
    for (top, left), lag_ms in zip(corners, filter_images.lags_ms(snapshot), strict=True):
        label = pg.TextItem(f"{lag_ms:.0f} ms", filter_images.GREY, anchor=(0.08, 0.15))
        label.setPos(left, image.shape[0] - top)
        panel.plot.addItem(label)
    return panel
