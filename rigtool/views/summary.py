"""The live analysis as text for the terminal: changes as they happen, and the final summary."""

import numpy as np

from rigtool.core.arrays import Floats, cosine, with_lags
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.fields import Fields
from rigtool.mapping.engine.groups import MapGroup
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.mapping.estimation.stopping import COMPLEX, UNDECIDED
from rigtool.views.snapshot.trials import take_trials
from rigtool.views.words import STATE_WORDS, count_states, tuning_words

NO_PHOTODIODE_REMARK = (
    "With no photodiode, latencies include the monitor's and the link's delays, less "
    "screen.latency_s: they may be 10 to 40 ms too long."
)
# Tuning takes a line for each unit, which would swamp the summary of a large population.
_MAX_UNITS_WITH_TUNING = 16


class Announcer:
    """Reports each decision, and each change in a unit's state, once."""

    def __init__(self) -> None:
        self._announced_states: dict[tuple[int, int], str] = {}  # By (group, unit).
        self._decisions_announced = 0
        self._last_progress: object = None

    def new_lines(self, engine: Engine) -> list[str]:
        """Return a line for each decision and each change of state since the last call."""
        lines = [action.line for action in engine.decisions[self._decisions_announced :]]
        self._decisions_announced += len(lines)
        if engine.mapper.progress is self._last_progress:
            return lines
        self._last_progress = engine.mapper.progress
        scene = engine.map.scene
        prefix = f"{scene.block}: " if engine.header.has_blocks else ""
        for unit, state in enumerate(unit_states(engine.mapper)):
            previous = self._announced_states.get((scene.group, unit), UNDECIDED)
            # A complex cell's accuracy may waver about the target, which is not worth a line.
            wavering = previous == COMPLEX and state == UNDECIDED
            if state != previous and not wavering:
                self._announced_states[scene.group, unit] = state
                lines.append(prefix + _state_line(engine, unit, state))
        return lines


def block_lines(engine: Engine) -> list[str]:
    """Return each block's result, or nothing if the protocol has no blocks.

    If a map was made, the last line names the block that `summarise` describes.
    """
    if not engine.header.has_blocks:
        return []
    lines = []
    for group in engine.groups.values():
        if isinstance(group, MapGroup):
            states = ", ".join(count_states(unit_states(group.mapper)))
            grid = f"{group.grid.rows} x {group.grid.cols} checks of {group.grid.check[0]:.2g}°"
            lines.append(f"{group.scene.block}: {group.mapper.time_s:.0f} s on {grid}; {states}")
        elif group.trial_responses.trial_count:
            lines.append(f"{group.block}: {group.trial_responses.trial_count} trials")
        for unit, name in enumerate(engine.units[:_MAX_UNITS_WITH_TUNING]):
            trials = take_trials(engine, group, unit)
            if trials and trials.words:
                lines.append(f"  unit {name}: {'; '.join(trials.words)}")
    if engine.mapper.frames:
        lines.append(f"The map from the block {engine.map.scene.block!r}:")
    return lines


def summarise(engine: Engine, fields: Fields, truth: Floats | None) -> str:
    """Return each unit's verdict, accuracy and tuning, and then any remarks on the recording.

    Args:
        truth: the true filters, (units, lags, rows, cols), in a simulation.
    """
    mapper = engine.mapper
    if engine.time_s and not mapper.frames:
        return "\n".join(["No block made a map.", *timing_remarks(engine)])
    if truth is not None:
        truth = with_lags(truth, mapper.layout.lags)
    states = unit_states(mapper)
    lines = [f"{mapper.time_s:.1f} s analysed ({mapper.frames} frames), {len(states)} unit(s)"]
    for unit, (state, spikes) in enumerate(zip(states, mapper.activity.spikes, strict=True)):
        line = f"{_state_line(engine, unit, state)}; {spikes:.0f} spikes"
        if spikes:
            line += f", accuracy {fields.accuracy[unit]:.2f}"
        if truth is not None and truth[unit].any():
            line += f", cosine to the true filter {cosine(fields.rf[unit], truth[unit]):.2f}"
        lines.append(line)
        if len(states) <= _MAX_UNITS_WITH_TUNING:
            tuning = np.column_stack([fields.tuning[unit], fields.tuning_se[unit]])
            if phrases := tuning_words(tuning, engine.grid.unit):
                lines.append("  " + "; ".join(phrases))
    if len(states) > 1:
        lines.append("In all: " + ", ".join(count_states(states)))
    if not engine.time_s:
        lines.append("No frame could be analysed: none was shown while spike messages arrived.")
    return "\n".join(lines + resorted_remarks(engine) + timing_remarks(engine))


def resorted_remarks(engine: Engine) -> list[str]:
    """Return a line that names the re-sorted spikes in use, or no lines for the live spikes."""
    resorted = engine.resorted
    if not resorted:
        return []
    return [f"These are the re-sorted spikes {resorted.name!r}, from {resorted.origin}."]


def timing_remarks(engine: Engine) -> list[str]:
    """Return a line for each reason to doubt the frames' timing."""
    lines = []
    if engine.header.mode in ("run", "rehearse") and not engine.header.photodiode:
        lines.append(NO_PHOTODIODE_REMARK)
    if engine.header.vsync is False:
        lines.append("The screen had no vsync, so frames were timed in software.")
    return lines + engine.problems()


def _state_line(engine: Engine, unit: int, state: str) -> str:
    """Return a line such as "unit 3: converged at 12.0 s (frame 900)"."""
    mapper = engine.mapper
    line = f"unit {engine.units[unit]}: {STATE_WORDS[state]}"
    if verdict := mapper.verdicts[unit]:
        line += f" at {verdict.frame / engine.map.rate_hz:.1f} s (frame {verdict.frame})"
    elif mapper.progress.nonlinear[unit]:
        best_model = mapper.models[mapper.progress.best_model[unit]]
        line += f" ({best_model.name} predicts it far better than {mapper.models[0].name})"
    return line
