"""`rigtool calibrate`: a square at each grey level, and a prompt for the photometer's reading."""

import logging
import math
import queue
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.text.numbers import as_numbers
from rigtool.experiment.placement import Placement
from rigtool.settings.calibration.gamma import fit_gamma, table_for_readings
from rigtool.settings.screen import Screen

if TYPE_CHECKING:
    from rigtool.rig.display.window import StimulusWindow

logger = logging.getLogger(__name__)


def take_readings(screen: Screen, out: Path, steps: int) -> None:
    """Measure `steps` grey levels into a new CSV file, and print lines for the rig file.

    Each reading is saved as it is typed, so an interruption loses none.
    """
    from rigtool.rig.display.window import StimulusWindow  # PsychoPy is slow to load.

    width_px, height_px = screen.size_px
    side_px = min(width_px, height_px) // 2
    square = Placement(
        (width_px - side_px) // 2, (height_px - side_px) // 2, side_px, side_px, 0.0, 1
    )
    window = StimulusWindow(screen, square)
    prompter = _Prompter(window)
    levels = np.linspace(0, 255, steps).round().astype(int).tolist()
    readings = []
    try:
        side_cm = prompter.ask(255, "The square's width in cm (Enter skips): ", optional=True)
        logger.info("Now point the photometer at the square, and type each reading, in any unit.")
        with out.open("x") as file:
            print("level,luminance", file=file)
            for step, level in enumerate(levels, 1):
                luminance = prompter.ask(level, f"{step} of {steps}, level {level}: ")
                readings.append((level, luminance))
                print(f"{level},{luminance}", file=file, flush=True)
    finally:
        window.close()

    try:
        distinct = len(set(table_for_readings(readings)))
    except RigtoolError as error:
        raise RigtoolError(f"In {out}, {error} Then correct that file.") from None
    print(f"Gamma is about {fit_gamma(readings):.2f}, which leaves {distinct} distinct levels.")
    print(f"Put this in the rig file's [screen] table:\nreadings_file = '{out.resolve()}'")
    if side_cm > 0:  # NaN if it was skipped.
        print(f"width_cm = {side_cm * width_px / side_px:.2f}")


class _Prompter:
    """Asks for numbers, reading the terminal in a thread so that the window stays drawn."""

    def __init__(self, window: "StimulusWindow") -> None:
        self._window = window
        self._lines: queue.Queue[str | None] = queue.Queue()  # None marks the end of the input.
        threading.Thread(target=self._read_terminal, daemon=True).start()

    def ask(self, level: int, prompt: str, optional: bool = False) -> float:
        """Show a grey level from 0 to 255, and prompt until a number of zero or more is typed.

        If `optional`, an empty line is accepted too, and gives NaN.
        """
        self._window.load_levels(np.full((1, 1), level, np.uint8))
        while True:
            self._redraw()
            print(prompt, end="", file=sys.stderr, flush=True)
            line = self._next_line().strip()
            value = float(as_numbers([line])[0])
            if 0 <= value < math.inf or (optional and not line):
                return value
            logger.warning("Type a number.")

    def _next_line(self) -> str:
        while not self._window.closed:
            try:
                line = self._lines.get(timeout=0.03)
            except queue.Empty:
                self._redraw()
                continue
            if line is None:
                break
            return line
        raise RigtoolError("The measuring was not finished. Any readings so far are saved.")

    def _redraw(self) -> None:
        self._window.draw()
        self._window.flip()

    def _read_terminal(self) -> None:
        with open(sys.stdin.fileno(), closefd=False, errors="replace") as terminal:
            for line in terminal:
                self._lines.put(line)
        self._lines.put(None)
