"""All the units: a mosaic that can be sorted, and their outlines on a map of the screen."""

import math
from collections.abc import Callable

import numpy as np
from PyQt6 import QtGui, QtWidgets
from PyQt6.QtCore import QPointF, QRectF, Qt

from rigtool.views import filter_images
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.theme import LOOKUP
from rigtool.views.words import STATE_WORDS

_STATE_RANK = {state: rank for rank, state in enumerate(filter_images.STATE_COLOURS)}
SORTS: dict[str, Callable[[Snapshot], np.ndarray]] = {
    "order of arrival": lambda s: np.arange(len(s.units)),
    "verdict": lambda s: np.array([_STATE_RANK[state] for state in s.states]),
    "accuracy": lambda s: -s.population.accuracy,
    "firing rate": lambda s: -s.population.rate_hz,
    "left to right": lambda s: s.population.outlines[:, 0],
    "top to bottom": lambda s: -s.population.outlines[:, 1],
}
_LARGEST_TILE_PX = 220


class _Canvas(QtWidgets.QWidget):
    """Draws units, and says which one was clicked."""

    def __init__(self, choose: Callable[[int], None]) -> None:
        super().__init__()
        self.snapshot: Snapshot | None = None
        self.places: dict[int, QRectF] = {}
        self._choose = choose

    def paintEvent(self, _event: QtGui.QPaintEvent | None) -> None:
        self.places = {}
        if self.snapshot:
            with QtGui.QPainter(self) as painter:
                self._paint(painter, self.snapshot)

    def mousePressEvent(self, event: QtGui.QMouseEvent | None) -> None:
        at = event.position() if event else QPointF(-1, -1)
        under = [unit for unit, place in self.places.items() if place.contains(at)]
        if under:
            self._choose(min(under, key=lambda u: (self.places[u].center() - at).manhattanLength()))

    def _paint(self, painter: QtGui.QPainter, snapshot: Snapshot) -> None:
        raise NotImplementedError


class Mosaic(_Canvas):
    sort = next(iter(SORTS))

    def _paint(self, painter: QtGui.QPainter, snapshot: Snapshot) -> None:
        count = len(snapshot.units)

        def side(across: int) -> float:
            return min(self.width() / across, self.height() / math.ceil(count / across))

        across = max(range(1, count + 1), key=side)
        tile = min(_LARGEST_TILE_PX, int(side(across)))
        colours = np.ascontiguousarray(LOOKUP[snapshot.population.thumbnails.astype(int) + 127, :3])
        font = painter.font()
        font.setPixelSize(int(np.clip(tile / 5, 9, 17)))
        painter.setFont(font)
        for place, unit in enumerate(
            np.argsort(SORTS[self.sort](snapshot), kind="stable").tolist()
        ):
            row, col = divmod(place, across)
            box = self.places[unit] = QRectF(col * tile + 2, row * tile + 2, tile - 5, tile - 5)
            height, width, _ = colours[unit].shape
            pixels, kind = colours[unit].tobytes(), QtGui.QImage.Format.Format_RGB888
            painter.drawImage(box, QtGui.QImage(pixels, width, height, 3 * width, kind))
            painter.setPen(_pen(snapshot, unit, 2 if tile < 70 else 3))
            painter.drawRect(box)
            painter.drawText(box.adjusted(3, 0, 0, 0), 0, snapshot.units[unit])


