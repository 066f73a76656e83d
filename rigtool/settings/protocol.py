"""Protocols: what to show, how to analyse it and when to stop."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from pydantic import Field, model_validator

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.text.toml import read_toml_table
from rigtool.settings.analysis import AnalysisSettings, StopSettings
from rigtool.settings.base import Positive, Settings, validate
from rigtool.settings.block import Block
from rigtool.settings.neuron import NeuronSettings
from rigtool.settings.overrides import override
from rigtool.settings.rig import Name
from rigtool.settings.stimulus import AnyStimulus, StimulusSettings

_USUAL_DURATION_S = 600.0


class Protocol(Settings):
    description: str = ""
    duration_s: Positive | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    lead_unit: Name | None = None
    stimulus: AnyStimulus | None = None
    block: tuple[Block, ...] = ()
    analysis: AnalysisSettings = AnalysisSettings()
    stop: StopSettings = StopSettings()
    neuron: NeuronSettings = NeuronSettings()

    @property
    def blocks(self) -> tuple[Block, ...]:
        """A protocol with one [stimulus] is one block."""
        return self.block or (Block(name="map", stimulus=self.stimulus, duration_s=self.limit_s),)

    @property
    def limit_s(self) -> float:
        """When the recording ends, whatever is left to show."""
        return self.duration_s or (math.inf if self.block else _USUAL_DURATION_S)

    @property
    def longest_s(self) -> float:
        """If no block ends early and no trial is shown again."""
        return min(self.limit_s, sum(block.longest_s for block in self.blocks))

    @property
    def stimuli(self) -> list[StimulusSettings]:
        """Every one, as it is written."""
        return [own.stimulus for block in self.blocks for own in block.choices if own.stimulus]

    @property
    def hold_refreshes(self) -> int:
        """Of the session's frames. Each stimulus holds its images for a whole number of them."""
        return math.gcd(*(stimulus.hold_refreshes for stimulus in self.stimuli))

    @property
    def has_screen_cells(self) -> bool:
        """Whether model cells belong to the screen, and not to the one stimulus' grid."""
        return bool(self.block) or self.neuron.kind == "normalised"

    def seeded(self, seed: int | None) -> "Protocol":
        """With one seed for the trials' order and for every stimulus."""
        if seed is None:
            return self
        table = self.model_dump()
        choices = [own for block in table["block"] for own in (block, *block["alternatives"])]
        for own in (
            table,
            *(choice["stimulus"] for choice in (table, *choices) if choice["stimulus"]),
        ):
            own["seed"] = seed
        return validate(Protocol, table, "An option is wrong")

    @model_validator(mode="after")
    def _blocks_fit_together(self) -> "Protocol":
        if (self.stimulus is None) == (not self.block):
            raise ValueError("either a [stimulus] table or [[block]] tables are required.")
        if self.stimulus and (
            self.stimulus.varied() or self.stimulus.kind in ("grating", "hand-bar")
        ):
            raise ValueError(f"{self.stimulus.kind} gives no map, so it belongs in a [[block]].")
        if self.block and self.neuron.kind == "ringach":
            raise ValueError("the ringach neuron needs a single [stimulus]. Use simple.")
        maps = [block.name for block in self.block if block.stimulus and not block.varied]
        for index, block in enumerate(self.block):
            earlier = [other.name for other in self.block[:index]]
            if block.name in (*earlier, "analysis", "stop", "neuron"):
                raise ValueError(f"the name {block.name!r} is taken. Give each block its own.")
            for other, known in (
                (block.like, [n for n in earlier if n in maps]),
                (block.match, maps),
            ):
                if other and other not in known:
                    raise ValueError(
                        f"{block.name} refers to {other!r}, which is not a block with one "
                        f"stimulus, or comes too late. {suggest_name(other, known)}"
                    )
        return self


def shipped_folder() -> Path:
    """protocols/: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return next(f / "protocols" for f in (package, package.parent) if (f / "protocols").is_dir())


def shipped_protocols() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped_folder().glob("*.toml"))}


def load_protocol(name_or_path: str, assignments: Sequence[str] = ()) -> Protocol:
    """`assignments` are those of --set."""
    path, shipped = Path(name_or_path), shipped_protocols()
    if not (path.is_file() or path.suffix or len(path.parts) > 1):
        if name_or_path.lower() not in shipped:
            raise RigtoolError(
                f"There is no protocol {name_or_path!r}. {suggest_name(name_or_path, shipped)}"
            )
        path = shipped[name_or_path.lower()]
    table = read_toml_table(path, Protocol.model_fields)
    for assignment in assignments:
        override(table, assignment)
    source = f"{path}" + ", with --set" * bool(assignments)
    return validate(Protocol, table, source, path.resolve().parent)
