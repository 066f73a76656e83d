"""A protocol's [[block]] tables: what each stage shows, how often, and what steers it."""

import itertools
import math
import re
from typing import Annotated, Any

from pydantic import AfterValidator, Field, model_validator

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.settings.base import Positive, Settings, one_of, validate
from rigtool.settings.stimulus import AnyStimulus, StimulusSettings

ROLES = ("training", "regularisation", "validation")
STEERED_BY = (
    "centre",
    "size",
    "orientation",
    "direction",
    "spatial_frequency",
    "period",
    "temporal_frequency",
)
CHECK = "check_deg"
"""Not a key of a stimulus, but it may be steered like one."""

LONGEST_WHOLE_S = 20.0
"""A longer trial is analysed as it goes, and so cannot be aborted."""

MOST_TRIALS = 20_000
Count = Annotated[int, Field(ge=1, le=MOST_TRIALS)]
Pause = Annotated[float, Field(ge=0, le=600)]


def parse_rule(rule: str) -> tuple[float, str]:
    """From "0.25 * period" to its factor and its measure."""
    match = re.fullmatch(r"\s*(?:(\d*\.?\d+)\s*\*)?\s*(\w+)\s*", rule)
    if not match or (match[1] and not float(match[1])):
        raise ValueError(f'{rule!r} should be a measure, or a multiple, like "0.25 * period".')
    if match[2] not in STEERED_BY:
        raise ValueError(f"there is no measure {match[2]!r}. {suggest_name(match[2], STEERED_BY)}")
    return float(match[1] or 1), match[2]


def _checked_rule(rule: str) -> str:
    parse_rule(rule)
    return rule


Steer = dict[str, Annotated[str, AfterValidator(str.lower), AfterValidator(_checked_rule)]]


class TrialSet(Settings):
    trials: Count = 1
    repeats: Count = 1


class Choice(Settings):
    """A stimulus, as it is written, and how the results so far change it."""

    stimulus: AnyStimulus | None = None
    steer: Steer = Field(default_factory=dict)
    fill_screen: bool = False
    only_complex: bool = False

    @model_validator(mode="after")
    def _steers_its_own_keys(self) -> "Choice":
        keys = [*type(self.stimulus).model_fields] if self.stimulus else []
        numeric = [key for key in keys if key.endswith(("_deg", "_cpd", "_hz"))]
        numeric += [CHECK] * ("grid" in keys or "bars" in keys)
        for key, rule in self.steer.items():
            if not self.stimulus:
                raise ValueError("only a block with a stimulus of its own can steer it.")
            if key not in numeric:
                raise ValueError(
                    f"steer: {self.stimulus.kind} has no {key!r}. {suggest_name(key, numeric)}"
                )
            if (key == "centre_deg") != (parse_rule(rule)[1] == "centre"):
                raise ValueError('steer: centre_deg and "centre" go only with each other.')
        return self


class Block(Choice):
    name: Annotated[str, Field(pattern=r"^[\w-]{1,40}$")]
    like: str | None = None
    match: str | None = None
    alternatives: tuple[Choice, ...] = ()
    pool: bool = False
    duration_s: Positive | None = None
    trial_s: Positive | None = None
    blank_s: Pause = 0.0
    discard_s: Pause = 0.0
    vary: dict[str, Annotated[tuple[float, ...], Field(min_length=1)]] = Field(default_factory=dict)
    repeats: Count = 1
    blank_trials: Annotated[int, Field(ge=0, le=1000)] = 0
    training: TrialSet | None = None
    regularisation: TrialSet | None = None
    validation: TrialSet | None = None
    until: Annotated[str, one_of("time", "located", "converged", "precise")] = "time"
    precision: Positive = 5.0

    @property
    def choices(self) -> tuple[Choice, ...]:
        return self, *self.alternatives

    @property
    def varied(self) -> dict[str, tuple[float, ...]]:
        """Its own `vary`, and what the stimulus varies by itself."""
        return {**(self.stimulus.varied() if self.stimulus else {}), **self.vary}

    @property
    def sets(self) -> dict[str, TrialSet]:
        """By role. With `vary`, the one set has a trial for each condition."""
        given = {role: own for role in ROLES if (own := getattr(self, role))}
        conditions = math.prod(map(len, self.varied.values()))
        return given or {
            ROLES[0]: TrialSet(trials=min(conditions, MOST_TRIALS), repeats=self.repeats)
        }

    @property
    def trial_count(self) -> int:
        sets = self.sets.values()
        blanks = self.blank_trials * max(own.repeats for own in sets)
        return sum(own.trials * own.repeats for own in sets) + blanks

    @property
    def longest_s(self) -> float:
        return self.duration_s or self.trial_count * (self.blank_s + (self.trial_s or 0))

    def conditions(self, stimulus: StimulusSettings) -> list[tuple[dict[str, float], Any]]:
        """Each combination of the varied values, with the stimulus that shows it."""
        varied, found = {**stimulus.varied(), **self.vary}, []
        for combination in itertools.product(*varied.values()):
            values = dict(zip(varied, combination, strict=True))
            own = {key: value for key, value in values.items() if key in self.vary}
            changed = validate(type(stimulus), {**stimulus.model_dump(), **own}, "vary")
            found.append((values, changed.at(values)))
        return found

    @model_validator(mode="after")
    def _makes_sense(self) -> "Block":
        by_roles = any(getattr(self, role) for role in ROLES)
        in_trials = by_roles or self.varied or self.blank_trials or self.repeats > 1
        timed = (self.duration_s is None) != (self.trial_s is None)
        altered = self.vary or self.match or self.fill_screen or self.alternatives or self.pool
        for wrong, remedy in (
            ((self.stimulus is None) == (self.like is None), "give either stimulus or like"),
            (not timed, "give either duration_s or trial_s"),
            (in_trials and not self.trial_s, "trials, repeats and vary need trial_s"),
            (self.discard_s >= (self.trial_s or self.duration_s or 1), "discard_s leaves nothing"),
            (by_roles and (self.varied or self.repeats > 1), "roles go without vary and repeats"),
            (self.varied and (self.trial_s or 0) > LONGEST_WHOLE_S, "vary needs shorter trials"),
            (self.like and altered, "like takes a stimulus as it was, so it cannot be changed"),
            (self.alternatives and self.trial_s, "alternatives need duration_s, not trials"),
            (any(not own.stimulus for own in self.alternatives), "an alternative needs a stimulus"),
            (self.until == "precise" and not self.validation, '"precise" needs validation trials'),
            (self.until != "time" and self.varied, "until is for maps, not for tuning curves"),
            (set(self.vary) & set(self.steer), "a key cannot be both varied and steered"),
            (self.trial_count >= MOST_TRIALS, f"it must have fewer than {MOST_TRIALS} trials"),
        ):
            if wrong:
                raise ValueError(f"{remedy}.")
        try:
            if self.stimulus:
                self.conditions(self.stimulus)
        except RigtoolError as error:
            raise ValueError(" ".join(str(error).split())) from None
        return self
