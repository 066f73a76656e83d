"""The buttons and their keys. They send commands; what they show comes back in the status."""

from collections.abc import Callable

from PyQt6 import QtGui, QtWidgets
from PyQt6.QtCore import Qt

from rigtool.mapping.estimation.stopping import UNDECIDED
from rigtool.rig.bus.messages import PAUSED, READY, RUNNING, STOPPED, Command, Status
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.theme import make_label
from rigtool.views.words import STATE_WORDS

_SEEK_STEP_S = 10.0
_SLIDER_STEPS = 1000
_SPEEDS = (1 / 8, 1024.0)


class _SeekBar(QtWidgets.QSlider):
    """Jumps to where it is clicked, and seeks only on release."""

    def mousePressEvent(self, event: QtGui.QMouseEvent | None) -> None:
        if event:
            self.setValue(round(_SLIDER_STEPS * event.position().x() / self.width()))
        super().mousePressEvent(event)


class _Row(QtWidgets.QWidget):
    def __init__(self, send: Callable[[Command], None]) -> None:
        super().__init__()
        self._send = send
        self._status = Status("run", "", 1.0)
        self._row = QtWidgets.QHBoxLayout(self)
        self._row.setContentsMargins(0, 0, 0, 0)

    def _add(self, widget: QtWidgets.QWidget, stretch: int = 0) -> None:
        widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # Keys always go to their shortcuts.
        self._row.addWidget(widget, stretch)

    def _button(self, text: str, key: str, action: Callable[[], None]) -> QtWidgets.QPushButton:
        button = QtWidgets.QPushButton(text)
        button.clicked.connect(lambda: action())
        self._add(button)
        self._key(key, lambda: button.click() if button.isVisible() else None)
        return button

    def _key(self, key: str, action: Callable[[], None]) -> None:
        QtGui.QShortcut(QtGui.QKeySequence(key), self).activated.connect(action)


class Steering(_Row):
    """The block that is on, the last decision, and what can be done about them."""

    def __init__(self, send: Callable[[Command], None]) -> None:
        super().__init__(send)
        self.text = make_label(Qt.TextFormat.PlainText)
        self.text.setWordWrap(True)
        self.text.setFixedHeight(46)
        self._add(self.text, stretch=1)
        self.veto = self._button("Veto (V)", "V", lambda: send(Command("veto")))
        self.abort = self._button("Abort trial (X)", "X", lambda: send(Command("abort")))
        self.next = self._button("Next block (Ctrl+N)", "Ctrl+N", lambda: send(Command("next")))
        self.trials = self._button("Trials (T)", "T", lambda: None)
        self.trials.setCheckable(True)
        self._key("B", lambda: send(Command("back", value=self._status.back + 1)))
        self.hide()

    def show_status(self, status: Status) -> None:
        self._status, live = status, status.mode in ("run", "simulate") and status.state != STOPPED
        for button in (self.veto, self.abort, self.next):
            button.setVisible(live)
        self.veto.setEnabled(bool(status.vetoable))
        self.abort.setEnabled(any(trial.whole for trial, _ in status.parse_queue()[:1]))
        if live and status.block:
            self._say(status.block, status.vetoable)

    def show_snapshot(self, snapshot: Snapshot) -> None:
        if snapshot.block and self.veto.isHidden():
            self._say(snapshot.block, "".join(snapshot.decisions[-1:]))

    def _say(self, block: str, decision: str) -> None:
        self.text.setText(f"{block}  ·  {decision}" if decision else block)
        self.show()


