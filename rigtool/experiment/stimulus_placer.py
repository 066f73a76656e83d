"""Setting a block's stimulus by the results so far, and making it fit the screen."""

import logging
import math
from dataclasses import dataclass
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import MAX_SIDE
from rigtool.experiment.placement import Placement, place, place_patch, scan_delay_s
from rigtool.settings.base import validate
from rigtool.settings.block import CHECK_SIZE_KEY, Block, StimulusChoice, parse_rule
from rigtool.settings.geometry import Geometry
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import Rig
from rigtool.settings.stimulus import StimulusSettings
from stimuli.base import StimulusError
from stimuli.matched import level_histogram, mean_and_rms

logger = logging.getLogger(__name__)

# The range of checks on a side, where steering sets both the stimulus' size and the checks'.
_MIN_CHECKS = 8
_MAX_CHECKS = 24
# The gap that is left between a stimulus and the photodiode's patch.
_MARGIN_PX = 2
# A stimulus that does not fit is scaled by this factor on every second attempt to place it.
_SHRINK_FACTOR = 0.94
_MAX_FIT_ATTEMPTS = 60


@dataclass(frozen=True)
class SteeredStimulus:
    """The result of steering one stimulus.

    Attributes:
        changes: each key that was set, with its new value, such as "size_deg 4".
        missing_measures: what its rules needed but did not get, in words.
    """

    stimulus: StimulusSettings
    changes: list[str]
    missing_measures: list[str]


