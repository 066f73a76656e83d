"""A picture of the screen, on which the mouse moves the hand-held bar."""

import math
from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from PyQt6 import QtCore, QtGui
from PyQt6.QtCore import Qt

from rigtool.core.arrays import Floats
from rigtool.rig.bus.messages import Command, Status
from rigtool.settings.geometry import Geometry
from rigtool.views import filter_images
from rigtool.views.viewer.theme import LOOKUP, make_plot
from stimuli.hand_bar import Pose

_TURN_DEG, _STRETCH = 7.5, 1.12
_HELP = "wheel: turn (Shift: length, Ctrl: width) · click: invert · right click: off · Ctrl+N: done"


class HandPad(pg.PlotWidget):
    def __init__(self, send: Callable[[Command], None]) -> None:
        super().__init__(plotItem=make_plot(_HELP, "deg", "deg"))
        self._send = send
        self._pose: Pose | None = None
        self._heat = pg.ImageItem(lut=LOOKUP)
        self.addItem(self._heat)
        self._edge = self.plot(pen=pg.mkPen(filter_images.GREY))
        self._outline = self.plot()
        self.setAspectLocked(True)
        self.setMouseTracking(True)

    @property
    def is_live(self) -> bool:
        return self._pose is not None

    def show_status(self, status: Status) -> None:
        """Once the pad has the pose it leads, since the status trails the hand."""
        if not status.bar:
            self._pose = None
            self._outline.setData([], [])
        elif self._pose is None and status.queued_trials:
            geometry = Geometry.model_validate(status.parse_queue()[0][1].geometry)
            size = np.array(geometry.size_deg)
            self._frame([*(geometry.centre_deg - size / 2), *size])
            self._draw(Pose(*status.bar))

    def show_heat(self, rates_hz: Floats, box: list[float]) -> None:
        top_hz = max(1.0, float(rates_hz.max()))
        self._heat.setImage(rates_hz[::-1], levels=(-top_hz, top_hz))
        self._heat.setRect(QtCore.QRectF(*box))
        self._frame(box)

    def mouseMoveEvent(self, event: QtGui.QMouseEvent) -> None:
        at = self.getViewBox().mapSceneToView(self.mapToScene(event.position().toPoint()))
        self._change(x_deg=at.x(), y_deg=at.y())

    def mousePressEvent(self, event: QtGui.QMouseEvent) -> None:
        if pose := self._pose:
            off = event.button() == Qt.MouseButton.RightButton and pose.contrast
            self._change(contrast=0.0 if off else -pose.contrast or 1.0)

    def wheelEvent(self, event: QtGui.QWheelEvent) -> None:
        if not (pose := self._pose):
            return
        notches, held = (event.angleDelta().y() or event.angleDelta().x()) / 120, event.modifiers()
        if held & Qt.KeyboardModifier.ShiftModifier:
            self._change(length_deg=pose.length_deg * _STRETCH**notches)
        elif held & Qt.KeyboardModifier.ControlModifier:
            self._change(width_deg=pose.width_deg * _STRETCH**notches)
        else:
            self._change(orientation_deg=(pose.orientation_deg + _TURN_DEG * notches) % 180)

    def _change(self, **values: float) -> None:
        if self._pose:
            self._draw(pose := self._pose._replace(**values))
            self._send(Command("bar", values=pose._asdict()))

    def _draw(self, pose: Pose) -> None:
        self._pose, turn = pose, np.exp(1j * math.radians(pose.orientation_deg))
        corners = (
            np.array([1, 1, -1, -1, 1]) * pose.length_deg
            + 1j * np.array([1, -1, -1, 1, 1]) * pose.width_deg
        )
        corners = complex(pose.x_deg, pose.y_deg) + turn * corners / 2
        ink = (
            filter_images.INK
            if pose.contrast > 0
            else filter_images.BLUE
            if pose.contrast
            else filter_images.GREY
        )
        self._outline.setData(corners.real, corners.imag, pen=pg.mkPen(ink, width=3))

    def _frame(self, box: list[float]) -> None:
        left, bottom, width, height = box
        xs, ys = (left, left + width), (bottom, bottom + height)
        self._edge.setData([xs[n] for n in (0, 1, 1, 0, 0)], [ys[n] for n in (0, 0, 1, 1, 0)])
        self.setRange(xRange=xs, yRange=ys)
