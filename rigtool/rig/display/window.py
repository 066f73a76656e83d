"""The PsychoPy window that shows the stimulus.

Importing this module needs a screen, so it is imported only when a window is about to open.
"""

# ruff: noqa: E402

from rigtool.rig.display.scaling import declare_dpi_awareness, size_problem

declare_dpi_awareness()  # It must come before pyglet is imported.

import logging
import time
from functools import lru_cache

import numpy as np
import pyglet
from numpy.typing import NDArray
from psychopy import logging as psychopy_logging
from psychopy import visual
from pyglet import gl

from rigtool.core.errors import RigtoolError
from rigtool.experiment.placement import Placement
from rigtool.rig.display.mesh import Mesh, spherical_mesh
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


def _draw_mesh(mesh: Mesh) -> None:
    gl.glPushClientAttrib(gl.GL_CLIENT_VERTEX_ARRAY_BIT)
    gl.glBindBuffer(gl.GL_ARRAY_BUFFER, 0)
    gl.glBindBuffer(gl.GL_ELEMENT_ARRAY_BUFFER, 0)
    gl.glClientActiveTexture(gl.GL_TEXTURE0)
    gl.glEnableClientState(gl.GL_VERTEX_ARRAY)
    gl.glEnableClientState(gl.GL_TEXTURE_COORD_ARRAY)
    gl.glVertexPointer(4, gl.GL_FLOAT, 0, mesh.vertices.ctypes.data)
    gl.glTexCoordPointer(2, gl.GL_FLOAT, 0, mesh.texture_points.ctypes.data)
    gl.glDrawElements(gl.GL_QUADS, mesh.quads.size, gl.GL_UNSIGNED_INT, mesh.quads.ctypes.data)
    gl.glPopClientAttrib()


_cached_mesh = lru_cache(32)(spherical_mesh)


def _window_sizes(window: visual.Window) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return a window's size in pixels, and in the desktop's points."""
    (width, height), (width_pt, height_pt) = window.frameBufferSize, window.clientSize
    return (int(width), int(height)), (int(width_pt), int(height_pt))


class StimulusWindow:
    """A window that draws one image at a time, and the photodiode's patch, on a grey screen.

    The image is a single OpenGL texture, which takes a twentieth of the time of an ImageStim. The
    patch is drawn over it, and is never warped, mirrored or flipped.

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
        self._window = self._open(screen, screen.size_px)
        size, points = _window_sizes(self._window)
        if size != points == screen.size_px and not screen.fullscreen:
            # A window's size is asked for in points, of which a Retina screen has fewer.
            self._window.close()
            fewer_points = tuple(round(side * points[0] / size[0]) for side in points)
            self._window = self._open(screen, fewer_points)
            size, points = _window_sizes(self._window)
        if problem := size_problem(screen.index, screen.size_px, size, points):
            self._window.close()
            raise RigtoolError(problem)
        logger.debug("Opened a %s window on screen %d of %s", size, screen.index, self.screen_sizes)
        self.closed = False
        self._size = size
        self._reflection = (-1 if screen.mirror else 1, -1 if screen.flip else 1, 1)
        self._move_to(placement)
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
            self._move_to(placement)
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
        gl.glViewport(0, 0, *self._size)
        self._bind_texture()
        gl.glPushAttrib(gl.GL_ENABLE_BIT | gl.GL_CURRENT_BIT)
        # PsychoPy leaves a transparent colour set after each flip, so blending would hide it all.
        for capability in (gl.GL_BLEND, gl.GL_CULL_FACE, gl.GL_DEPTH_TEST, gl.GL_DITHER):
            gl.glDisable(capability)
        if self._visible:
            gl.glEnable(gl.GL_TEXTURE_2D)
            gl.glTexEnvi(gl.GL_TEXTURE_ENV, gl.GL_TEXTURE_ENV_MODE, gl.GL_REPLACE)
            gl.glScalef(*self._reflection)
            if self._mesh:
                _draw_mesh(self._mesh)
            else:
                self._use_pixels()
                _draw_quad(self._corners)
        if self._patch_corners and patch is not None:
            gl.glDisable(gl.GL_TEXTURE_2D)
            gl.glColor4f(patch, patch, patch, 1)
            gl.glLoadIdentity()
            self._use_pixels()
            _draw_quad(self._patch_corners)
        gl.glPopAttrib()

    def finish_drawing(self) -> None:
        """Wait until what was drawn is in the back buffer, so that `flip` has only to show it."""
        gl.glFinish()

    def flip(self) -> float:
        """Show what was drawn, and return the time of the flip, by `time.perf_counter`."""
        # The time that PsychoPy's flip returns is on an unknown clock.
        self._window.callOnFlip(self._record_flip_time)
        self._window.flip()
        return self._flip_s

    def close(self) -> None:
        """Close the window."""
        self._window.close()

    def _open(self, screen: Screen, size: tuple[int, ...]) -> visual.Window:
        return visual.Window(
            size=size,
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

    def _move_to(self, placement: Placement) -> None:
        self._placement = placement
        self._corners = placement.corners_px()
        self._mesh = _cached_mesh(placement.warp.grid) if placement.warp else None

    def _use_pixels(self) -> None:
        """Make the coordinates of what is drawn next pixels from the bottom left."""
        gl.glOrtho(0, self._size[0], 0, self._size[1], -1, 1)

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
