"""Show stimuli in the real window, and save the X server's pixels beside the reported frames.

This is a script, because PsychoPy needs a process of its own.
"""

import json
import sys

import numpy as np
from PIL import ImageGrab
from pyglet.libs.x11 import xlib

from rigtool.experiment.placement import place
from rigtool.rig.display.presenter import Presenter
from rigtool.rig.display.timing import RefreshRate
from rigtool.rig.display.window import StimulusWindow
from rigtool.settings.rig import SIMULATED_RIG
from rigtool.settings.stimulus import KINDS
from tests.rig.display.trials import start_prefetcher

screen = SIMULATED_RIG.screen


def photograph(window):
    """Return the screen's pixels, once the X server has drawn all that the window sent it."""
    xlib.XSync(window._window.winHandle._x_display, False)
    return np.asarray(ImageGrab.grab((0, 0, *screen.size_px)))


# Each window opens with this placement, so that it has to move to its stimulus' own.
first_placement = place(KINDS["binary-noise"](kind="binary-noise", size_deg=2), screen)
saved = {}
for name, table in json.loads(sys.argv[1]).items():
    settings = KINDS[table["kind"]](**table)
    placement = place(settings, screen)
    window = StimulusWindow(screen, first_placement)
    prefetcher = start_prefetcher(settings.build(placement.detail, 5.0), placement)
    presenter = Presenter(window, prefetcher, RefreshRate(60, False), 1)
    pixels, frames = [], []
    while len(frames) < 4:
        if flip := presenter.step(running=True):
            pixels.append(photograph(window))
            frames.append(flip.frame)
    presenter.step(running=False)
    saved[f"{name} paused"] = photograph(window)
    saved[f"{name} pixels"] = pixels
    saved[f"{name} frames"] = frames
    prefetcher.close()
    window.close()
np.savez(sys.argv[2], **saved)
