"""A lab's own stimulus: a function that an installed package offers as an entry point."""

import inspect
from collections.abc import Callable
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from stimuli.base import Image, Stimulus, StimulusError, generator, quantise

ENTRY_POINT_GROUP = "rigtool.stimuli"


@cache
def installed_stimuli() -> dict[str, metadata.EntryPoint]:
    """Return the entry point of each stimulus that an installed package offers, by its kind."""
    return {entry.name: entry for entry in metadata.entry_points(group=ENTRY_POINT_GROUP)}


class CustomStimulus(Stimulus):
    """A stimulus that a lab's own function draws.

    The function is called as `function(grid, time_s, random, **options)`, where `random` is the
    NumPy generator of that image. It must return (rows, cols) of contrast from -1 to 1.
    """

    def __init__(
        self, kind: str, grid: tuple[int, int], seed: int, frame_rate_hz: float, options: dict
    ) -> None:
        super().__init__(grid)
        self._kind = kind
        self._seed = seed
        self._rate_hz = frame_rate_hz
        self._options = options
        try:
            self._draw: Callable[..., Any] = installed_stimuli()[kind].load()
            # A misspelt option is found now, without drawing anything.
            inspect.signature(self._draw).bind(grid, 0.0, None, **options)
        except Exception as error:
            raise self._explain_failure(error) from error

    def image(self, index: int) -> Image:
        """Call the lab's function, and raise `StimulusError` if it fails or gives a bad array."""
        time_s = index / self._rate_hz
        random = generator(self._seed, index)
        try:
            values = np.asarray(self._draw(self.grid, time_s, random, **self._options), np.float32)
        except Exception as error:
            raise self._explain_failure(error) from error
        if values.shape != self.grid or not (np.abs(values) <= 1).all():
            raise StimulusError(
                f"The stimulus {self._kind!r} must return an array of shape {self.grid}, from -1 "
                f"to 1. Image {index} has shape {values.shape}, or values beyond that."
            )
        return quantise(values)

    def _explain_failure(self, error: Exception) -> StimulusError:
        return StimulusError(
            f"The stimulus {self._kind!r} failed: {type(error).__name__}: {error}. "
            "Check its function and its options."
        )
