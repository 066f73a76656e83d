"""The time course, the firing rate and the convergence curves."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt

from rigtool.views import colours
from rigtool.views.filter_images import lag_times_ms, time_courses
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.theme import coloured, make_plot, set_title

# Each is (key in `Snapshot.curves`, label, colour).
_CONVERGENCE_CURVES = (
    ("accuracy", "accuracy", colours.GREEN),
    ("r", "prediction r", colours.BLUE),
    ("change", "Δw", colours.AMBER),
)
# The time course's axis is scaled to the first of these times its peak, and again past the second.
_HEADROOM, _MAX_HEADROOM = 1.15, 1.4


class CurvePlots(pg.GraphicsLayoutWidget):
    """Three plots side by side: the unit's time course, its firing rate, and convergence."""

    def __init__(self) -> None:
        super().__init__()
        self._time_course = make_plot("time course", "lag (ms)")
        self._rate = make_plot("spikes/s", "recording (s)")
        self._convergence = make_plot("convergence", "recording (s)")
        for plot in (self._time_course, self._rate, self._convergence):
            self.addItem(plot)
        dashed = pg.mkPen(colours.GREY, width=2, style=Qt.PenStyle.DashLine)
        self._time_course.addLine(y=0, pen=pg.mkPen(colours.DARK_GREY))
        self._truth = self._time_course.plot(pen=dashed)
        self._estimate = self._time_course.plot(pen=pg.mkPen(colours.AMBER, width=3))
        self._target = self._convergence.addLine(y=0.9, pen=dashed)
        self.lines = {"rate_hz": self._rate.plot(pen=pg.mkPen(colours.BLUE, width=2))}
        for key, _, colour in _CONVERGENCE_CURVES:
            self.lines[key] = self._convergence.plot(pen=pg.mkPen(colour, width=2))
        self._convergence.setYRange(-0.1, 1.02, padding=0)
        self._convergence.getAxis("left").setTicks([[(y, f"{y:g}") for y in (0, 0.5, 1)]])
        self._limit = 0.0
        self._drawn_history: object = None

    def show_snapshot(self, snapshot: Snapshot) -> None:
        """Draw the chosen unit's curves, and scale the axes to them.

        Painting is slow, and that of axes above all, so whatever has not changed is left alone.
        """
        self._show_time_course(snapshot)
        curves = {key: values.tobytes() for key, values in snapshot.curves.items()}
        history = curves, snapshot.curves_model, snapshot.model, snapshot.target
        if history != self._drawn_history:
            self._drawn_history = history
            self._show_history(snapshot)

    def _show_time_course(self, snapshot: Snapshot) -> None:
        lags_ms = lag_times_ms(len(snapshot.rf), snapshot.frame_rate_hz)
        estimate, truth = time_courses(snapshot)
        self._estimate.setData(lags_ms, estimate)
        if truth is None:
            self._truth.setData([], [])
        else:
            self._truth.setData(lags_ms, truth)
        peak = float(np.abs(estimate).max()) or 1.0
        if not peak <= self._limit <= _MAX_HEADROOM * peak:
            self._limit = _HEADROOM * peak
        self._time_course.setRange(
            xRange=(0, max(1, lags_ms[-1])), yRange=(-self._limit, self._limit)
        )

    def _show_history(self, snapshot: Snapshot) -> None:
        for key, line in self.lines.items():
            if key in snapshot.curves:
                line.setData(snapshot.curves["time_s"], snapshot.curves[key])
            else:
                line.setData([], [])
        legend = " · ".join(
            coloured(label, colour)
            for key, label, colour in _CONVERGENCE_CURVES
            if key in snapshot.curves
        )
        whose = f"{snapshot.curves_model}: " if snapshot.model else ""
        set_title(self._convergence, whose + legend)
        self._target.setValue(snapshot.target)
        end_s = max(10.0, snapshot.time_s)
        top_hz = 1.1 * snapshot.curves["rate_hz"].max(initial=1.0)
        self._rate.setRange(xRange=(0, end_s), yRange=(0, top_hz))
        self._convergence.setXRange(0, end_s)
