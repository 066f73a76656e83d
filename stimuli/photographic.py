"""Stimuli cut from still photographs: image ensembles, simulated saccades and slow pans."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from stimuli.base import Image, Stimulus, StimulusError, generator, quantise
from stimuli.pictures import KEPT_IN_MEMORY, Photographs, patch


class NaturalImages(Stimulus):
    """An unrelated patch on every frame (Talebi & Baker 2012).

    Nearly blank patches are rejected. The rest lose their mean and get one RMS contrast.

    Args:
        patch_size: a patch's side, as a fraction of the photograph's.
        blank_rms: reject a patch whose standard deviation, on a scale of 0 to 1, is below this.
    """

    _TRIES = 400
    # Patches come from a window of photographs that slides through the folder, so that a large
    # folder costs one file read in this many frames.
    _FRAMES_PER_NEW_PHOTOGRAPH = 32

    def __init__(
        self,
        grid: tuple[int, int],
        detail: int,
        seed: int,
        photographs: Photographs,
        patch_size: float = 0.25,
        rms_contrast: float = 0.35,
        blank_rms: float = 0.03,
    ) -> None:
        super().__init__(grid, detail)
        self._seed = seed
        self._photographs = photographs
        self._order = np.random.default_rng(seed).permutation(len(photographs))
        self._patch_size = patch_size
        self._rms_contrast = rms_contrast
        self._blank_rms = blank_rms

    def image(self, index: int) -> Image:
        random = generator(self._seed, index)
        first = index // self._FRAMES_PER_NEW_PHOTOGRAPH
        window = min(len(self._order), KEPT_IN_MEMORY // 2)
        for attempt in range(self._TRIES):
            # A run of blank photographs must not end the recording, so later tries look anywhere.
            reach = window if attempt < self._TRIES // 2 else len(self._order)
            chosen = self._order[(first + random.integers(reach)) % len(self._order)]
            place = (random.random(), random.random())
            grey = patch(self._photographs[int(chosen)], self.image_shape, self._patch_size, place)
            grey = grey - grey.mean()
            rms = float(np.sqrt(np.mean(grey * grey)))
            if rms > self._blank_rms:
                return quantise(grey * (self._rms_contrast / rms))
        raise StimulusError(
            f"{self._TRIES} patches in a row were nearly blank (RMS below {self._blank_rms}). "
            "Use photographs with more contrast, or lower blank_rms."
        )


class _Gaze(Stimulus):
    """A window that moves over one photograph after another."""

    _SEGMENT_S: float

    def __init__(
        self,
        grid: tuple[int, int],
        detail: int,
        seed: int,
        photographs: Photographs,
        frame_rate_hz: float,
        patch_size: float = 0.25,
    ) -> None:
        super().__init__(grid, detail)
        self._seed = seed
        self._photographs = photographs
        self._rate_hz = frame_rate_hz
        self._patch_size = patch_size
        self._segment_frames = max(2, round(self._SEGMENT_S * frame_rate_hz))
        self._segment = lru_cache(1)(self._plan)

    def image(self, index: int) -> Image:
        number, step = divmod(index, self._segment_frames)
        photograph, places = self._segment(number)
        place = (places[step, 0], places[step, 1])
        grey = patch(self._photographs[photograph], self.image_shape, self._patch_size, place)
        return quantise(2 * grey - 1)

    def _plan(self, number: int) -> tuple[int, NDArray[np.float64]]:
        random = generator(self._seed, number)
        return int(random.integers(len(self._photographs))), self._path(random)

    def _path(self, random: np.random.Generator) -> NDArray[np.float64]:
        """The window's place on each frame of a segment, as (frames, 2)."""
        raise NotImplementedError


class NaturalVision(_Gaze):
    """A natural vision movie (David & Gallant 2005): fixations joined by fast saccades."""

    _SEGMENT_S = 5.0
    _FIXATION_S, _FIXATION_SD_S, _SACCADE_S = 0.35, 0.05, 0.04

    def _path(self, random: np.random.Generator) -> NDArray[np.float64]:
        count = int(2 * self._SEGMENT_S / self._FIXATION_S)
        fixations_s = random.normal(self._FIXATION_S, self._FIXATION_SD_S, count).clip(0.15)
        leave_s = np.cumsum(fixations_s + self._SACCADE_S) - self._SACCADE_S
        knots_s = np.column_stack([leave_s - fixations_s, leave_s]).ravel()
        targets = random.random((2, count)).repeat(2, axis=1)
        times_s = np.arange(self._segment_frames) / self._rate_hz
        return np.column_stack([np.interp(times_s, knots_s, axis) for axis in targets])


class Pans(_Gaze):
    """A movie made without a camera: each shot glides straight across a photograph."""

    _SEGMENT_S = 2.0

    def _path(self, random: np.random.Generator) -> NDArray[np.float64]:
        return np.linspace(random.random(2), random.random(2), self._segment_frames)
