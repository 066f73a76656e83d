"""The page for blocks: tuning curves, a raster with its PSTH, and the decisions so far."""

import html
from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from PyQt6 import QtWidgets
from PyQt6.QtCore import Qt

from rigtool.rig.bus.messages import Command, Status
from rigtool.views import filter_images
from rigtool.views.snapshot.data import PlottedCurve, Snapshot, TrialsSnapshot
from rigtool.views.viewer.hand_pad import HandPad
from rigtool.views.viewer.theme import joined, make_label, make_plot, set_title

_MOST_CURVES = 3
_MOST_TICKS = 6
_MEASURED = f"<font color='{filter_images.AMBER}'>measured</font>"
_FITTED = f"<font color='{filter_images.GREEN}'>fitted</font>"
_PREDICTED = f"<font color='{filter_images.BLUE}'>predicted</font>"


class _CurvePlot:
    def __init__(self) -> None:
        self.plot = make_plot("", "", "spikes/s")
        self._resting = self.plot.addLine(
            y=0, pen=pg.mkPen(filter_images.GREY, style=Qt.PenStyle.DotLine)
        )
        self._errors = pg.ErrorBarItem(pen=pg.mkPen(filter_images.AMBER))
        self.plot.addItem(self._errors)
        self._fitted = self.plot.plot(pen=pg.mkPen(filter_images.GREEN, width=2))
        self.predicted = self.plot.plot(
            pen=pg.mkPen(filter_images.BLUE, width=2, style=Qt.PenStyle.DashLine)
        )
        self.measured = self.plot.plot(
            pen=pg.mkPen(filter_images.AMBER), symbol="o", symbolBrush=filter_images.AMBER
        )

    def show(self, curve: PlottedCurve, resting_hz: float) -> None:
        scale = np.log2 if curve.is_logarithmic else np.asarray
        x = scale(curve.x)
        self.measured.setData(x, curve.rate_hz)
        self._errors.setData(x=x, y=curve.rate_hz, height=2 * curve.error_hz)
        self._fitted.setData(scale(curve.fitted[0]), curve.fitted[1])
        self.predicted.setData(x[: len(curve.predicted_hz)], curve.predicted_hz)
        self._resting.setValue(np.nan_to_num(resting_hz))
        step = -(-len(x) // _MOST_TICKS)
        ticks = [(at, f"{value:.3g}") for at, value in zip(x[::step], curve.x[::step], strict=True)]
        self.plot.getAxis("bottom").setTicks([ticks])
        top_hz = 1.1 * max(1.0, (curve.rate_hz + curve.error_hz).max())
        self.plot.setRange(xRange=(x[0] - 1e-6, x[-1] + 1e-6), yRange=(0, top_hz), padding=0.05)
        parts = [
            _MEASURED,
            *[_FITTED] * bool(curve.fitted.size),
            *[_PREDICTED] * bool(len(curve.predicted_hz)),
        ]
        set_title(self.plot, f"{curve.key}: {' · '.join(parts)}")


class TrialsPage(QtWidgets.QWidget):
    def __init__(self, send: Callable[[Command], None]) -> None:
        super().__init__()
        self.words = make_label(Qt.TextFormat.RichText)
        self.words.setWordWrap(True)
        self._tuning, self._repeats = pg.GraphicsLayoutWidget(), pg.GraphicsLayoutWidget()
        self.curves = [_CurvePlot() for _ in range(_MOST_CURVES)]
        self._shown_curves = 0
        self._raster, self._psth = (
            make_plot("spikes", "time (s)", "showing"),
            make_plot(f"PSTH: {_MEASURED} · {_PREDICTED}", "time (s)", "spikes/s"),
        )
        self.ticks = self._raster.plot(pen=pg.mkPen(filter_images.INK, width=2), connect="pairs")
        self.psth = self._psth.plot(pen=pg.mkPen(filter_images.AMBER, width=2))
        self._expected = self._psth.plot(pen=pg.mkPen(filter_images.BLUE, width=2))
        for plot in (self._raster, self._psth):
            self._repeats.addItem(plot)
        self.pad = HandPad(send)
        self.decisions = make_label(Qt.TextFormat.RichText)
        self.decisions.setStyleSheet(f"color: {filter_images.GREY}; font-size: 15px;")
        column = QtWidgets.QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        for widget, stretch in (
            (self.words, 0),
            (self._tuning, 1),
            (self._repeats, 1),
            (self.pad, 1),
            (self.decisions, 0),
        ):
            column.addWidget(widget, stretch)
        self.pad.hide()

    def show_status(self, status: Status) -> None:
        """The pad must work before any unit has fired, so it does not wait for a snapshot."""
        self.pad.show_status(status)
        if status.bar:
            self._arrange(False, False, True)

    def show_snapshot(self, snapshot: Snapshot) -> None:
        view = snapshot.trials
        self.decisions.setText("<br>".join(map(html.escape, snapshot.decisions[-4:])))
        words = (
            [view.block, *view.words]
            if view
            else ["No trials in this block. B goes back to earlier ones."]
        )
        self.words.setText(joined([(text, "F1/F0" in text) for text in words], filter_images.BLUE))
        by_hand = self.pad.is_live or bool(view and view.heat is not None)
        self._arrange(bool(view and view.curves), bool(view and view.raster is not None), by_hand)
        if view and view.heat is not None and view.box:
            self.pad.show_heat(view.heat, view.box)
        elif view:
            self._show_curves(view)
            self._show_repeats(view)

    def _arrange(self, curves: bool, repeats: bool, by_hand: bool) -> None:
        self._tuning.setVisible(curves and not by_hand)
        self._repeats.setVisible(repeats and not by_hand)
        self.pad.setVisible(by_hand)

    def _show_curves(self, view: TrialsSnapshot) -> None:
        curves = view.curves[:_MOST_CURVES]
        if len(curves) != self._shown_curves:
            self._tuning.clear()
            for own in self.curves[: len(curves)]:
                self._tuning.addItem(own.plot)
            self._shown_curves = len(curves)
        for own, curve in zip(self.curves, curves, strict=False):
            own.show(curve, view.spontaneous_hz)

    def _show_repeats(self, view: TrialsSnapshot) -> None:
        if view.raster is None:
            return
        (trial_responses, frames), psth_hz = view.raster.shape, view.psth_hz
        rows, times_s = view.spikes()
        self.ticks.setData(times_s.repeat(2), np.column_stack([rows + 0.6, rows + 1.4]).ravel())
        time_s = (np.arange(frames) + 0.5) / view.frame_rate_hz
        self.psth.setData(time_s, psth_hz)
        self._expected.setData(
            *(([], []) if view.predicted_hz is None else (time_s, view.predicted_hz))
        )
        span_s = (0, frames / view.frame_rate_hz)
        self._raster.setRange(xRange=span_s, yRange=(0.5, max(4, trial_responses) + 0.5))
        self._psth.setRange(xRange=span_s, yRange=(0, 1.1 * max(1.0, psth_hz.max())))
        set_title(self._raster, "the best condition" if view.curves else "repeats")
