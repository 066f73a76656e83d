"""The viewer's look: dark, and large enough to read from across the room."""

import html

import numpy as np
import pyqtgraph as pg
from PyQt6 import QtGui, QtWidgets
from PyQt6.QtCore import Qt

from rigtool.views.filter_images import BACKGROUND, DIVERGING, GREY, INK

LOOKUP = pg.ColorMap(np.linspace(0, 1, len(DIVERGING)), list(DIVERGING)).getLookupTable(nPts=255)

STYLE = f"""
QWidget {{ background: {BACKGROUND}; color: {INK}; font-size: 17px; }}
QPushButton, QComboBox, QLineEdit {{
    background: #2c2e36; border: 1px solid #4a4d58; border-radius: 4px; padding: 7px 12px;
}}
QPushButton:checked {{ background: #44506e; }}
QPushButton:disabled, QLineEdit:disabled {{ color: #5d606b; border-color: #30323a; }}
QLineEdit:focus {{ border-color: {INK}; }}
QSlider::groove:horizontal {{ height: 8px; background: #4a4d58; }}
QSlider::handle:horizontal {{ width: 16px; margin: -8px 0; background: {INK}; }}
"""


def configure() -> None:
    pg.setConfigOptions(background=BACKGROUND, foreground=GREY, imageAxisOrder="row-major")


def make_plot(title: str = "", bottom: str = "", left: str = "") -> pg.PlotItem:
    """A plot that a stray click or wheel cannot pan or zoom out of shape."""
    plot = pg.PlotItem(enableMenu=False)
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    plot.disableAutoRange()
    font = QtGui.QFont()
    font.setPixelSize(15)
    for side, label in (("bottom", bottom), ("left", left)):
        axis = plot.getAxis(side)
        axis.setTickFont(font)
        axis.setTextPen(INK)
        axis.setStyle(maxTextLevel=0, maxTickLevel=0)
        axis.enableAutoSIPrefix(False)
        if label:
            axis.setLabel(label, color=INK, **{"font-size": "15px"})
    set_title(plot, title)
    return plot


def set_title(plot: pg.PlotItem, title: str) -> None:
    if plot.titleLabel.text != title:  # Setting it lays the whole window out again.
        plot.setTitle(title, color=INK, size="17px")


def joined(items: list[tuple[str, bool]], marked: str) -> str:
    return " &nbsp;·&nbsp; ".join(
        f"<font color='{marked if mark else INK}'>{html.escape(text).replace(' ', '&nbsp;')}</font>"
        for text, mark in items
    )


def make_label(text_format: Qt.TextFormat) -> QtWidgets.QLabel:
    label = QtWidgets.QLabel()
    label.setTextFormat(text_format)
    policy = QtWidgets.QSizePolicy.Policy
    label.setSizePolicy(policy.Ignored, policy.Preferred)  # Long text must not widen the window.
    return label
