"""A protocol's [stimulus] table: one class for each kind, which also builds that stimulus."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo

from rigtool.core.errors import suggest_name
from rigtool.core.limits import MOST_SIDE, USUAL_GRID, USUAL_LAGS, check_analysis
from rigtool.settings.base import FilePath, Fraction, Positive, Settings, checked_by
from stimuli.base import Stimulus, StimulusError
from stimuli.custom import Custom, installed
from stimuli.grating import Grating
from stimuli.hand_bar import HandBar, Pose
from stimuli.matched import Matched
from stimuli.movie import Movie
from stimuli.msequence import MSequenceBars
from stimuli.noise import BandLimitedNoise, BinaryNoise, FlashedGratings, GaussianNoise, SparseNoise
from stimuli.photographic import NaturalImages, NaturalVision, Pans
from stimuli.pictures import Photographs, photographs_in
from stimuli.short_bars import ShortBars

Count = Annotated[int, Field(ge=1)]
Side = Annotated[int, Field(ge=1, le=MOST_SIDE)]
Sides = Annotated[tuple[Count, Count], checked_by(lambda grid: check_analysis(grid, USUAL_LAGS))]


class StimulusSettings(Settings):
    kind: str
    size_deg: Positive = 8.0
    centre_deg: tuple[float, float] = (0.0, 0.0)
    hold_refreshes: Annotated[int, Field(ge=1, le=1000)] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    ensemble_mean: Annotated[float, Field(gt=-1, lt=1)] | None = None
    ensemble_rms: Fraction | None = None

    has_detail: ClassVar[bool] = False
    """Whether an image has structure finer than the grid of checks."""

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, cols) of a frame."""
        raise NotImplementedError

    @property
    def height_deg(self) -> float:
        return self.size_deg * self.shape[0] / self.shape[1]

    @property
    def rotation_deg(self) -> float:
        """How far the display turns the whole image, anticlockwise."""
        return 0.0

    def varied(self) -> dict[str, tuple[float, ...]]:
        """What changes from trial to trial, even if a block does not ask for it."""
        return {}

    def at(self, values: dict[str, float]) -> "StimulusSettings":
        """What is shown in one of those trials."""
        return self

    def check(self, detail: int, frame_rate_hz: float) -> None:
        """Raise StimulusError, quickly, if these values cannot be drawn."""

    def build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        stimulus = self._build(detail, frame_rate_hz)
        if self.ensemble_mean is None and self.ensemble_rms is None:
            return stimulus
        return Matched(stimulus, self.ensemble_mean, self.ensemble_rms)

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        raise NotImplementedError


class _OnGrid(StimulusSettings):
    grid: Sides = USUAL_GRID

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid


class BinaryNoiseSettings(_OnGrid):
    contrast: Fraction = 1.0
    square_checks: Side = 1
    cover: Fraction = 1.0

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return BinaryNoise(self.grid, self.seed, self.contrast, self.square_checks, self.cover)


class GaussianNoiseSettings(_OnGrid):
    rms_contrast: Fraction = 0.33

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return GaussianNoise(self.grid, self.seed, self.rms_contrast)


class SparseNoiseSettings(_OnGrid):
    dots: Count = 4
    contrast: Fraction = 1.0

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return SparseNoise(self.grid, self.seed, self.dots, self.contrast)


class BandLimitedNoiseSettings(GaussianNoiseSettings):
    bands: Annotated[int, Field(ge=1, le=64)] = 8

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return BandLimitedNoise(self.grid, self.seed, self.bands, self.rms_contrast)


class FlashedGratingsSettings(_OnGrid):
    contrast: Fraction = 1.0

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return FlashedGratings(self.grid, self.seed, self.contrast)


class ShortBarsSettings(_OnGrid):
    has_detail = True
    bar_width_deg: Positive | None = None
    orientation_deg: float = 90.0
    aspect: Annotated[float, Field(ge=1, le=20)] = 3.0
    cover: Annotated[float, Field(gt=0, le=0.9)] = 0.2
    contrast: Fraction = 1.0

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        check_deg = self.size_deg / self.grid[1]
        width = (self.bar_width_deg or check_deg) / check_deg
        return ShortBars(
            self.grid, detail, self.seed, width, self.orientation_deg, self.aspect, self.cover,
            self.contrast,
        )  # fmt: skip


class MSequenceSettings(StimulusSettings):
    bars: Side = 16
    bar_length_deg: Positive | None = None
    orientation_deg: float = 90.0
    contrast: Fraction = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.bars

    @property
    def height_deg(self) -> float:
        return self.bar_length_deg or self.size_deg

    @property
    def rotation_deg(self) -> float:
        return self.orientation_deg - 90

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return MSequenceBars(self.bars, self.seed, self.contrast)


class _Natural(_OnGrid):
    has_detail = True
    path: FilePath | None = None
    patch_size: Fraction = 0.25

    def _photographs(self) -> Photographs:
        return photographs_in(None if self.path is None else Path(self.path))


class NaturalImagesSettings(_Natural):
    rms_contrast: Fraction = 0.35
    blank_rms: Annotated[float, Field(ge=0, lt=0.5)] = 0.03

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return NaturalImages(
            self.grid, detail, self.seed, self._photographs(), self.patch_size,
            self.rms_contrast, self.blank_rms,
        )  # fmt: skip


