"""The live analysis as text for the terminal: each unit's finding, and the final summary."""

from collections.abc import Callable

import numpy as np

from rigtool.core.arrays import Floats, cosine, with_lags
from rigtool.core.text.printable import printable_name
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.finding_names import LOCATED, MOSTLY_NONLINEAR
from rigtool.mapping.engine.findings import leading_model, unit_findings
from rigtool.mapping.engine.groups import MapGroup, ResponseGroup
from rigtool.mapping.engine.unit_results import unit_subfields, unit_tuning
from rigtool.mapping.estimation.stopping import COMPLEX
from rigtool.session.sync.account import account_lines
from rigtool.views.probe.words import stretches_table
from rigtool.views.snapshot.chosen_units import lead_unit, units_for_trials
from rigtool.views.snapshot.places import monitor_advice, unit_places
from rigtool.views.snapshot.probe import ProbeSnapshots
from rigtool.views.snapshot.trials import partial_trial_words, take_trials
from rigtool.views.span_remarks import span_remarks
from rigtool.views.summary_tables import clearest_units_lines, table_lines
from rigtool.views.words import (
    MAX_UNITS_LISTED,
    count_mapped,
    count_states,
    finding_words,
    overlap_words,
    tuning_words,
)

NO_PHOTODIODE_REMARK = (
    "With no photodiode, latencies include the monitor's and the link's delays, less "
    "screen.latency_s: they may be 10 to 40 ms too long."
)
_MAX_UNITS_IN_A_BLOCK = 4  # Of many units, this many get a line for their trials.


def block_lines(engine: Engine) -> list[str]:
    """Return each block's result, or nothing if the protocol has no blocks.

    If a map was made, the last line names the block that `summarise` describes.
    """
    if not engine.header.has_blocks:
        return []
    lines = []
    for group in engine.groups.values():
        if isinstance(group, MapGroup):
            states = ", ".join(count_states(unit_findings(group.mapper)))
            grid = f"{group.grid.rows} x {group.grid.cols} checks of {group.grid.check[0]:.2g}°"
            lines.append(f"{group.scene.block}: {group.mapper.time_s:.0f} s on {grid}; {states}")
        elif group.trial_responses.trial_count or group.trial_responses.left_out_count:
            lines.append(f"{group.block}: {group.trial_responses.trial_count} trials")
        lines += [f"  {words}" for words in partial_trial_words(group)]
        lines += _trials_lines(engine, group)
    if engine.mapper.frames:
        lines.append(f"The map from the block {engine.map.scene.block!r}:")
    return lines


def _trials_lines(engine: Engine, group: ResponseGroup) -> list[str]:
    """Return a line for each unit's trials; of many units, only for a few that showed something."""
    has_many = len(engine.units) > MAX_UNITS_LISTED
    units = list(range(len(engine.units)))
    if has_many:
        units = units_for_trials(engine, group, _MAX_UNITS_IN_A_BLOCK)
    lines = []
    for unit in units:
        trials = take_trials(engine, group, unit)
        if trials and (trials.measures if has_many else trials.words):
            words = [words for words in trials.words if words not in partial_trial_words(group)]
            lines.append(f"  unit {printable_name(engine.units[unit])}: {'; '.join(words)}")
    return lines


def summarise(engine: Engine, true_filter: Callable[[int], Floats | None]) -> str:
    """Return each unit's result, or a table of many, and then any remarks on the recording.

    Args:
        true_filter: gives a model unit's true (lags, rows, cols) filter, or None.
    """
    mapper = engine.mapper
    warnings = [f"Warning: {line}" for line in engine.warnings().values()]
    if engine.time_s and not mapper.frames:
        return "\n".join(["No block made a map.", *warnings, *timing_remarks(engine)])
    states, places = unit_findings(mapper), unit_places(engine)
    lines = [f"{mapper.time_s:.1f} s analysed ({mapper.frames} frames), {len(states)} unit(s)"]
    listed = list(range(len(states)))
    if len(states) > MAX_UNITS_LISTED:
        listed = [] if (lead := lead_unit(engine)) is None else [lead]
        if probe := ProbeSnapshots().take(engine, places):
            lines += table_lines(stretches_table(probe), text_columns={"", "then"})
        else:
            lines += clearest_units_lines(engine, states)
    for unit in listed:
        lines += _unit_lines(engine, unit, states[unit], true_filter(unit))
    if len(states) > 1:
        located = int(np.isfinite(mapper.located_s).sum())
        lines.append(
            f"In all: {located} of {len(states)} located, {count_mapped(states)} mapped "
            f"({', '.join(count_states(states))})"
        )
    if advice := monitor_advice(engine, places):
        lines.append(advice)
    if not engine.time_s:
        lines.append("No frame could be analysed: none was shown while spike messages arrived.")
    lines += warnings + engine.withheld_verdicts()
    return "\n".join(lines + resorted_remarks(engine) + timing_remarks(engine))


