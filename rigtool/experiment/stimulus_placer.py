"""Setting a block's stimulus by the results so far, and making it fit the screen."""

import itertools
import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rigtool.core.angles import azimuth_scale, rotation_matrix
from rigtool.core.arrays import Floats
from rigtool.core.errors import RigtoolError
from rigtool.core.flat_degrees import to_flat_degrees
from rigtool.core.limits import MAX_SIDE
from rigtool.experiment.perspective import as_drawn
from rigtool.experiment.placement import (
    Placement,
    exact_rectangle,
    geometry_of,
    moved_onto_screen,
    place,
    place_patch,
    scan_delay_s,
)
from rigtool.experiment.screen_scale import ScreenScale
from rigtool.experiment.screen_warnings import screen_warnings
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
_MAX_POPULATION_CHECKS = 64
# The gap that is left between a stimulus and the photodiode's patch.
_MARGIN_PX = 2
# A stimulus that does not fit is scaled by this factor on every second attempt to place it.
_SHRINK_FACTOR = 0.94
_MAX_FIT_ATTEMPTS = 60
# A stimulus' size in pixels depends on its place, so it is moved inward in so many half steps.
_INWARD_STEPS = 16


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
        self._scale = ScreenScale(rig.screen)
        self._warned_of: set[str] = set()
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
        """Return where a stimulus is drawn, in visual angles, after any rounding to pixels."""
        screen, photodiode = self._rig.screen, self._rig.photodiode
        placement = self.placement(stimulus)
        patch = place_patch(photodiode, screen, placement) if photodiode else None
        return geometry_of(stimulus.shape, placement, screen, patch)

    def warn_about(self, block: Block, stimuli: list[StimulusSettings]) -> None:
        """Log what is amiss with how a block's stimuli look, unless it has been said already."""
        for choice, stimulus in zip(block.choices, stimuli, strict=False):
            fills_screen = choice.fill_screen or stimulus.kind == "hand-bar"
            is_as_written = not (fills_screen or choice.steer or block.like)
            if stimulus.varied():
                _, stimulus = block.conditions(stimulus)[0]
                is_as_written = False
            warnings = screen_warnings(
                self.geometry(stimulus).grid, self._rig.screen, is_as_written
            )
            if (
                is_as_written
                and choice.stimulus
                and choice.stimulus.centre_deg != stimulus.centre_deg
            ):
                warnings["moved"] = (
                    "The stimulus does not fit straight ahead, at centre_deg = [0, 0]. It is shown "
                    f"at the screen's centre, {_format_value(stimulus.centre_deg)}."
                )
            for subject in sorted(warnings.keys() - self._warned_of):
                logger.warning(warnings[subject])
            self._warned_of |= warnings.keys()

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
            return self._fit_to_screen(block, self._fill_screen(stimulus))
        return moved_onto_screen(stimulus, self._rig.screen)

    def steered(
        self, block: Block, choice: StimulusChoice, measures: dict[str, float]
    ) -> SteeredStimulus:
        """Apply a stimulus' `steer` rules to the measures so far, and fit it to the screen.

        A key keeps its written value if its measure is missing. Every key does if the steered
        stimulus cannot be drawn.
        """
        unsteered = self.unsteered(block, choice)
        if self._rig.screen.flat_degrees:
            measures = to_flat_degrees(measures, self._rig.screen.plane)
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
            if "x_spread" in measures and {"centre_deg", "size_deg"} <= changes.keys():
                spread_deg = measures["x_spread"], measures["y_spread"]
                resolved = self._over_population(unsteered, changes, spread_deg)
            else:
                resolved = _resolve_check_size(unsteered, changes)
            stimulus = _with_values(unsteered, resolved)
            if self._rig.screen.spherical_correction and not choice.fill_screen:
                stimulus = self._within_screen_angles(stimulus, CHECK_SIZE_KEY in changes)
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
            placement = self.placement(condition)
            drawn = as_drawn(condition, placement, self._rig.screen)
            drawn.check(placement.detail, self.rate_hz(condition))

    def _over_population(
        self, stimulus: StimulusSettings, changes: dict[str, Any], spread_deg: tuple[float, float]
    ) -> dict[str, Any]:
        """Return `changes` with real keys, and with the size that one field needs around them all.

        Args:
            spread_deg: the azimuth and the elevation that the fields' centres span.
        """
        changes = dict(changes)
        centre = np.array(changes["centre_deg"])
        half = (changes["size_deg"] / np.array([azimuth_scale(centre[1]), 1]) + spread_deg) / 2
        if self._rig.screen.spherical_correction:
            border = self._rig.screen.plane.border()
            low = np.maximum(centre - half, border.min(axis=1))
            high = np.minimum(centre + half, border.max(axis=1))
            x, y = ((low + high) / 2).tolist()
            width, height = (high - low) * [azimuth_scale(y), 1]
            changes |= {"centre_deg": (x, y), "size_deg": float(width)}
        else:
            steps = itertools.product((-1, 0, 1), repeat=2)
            points_px = [self._scale.point_px(centre + half * step) for step in steps]
            on_screen_px = np.clip(points_px, *self._usable_area_px())
            low, high = on_screen_px.min(axis=0), on_screen_px.max(axis=0)
            (width, height), middle_px = high - low, (low + high) / 2
            changes["centre_deg"] = self._scale.centre_deg(middle_px)
            changes["size_deg"] = self._scale.size_deg(width, middle_px)
        check_deg = changes.pop(CHECK_SIZE_KEY, None)
        if "grid" in type(stimulus).model_fields:
            cols = round(changes["size_deg"] / check_deg) if check_deg else stimulus.shape[1]
            cols = min(cols, int(_MAX_POPULATION_CHECKS * min(1, width / height)))
            cols = max(_MIN_CHECKS, cols)
            changes["grid"] = max(_MIN_CHECKS, round(cols * height / width)), cols
        return changes

    def _usable_area_px(self) -> tuple[Floats, Floats]:
        """Return the screen's bottom left and top right, less any strip for the photodiode."""
        screen, photodiode = self._rig.screen, self._rig.photodiode
        high = np.divide(screen.size_px, 2)
        low = -high
        if photodiode and not screen.spherical_correction:
            if ("left" in photodiode.corner) != screen.mirror:
                low[0] += photodiode.size_px + _MARGIN_PX
            else:
                high[0] -= photodiode.size_px + _MARGIN_PX
        return low, high

    def _fill_screen(self, stimulus: StimulusSettings) -> StimulusSettings:
        """Enlarge a stimulus to the usable area. A grid keeps about as many columns."""
        if self._rig.screen.spherical_correction and not stimulus.varied():
            return self._cover_screen(stimulus)
        low, high = self._usable_area_px()
        middle_px = (low + high) / 2
        width_px, height_px = (high - low).tolist()
        changes: dict[str, Any] = {"centre_deg": self._scale.centre_deg(middle_px)}
        size_px = min(width_px, height_px)
        if "grid" in type(stimulus).model_fields:
            check_px = max(1, math.floor(width_px / stimulus.shape[1]))
            rows = _checks_that_fit(height_px, check_px)
            cols = _checks_that_fit(width_px, check_px)
            changes["grid"] = rows, cols
            size_px = cols * check_px
        return _with_values(
            stimulus, changes | {"size_deg": self._scale.size_deg(size_px, middle_px)}
        )

    def _cover_screen(self, stimulus: StimulusSettings) -> StimulusSettings:
        """Enlarge a stimulus with spherical correction until it covers the whole screen."""
        border = self._rig.screen.plane.border()
        low, high = border.min(axis=1), border.max(axis=1)
        x, y = ((low + high) / 2).round(9).tolist()
        scale = np.array([[azimuth_scale(y)], [1]])
        offsets = (border - [[x], [y]]) * scale
        changes: dict[str, Any] = {"centre_deg": (x, y)}
        if "grid" in type(stimulus).model_fields:
            width_deg, height_deg = np.ptp(offsets, axis=1).tolist()
            cols = min(stimulus.shape[1], math.floor(MAX_SIDE * width_deg / height_deg))
            rows = math.ceil(height_deg / width_deg * cols - 1e-6)
            return _with_values(stimulus, changes | {"grid": (rows, cols), "size_deg": width_deg})
        # Bars may be at any orientation, and a grating's window is round and fades at its rim.
        diameter_deg = 2 * float(np.linalg.norm(offsets, axis=0).max())
        taper = min(getattr(stimulus, "taper", 0.0), 0.5)
        return _with_values(stimulus, changes | {"size_deg": diameter_deg / (1 - taper)})

    def _within_screen_angles(
        self, stimulus: StimulusSettings, keep_check_size: bool
    ) -> StimulusSettings:
        """Move and shrink a corrected stimulus into the screen's range of azimuth and elevation.

        Only its corners can then be cut off, and it lies within any stimulus that fills the screen.
        """
        border = self._rig.screen.plane.border()
        low, high = border.min(axis=1), border.max(axis=1)
        for _ in range(_MAX_FIT_ATTEMPTS):
            sides = np.abs(rotation_matrix(stimulus.rotation_deg))
            half = sides @ [stimulus.size_deg, stimulus.height_deg] / 2
            _, y = _clamp(np.array(stimulus.centre_deg), low + half, high - half)
            half[0] /= azimuth_scale(y)
            if (2 * half <= high - low).all():
                break
            stimulus = _shrink(stimulus, keep_check_size)
        centre = _clamp(np.array(stimulus.centre_deg), low + half, high - half)
        return _with_values(stimulus, {"centre_deg": tuple(centre.tolist())})

    def _fit_to_screen(
        self, block: Block, stimulus: StimulusSettings, keep_check_size: bool = False
    ) -> StimulusSettings:
        """Move a stimulus inward as far as it needs to go, and shrink it if that is not enough."""
        wanted_px = self._scale.point_px(stimulus.centre_deg)
        for attempt in range(_MAX_FIT_ATTEMPTS):
            try:
                for _, condition in block.conditions(stimulus):
                    self.placement(condition)
                return stimulus
            except RigtoolError:
                if attempt % 2:
                    stimulus = _shrink(stimulus, keep_check_size)
                centre_deg = self._scale.centre_deg(self._nearest_fit_px(stimulus, wanted_px))
                stimulus = _with_values(stimulus, {"centre_deg": centre_deg})
        raise RigtoolError(f"The stimulus of {block.name} cannot be made to fit the screen.")

    def _nearest_fit_px(self, stimulus: StimulusSettings, wanted_px: Floats) -> Floats:
        """Return the nearest point to the one wanted at which a stimulus is in the usable area."""
        low, high = self._usable_area_px()
        if self._rig.screen.spherical_correction and not stimulus.varied():
            return _clamp(wanted_px, low + 1, high - 1)  # Its edges may be off the screen.
        point_px = _clamp(wanted_px, low, high)
        for _ in range(_INWARD_STEPS):
            half_px = _half_extents_px(stimulus, self._scale, point_px)
            fit_px = _clamp(wanted_px, low + half_px, high - half_px)
            point_px = (point_px + fit_px) / 2
        return fit_px