class StimulusPlacer:
    """Turns a protocol's stimuli into ones that can be shown on a rig's screen.

    Args:
        frame_rate_hz: the rate of the session's frames, of which an image may last several.
    """

    def __init__(self, protocol: Protocol, rig: Rig, frame_rate_hz: float) -> None:
        self._rig = rig
        self._refresh_hz = frame_rate_hz * protocol.hold_refreshes
        # The mean and RMS contrast of each block that another is to `match`, as stimulus keys.
        self._ensembles: dict[str, dict[str, float]] = {}
        by_name = {block.name: block for block in protocol.blocks}
        for name in {block.match for block in protocol.blocks if block.match}:
            settings = self.unsteered(by_name[name], by_name[name], matched=False)
            stimulus = settings.build(self.placement(settings).detail, self.rate_hz(settings))
            mean, rms = mean_and_rms(level_histogram(stimulus))
            self._ensembles[name] = {"ensemble_mean": mean, "ensemble_rms": rms}

    def rate_hz(self, stimulus: StimulusSettings) -> float:
        """Return how many of a stimulus' images are shown each second."""
        return self._refresh_hz / stimulus.hold_refreshes

    def placement(self, stimulus: StimulusSettings) -> Placement:
        """Return where a stimulus is drawn, in pixels.

        Raises:
            RigtoolError: it runs off the screen, or over the photodiode's patch.
        """
        placement = place(stimulus, self._rig.screen)
        if self._rig.photodiode:
            place_patch(self._rig.photodiode, self._rig.screen, placement)
        return placement

    def geometry(self, stimulus: StimulusSettings) -> Geometry:
        """Return where a stimulus is drawn, in degrees, after rounding to pixels."""
        placement = self.placement(stimulus)
        px_per_deg = self._rig.screen.px_per_deg
        width_px, height_px = self._rig.screen.size_px
        x_px, y_px = placement.centre_px
        return Geometry(
            rows=stimulus.shape[0],
            cols=stimulus.shape[1],
            size_deg=(placement.width_px / px_per_deg, placement.height_px / px_per_deg),
            centre_deg=((x_px - width_px / 2) / px_per_deg, (y_px - height_px / 2) / px_per_deg),
            rotation_deg=placement.rotation_deg,
        )

    def scan_delay_s(self, stimulus: StimulusSettings) -> float:
        """Return how much later than the photodiode's patch, if any, a stimulus' centre is lit."""
        if not self._rig.photodiode:
            return 0.0
        placement = self.placement(stimulus)
        patch = place_patch(self._rig.photodiode, self._rig.screen, placement)
        return scan_delay_s(patch, placement, self._rig.screen, self._refresh_hz)

    def unsteered(
        self, block: Block, choice: StimulusChoice, matched: bool = True
    ) -> StimulusSettings:
        """Return one of a block's stimuli unsteered, but with `match` and `fill_screen` applied.

        Args:
            matched: False ignores the block's `match`.
        """
        assert choice.stimulus
        stimulus = choice.stimulus
        if block.match and matched:
            stimulus = _with_values(stimulus, self._ensembles[block.match])
        if choice.fill_screen or stimulus.kind == "hand-bar":
            stimulus = self._fit_to_screen(block, self._fill_screen(stimulus))
        return stimulus

    def steered(
        self, block: Block, choice: StimulusChoice, measures: dict[str, float]
    ) -> SteeredStimulus:
        """Apply a stimulus' `steer` rules to the measures so far, and fit it to the screen.

        A key keeps its written value if its measure is missing. Every key does if the steered
        stimulus cannot be drawn.
        """
        unsteered = self.unsteered(block, choice)
        changes: dict[str, Any] = {}
        missing = []
        for key, rule in choice.steer.items():
            factor, measure = parse_rule(rule)
            if measure == "centre" and "x" in measures:
                changes[key] = (measures["x"], measures["y"])
            elif measure != "centre" and measure in measures:
                changes[key] = factor * measures[measure]
            else:
                missing.append(measure.replace("_", " "))
        if not changes:
            return SteeredStimulus(unsteered, [], missing)
        try:
            stimulus = _with_values(unsteered, _resolve_check_size(unsteered, changes))
            stimulus = self._fit_to_screen(block, stimulus, CHECK_SIZE_KEY in changes)
            self.check_drawable(block, stimulus)
        except (RigtoolError, StimulusError) as error:
            logger.debug("Block %s cannot be steered to %s: %s", block.name, changes, error)
            return SteeredStimulus(unsteered, [], ["tuning that can be drawn"])
        values = {**stimulus.model_dump(), CHECK_SIZE_KEY: stimulus.size_deg / stimulus.shape[1]}
        descriptions = [f"{key} {_format_value(values[key])}" for key in changes]
        return SteeredStimulus(stimulus, descriptions, missing)

    def check_drawable(self, block: Block, stimulus: StimulusSettings) -> None:
        """Raise `RigtoolError` or `StimulusError` if any of its conditions cannot be shown."""
        for _, condition in block.conditions(stimulus):
            condition.check(self.placement(condition).detail, self.rate_hz(condition))

    def _usable_area_deg(self) -> tuple[float, float, float, float]:
        """Return the screen's (left, right, bottom, top), less a strip for the photodiode."""
        width, height = self._rig.screen.size_px
        photodiode = self._rig.photodiode
        left, right = -width / 2, width / 2
        if photodiode and "left" in photodiode.corner:
            left += photodiode.size_px + _MARGIN_PX
        elif photodiode:
            right -= photodiode.size_px + _MARGIN_PX
        px_per_deg = self._rig.screen.px_per_deg
        top_deg = height / 2 / px_per_deg
        return left / px_per_deg, right / px_per_deg, -top_deg, top_deg

    def _fill_screen(self, stimulus: StimulusSettings) -> StimulusSettings:
        """Enlarge a stimulus to the usable area. A grid keeps about as many columns."""
        left, right, bottom, top = self._usable_area_deg()
        width_deg, height_deg = right - left, top - bottom
        changes: dict[str, Any] = {
            "centre_deg": ((left + right) / 2, (bottom + top) / 2),
            "size_deg": min(width_deg, height_deg),
        }
        if "grid" in type(stimulus).model_fields:
            px_per_deg = self._rig.screen.px_per_deg
            check_px = max(1, math.floor(width_deg * px_per_deg / stimulus.shape[1]))
            check_deg = check_px / px_per_deg
            rows = _checks_that_fit(height_deg, check_deg)
            cols = _checks_that_fit(width_deg, check_deg)
            changes |= {"grid": (rows, cols), "size_deg": cols * check_deg}
        return _with_values(stimulus, changes)

    def _fit_to_screen(
        self, block: Block, stimulus: StimulusSettings, keep_check_size: bool = False
    ) -> StimulusSettings:
        """Move a stimulus inward as far as it needs to go, and shrink it if that is not enough."""
        left, right, bottom, top = self._usable_area_deg()
        x, y = stimulus.centre_deg
        for attempt in range(_MAX_FIT_ATTEMPTS):
            try:
                for _, condition in block.conditions(stimulus):
                    self.placement(condition)
                return stimulus
            except RigtoolError:
                if attempt % 2:
                    stimulus = _shrink(stimulus, keep_check_size)
                half_width, half_height = _half_extents(stimulus, self._rig.screen.px_per_deg)
                centre = (
                    _clamp(x, left + half_width, right - half_width),
                    _clamp(y, bottom + half_height, top - half_height),
                )
                stimulus = _with_values(stimulus, {"centre_deg": centre})
        raise RigtoolError(f"The stimulus of {block.name} cannot be made to fit the screen.")


