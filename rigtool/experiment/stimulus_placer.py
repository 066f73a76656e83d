"""Settling a block's stimulus: steering it by the results, and making it fit the screen."""

import math
from dataclasses import dataclass
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import MOST_SIDE
from rigtool.experiment.placement import Placement, place, place_patch, scan_delay_s
from rigtool.settings.base import validate
from rigtool.settings.block import CHECK, Block, Choice, parse_rule
from rigtool.settings.geometry import Geometry
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import Rig
from rigtool.settings.stimulus import StimulusSettings
from stimuli.base import StimulusError
from stimuli.matched import level_shares, mean_and_rms

_FEWEST_CHECKS, _MOST_CHECKS = 8, 24
_MARGIN_PX = 2
_SHRINKING, _MOST_SHRINKS = 0.94, 60


@dataclass(frozen=True)
class SteeredStimulus:
    """Attributes: changes: in words. unknown: the measures that were wanted but not there."""

    stimulus: StimulusSettings
    changes: list[str]
    unknown: list[str]


class StimulusPlacer:
    """Knows the screen. `frame_rate_hz` is the session's."""

    def __init__(self, protocol: Protocol, rig: Rig, frame_rate_hz: float) -> None:
        self._rig, self._refresh_hz = rig, frame_rate_hz * protocol.hold_refreshes
        self._ensembles: dict[str, dict[str, float]] = {}
        by_name = {block.name: block for block in protocol.blocks}
        for name in {block.match for block in protocol.blocks if block.match}:
            other = self.as_written(by_name[name], by_name[name], matched=False)
            shown = other.build(self.placement(other).detail, self.rate_hz(other))
            mean, rms = mean_and_rms(level_shares(shown))
            self._ensembles[name] = {"ensemble_mean": mean, "ensemble_rms": rms}

    def rate_hz(self, stimulus: StimulusSettings) -> float:
        return self._refresh_hz / stimulus.hold_refreshes

    def placement(self, stimulus: StimulusSettings) -> Placement:
        """Raises RigtoolError if it runs off the screen, or over the photodiode's patch."""
        placement = place(stimulus, self._rig.screen)
        if self._rig.photodiode:
            place_patch(self._rig.photodiode, self._rig.screen, placement)
        return placement

    def geometry(self, stimulus: StimulusSettings) -> Geometry:
        drawn, screen = self.placement(stimulus), self._rig.screen
        scale, (x_px, y_px), (width_px, height_px) = (
            screen.px_per_deg,
            drawn.centre_px,
            screen.size_px,
        )
        return Geometry(
            rows=stimulus.shape[0],
            cols=stimulus.shape[1],
            size_deg=(drawn.width_px / scale, drawn.height_px / scale),
            centre_deg=((x_px - width_px / 2) / scale, (y_px - height_px / 2) / scale),
            rotation_deg=drawn.rotation_deg,
        )

    def scan_delay_s(self, stimulus: StimulusSettings) -> float:
        """How much later than the photodiode's patch its centre is drawn."""
        if not (diode := self._rig.photodiode):
            return 0.0
        screen, drawn = self._rig.screen, self.placement(stimulus)
        return scan_delay_s(place_patch(diode, screen, drawn), drawn, screen, self._refresh_hz)

    def as_written(self, block: Block, choice: Choice, matched: bool = True) -> StimulusSettings:
        assert choice.stimulus
        stimulus = choice.stimulus
        if block.match and matched:
            stimulus = _with(stimulus, self._ensembles[block.match])
        if not (choice.fill_screen or stimulus.kind == "hand-bar"):
            return stimulus
        left, right, bottom, top = self._room_deg()
        changes: dict[str, Any] = {"centre_deg": ((left + right) / 2, (bottom + top) / 2)}
        changes["size_deg"] = min(right - left, top - bottom)
        if "grid" in type(stimulus).model_fields:
            cols, scale = stimulus.shape[1], self._rig.screen.px_per_deg
            check_deg = max(1, math.floor((right - left) * scale / cols)) / scale
            sides = (int(span / check_deg + 1e-6) for span in (top - bottom, right - left))
            rows, cols = (min(MOST_SIDE, max(1, side)) for side in sides)
            changes |= {"grid": (rows, cols), "size_deg": cols * check_deg}
        return self._fitted(block, _with(stimulus, changes))

    def steered(self, block: Block, choice: Choice, measures: dict[str, float]) -> SteeredStimulus:
        written, changes, unknown = self.as_written(block, choice), dict[str, Any](), []
        for key, rule in choice.steer.items():
            factor, name = parse_rule(rule)
            if ("x" if name == "centre" else name) not in measures:
                unknown.append(name.replace("_", " "))
            else:
                changes[key] = (
                    (measures["x"], measures["y"]) if name == "centre" else factor * measures[name]
                )
        if not changes:
            return SteeredStimulus(written, [], unknown)
        try:
            stimulus = self._fitted(
                block, _with(written, _with_checks(written, changes)), CHECK in changes
            )
            self.try_out(block, stimulus)
        except (RigtoolError, StimulusError):
            return SteeredStimulus(written, [], ["tuning that can be drawn"])
        values = {**stimulus.model_dump(), CHECK: stimulus.size_deg / stimulus.shape[1]}
        return SteeredStimulus(
            stimulus, [f"{key} {_number(values[key])}" for key in changes], unknown
        )

    def try_out(self, block: Block, stimulus: StimulusSettings) -> None:
        """Raise whatever would stop its conditions from being shown."""
        for _, shown in block.conditions(stimulus):
            shown.check(self.placement(shown).detail, self.rate_hz(shown))

    def _room_deg(self) -> tuple[float, float, float, float]:
        """(left, right, bottom, top) of the screen, less the photodiode's side of it."""
        (width, height), diode = self._rig.screen.size_px, self._rig.photodiode
        left, right = -width / 2, width / 2
        if diode and "left" in diode.corner:
            left += diode.size_px + _MARGIN_PX
        elif diode:
            right -= diode.size_px + _MARGIN_PX
        scale = self._rig.screen.px_per_deg
        return left / scale, right / scale, -height / 2 / scale, height / 2 / scale

    def _fitted(
        self, block: Block, stimulus: StimulusSettings, keep_checks: bool = False
    ) -> StimulusSettings:
        """Moved inward as far as need be, and shrunk if that is not enough."""
        (left, right, bottom, top), (x, y) = self._room_deg(), stimulus.centre_deg
        for attempt in range(_MOST_SHRINKS):
            try:
                for _, shown in block.conditions(stimulus):
                    self.placement(shown)
                return stimulus
            except RigtoolError:
                if attempt % 2:
                    stimulus = _shrunk(stimulus, keep_checks)
                across, up = _half_extents(stimulus, self._rig.screen.px_per_deg)
                centre = (
                    _within(x, left + across, right - across),
                    _within(y, bottom + up, top - up),
                )
                stimulus = _with(stimulus, {"centre_deg": centre})
        raise RigtoolError(f"The stimulus of {block.name} cannot be made to fit the screen.")


