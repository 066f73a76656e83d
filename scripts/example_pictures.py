"""Make the pictures of docs/examples.md from that page's own commands, and print their output.

Run it on a virtual screen of the viewer's size, with the names of any pictures to limit it to:

    xvfb-run -a -s '-screen 0 1280x900x24' .venv/bin/python scripts/example_pictures.py [NAME ...]
"""

import io
import os
import pty
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

from matplotlib.figure import Figure
from PIL import Image, ImageGrab

from rigtool.cli.main import main as rigtool

DOCS = Path(__file__).resolve().parent.parent / "docs"
_MAX_BYTES = 150_000
_STILL_FOR_S = 3.0  # The viewer has drawn the result once the screen is unchanged for this long.


def blocks(section: str, language: str) -> list[str]:
    """Return a section's code blocks in one language."""
    return re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)


def commands(section: str) -> list[list[str]]:
    """Return the arguments of each command in a section."""
    return [shlex.split(line)[1:] for line in "".join(blocks(section, "sh")).splitlines()]


def run(section: str) -> None:
    """Run a section's Python, and then its commands."""
    for block in blocks(section, "python"):
        exec(block, {})
    for arguments in commands(section):
        print("$ rigtool", *arguments, flush=True)
        if rigtool(arguments):
            sys.exit("That command failed.")


def viewer_screenshot(section: str) -> Image.Image:
    """Run a section's first command, and photograph the viewer once it shows the result."""
    _, terminal = pty.openpty()  # The viewer stays open only if the command has a terminal.
    command = [sys.executable, "-m", "rigtool", *commands(section)[0]]
    with subprocess.Popen(command, stdin=terminal, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout or ():
            print(line, end="")
            if line.startswith("Session:"):
                break
        else:
            sys.exit("That command failed.")
        before, screen = None, ImageGrab.grab()
        while screen != before:
            time.sleep(_STILL_FOR_S)
            before, screen = screen, ImageGrab.grab()
        process.send_signal(signal.SIGINT)
    return screen


def report_figure(section: str) -> Image.Image:
    """Run a section, and return the report's figure of its one fitted unit."""
    pictures = {}
    save_svg = Figure.savefig

    def save_both(figure: Figure, file: Any, **options: Any) -> None:
        save_svg(figure, file, **options)
        if figure.get_suptitle().startswith("unit 1: network"):
            pictures["unit"] = io.BytesIO()
            save_svg(figure, pictures["unit"], format="png", dpi=100)

    with mock.patch.object(Figure, "savefig", save_both):
        run(section)
    return Image.open(pictures["unit"])


def replay_picture(section: str) -> Image.Image:
    """Run a section, and return the picture that its replay saves."""
    run(section)
    return Image.open("old.png")


def save(picture: Image.Image, path: Path) -> None:
    """Save a picture, with only 256 colours if it would otherwise be too large."""
    picture = picture.convert("RGB")
    picture.save(path, optimize=True)
    if path.stat().st_size > _MAX_BYTES:
        picture.quantize(256, kmeans=1).save(path, optimize=True)


def main() -> None:
    """Make each picture in an empty folder, and save it in docs/."""
    makers = {"probe": viewer_screenshot, "cat": report_figure, "imported": replay_picture}
    sections = (DOCS / "examples.md").read_text("utf-8").split("\n## ")[1:]
    for (name, make), section in zip(makers.items(), sections, strict=True):
        if name in (sys.argv[1:] or makers):
            with TemporaryDirectory() as folder:
                os.chdir(folder)
                save(make(section), DOCS / f"{name}.png")
                os.chdir(DOCS)


if __name__ == "__main__":
    main()
