"""The viewer's window."""

from collections.abc import Callable

from PyQt6 import QtWidgets
from PyQt6.QtCore import Qt

from rigtool.rig.bus.messages import Command, Status
from rigtool.views import filter_images
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer import theme, wording
from rigtool.views.viewer.controls import Controls, Steering
from rigtool.views.viewer.curves import CurvePlots
from rigtool.views.viewer.field_panels import FieldPanels
from rigtool.views.viewer.population import PopulationView
from rigtool.views.viewer.theme import joined, make_label
from rigtool.views.viewer.trials import TrialsPage
from rigtool.views.words import tuning_words

# With more units than this, the window opens on all of them.
_FEW_UNITS = 4


class Viewer(QtWidgets.QWidget):
    def __init__(self, send: Callable[[Command], None]) -> None:
        super().__init__()
        theme.configure()
        self.setStyleSheet(theme.STYLE)
        self.setWindowTitle("rigtool")
        self.resize(1280, 900)
        self._status = Status("run", "", 0.0)
        self._snapshot: Snapshot | None = None

        self.banner = make_label(Qt.TextFormat.PlainText)
        self.banner.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.banner.setFixedHeight(84)
        self.banner.setWordWrap(True)
        self.facts = make_label(Qt.TextFormat.RichText)
        self.facts.setStyleSheet("font-size: 21px;")
        self.facts.setWordWrap(True)
        self.fields = FieldPanels()
        self.curves = CurvePlots()
        self.findings = make_label(Qt.TextFormat.RichText)
        self.findings.setWordWrap(True)
        self.findings.setFixedHeight(68)
        self.population = PopulationView(self._open_unit)
        self.controls = Controls(send)
        self.controls.z_scores.toggled.connect(self._draw)
        self.controls.all_units.toggled.connect(self._draw)
        self.trials, self.steering = TrialsPage(send), Steering(send)
        self.steering.trials.toggled.connect(self._draw)
        self._send, self._was_on_trials = send, False
        self.footer = make_label(Qt.TextFormat.PlainText)
        self.footer.setStyleSheet(f"color: {filter_images.GREY}; font-size: 14px;")

        self.detail = QtWidgets.QWidget()
        column = QtWidgets.QVBoxLayout(self.detail)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.findings)
        column.addWidget(self.fields, 2)
        column.addWidget(self.curves, 1)
        self._pages = QtWidgets.QStackedWidget()
        self._pages.addWidget(self.detail)
        self._pages.addWidget(self.population)
        self._pages.addWidget(self.trials)

        column = QtWidgets.QVBoxLayout(self)
        column.addWidget(self.banner)
        column.addWidget(self.facts)
        column.addWidget(self._pages, 1)
        column.addWidget(self.steering)
        column.addWidget(self.controls)
        column.addWidget(self.footer)
        self._write()

    def show_status(self, status: Status) -> None:
        self._status = status
        for part in (self.controls, self.steering, self.trials):
            part.show_status(status)
        if status.bar:
            self._follow_the_block(True)
        self._write()

    def show_snapshot(self, snapshot: Snapshot) -> None:
        first, self._snapshot = self._snapshot is None, snapshot
        self.controls.show_snapshot(snapshot)
        if first and len(snapshot.units) > _FEW_UNITS:
            self.controls.all_units.setChecked(True)
        self.steering.show_snapshot(snapshot)
        self._follow_the_block(snapshot.on_trials or bool(self._status.bar))
        self._draw()

    def _follow_the_block(self, on_trials: bool) -> None:
        """Turn the page when the kind of block changes, and otherwise leave it to the user."""
        if on_trials != self._was_on_trials:
            self._was_on_trials = on_trials
            self.steering.trials.setChecked(on_trials)

    def _open_unit(self, unit: int) -> None:
        self._send(Command("unit", value=unit))
        self.controls.all_units.setChecked(False)

    def _draw(self) -> None:
        snapshot, all_units = self._snapshot, self.controls.all_units.isChecked()
        trials = self.steering.trials.isChecked()
        page = self.trials if trials else self.population if all_units else self.detail
        self._pages.setCurrentWidget(page)
        if snapshot and trials:
            self.trials.show_snapshot(snapshot)
        elif snapshot and all_units:
            self.population.show_snapshot(snapshot)
        elif snapshot:
            self.fields.show_snapshot(snapshot, self.controls.z_scores.isChecked())
            self.curves.show_snapshot(snapshot)
            tuning = [(text, False) for text in tuning_words(snapshot.tuning, snapshot.length_unit)]
            lines = (
                joined(items, filter_images.BLUE) for items in (wording.models(snapshot), tuning)
            )
            self.findings.setText("<br>".join(lines))
        self._write()

    def _write(self) -> None:
        all_units = self.controls.all_units.isChecked()
        text, colour, filled = wording.banner(self._status, self._snapshot, all_units)
        ink, paper = ("#000000", colour) if filled else (colour, filter_images.BACKGROUND)
        size_px = 50 if len(text) < 36 else 38 if len(text) < 52 else 24
        style = (
            f"color: {ink}; background: {paper}; border: 3px solid {colour}; border-radius: 6px;"
            f"font-weight: bold; font-size: {size_px}px;"
        )
        if style != self.banner.styleSheet():
            self.banner.setStyleSheet(style)
        self.banner.setText(text)
        facts = wording.facts(self._status, self._snapshot, all_units)
        self.facts.setText(joined(facts, filter_images.AMBER))
        self.footer.setText("   |   ".join([self._status.session, *self._status.notes[::-1][:5]]))
