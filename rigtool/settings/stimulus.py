"""A protocol's [stimulus] table: one class for each kind, which also builds that stimulus."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo

from rigtool.errors import nearest
from rigtool.settings.base import FilePath, Fraction, Positive, Settings
from stimuli.base import Stimulus
from stimuli.movie import Movie
from stimuli.msequence import MSequenceBars
from stimuli.noise import BinaryNoise, GaussianNoise
from stimuli.photographic import NaturalImages, NaturalVision, Pans
from stimuli.pictures import Photographs
from stimuli.short_bars import ShortBars

Side = Annotated[int, Field(ge=1, le=512)]


class StimulusSettings(Settings):
    kind: str
    size_deg: Positive = 8.0
    centre_deg: tuple[float, float] = (0.0, 0.0)
    hold_refreshes: Annotated[int, Field(ge=1, le=1000)] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1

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

    def build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        raise NotImplementedError


class _OnGrid(StimulusSettings):
    grid: tuple[Side, Side] = (16, 16)

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid


class BinaryNoiseSettings(_OnGrid):
    contrast: Fraction = 1.0

    def build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return BinaryNoise(self.grid, self.seed, self.contrast)


class GaussianNoiseSettings(_OnGrid):
    rms_contrast: Fraction = 0.33

    def build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return GaussianNoise(self.grid, self.seed, self.rms_contrast)


class ShortBarsSettings(_OnGrid):
    has_detail = True
    bar_width_deg: Positive | None = None
    orientation_deg: float = 90.0
    aspect: Annotated[float, Field(ge=1, le=20)] = 3.0
    cover: Annotated[float, Field(gt=0, le=0.9)] = 0.2
    contrast: Fraction = 1.0

    def build(self, detail: int, frame_rate_hz: float) -> Stimulus:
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

    def build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return MSequenceBars(self.bars, self.seed, self.contrast)


class _Natural(_OnGrid):
    has_detail = True
    path: FilePath | None = None
    patch_size: Fraction = 0.25

    def _photographs(self) -> Photographs:
        return Photographs(None if self.path is None else Path(self.path))


class NaturalImagesSettings(_Natural):
    rms_contrast: Fraction = 0.35
    blank_rms: Annotated[float, Field(ge=0, lt=0.5)] = 0.03

    def build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return NaturalImages(
            self.grid, detail, self.seed, self._photographs(), self.patch_size,
            self.rms_contrast, self.blank_rms,
        )  # fmt: skip


class NaturalVisionSettings(_Natural):
    def build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        return NaturalVision(
            self.grid, detail, self.seed, self._photographs(), frame_rate_hz, self.patch_size
        )


class NaturalMovieSettings(_Natural):
    def build(self, detail: int, frame_rate_hz: float) -> Stimulus:
        if self.path is None:
            return Pans(self.grid, detail, self.seed, Photographs(), frame_rate_hz, self.patch_size)
        return Movie(self.grid, detail, Path(self.path))


KINDS: dict[str, type[StimulusSettings]] = {
    "binary-noise": BinaryNoiseSettings,
    "gaussian-noise": GaussianNoiseSettings,
    "short-bars": ShortBarsSettings,
    "m-sequence": MSequenceSettings,
    "natural-images": NaturalImagesSettings,
    "natural-vision": NaturalVisionSettings,
    "natural-movie": NaturalMovieSettings,
}


def _by_kind(table: Any, info: ValidationInfo) -> Any:
    if not isinstance(table, dict):
        return table
    if "kind" not in table:
        raise ValueError(f"the key 'kind' is required. Choose from: {', '.join(KINDS)}.")
    kind = str(table["kind"])
    if kind not in KINDS:
        raise ValueError(f"there is no kind {kind!r}. {nearest(kind, KINDS)}")
    return KINDS[kind].model_validate(table, context=info.context)


AnyStimulus = Annotated[SerializeAsAny[StimulusSettings], BeforeValidator(_by_kind)]