class Controls(_Row):
    def __init__(self, send: Callable[[Command], None]) -> None:
        super().__init__(send)
        self.start = self._button("Start (S)", "S", lambda: send(Command("start")))
        self.pause = self._button("Pause (P)", "P", lambda: send(Command("pause")))
        # Stopping cannot be undone, so no single key does it.
        self.stop = self._button("Stop (Ctrl+E)", "Ctrl+E", lambda: send(Command("stop")))
        self.z_scores = self._button("z-scores (Z)", "Z", lambda: None)
        self.z_scores.setCheckable(True)
        self.all_units = self._button("All units (A)", "A", lambda: None)
        self.all_units.setCheckable(True)
        self.model = self._button("Model (M)", "M", self._step_model)
        self._models = 1
        self._key("Space", lambda: (self.pause if self.pause.isEnabled() else self.start).click())

        self.units = QtWidgets.QComboBox()
        self.units.setFixedWidth(210)
        self.units.setToolTip("Up and Down choose the unit")
        self.units.activated.connect(lambda index: send(Command("unit", value=index)))
        self._add(self.units)
        self._key("Up", lambda: self._step_unit(-1))
        self._key("Down", lambda: self._step_unit(1))

        self.note = QtWidgets.QLineEdit()
        self.note.setPlaceholderText("Note (N), then Enter")
        self.note.returnPressed.connect(self._send_note)
        self._add(self.note, stretch=1)
        self.note.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self._key("N", self.note.setFocus)
        self._key("Escape", self.note.clearFocus)

        self.slower = self._button("−", "-", lambda: self._scale_speed(0.5))
        self.speed = QtWidgets.QLabel()
        self._add(self.speed)
        self.faster = self._button("+", "+", lambda: self._scale_speed(2))
        self._key("=", self.faster.click)
        self.seek = _SeekBar(Qt.Orientation.Horizontal)
        self.seek.setRange(0, _SLIDER_STEPS)
        self.seek.sliderReleased.connect(
            lambda: self._seek_to(self.seek.value() / _SLIDER_STEPS * self._status.duration_s)
        )
        self._add(self.seek, stretch=1)
        self._key("Left", lambda: self._seek_to(self._status.stimulus_s - _SEEK_STEP_S))
        self._key("Right", lambda: self._seek_to(self._status.stimulus_s + _SEEK_STEP_S))
        self._key("Home", lambda: self._seek_to(0))
        self._key("End", lambda: self._seek_to(self._status.duration_s))
        self.show_status(self._status)

    def show_status(self, status: Status) -> None:
        self._status = status
        self.start.setEnabled(status.state in (READY, PAUSED))
        self.pause.setEnabled(status.state == RUNNING)
        self.stop.setEnabled(status.state != STOPPED)
        self.stop.setVisible(status.mode in ("run", "simulate"))
        self.note.setVisible(status.mode in ("run", "simulate"))
        for widget in (self.slower, self.speed, self.faster, self.seek):
            widget.setVisible(status.mode == "replay")
        self.speed.setText(f"{status.speed:g}×")
        if not self.seek.isSliderDown():
            played = status.stimulus_s / max(status.duration_s, 1e-9)
            self.seek.setValue(round(_SLIDER_STEPS * min(1.0, played)))

    def show_snapshot(self, snapshot: Snapshot) -> None:
        self._models = len(snapshot.models)
        self.model.setEnabled(self._models > 1)
        for index, (unit, verdict) in enumerate(zip(snapshot.units, snapshot.states, strict=True)):
            text = f"unit {unit}" + ("" if verdict == UNDECIDED else f": {STATE_WORDS[verdict]}")
            if index == self.units.count():
                self.units.addItem(text)
            elif self.units.itemText(index) != text:
                self.units.setItemText(index, text)
        if self.units.currentIndex() != snapshot.unit:
            self.units.setCurrentIndex(snapshot.unit)

    def _step_unit(self, step: int) -> None:
        if self.units.count():
            self._send(Command("unit", value=(self._status.unit + step) % self.units.count()))

    def _step_model(self) -> None:
        """Each model in turn, then back to whichever predicts best."""
        self._send(Command("model", value=(self._status.model + 2) % (self._models + 1) - 1))

    def _send_note(self) -> None:
        if text := self.note.text().strip():
            self._send(Command("note", text))
        self.note.clear()
        self.note.clearFocus()

    def _scale_speed(self, factor: float) -> None:
        slowest, fastest = _SPEEDS
        self._send(Command("speed", value=min(fastest, max(slowest, self._status.speed * factor))))

    def _seek_to(self, time_s: float) -> None:
        self._send(Command("seek", value=max(0.0, time_s)))
