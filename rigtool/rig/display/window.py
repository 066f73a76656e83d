"""The PsychoPy window that shows the stimulus.

Importing this module needs a screen, so it is imported only when a window is about to open.
"""

import logging
import time

import numpy as np
import pyglet
from numpy.typing import NDArray
from psychopy import logging as psychopy_logging
from psychopy import visual
from pyglet import gl

from rigtool.core.errors import RigtoolError
from rigtool.experiment.placement import Placement
from rigtool.settings.screen import Screen
from stimuli.base import WHITE, Image

logger = logging.getLogger(__name__)

# The level, 0 to 255, that a linear screen needs for each int8 value of an image. The index is the
# value's byte, read as unsigned.
_LINEAR_LEVELS = (
    np.rint((np.arange(256).astype(np.int8) / WHITE + 1) * 127.5).clip(0, 255).astype(np.uint8)
)

_TEXTURE_CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1))


def _draw_quad(corners: list[tuple[float, float]]) -> None:
    gl.glBegin(gl.GL_QUADS)
    for in_texture, on_screen in zip(_TEXTURE_CORNERS, corners, strict=True):
        gl.glTexCoord2f(*in_texture)
        gl.glVertex2f(*on_screen)
    gl.glEnd()


class StimulusWindow:
    """A window that draws one image at a time, and the photodiode's patch, on a grey screen.

    The image is a single OpenGL texture, which takes a twentieth of the time of an ImageStim.

    Args:
        screen: the rig file's screen, with its calibration.
        placement: where images go, until `load` is given another place.
        patch: where the photodiode's patch goes, if there is one.

    Attributes:
        closed: the user pressed Escape or closed the window.
        screen_sizes: the size in pixels of each of this computer's screens, as text.
    """

    def __init__(
        self, screen: Screen, placement: Placement, patch: Placement | None = None
    ) -> None:
        self._levels = np.array(screen.levels or range(256), np.uint8)[_LINEAR_LEVELS]
        self._patch_corners = patch.corners_px() if patch else None
        screens = pyglet.canvas.get_display().get_screens()
        self.screen_sizes = [f"{found.width} x {found.height}" for found in screens]
        if screen.index >= len(screens):
            raise RigtoolError(
                f"The rig file asks for screen.index = {screen.index}, but this computer has "
                f"{len(screens)} screen(s), counted from 0. Connect it, or change the index."
            )
        psychopy_logging.console.setLevel(psychopy_logging.ERROR)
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
        logger.debug("Opened a %s window on screen %d of %s", size, screen.index, self.screen_sizes)
        self.closed = False
        self._size = size
        self._placement = placement
        self._corners = placement.corners_px()
        self._texture = gl.GLuint()
        gl.glGenTextures(1, self._texture)
        self._texture_shape: tuple[int, ...] = ()
        self._visible = False
        self._flip_s = 0.0
        self._window.winHandle.push_handlers(on_close=self._on_close, on_key_press=self._on_key)

    def load(self, image: Image | None, placement: Placement | None) -> None:
        """Set the image that `draw` draws, or None for grey, and its place if one is given."""
        self._visible = image is not None
        if placement and placement is not self._placement:
            self._placement = placement
            self._corners = placement.corners_px()
        if image is None:
            return
        self.load_levels(np.ascontiguousarray(self._levels.take(image.view(np.uint8))))

    def load_levels(self, levels: NDArray[np.uint8]) -> None:
        """Set the image as the screen's raw levels, (height, width), with no calibration."""
        self._visible = True
        height, width = levels.shape
        self._bind_texture()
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
        """Draw the loaded image, and the patch: bright if True, dark if False, absent if None."""
        gl.glUseProgram(0)
        for matrix in (gl.GL_PROJECTION, gl.GL_MODELVIEW):
            gl.glMatrixMode(matrix)
            gl.glLoadIdentity()
        gl.glOrtho(0, self._size[0], 0, self._size[1], -1, 1)
        self._bind_texture()
        gl.glPushAttrib(gl.GL_ENABLE_BIT | gl.GL_CURRENT_BIT)
        # PsychoPy leaves a transparent colour set after each flip, so blending would hide it all.
        for capability in (gl.GL_BLEND, gl.GL_DEPTH_TEST, gl.GL_DITHER):
            gl.glDisable(capability)
        if self._visible:
            gl.glEnable(gl.GL_TEXTURE_2D)
            gl.glTexEnvi(gl.GL_TEXTURE_ENV, gl.GL_TEXTURE_ENV_MODE, gl.GL_REPLACE)
            _draw_quad(self._corners)
        if self._patch_corners and patch is not None:
            gl.glDisable(gl.GL_TEXTURE_2D)
            gl.glColor4f(patch, patch, patch, 1)
            _draw_quad(self._patch_corners)
        gl.glPopAttrib()

    def flip(self) -> float:
        """Show what was drawn, and return the time of the flip, by `time.perf_counter`."""
        # The time that PsychoPy's flip returns is on an unknown clock.
        self._window.callOnFlip(self._record_flip_time)
        self._window.flip()
        return self._flip_s

    def close(self) -> None:
        """Close the window."""
        self._window.close()

    def _bind_texture(self) -> None:
        gl.glActiveTexture(gl.GL_TEXTURE0)
        gl.glBindTexture(gl.GL_TEXTURE_2D, self._texture)

    def _record_flip_time(self) -> None:
        self._flip_s = time.perf_counter()

    def _on_close(self) -> bool:
        self.closed = True
        return True  # The event is handled, so pyglet leaves the window open.

    def _on_key(self, symbol: int, _modifiers: int) -> bool:
        if symbol == pyglet.window.key.ESCAPE:
            self.closed = True
        return True
