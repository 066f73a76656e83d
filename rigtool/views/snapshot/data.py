"""The engine's state at one moment, as the viewer and the result picture show it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.packing import unpack_as
from rigtool.session.sync.frames import spread_evenly


def brightness(predicts: bool, accuracy: float) -> float:
    """A learned prior makes even noise look like a field, so a map is dim until it predicts."""
    return 1.0 if predicts else 0.06 + 0.5 * accuracy


@dataclass(frozen=True)
class PopulationSnapshot:
    """What the mosaic and the map of the screen show.

    Attributes:
        thumbnails: (units, side, side), from -127 to 127: the strongest lag, or for bars x-t.
        outlines: (units, 5), as `outline` gives them; NaN for a unit with no field yet.
        accuracy, rate_hz: (units,).
        stimulus: the grid as an outline is given: x, y, width, height and angle.
        screen: its (width, height) in degrees, if known.
    """

    thumbnails: NDArray[np.int8]
    outlines: Floats
    accuracy: Floats
    rate_hz: Floats
    stimulus: list[float]
    screen: list[float] | None


@dataclass(frozen=True)
class PlottedCurve:
    """A `Curve`. `predicted_hz` is a map's, scaled to the same peak; empty if none predicts."""

    key: str
    x: Floats
    rate_hz: Floats
    error_hz: Floats
    fitted: Floats
    predicted_hz: Floats

    @property
    def is_logarithmic(self) -> bool:
        return "frequency" in self.key and bool(self.x[0] > 0)


@dataclass(frozen=True)
class TrialsSnapshot:
    """Attributes:
    raster: (showings, frames) counts, of the best condition or the stretch most repeated.
    predicted_hz: (frames,) for it, or empty.
    heat: (rows, cols) rates, for a hand map, whose `box` is (left, bottom, width, height).
    """

    block: str
    use: str
    frame_rate_hz: float
    words: list[str]
    measures: dict[str, float] = field(default_factory=dict)
    spontaneous_hz: float = math.nan
    curves: list[PlottedCurve] = field(default_factory=list)
    raster: Floats | None = None
    predicted_hz: Floats | None = None
    heat: Floats | None = None
    box: list[float] | None = None

    def spikes(self) -> tuple[NDArray[np.intp], Floats]:
        """Each spike's showing and time. Those of one frame are spread evenly over it."""
        counts = np.rint(np.nan_to_num(np.asarray(self.raster))).astype(int)
        flat, share = spread_evenly(counts.ravel())
        rows, frames = np.divmod(flat, counts.shape[1])
        return rows, (frames + share) / self.frame_rate_hz

    @property
    def psth_hz(self) -> Floats:
        known = np.isfinite(np.asarray(self.raster))
        return np.nansum(np.asarray(self.raster), 0) / known.sum(0).clip(1) * self.frame_rate_hz


@dataclass(frozen=True)
class Extent:
    """The edges of a map. For bars, left and right run across them, from the field's centre."""

    left: float
    right: float
    bottom: float
    top: float
    unit: str


@dataclass(frozen=True)
class Snapshot:
    """Every unit's state, and one model of one unit in detail.

    Attributes:
        time_s: how much recording has been learned from.
        left_out_s: how much has been lost, or has gone to other maps and to tuning curves.
        problems: timing faults so far, in words.
        states: see `unit_states`.
        needed_s: the recording that the unit still needs; NaN if that cannot be told.
        models: their names; `r` and `predicts` go with them, and `model` is the one shown.
        rf, z: (lags, maps, rows, cols), within `extent`: on a large grid, the unit's window.
        truth: (lags, rows, cols), in a simulation, beside a luminance map.
        true_cosine: of the main model's filter, in a simulation.
        curves: see `Curves.of`.
        tuning: (measures, 2), with lengths in `length_unit`.
        trials: the unit's responses in the block that is on, if that has trials.
        on_trials: that block is not making a map: it is of tuning, validation or hand mapping.
        block: its name; empty if the protocol has no blocks.
        decisions: the last few, in words.
    """

    time_s: float
    left_out_s: float
    frame_rate_hz: float
    target: float
    problems: list[str]
    units: list[str]
    states: list[str]
    population: PopulationSnapshot
    unit: int
    spikes: float
    lost: bool
    verdict_s: float | None
    accuracy: float
    needed_s: float
    models: list[str]
    r: list[float]
    predicts: list[bool]
    model: int
    maps: list[str]
    extent: Extent
    rf: Floats
    z: Floats
    truth: Floats | None
    true_cosine: float | None
    curves: dict[str, Floats]
    tuning: Floats
    length_unit: str
    trials: TrialsSnapshot | None = None
    on_trials: bool = False
    block: str = ""
    decisions: list[str] = field(default_factory=list)

    @classmethod
    def unpacked(cls, data: bytes) -> "Snapshot":
        flat = unpack_as(cls, data)
        tables = vars(flat)
        if trials := tables["trials"]:
            trials = TrialsSnapshot(
                **{**trials, "curves": [PlottedCurve(**own) for own in trials["curves"]]}
            )
        extent, population = Extent(**tables["extent"]), PopulationSnapshot(**tables["population"])
        return replace(flat, extent=extent, population=population, trials=trials)
