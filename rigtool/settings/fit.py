"""The settings of `rigtool fit`."""

from typing import Annotated

from pydantic import Field

from rigtool.settings.analysis import Feature, Lags
from rigtool.settings.base import Settings


class FitSettings(Settings):
    """The options that decide the result of an offline fit. See docs/fitting.md."""

    model: str
    lags: Lags
    feature: Feature
    resamplings: Annotated[int, Field(ge=0, le=100)] = 1
