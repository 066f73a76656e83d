"""Where a stimulus lands on the screen, in whole pixels."""

import math
from dataclasses import dataclass

from rigtool.core.errors import RigtoolError
from rigtool.settings.rig import PhotodiodeSettings
from rigtool.settings.screen import Screen
from rigtool.settings.stimulus import StimulusSettings

# Larger images are magnified by a whole factor, which bounds the work for each frame.
_MAX_IMAGE_PX = 480
# The fraction of a refresh that a typical monitor spends drawing; the rest is blanking.
_DRAWING_FRACTION = 0.96


@dataclass(frozen=True)
class Placement:
    """A rectangle on the screen, whose checks are all the same whole number of pixels.

    Attributes:
        left_px, bottom_px: its corner before rotation, from the screen's bottom left.
        rotation_deg: anticlockwise, about its centre.
        detail: image pixels along one side of a check.
    """

    left_px: int
    bottom_px: int
    width_px: int
    height_px: int
    rotation_deg: float
    detail: int

    @property
    def centre_px(self) -> tuple[float, float]:
        """The centre as (x, y), from the screen's bottom left."""
        return self.left_px + self.width_px / 2, self.bottom_px + self.height_px / 2

    def corners_px(self) -> list[tuple[float, float]]:
        """Return the (x, y) of the image's corners, clockwise from its top left, with y up."""
        angle = math.radians(self.rotation_deg)
        # Rounding makes a quarter turn exact.
        cos, sin = round(math.cos(angle), 12), round(math.sin(angle), 12)
        x, y = self.centre_px
        half_width, half_height = self.width_px / 2, self.height_px / 2
        offsets = [
            (-half_width, half_height),
            (half_width, half_height),
            (half_width, -half_height),
            (-half_width, -half_height),
        ]
        return [(x + dx * cos - dy * sin, y + dx * sin + dy * cos) for dx, dy in offsets]


def place(stimulus: StimulusSettings, screen: Screen) -> Placement:
    """Round a stimulus' size and position to whole pixels.

    Raises:
        RigtoolError: a check would be under half a pixel, or the stimulus runs off the screen.
    """
    rows, cols = stimulus.shape
    px_per_deg = screen.px_per_deg
    check_px = stimulus.size_deg * px_per_deg / cols
    if check_px < 0.5:
        raise RigtoolError(
            f"A check would be {check_px:.2f} pixels wide. Raise size_deg or use a coarser grid."
        )
    # A check is `detail` image pixels wide, and an image pixel is `zoom` screen pixels wide.
    detail = 1
    zoom = max(1, round(check_px))
    if stimulus.has_detail:
        zoom = min(zoom, math.ceil(check_px * max(rows, cols) / _MAX_IMAGE_PX))
        detail = max(1, round(check_px / zoom))
    width_px = cols * detail * zoom
    height_px = rows * detail * zoom
    if not math.isclose(stimulus.height_deg / rows, stimulus.size_deg / cols):
        # Long bars. With sides of equal parity, a quarter turn also lands on whole pixels.
        height_px = max(1, round(stimulus.height_deg * px_per_deg))
        height_px += (height_px + width_px) % 2
    placement = Placement(
        left_px=round((screen.size_px[0] - width_px) / 2 + stimulus.centre_deg[0] * px_per_deg),
        bottom_px=round((screen.size_px[1] - height_px) / 2 + stimulus.centre_deg[1] * px_per_deg),
        width_px=width_px,
        height_px=height_px,
        rotation_deg=stimulus.rotation_deg,
        detail=detail,
    )
    right, top = screen.size_px
    if not all(0 <= x <= right and 0 <= y <= top for x, y in placement.corners_px()):
        raise RigtoolError(
            f"The stimulus, {width_px / px_per_deg:.1f} x {height_px / px_per_deg:.1f} degrees at "
            f"{list(stimulus.centre_deg)}, runs off a screen of {right / px_per_deg:.1f} x "
            f"{top / px_per_deg:.1f} degrees. Reduce size_deg or move centre_deg."
        )
    return placement


def place_patch(photodiode: PhotodiodeSettings, screen: Screen, stimulus: Placement) -> Placement:
    """Place the photodiode's square in its corner, refusing a stimulus that would reach it."""
    side = photodiode.size_px
    width, height = screen.size_px
    left = 0 if "left" in photodiode.corner else width - side
    bottom = 0 if "bottom" in photodiode.corner else height - side
    xs, ys = zip(*stimulus.corners_px(), strict=True)
    if min(xs) < left + side and max(xs) > left and min(ys) < bottom + side and max(ys) > bottom:
        raise RigtoolError(
            "The stimulus reaches the photodiode's patch. Move or shrink it, or change "
            "photodiode.corner or photodiode.size_px."
        )
    return Placement(left, bottom, side, side, rotation_deg=0.0, detail=1)


def scan_delay_s(patch: Placement, stimulus: Placement, screen: Screen, refresh_hz: float) -> float:
    """Return how much later than the photodiode's patch the stimulus' centre is lit.

    A screen with `scan_out` is drawn from the top down, so the delay is negative if the stimulus is
    above the patch. Any other screen lights up all at once.
    """
    screen_heights_below = (patch.centre_px[1] - stimulus.centre_px[1]) / screen.size_px[1]
    drawing_fraction = _DRAWING_FRACTION if screen.scan_out else 0.0
    return drawing_fraction * screen_heights_below / refresh_hz
