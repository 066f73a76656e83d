"""A protocol's [analysis] and [stop] tables, which are all the settings that the engine gets."""

import math
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainValidator, SerializeAsAny, model_validator

from rigtool.core.limits import DEFAULT_GRID, DEFAULT_LAGS, check_analysis
from rigtool.settings.base import Fraction, Positive, Settings, TimeConstant, checked_by, one_of
from rigtool.settings.features import parse_features

ESTIMATORS = ("adaptive", "rls", "ringach")

Feature = Annotated[str, AfterValidator(str.lower), checked_by(parse_features)]
Lags = Annotated[int, Field(ge=1), checked_by(lambda lags: check_analysis(DEFAULT_GRID, lags))]


class AnalysisSettings(Settings):
    """The [analysis] table: how receptive fields are estimated. See docs/protocols.md."""

    lags: Lags = DEFAULT_LAGS
    estimator: Annotated[str, one_of(*ESTIMATORS)] = ESTIMATORS[0]
    feature: Feature = "luminance"
    compare: bool = True
    share: bool = True
    drift_s: TimeConstant = 10.0
    forgetting_s: TimeConstant = math.inf
    ridge: Positive | None = None

    @property
    def features(self) -> int:
        """The number of features that `feature` names: 2 for "contrast+edge"."""
        return len(parse_features(self.feature))


def _parse_units(value: Any) -> str | tuple[str, ...]:
    if str(value).lower() in ("all", "any"):
        return str(value).lower()
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(f'should be "all", "any" or a list of names like ["3"], but is {value!r}.')
    return tuple(str(name) for name in value)


class StopSettings(Settings):
    """The [stop] table: when mapping is finished, and what happens then. See docs/protocols.md."""

    when_converged: Annotated[str, one_of("tell", "stop")] = "tell"
    accuracy: Annotated[float, Field(ge=0.5, lt=1)] = 0.9
    units: Annotated[str | tuple[str, ...], PlainValidator(_parse_units), SerializeAsAny()] = "all"
    fraction: Fraction | None = None
    earliest_s: Annotated[float, Field(ge=0)] | None = None
    goal: Annotated[str, one_of("mapped", "located")] | None = None
    centre_error_deg: Positive | None = None
    patience_s: Positive | None = None

    @property
    def needs_map(self) -> bool:
        """Whether a unit must be mapped. By default it must, unless its centre's error is set."""
        return self.goal == "mapped" if self.goal else self.centre_error_deg is None

    @property
    def only_locates(self) -> bool:
        """Whether a unit needs only to be located, however roughly."""
        return not self.needs_map and self.centre_error_deg is None

    @model_validator(mode="after")
    def _check_units_or_fraction(self) -> "StopSettings":
        if self.fraction is not None and self.units != "all":
            raise ValueError("units and fraction both say when to stop. Give only one.")
        if self.patience_s is not None and self.units != "all":
            raise ValueError('patience_s goes only with fraction, or units = "all". Leave it out.')
        return self
