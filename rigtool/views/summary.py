"""The result in words."""

import numpy as np

from rigtool.core.arrays import Floats, cosine, with_lags
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.fields import Fields
from rigtool.mapping.engine.groups import MapGroup
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.mapping.estimation.stopping import COMPLEX, UNDECIDED
from rigtool.views.snapshot.trials import take_trials
from rigtool.views.words import STATE_WORDS, count_states, tuning_words

SOFTWARE_CLOCKS = (
    "With no photodiode, latencies include the monitor's and the link's delays, less "
    "screen.latency_s: they may be 10 to 40 ms too long."
)
_MOST_UNITS_WITH_TUNING = 16


def state_line(engine: Engine, unit: int, state: str) -> str:
    mapper, words = engine.mapper, STATE_WORDS[state]
    if verdict := mapper.verdicts[unit]:
        words += f" at {verdict.frame / engine.map.rate_hz:.1f} s (frame {verdict.frame})"
    elif mapper.progress.nonlinear[unit]:
        best, main = mapper.models[mapper.progress.best[unit]].name, mapper.models[0].name
        words += f" ({best} predicts it far better than {main})"
    return f"unit {engine.units[unit]}: {words}"


class Announcer:
    """Tells of each change in a unit's state once, as it happens."""

    def __init__(self) -> None:
        self._told: dict[tuple[int, int], str] = {}
        self._decisions = 0
        self._progress: object = None

    def news(self, engine: Engine) -> list[str]:
        lines = [action.line for action in engine.decisions[self._decisions :]]
        self._decisions += len(lines)
        if engine.mapper.progress is self._progress:
            return lines
        self._progress, group = engine.mapper.progress, engine.map.scene.group
        for unit, state in enumerate(unit_states(engine.mapper)):
            told = self._told.get((group, unit), UNDECIDED)
            # A complex cell's accuracy may waver about the target, which is no news.
            if state != told and (told, state) != (COMPLEX, UNDECIDED):
                self._told[group, unit] = state
                lines.append(
                    f"{engine.map.scene.block}: " * engine.header.has_blocks
                    + state_line(engine, unit, state)
                )
        return lines


def block_lines(engine: Engine) -> list[str]:
    """What each block gave. The last line names the map that the rest of the summary is of."""
    if not engine.header.has_blocks:
        return []
    lines, few = [], range(min(len(engine.units), _MOST_UNITS_WITH_TUNING))
    for group in engine.groups.values():
        if isinstance(group, MapGroup):
            states = ", ".join(count_states(unit_states(group.mapper)))
            grid = f"{group.grid.rows} x {group.grid.cols} checks of {group.grid.check[0]:.2g}°"
            lines.append(f"{group.scene.block}: {group.mapper.time_s:.0f} s on {grid}; {states}")
        elif group.trial_responses.trials:
            lines.append(f"{group.block}: {group.trial_responses.trials} trials")
        views = ((engine.units[unit], take_trials(engine, group, unit)) for unit in few)
        lines += [
            f"  unit {name}: {'; '.join(view.words)}" for name, view in views if view and view.words
        ]
    return lines + [f"The map from the block {engine.map.scene.block!r}:"] * bool(
        engine.mapper.frames
    )


def summarise(engine: Engine, fields: Fields, truth: Floats | None) -> str:
    mapper, states = engine.mapper, unit_states(engine.mapper)
    if engine.time_s and not mapper.frames:
        return "\n".join(["No block made a map.", *timing_remarks(engine)])
    lines = [f"{mapper.time_s:.1f} s analysed ({mapper.frames} frames), {len(states)} unit(s)"]
    truth = None if truth is None else with_lags(truth, mapper.layout.lags)
    for unit, (state, spikes) in enumerate(zip(states, mapper.activity.spikes, strict=True)):
        line = f"{state_line(engine, unit, state)}; {spikes:.0f} spikes"
        if spikes:
            line += f", accuracy {fields.accuracy[unit]:.2f}"
        if truth is not None and truth[unit].any():
            line += f", cosine to the true filter {cosine(fields.rf[unit], truth[unit]):.2f}"
        lines.append(line)
        table = np.column_stack([fields.tuning[unit], fields.tuning_se[unit]])
        if len(states) <= _MOST_UNITS_WITH_TUNING and (
            found := tuning_words(table, engine.grid.unit)
        ):
            lines.append("  " + "; ".join(found))
    if len(states) > 1:
        lines.append("In all: " + ", ".join(count_states(states)))
    if not engine.time_s:
        lines.append("No frame could be analysed: none was shown while spike messages arrived.")
    return "\n".join(lines + spikes_remark(engine) + timing_remarks(engine))


def spikes_remark(engine: Engine) -> list[str]:
    own = engine.resorted
    return [f"These are the re-sorted spikes {own.name!r}, from {own.origin}."] if own else []


def timing_remarks(engine: Engine) -> list[str]:
    lines = []
    if engine.header.mode in ("run", "rehearse") and not engine.header.photodiode:
        lines.append(SOFTWARE_CLOCKS)
    if engine.header.vsync is False:
        lines.append("The screen had no vsync, so frames were timed in software.")
    return lines + engine.problems()