def _with_values(stimulus: StimulusSettings, changes: dict[str, Any]) -> StimulusSettings:
    return validate(type(stimulus), {**stimulus.model_dump(), **changes}, "A steered value")


def _checks_that_fit(length_deg: float, check_deg: float) -> int:
    count = int(length_deg / check_deg + 1e-6)  # An exact fit must survive rounding error.
    return min(MAX_SIDE, max(1, count))


def _resolve_check_size(stimulus: StimulusSettings, changes: dict[str, Any]) -> dict[str, Any]:
    """Return `changes` with any steered check size replaced by real keys of the stimulus.

    The check size sets the stimulus' size; or, if that is steered too, the number of checks.
    """
    changes = dict(changes)
    check_deg = changes.pop(CHECK_SIZE_KEY, None)
    if check_deg is None:
        return changes
    rows, cols = stimulus.shape
    if "size_deg" in changes:
        check_deg = max(check_deg, changes["size_deg"] / _MAX_CHECKS)
        cols = max(_MIN_CHECKS, round(changes["size_deg"] / check_deg))
        if rows == 1 and not hasattr(stimulus, "grid"):
            changes["bars"] = cols
        else:
            changes["grid"] = (cols, cols)
    changes["size_deg"] = cols * check_deg
    return changes


def _shrink(stimulus: StimulusSettings, keep_check_size: bool) -> StimulusSettings:
    """Make a stimulus a little smaller: by a row and a column, or else by scaling it."""
    rows, cols = stimulus.shape
    if keep_check_size and min(rows, cols) > _MIN_CHECKS:
        size_deg = stimulus.size_deg * (1 - 1 / cols)
        return _with_values(stimulus, {"grid": (rows - 1, cols - 1), "size_deg": size_deg})
    keys = [key for key in ("size_deg", "bar_length_deg") if getattr(stimulus, key, None)]
    return _with_values(stimulus, {key: _SHRINK_FACTOR * getattr(stimulus, key) for key in keys})


def _half_extents(stimulus: StimulusSettings, px_per_deg: float) -> tuple[float, float]:
    """Return half the width and height, in degrees, of a stimulus' bounding box.

    They allow for every check being rounded up to whole pixels.
    """
    angle = math.radians(stimulus.rotation_deg)
    cos, sin = abs(math.cos(angle)), abs(math.sin(angle))
    rounding_deg = (stimulus.shape[1] / 2 + 2) / px_per_deg
    width = stimulus.size_deg + rounding_deg
    height = stimulus.height_deg + rounding_deg
    return (width * cos + height * sin) / 2, (width * sin + height * cos) / 2


def _clamp(value: float, low: float, high: float) -> float:
    """Limit a value to a range. If the range is empty, return the point between its ends."""
    return min(high, max(low, value)) if low <= high else (low + high) / 2


def _format_value(value: Any) -> str:
    return f"({value[0]:.2f}, {value[1]:.2f})" if isinstance(value, tuple) else f"{value:.3g}"
