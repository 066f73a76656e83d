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

logger = logging.getLogger(__name__)

if TYPE_CHECKING:
    from rigtool.rig.display.window import StimulusWindow


def take_readings(screen: Screen, out: Path, steps: int) -> None:
    """Each reading is saved as it is typed, so an interruption loses none."""
    from rigtool.rig.display.window import StimulusWindow

    width, height = screen.size_px
    side = min(width, height) // 2
    window = StimulusWindow(
        screen, Placement((width - side) // 2, (height - side) // 2, side, side, 0.0, 1)
    )
    prompter, readings = _Prompter(window), []
    try:
        side_cm = prompter.ask(255, "The square's width in cm (Enter skips): ", optional=True)
        logger.info("Now point the photometer at the square, and type each reading, in any unit.")
        with out.open("x") as file:
            print("level,luminance", file=file)
            for step, level in enumerate(
                np.linspace(0, 255, steps).round().astype(int).tolist(), 1
            ):
                readings.append((level, prompter.ask(level, f"{step} of {steps}, level {level}: ")))
                print(*readings[-1], sep=",", file=file, flush=True)
    finally:
        window.close()
    try:
        levels = len(set(table_for_readings(readings)))
    except RigtoolError as error:
        raise RigtoolError(f"In {out}, {error} Then correct that file.") from None
    print(f"Gamma is about {fit_gamma(readings):.2f}, which leaves {levels} distinct levels.")
    print(f"Put this in the rig file's [screen] table:\nreadings_file = '{out.resolve()}'")
    if side_cm > 0:
        print(f"width_cm = {side_cm * width / side:.2f}")


class _Prompter:
    """Reads the terminal in a thread, so that the window stays drawn."""

    def __init__(self, window: "StimulusWindow") -> None:
        self._window = window
        self._lines: queue.Queue[str | None] = queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()

    def ask(self, level: int, prompt: str, optional: bool = False) -> float:
        self._window.load_levels(np.full((1, 1), level, np.uint8))
        while True:
            self._show()
            print(prompt, end="", file=sys.stderr, flush=True)
            line = self._next_line().strip()
            if 0 <= (value := float(as_numbers([line])[0])) < math.inf or (optional and not line):
                return value
            logger.info("Type a number.")

    def _next_line(self) -> str:
        while not self._window.closed:
            try:
                if (line := self._lines.get(timeout=0.03)) is None:
                    break
                return line
            except queue.Empty:
                self._show()
        raise RigtoolError("The measuring was not finished. Any readings so far are saved.")

    def _show(self) -> None:
        self._window.draw()
        self._window.flip()

    def _read(self) -> None:
        for line in open(sys.stdin.fileno(), closefd=False, errors="replace"):  # noqa: SIM115
            self._lines.put(line)
        self._lines.put(None)