class NaturalVisionSettings(_Natural):
    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return NaturalVision(
            self.grid, detail, self.seed, self._photographs(), frame_rate_hz, self.patch_size
        )


class NaturalMovieSettings(_Natural):
    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        if self.path is None:
            return Pans(
                self.grid, detail, self.seed, self._photographs(), frame_rate_hz, self.patch_size
            )
        return Movie(self.grid, detail, Path(self.path))


class GratingSettings(StimulusSettings):
    has_detail = True
    direction_deg: float = 0.0
    spatial_frequency_cpd: Annotated[float, Field(gt=0, le=100)] = 0.5
    temporal_frequency_hz: Annotated[float, Field(ge=0)] = 3.0
    contrast: Annotated[float, Field(ge=0, le=1)] = 1.0
    taper: Annotated[float, Field(ge=0, le=1)] = 0.25

    @property
    def shape(self) -> tuple[int, int]:
        """Six checks to a cycle, within bounds."""
        side = round(min(64, max(8, 6 * self.size_deg * self.spatial_frequency_cpd)))
        return side, side

    def check(self, detail: int, frame_rate_hz: float) -> None:
        pixels, cycles = self.shape[0] * detail, self.size_deg * self.spatial_frequency_cpd
        if cycles > pixels / 2.5 or self.temporal_frequency_hz >= frame_rate_hz / 2:
            raise StimulusError(
                f"A grating of {cycles:.3g} cycles in {pixels} pixels, at "
                f"{self.temporal_frequency_hz:g} Hz, cannot be drawn at {frame_rate_hz:.4g} frames "
                "a second. Lower its spatial_frequency_cpd, size_deg or temporal_frequency_hz."
            )

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return Grating(
            self.shape[0], detail, self.seed, self.size_deg * self.spatial_frequency_cpd,
            self.temporal_frequency_hz / frame_rate_hz, self.direction_deg, self.contrast,
            self.taper,
        )  # fmt: skip


class GratingPatchesSettings(GratingSettings):
    """`size_deg` is the width of the whole array of places."""

    places: Annotated[int, Field(ge=2, le=20)] = 5

    def varied(self) -> dict[str, tuple[float, ...]]:
        steps = [(n - (self.places - 1) / 2) * self._step_deg for n in range(self.places)]
        x, y = self.centre_deg
        return {"x_deg": tuple(x + s for s in steps), "y_deg": tuple(y + s for s in steps)}

    def at(self, values: dict[str, float]) -> StimulusSettings:
        place = {"centre_deg": (values["x_deg"], values["y_deg"]), "size_deg": 2 * self._step_deg}
        return GratingSettings(
            **{**self.model_dump(exclude={"places"}), **place, "kind": "grating"}
        )

    @property
    def _step_deg(self) -> float:
        return self.size_deg / (self.places + 1.1)


class HandBarSettings(_OnGrid):
    has_detail = True
    grid: Sides = (30, 40)
    bar_length_deg: Positive = 4.0
    bar_width_deg: Positive = 0.6
    orientation_deg: float = 90.0

    @property
    def first_pose(self) -> Pose:
        x, y = self.centre_deg
        return Pose(x, y, self.orientation_deg, self.bar_length_deg, self.bar_width_deg, 1.0)

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return HandBar(self.grid, detail, self.size_deg, self.centre_deg, self.first_pose)


class CustomSettings(_OnGrid):
    options: dict[str, float | str | bool | tuple[float, ...]] = Field(default_factory=dict)

    def _build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return Custom(self.kind, self.grid, self.seed, frame_rate_hz, self.options)


KINDS: dict[str, type[StimulusSettings]] = {
    "binary-noise": BinaryNoiseSettings,
    "gaussian-noise": GaussianNoiseSettings,
    "sparse-noise": SparseNoiseSettings,
    "band-limited-noise": BandLimitedNoiseSettings,
    "flashed-gratings": FlashedGratingsSettings,
    "short-bars": ShortBarsSettings,
    "m-sequence": MSequenceSettings,
    "natural-images": NaturalImagesSettings,
    "natural-vision": NaturalVisionSettings,
    "natural-movie": NaturalMovieSettings,
    "grating": GratingSettings,
    "grating-patches": GratingPatchesSettings,
    "hand-bar": HandBarSettings,
}


def _by_kind(table: Any, info: ValidationInfo) -> Any:
    if not isinstance(table, dict):
        return table
    if "kind" not in table:
        raise ValueError(f"the key 'kind' is required. Choose from: {', '.join(KINDS)}.")
    kind = str(table["kind"])
    kind = kind.lower() if kind.lower() in KINDS else kind
    if kind not in KINDS and kind not in installed():
        raise ValueError(f"there is no kind {kind!r}. {suggest_name(kind, [*KINDS, *installed()])}")
    return KINDS.get(kind, CustomSettings).model_validate(
        {**table, "kind": kind}, context=info.context
    )


def stimulus_from(table: dict[str, Any]) -> StimulusSettings:
    """From a table that has been validated before."""
    return KINDS.get(table["kind"], CustomSettings).model_validate(table)


AnyStimulus = Annotated[SerializeAsAny[StimulusSettings], BeforeValidator(_by_kind)]
