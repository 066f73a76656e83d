"""What the report's figures share: their style, and rendering to SVG."""

import io
import re
import warnings
from collections.abc import Callable

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rigtool.core.arrays import Floats

DATA_COLOUR = "#333333"
MODEL_COLOUR = "#d9480f"
ACCENT_COLOUR = "#1c7ed6"
RESPONSE_COLOUR = "#b8b8b8"

_STYLE = {
    "svg.fonttype": "none",  # Text stays text, not outlines.
    "svg.hashsalt": "rigtool",  # Otherwise the ids in the SVG are salted at random.
    "text.parse_math": False,  # A unit's name may hold dollar signs.
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Arial"],
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
}
_WIDTH_INCHES = 11.0
_INVALID_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def render_svg(height_inches: float, draw: Callable[[Figure], None]) -> str:
    """Call `draw` on a new figure in the report's style, and return it as an <svg> element."""
    text = io.StringIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The reader's own fonts draw it.
        figure = Figure((_WIDTH_INCHES, height_inches), layout="constrained")
        draw(figure)
        no_metadata = dict.fromkeys(("Date", "Creator", "Type", "Format"))
        figure.savefig(text, format="svg", metadata=no_metadata)
    svg = text.getvalue()
    return _INVALID_IN_XML.sub("", svg[svg.index("<svg") :])


def set_log_x_axis(axes: Axes, ticks: Floats) -> None:
    """Make the x axis logarithmic, with only these ticks, labelled as plain numbers."""
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:.2g}" for tick in ticks])
    axes.minorticks_off()
