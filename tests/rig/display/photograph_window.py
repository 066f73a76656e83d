"""Shows each stimulus in the real window, and saves the X server's pixels beside the frames that it
reports to the recorder. Run as a script, because PsychoPy wants its own process."""

import json
import sys
import time

import numpy as np
from PIL import ImageGrab

from rigtool.experiment.placement import place
from rigtool.rig.display.presenter import Presenter
from rigtool.rig.display.timing import RefreshRate
from rigtool.rig.display.window import StimulusWindow
from rigtool.settings.rig import SIMULATED_RIG
from rigtool.settings.stimulus import KINDS
from tests.rig.display.trials import prefetching

screen, saved = SIMULATED_RIG.screen, {}
first = place(KINDS["binary-noise"](kind="binary-noise", size_deg=2), screen)  # It must move.
for name, table in json.loads(sys.argv[1]).items():
    settings = KINDS[table["kind"]](**table)
    placement = place(settings, screen)
    window, images = (
        StimulusWindow(screen, first),
        prefetching(settings.build(placement.detail, 5.0), placement),
    )
    presenter, pixels, frames = Presenter(window, images, RefreshRate(60, False), 1), [], []
    while len(frames) < 4:
        if flip := presenter.step(running=True):
            time.sleep(0.03)
            pixels.append(np.asarray(ImageGrab.grab((0, 0, *screen.size_px))))
            frames.append(flip.frame)
    presenter.step(running=False)
    time.sleep(0.03)
    saved[f"{name} paused"] = np.asarray(ImageGrab.grab((0, 0, *screen.size_px)))
    saved[f"{name} pixels"], saved[f"{name} frames"] = pixels, frames
    images.close()
    window.close()
np.savez(sys.argv[2], **saved)
