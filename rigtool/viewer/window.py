"""The viewer's window."""

import html
from collections.abc import Callable

from PyQt6 import QtWidgets
from PyQt6.QtCore import Qt

from rigtool.bus.messages import Command, Status
from rigtool.engine.snapshot import Snapshot
from rigtool.results import views
from rigtool.viewer import theme, wording
from rigtool.viewer.controls import Controls
from rigtool.viewer.curves import Curves
from rigtool.viewer.field_panels import FieldPanels


class Viewer(QtWidgets.QWidget):
    def __init__(self, send: Callable[[Command], None]) -> None:
        super().__init__()
        theme.configure()
        self.setStyleSheet(theme.STYLE)
        self.setWindowTitle("rigtool")
        self.resize(1280, 900)
        self._status = Status("run", "", 0.0)
        self._snapshot: Snapshot | None = None

        self.banner = _label(Qt.TextFormat.PlainText)
        self.banner.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.banner.setFixedHeight(84)
        self.facts = _label(Qt.TextFormat.RichText)
        self.facts.setStyleSheet("font-size: 21px;")
        self.facts.setWordWrap(True)
        self.fields = FieldPanels()
        self.curves = Curves()
        self.controls = Controls(send)
        self.controls.z_scores.toggled.connect(self._draw_field)
        self.footer = _label(Qt.TextFormat.PlainText)
        self.footer.setStyleSheet(f"color: {views.GREY}; font-size: 14px;")

        column = QtWidgets.QVBoxLayout(self)
        column.addWidget(self.banner)
        column.addWidget(self.facts)
        column.addWidget(self.fields, 2)
        column.addWidget(self.curves, 1)
        column.addWidget(self.controls)
        column.addWidget(self.footer)
        self._write()

    def show_status(self, status: Status) -> None:
        self._status = status
        self.controls.show_status(status)
        self._write()

    def show_snapshot(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.controls.show_snapshot(snapshot)
        self.curves.show_snapshot(snapshot)
        self._draw_field()
        self._write()

    def _draw_field(self) -> None:
        if self._snapshot:
            self.fields.show_snapshot(self._snapshot, self.controls.z_scores.isChecked())

    def _write(self) -> None:
        text, colour, filled = wording.banner(self._status, self._snapshot)
        ink, paper = ("#000000", colour) if filled else (colour, views.BACKGROUND)
        style = (
            f"color: {ink}; background: {paper}; border: 3px solid {colour}; border-radius: 6px;"
            f"font-weight: bold; font-size: {50 if len(text) < 40 else 24}px;"
        )
        if style != self.banner.styleSheet():
            self.banner.setStyleSheet(style)
        self.banner.setText(text)
        items = (
            f"<font color='{views.AMBER if warning else views.INK}'>{html.escape(item)}</font>"
            for item, warning in wording.facts(self._status, self._snapshot)
        )
        self.facts.setText(" &nbsp;·&nbsp; ".join(items))
        self.footer.setText("   |   ".join([self._status.session, *self._status.notes[::-1][:5]]))


def _label(text_format: Qt.TextFormat) -> QtWidgets.QLabel:
    label = QtWidgets.QLabel()
    label.setTextFormat(text_format)
    policy = QtWidgets.QSizePolicy.Policy
    label.setSizePolicy(policy.Ignored, policy.Preferred)  # Long text must not widen the window.
    return label