def resorted_remarks(engine: Engine) -> list[str]:
    """Return a line that names the re-sorted spikes in use, or no lines for the live spikes."""
    resorted = engine.resorted
    if not resorted:
        return []
    return [f"These are the re-sorted spikes {resorted.name!r}, from {resorted.origin}."]


def timing_remarks(engine: Engine) -> list[str]:
    """Return each reason to doubt the frames' timing or the lags, then the account of time."""
    lines = []
    if engine.header.mode in ("run", "rehearse") and not engine.header.photodiode:
        lines.append(NO_PHOTODIODE_REMARK)
    if engine.header.vsync is False:
        lines.append("The screen had no vsync, so frames were timed in software.")
    if warning := engine.aligner.rate_warning():
        lines.append(f"The frames are timed with a fitted rate, since {warning}.")
    lines += [*engine.problems(), *span_remarks(engine.mapper).values()]
    return lines + account_lines(engine.aligner.account)


def finding_line(engine: Engine, unit: int, finding: str) -> str:
    """Return a line such as "unit 3: converged at 12.0 s (frame 900)"."""
    mapper, progress = engine.mapper, engine.mapper.progress
    verdict = mapper.verdicts[unit]
    verdict_s = verdict.frame / engine.map.rate_hz if verdict else np.nan
    words = finding_words(finding, verdict_s, mapper.located_s[unit], mapper.mapped_s[unit])
    line = f"unit {printable_name(engine.units[unit])}: {words}"
    best = progress.best_model[unit]
    if finding in (MOSTLY_NONLINEAR, COMPLEX) and best:
        line += (
            f" ({mapper.models[best].name} predicts it with r {progress.r[best, unit]:.2f}, "
            f"{mapper.models[0].name} with {progress.r[0, unit]:.2f})"
        )
    elif verdict and finding != LOCATED:
        line += f" (frame {verdict.frame})"
    return line


def _unit_lines(engine: Engine, unit: int, finding: str, true_filter: Floats | None) -> list[str]:
    """Return a line for a unit's result, and another for its tuning if it has any."""
    mapper = engine.mapper
    parts = [finding_line(engine, unit, finding)]
    if finding != LOCATED and np.isfinite(mapper.located_s[unit]):
        parts.append(f"located at {mapper.located_s[unit]:.1f} s")
    spikes = mapper.activity.spikes[unit]
    facts = f"{spikes:.0f} spikes"
    model = leading_model(mapper, unit)
    if model is not mapper.models[0]:
        facts += f", {model.name} accuracy {model.accuracy[unit]:.2f}"
    elif spikes:
        facts += f", accuracy {mapper.estimator.accuracy()[unit]:.2f}"
        if true_filter is not None:
            true_rf = with_lags(true_filter[np.newaxis], mapper.layout.lags)[0]
            if true_rf.any():
                rf = mapper.on_grid(mapper.estimator.patch(unit))[:, 0]
                facts += f", cosine to the true filter {cosine(rf, true_rf):.2f}"
    parts.append(facts)
    phrases = tuning_words(unit_tuning(mapper, unit, engine.grid), engine.grid.unit)
    phrases += overlap_words(unit_subfields(mapper, unit)[1])
    return ["; ".join(parts), *(["  " + "; ".join(phrases)] if phrases else [])]