def largest_steered_grid(choice: StimulusChoice, by_population: bool) -> tuple[int, int] | None:
    """Return the most (rows, cols) that steering can give a stimulus; None if it sets no grid."""
    assert choice.stimulus
    has_grid = "grid" in type(choice.stimulus).model_fields
    if not {"size_deg", CHECK_SIZE_KEY} <= choice.steer.keys():
        return None
    if by_population and has_grid and "centre_deg" in choice.steer:
        return _MAX_POPULATION_CHECKS, _MAX_POPULATION_CHECKS
    return _MAX_CHECKS if has_grid else 1, _MAX_CHECKS


def _with_values(stimulus: StimulusSettings, changes: dict[str, Any]) -> StimulusSettings:
    return validate(type(stimulus), {**stimulus.model_dump(), **changes}, "A steered value")


def _checks_that_fit(length_px: float, check_px: int) -> int:
    return min(MAX_SIDE, max(1, int(length_px // check_px)))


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


def _half_extents_px(stimulus: StimulusSettings, scale: ScreenScale, middle_px: Floats) -> Floats:
    """Return half the width and height of a stimulus' bounding box, when it is at a point.

    They allow for every check being rounded up to whole pixels.
    """
    width, height, rotation_deg = exact_rectangle(stimulus, scale, middle_px)
    rounding = stimulus.shape[1] / 2 + 2
    return np.abs(rotation_matrix(rotation_deg)) @ [width + rounding, height + rounding] / 2


def _clamp(point: Floats, low: Floats, high: Floats) -> Floats:
    """Limit a point to a box. On an axis where the box is empty, take the middle of its ends."""
    return np.where(low <= high, np.clip(point, low, high), (low + high) / 2)


def _format_value(value: Any) -> str:
    return f"({value[0]:.2f}, {value[1]:.2f})" if isinstance(value, tuple) else f"{value:.3g}"
