"""The result in words."""

from rigtool.engine.engine import Engine
from rigtool.engine.snapshot import with_lags
from rigtool.estimation.base import Floats
from rigtool.estimation.stopping import CONVERGED, UNDECIDED
from rigtool.results.fields import Fields
from rigtool.results.views import cosine

VERDICT_WORDS = {CONVERGED: "converged", UNDECIDED: "undecided"}


def verdict_line(engine: Engine, unit: int) -> str:
    verdict = engine.mapper.verdicts[unit]
    if verdict is None:
        return f"unit {engine.units[unit]}: undecided"
    time_s = verdict.frame / engine.header.frame_rate_hz
    words = VERDICT_WORDS[verdict.name]
    return f"unit {engine.units[unit]}: {words} at {time_s:.1f} s (frame {verdict.frame})"


class Announcer:
    """Gives each verdict once, as it falls."""

    def __init__(self) -> None:
        self._told: set[tuple[int, int]] = set()
        self._frames = -1

    def news(self, engine: Engine) -> list[str]:
        if engine.mapper.frames == self._frames:
            return []
        self._frames = engine.mapper.frames
        fallen = {(unit, v.frame) for unit, v in enumerate(engine.mapper.verdicts) if v}
        fresh, self._told = sorted(fallen - self._told), fallen
        return [verdict_line(engine, unit) for unit, _ in fresh]


def summarise(engine: Engine, fields: Fields, truth: Floats | None) -> str:
    mapper = engine.mapper
    lines = [
        f"{mapper.time_s:.1f} s analysed ({mapper.frames} frames), {len(engine.units)} unit(s)"
    ]
    truth = None if truth is None else with_lags(truth, mapper.layout.lags)
    for unit in range(len(engine.units)):
        line = f"{verdict_line(engine, unit)}; {mapper.spikes[unit]:.0f} spikes"
        if mapper.spikes[unit]:
            line += f", accuracy {fields.accuracy[unit]:.2f}"
        if truth is not None and truth[unit].any():
            line += f", cosine to the true filter {cosine(fields.rf[unit], truth[unit]):.2f}"
        lines.append(line)
    if not mapper.frames:
        lines.append("No frame could be analysed: none was shown while spike messages arrived.")
    if engine.header.vsync is False:
        lines.append("The screen had no vsync, so frames were timed in software.")
    return "\n".join(lines + engine.aligner.health.problems())
