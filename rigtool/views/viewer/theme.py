"""The viewer's look: dark, and large enough to read from across the room."""

import html

import numpy as np
import pyqtgraph as pg
from PyQt6 import QtGui, QtWidgets
from PyQt6.QtCore import Qt

from rigtool.views.colours import BACKGROUND, DARK_GREY, DIVERGING, FOREGROUND, GREY

# The diverging colour scale as 255 rows of RGB. An odd number gives zero a row of its own.
_COLOUR_MAP = pg.ColorMap(np.linspace(0, 1, len(DIVERGING)), list(DIVERGING))
COLOUR_TABLE = _COLOUR_MAP.getLookupTable(nPts=255)

STYLE_SHEET = f"""
QWidget {{ background: {BACKGROUND}; color: {FOREGROUND}; font-size: 17px; }}
QPushButton, QComboBox, QLineEdit {{
    background: #2c2e36; border: 1px solid {DARK_GREY}; border-radius: 4px; padding: 7px 12px;
}}
QPushButton:checked {{ background: #44506e; }}
QPushButton:disabled, QLineEdit:disabled {{ color: #5d606b; border-color: #30323a; }}
QLineEdit:focus {{ border-color: {FOREGROUND}; }}
QSlider::groove:horizontal {{ height: 8px; background: {DARK_GREY}; }}
QSlider::handle:horizontal {{ width: 16px; margin: -8px 0; background: {FOREGROUND}; }}
"""


def configure_pyqtgraph() -> None:
    """Set pyqtgraph's colours, and make it read images as (rows, cols)."""
    pg.setConfigOptions(background=BACKGROUND, foreground=GREY, imageAxisOrder="row-major")


def make_plot(title: str = "", x_label: str = "", y_label: str = "") -> pg.PlotItem:
    """Return a plot that a stray click or wheel cannot pan or zoom out of shape."""
    plot = pg.PlotItem(enableMenu=False)
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    plot.disableAutoRange()
    font = QtGui.QFont()
    font.setPixelSize(15)
    for side, label in (("bottom", x_label), ("left", y_label)):
        axis = plot.getAxis(side)
        axis.setTickFont(font)
        axis.setTextPen(FOREGROUND)
        axis.setStyle(maxTextLevel=0, maxTickLevel=0)
        axis.enableAutoSIPrefix(False)
        if label:
            axis.setLabel(label, color=FOREGROUND, **{"font-size": "15px"})
    set_title(plot, title)
    return plot


def set_title(plot: pg.PlotItem, title: str) -> None:
    """Set a plot's title only if it has changed, since that lays the whole window out again."""
    if plot.titleLabel.text != title:
        plot.setTitle(title, color=FOREGROUND, size="17px")


def coloured(rich_text: str, colour: str) -> str:
    """Return Qt rich text in a colour. The text is not escaped."""
    return f"<font color='{colour}'>{rich_text}</font>"


def phrases_to_html(phrases: list[tuple[str, bool]], highlight_colour: str) -> str:
    """Join (plain text, is highlighted) pairs into rich text that wraps only between them."""
    parts = []
    for text, is_highlighted in phrases:
        unbreakable = html.escape(text).replace(" ", "&nbsp;").replace("/", "/&#8288;")
        parts.append(coloured(unbreakable, highlight_colour if is_highlighted else FOREGROUND))
    return " &nbsp;·&nbsp; ".join(parts)


def make_label(text_format: Qt.TextFormat) -> QtWidgets.QLabel:
    """Return a label whose text cannot widen the window, however long it is."""
    label = QtWidgets.QLabel()
    label.setTextFormat(text_format)
    policy = QtWidgets.QSizePolicy.Policy
    label.setSizePolicy(policy.Ignored, policy.Preferred)
    return label
