"""A lab's own stimulus: a function that an installed package offers as an entry point."""

import inspect
from collections.abc import Callable
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from stimuli.base import Image, Stimulus, StimulusError, generator, quantise

GROUP = "rigtool.stimuli"


@cache
def installed() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group=GROUP)}


class Custom(Stimulus):
    def __init__(
        self, kind: str, grid: tuple[int, int], seed: int, frame_rate_hz: float, options: dict
    ) -> None:
        super().__init__(grid)
        self._kind, self._seed, self._rate_hz, self._options = kind, seed, frame_rate_hz, options
        try:
            self._draw: Callable[..., Any] = installed()[kind].load()
            inspect.signature(self._draw).bind(grid, 0.0, None, **options)
        except Exception as error:
            raise self._failure(error) from error

    def image(self, index: int) -> Image:
        arguments = (self.grid, index / self._rate_hz, generator(self._seed, index))
        try:
            values = np.asarray(self._draw(*arguments, **self._options), np.float32)
        except Exception as error:
            raise self._failure(error) from error
        if values.shape != self.grid or not (np.abs(values) <= 1).all():
            raise StimulusError(
                f"The stimulus {self._kind!r} must return an array of shape {self.grid}, from -1 "
                f"to 1. Image {index} has shape {values.shape}, or values beyond that."
            )
        return quantise(values)

    def _failure(self, error: Exception) -> StimulusError:
        return StimulusError(
            f"The stimulus {self._kind!r} failed: {type(error).__name__}: {error}. "
            "Check its function and its options."
        )
