"""A protocol's [analysis] and [stop] tables: all that the engine is told."""

import math
from typing import Annotated

from pydantic import Field, field_validator

from rigtool.errors import RigtoolError
from rigtool.estimation.features import FeatureMap
from rigtool.estimation.registry import ESTIMATORS
from rigtool.settings.base import Positive, Settings, TimeConstant, one_of


class Analysis(Settings):
    lags: Annotated[int, Field(ge=1, le=256)] = 8
    estimator: Annotated[str, one_of(*ESTIMATORS)] = ESTIMATORS[0]
    feature: str = "luminance"
    drift_s: TimeConstant = 10.0
    forgetting_s: TimeConstant = math.inf
    ridge: Positive | None = None

    @field_validator("feature")
    @classmethod
    def _known_feature(cls, name: str) -> str:
        try:
            FeatureMap(name)
        except RigtoolError as error:
            raise ValueError(str(error)) from None
        return name


class Stop(Settings):
    when_converged: Annotated[str, one_of("tell", "stop")] = "tell"
    accuracy: Annotated[float, Field(ge=0.5, lt=1)] = 0.9