def _with(stimulus: StimulusSettings, changes: dict[str, Any]) -> StimulusSettings:
    return validate(type(stimulus), {**stimulus.model_dump(), **changes}, "A steered value")


def _with_checks(stimulus: StimulusSettings, changes: dict[str, Any]) -> dict[str, Any]:
    """A check's size sets the stimulus' size; or, if that is steered too, the number of checks."""
    changes, (rows, cols) = dict(changes), stimulus.shape
    if (check_deg := changes.pop(CHECK, None)) is None:
        return changes
    if "size_deg" in changes:
        check_deg = max(check_deg, changes["size_deg"] / _MOST_CHECKS)
        cols = max(_FEWEST_CHECKS, round(changes["size_deg"] / check_deg))
        changes |= (
            {"bars": cols}
            if rows == 1 and not hasattr(stimulus, "grid")
            else {"grid": (cols, cols)}
        )
    return {**changes, "size_deg": cols * check_deg}


def _shrunk(stimulus: StimulusSettings, keep_checks: bool) -> StimulusSettings:
    rows, cols = stimulus.shape
    if keep_checks and min(rows, cols) > _FEWEST_CHECKS:
        return _with(
            stimulus, {"grid": (rows - 1, cols - 1), "size_deg": stimulus.size_deg * (1 - 1 / cols)}
        )
    lengths = [key for key in ("size_deg", "bar_length_deg") if getattr(stimulus, key, None)]
    return _with(stimulus, {key: _SHRINKING * getattr(stimulus, key) for key in lengths})


def _half_extents(stimulus: StimulusSettings, px_per_deg: float) -> tuple[float, float]:
    """Of its bounding box, with room for checks being rounded up to whole pixels."""
    angle, slack = math.radians(stimulus.rotation_deg), (stimulus.shape[1] / 2 + 2) / px_per_deg
    cos, sin = abs(math.cos(angle)), abs(math.sin(angle))
    width, height = stimulus.size_deg + slack, stimulus.height_deg + slack
    return (width * cos + height * sin) / 2, (width * sin + height * cos) / 2


def _within(value: float, low: float, high: float) -> float:
    return min(high, max(low, value)) if low <= high else (low + high) / 2


def _number(value: Any) -> str:
    return f"({value[0]:.2f}, {value[1]:.2f})" if isinstance(value, tuple) else f"{value:.3g}"
