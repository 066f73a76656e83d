"""The PsychoPy window. Importing this needs a screen, so only the display process does."""

import time

import numpy as np
import pyglet
from numpy.typing import NDArray
from psychopy import logging, visual
from pyglet import gl

from rigtool.core.errors import RigtoolError
from rigtool.experiment.placement import Placement
from rigtool.settings.screen import Screen
from stimuli.base import WHITE, Image

# A linear screen's level for each value of an image, indexed by that value's byte.
_LINEAR = (
    np.rint((np.arange(256).astype(np.int8) / WHITE + 1) * 127.5).clip(0, 255).astype(np.uint8)
)

_TEXTURE_CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1))


def _quad(corners: list[tuple[float, float]]) -> None:
    gl.glBegin(gl.GL_QUADS)
    for in_texture, on_screen in zip(_TEXTURE_CORNERS, corners, strict=True):
        gl.glTexCoord2f(*in_texture)
        gl.glVertex2f(*on_screen)
    gl.glEnd()


class StimulusWindow:
    """Draws one image at a time as a single texture, which costs a twentieth of an ImageStim.

    Attributes:
        closed: the user pressed Escape or closed the window.
        screens: the size of each of this computer's.
    """

    def __init__(
        self, screen: Screen, placement: Placement, patch: Placement | None = None
    ) -> None:
        self._levels = np.array(screen.levels or range(256), np.uint8)[_LINEAR]
        self._patch = patch and patch.corners_px()
        screens = pyglet.canvas.get_display().get_screens()
        self.screens = [f"{each.width} x {each.height}" for each in screens]
        if screen.index >= len(screens):
            raise RigtoolError(
                f"The rig file asks for screen.index = {screen.index}, but this computer has "
                f"{len(screens)} screen(s), counted from 0. Connect it, or change the index."
            )
        logging.console.setLevel(logging.ERROR)
        self._window = visual.Window(
            size=screen.size_px,
            pos=(0, 0),
            screen=screen.index,
            fullscr=screen.fullscreen,
            allowGUI=not screen.fullscreen,
            title="rigtool stimulus",
            winType="pyglet",
            units="pix",
            color=self._levels[0] / 127.5 - 1,
            checkTiming=False,
            autoLog=False,
        )
        size = tuple(int(side) for side in self._window.clientSize)
        if size != screen.size_px:
            self._window.close()
            raise RigtoolError(
                f"Screen {screen.index} is {size[0]} x {size[1]} pixels, but the rig file says "
                f"size_px = {list(screen.size_px)}, so degrees would be wrong. "
                "Check screen.index, or correct the file."
            )
        self.closed = False
        self._size = size
        self._placement, self._corners = placement, placement.corners_px()
        self._texture = gl.GLuint()
        gl.glGenTextures(1, self._texture)
        self._texture_shape: tuple[int, ...] = ()
        self._visible = False
        self._flip_s = 0.0
        self._window.winHandle.push_handlers(on_close=self._on_close, on_key_press=self._on_key)

    def load(self, image: Image | None, placement: Placement | None) -> None:
        """Set what `draw` draws, and where if it has moved. None is a grey screen."""
        self._visible = image is not None
        if placement and placement is not self._placement:
            self._placement, self._corners = placement, placement.corners_px()
        if image is None:
            return
        self.load_levels(np.ascontiguousarray(self._levels.take(image.view(np.uint8))))

    def load_levels(self, levels: NDArray[np.uint8]) -> None:
        """The same for the screen's own levels, with no calibration."""
        self._visible = True
        height, width = levels.shape
        self._bind()
        gl.glPixelStorei(gl.GL_UNPACK_ALIGNMENT, 1)
        pixels = (gl.GL_LUMINANCE, gl.GL_UNSIGNED_BYTE, levels.ctypes.data)
        if levels.shape == self._texture_shape:
            gl.glTexSubImage2D(gl.GL_TEXTURE_2D, 0, 0, 0, width, height, *pixels)
            return
        self._texture_shape = levels.shape
        gl.glTexImage2D(gl.GL_TEXTURE_2D, 0, gl.GL_LUMINANCE8, width, height, 0, *pixels)
        for name in (gl.GL_TEXTURE_MIN_FILTER, gl.GL_TEXTURE_MAG_FILTER):
            gl.glTexParameteri(gl.GL_TEXTURE_2D, name, gl.GL_NEAREST)
        for name in (gl.GL_TEXTURE_WRAP_S, gl.GL_TEXTURE_WRAP_T):
            gl.glTexParameteri(gl.GL_TEXTURE_2D, name, gl.GL_CLAMP_TO_EDGE)

    def draw(self, patch: bool | None = None) -> None:
        """`patch` is whether the photodiode's patch is bright."""
        gl.glUseProgram(0)
        for matrix in (gl.GL_PROJECTION, gl.GL_MODELVIEW):
            gl.glMatrixMode(matrix)
            gl.glLoadIdentity()
        gl.glOrtho(0, self._size[0], 0, self._size[1], -1, 1)
        self._bind()
        gl.glPushAttrib(gl.GL_ENABLE_BIT | gl.GL_CURRENT_BIT)
        # PsychoPy ends each flip with a transparent colour set, which blending would hide us with.
        for mixing in (gl.GL_BLEND, gl.GL_DEPTH_TEST, gl.GL_DITHER):
            gl.glDisable(mixing)
        if self._visible:
            gl.glEnable(gl.GL_TEXTURE_2D)
            gl.glTexEnvi(gl.GL_TEXTURE_ENV, gl.GL_TEXTURE_ENV_MODE, gl.GL_REPLACE)
            _quad(self._corners)
        if self._patch and patch is not None:
            gl.glDisable(gl.GL_TEXTURE_2D)
            gl.glColor4f(patch, patch, patch, 1)
            _quad(self._patch)
        gl.glPopAttrib()

    def flip(self) -> float:
        """Show what was drawn, and return when. PsychoPy's own stamp is on an unknown clock."""
        self._window.callOnFlip(self._stamp)
        self._window.flip()
        return self._flip_s

    def close(self) -> None:
        self._window.close()

    def _bind(self) -> None:
        gl.glActiveTexture(gl.GL_TEXTURE0)
        gl.glBindTexture(gl.GL_TEXTURE_2D, self._texture)

    def _stamp(self) -> None:
        self._flip_s = time.perf_counter()

    def _on_close(self) -> bool:
        self.closed = True
        return True

    def _on_key(self, symbol: int, _modifiers: int) -> bool:
        self.closed |= symbol == pyglet.window.key.ESCAPE
        return True