class ScreenMap(_Canvas):
    def _paint(self, painter: QtGui.QPainter, snapshot: Snapshot) -> None:
        population = snapshot.population
        painter.setRenderHint(QtGui.QPainter.RenderHint.Antialiasing)
        x, y, width, height, angle = population.stimulus
        cos, sin = abs(math.cos(math.radians(angle))), abs(math.sin(math.radians(angle)))
        span = (1.25 * (width * cos + height * sin), 1.25 * (width * sin + height * cos))
        scale = min(self.width() / span[0], (self.height() - 50) / span[1])

        def draw(shape: Callable[[QRectF], None], outline: list[float]) -> QPointF:
            right, up, first, second, turn_deg = outline
            at = QPointF(self.rect().center()) + QPointF(right - x, y - up) * scale
            painter.setTransform(QtGui.QTransform().translate(at.x(), at.y()).rotate(-turn_deg))
            shape(QRectF(-first * scale / 2, -second * scale / 2, first * scale, second * scale))
            painter.resetTransform()
            return at

        painter.setPen(QtGui.QColor(filter_images.GREY))
        caption = f"stimulus: {width:.3g} × {height:.3g} {snapshot.length_unit}"
        draw(painter.drawRect, population.stimulus)
        if population.screen:
            caption += f" at ({x:.3g}, {y:.3g})"
            self._draw_whole_screen(painter, population.screen, population.stimulus)
        painter.drawText(
            self.rect(), Qt.AlignmentFlag.AlignHCenter | Qt.AlignmentFlag.AlignBottom, caption
        )
        for unit in np.flatnonzero(~np.isnan(population.outlines[:, 0])).tolist():
            outline = population.outlines[unit].tolist()
            painter.setPen(_pen(snapshot, unit, 1.5))
            at, reach = draw(painter.drawEllipse, outline), max(6, outline[3] * scale / 2)
            self.places[unit] = QRectF(at.x() - reach, at.y() - reach, 2 * reach, 2 * reach)

    def _draw_whole_screen(
        self, painter: QtGui.QPainter, screen: list[float], on: list[float]
    ) -> None:
        """Small, in a corner, to show where on it the stimulus lies."""
        scale = 70 / screen[1]
        frame = QRectF(4, 4, screen[0] * scale, 70)
        painter.drawRect(frame)
        at, size = frame.center() + QPointF(on[0], -on[1]) * scale, QPointF(*on[2:4]) * scale / 2
        painter.fillRect(QRectF(at - size, at + size), QtGui.QColor("#4a4d58"))
        painter.drawText(frame.topRight() + QPointF(8, 16), "screen")


def _pen(snapshot: Snapshot, unit: int, width: float) -> QtGui.QPen:
    colour = QtGui.QColor(filter_images.STATE_COLOURS[snapshot.states[unit]])
    return QtGui.QPen(colour, 2 * width if unit == snapshot.unit else width)


class PopulationView(QtWidgets.QWidget):
    def __init__(self, choose: Callable[[int], None]) -> None:
        super().__init__()
        self.mosaic, self.screen_map = Mosaic(choose), ScreenMap(choose)
        self.sort = QtWidgets.QComboBox()
        self.sort.addItems([f"Sort (O): {name}" for name in SORTS])
        self.sort.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.sort.currentIndexChanged.connect(self._sort_by)
        QtGui.QShortcut(QtGui.QKeySequence("O"), self).activated.connect(
            lambda: self.sort.setCurrentIndex((self.sort.currentIndex() + 1) % len(SORTS))
        )
        key = QtWidgets.QLabel(
            " &nbsp; ".join(
                f"<font color='{colour}'>■&nbsp;{STATE_WORDS[state].replace(' ', '&nbsp;')}</font>"
                for state, colour in filter_images.STATE_COLOURS.items()
            )
        )
        key.setWordWrap(True)
        grid = QtWidgets.QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.addWidget(self.mosaic, 0, 0, 3, 1)
        for row, widget in enumerate((self.sort, key, self.screen_map)):
            grid.addWidget(widget, row, 1)
        grid.setColumnStretch(0, 2)
        grid.setColumnStretch(1, 1)
        grid.setRowStretch(2, 1)

    def show_snapshot(self, snapshot: Snapshot) -> None:
        for canvas in (self.mosaic, self.screen_map):
            canvas.snapshot = snapshot
            canvas.update()

    def _sort_by(self, index: int) -> None:
        self.mosaic.sort = list(SORTS)[index]
        self.mosaic.update()
