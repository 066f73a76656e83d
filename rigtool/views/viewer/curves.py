"""The time course, the firing rate and the convergence curves."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt

from rigtool.views import filter_images
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.theme import make_plot

_CONVERGENCE = (
    ("accuracy", "accuracy", filter_images.GREEN),
    ("r", "prediction r", filter_images.BLUE),
    ("change", "Δw", filter_images.AMBER),
)


class CurvePlots(pg.GraphicsLayoutWidget):
    def __init__(self) -> None:
        super().__init__()
        legend = " · ".join(f"<font color='{ink}'>{name}</font>" for _, name, ink in _CONVERGENCE)
        self._course = make_plot("time course", "lag (ms)")
        self._rate = make_plot("spikes/s", "recording (s)")
        self._progress = make_plot(legend, "recording (s)")
        for plot in (self._course, self._rate, self._progress):
            self.addItem(plot)
        dashed = pg.mkPen(filter_images.GREY, width=2, style=Qt.PenStyle.DashLine)
        self._course.addLine(y=0, pen=pg.mkPen("#4a4d58"))
        self._truth = self._course.plot(pen=dashed)
        self._estimate = self._course.plot(pen=pg.mkPen(filter_images.AMBER, width=3))
        self._target = self._progress.addLine(y=0.9, pen=dashed)
        self.lines = {"rate_hz": self._rate.plot(pen=pg.mkPen(filter_images.BLUE, width=2))}
        for name, _, ink in _CONVERGENCE:
            self.lines[name] = self._progress.plot(pen=pg.mkPen(ink, width=2))
        self._progress.setYRange(-0.1, 1.02, padding=0)
        self._progress.getAxis("left").setTicks([[(y, f"{y:g}") for y in (0, 0.5, 1)]])

    def show_snapshot(self, snapshot: Snapshot) -> None:
        lags_ms, (estimate, truth) = (
            filter_images.lags_ms(snapshot),
            filter_images.time_courses(snapshot),
        )
        self._estimate.setData(lags_ms, estimate)
        self._truth.setData(*((lags_ms, truth) if truth is not None else ([], [])))
        limit = 1.15 * float(np.abs(estimate).max()) or 1.0
        self._course.setRange(xRange=(0, max(1, lags_ms[-1])), yRange=(-limit, limit))
        for name, line in self.lines.items():
            line.setData(snapshot.curves["time_s"], snapshot.curves[name])
        self._target.setValue(snapshot.target)
        end_s = max(10.0, snapshot.time_s)
        top_hz = 1.1 * snapshot.curves["rate_hz"].max(initial=1.0)
        self._rate.setRange(xRange=(0, end_s), yRange=(0, top_hz))
        self._progress.setXRange(0, end_s)
