"""The lines that the terminal shows during a run or a replay, as things change."""

import numpy as np

from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.finding_names import LOCATED, MAPPED, MOSTLY_NONLINEAR
from rigtool.mapping.engine.findings import unit_findings
from rigtool.mapping.engine.unit_results import unit_tuning
from rigtool.mapping.estimation.stopping import CONVERGED, LOST, UNDECIDED
from rigtool.views.snapshot.places import monitor_advice, unit_places
from rigtool.views.span_remarks import span_remarks
from rigtool.views.summary import finding_line
from rigtool.views.words import MAX_UNITS_LISTED, centre_words, progress_words

# Counts are at least this far apart, in seconds of recording and as a share of its length.
_MIN_COUNT_INTERVAL_S, _MIN_COUNT_GROWTH = 5.0, 0.1


class Announcer:
    """Reports each decision, and each step in what is known of the units, once."""

    def __init__(self) -> None:
        self._findings: dict[tuple[int, int], str] = {}  # These two are by (group, unit).
        self._located: set[tuple[int, int]] = set()
        self._counts: dict[int, tuple[float, str]] = {}  # By group: when, and in what words.
        self._remarks: set[tuple[int, str]] = set()  # By group, and kind of remark.
        self._warnings: set[str] = set()
        self._decisions_announced = 0
        self._condition_announced = self._advice_announced = False
        self._last_progress: object = None

    def new_lines(self, engine: Engine) -> list[str]:
        """Return a line for each decision, warning and change since the last call."""
        decisions = [action.line for action in engine.decisions[self._decisions_announced :]]
        self._decisions_announced += len(decisions)
        decisions += self._warning_lines(engine)
        if engine.mapper.progress is self._last_progress:
            return decisions
        self._last_progress = engine.mapper.progress
        findings = unit_findings(engine.mapper)
        if len(findings) > MAX_UNITS_LISTED:
            lines = self._count_lines(engine, findings)
        else:
            lines = self._location_lines(engine) + self._finding_lines(engine, findings)
        lines += self._remark_lines(engine)
        prefix = f"{engine.map.scene.block}: " if engine.header.has_blocks else ""
        return decisions + [prefix + line for line in lines] + self._condition_lines(engine)

    def _warning_lines(self, engine: Engine) -> list[str]:
        new = {key: line for key, line in engine.warnings().items() if key not in self._warnings}
        self._warnings.update(new)
        return [f"Warning: {line}" for line in new.values()]

    def _location_lines(self, engine: Engine) -> list[str]:
        lines = []
        for unit in np.flatnonzero(np.isfinite(engine.mapper.located_s)).tolist():
            if (key := (engine.map.scene.group, unit)) not in self._located:
                self._located.add(key)
                place = centre_words(
                    unit_tuning(engine.mapper, unit, engine.grid), engine.grid.unit
                )
                lines.append(", ".join([finding_line(engine, unit, LOCATED), *place]))
        return lines

    def _finding_lines(self, engine: Engine, findings: list[str]) -> list[str]:
        lines = []
        for unit, finding in enumerate(findings):
            key = engine.map.scene.group, unit
            previous = self._findings.get(key, UNDECIDED)
            # The models' scores may waver about the ratio, which is not worth a line.
            if finding == previous or (previous, finding) == (MOSTLY_NONLINEAR, CONVERGED):
                continue
            self._findings[key] = finding
            if finding != LOCATED or previous == LOST:  # Its first location has a line already.
                lines.append(finding_line(engine, unit, finding))
        return lines

    def _remark_lines(self, engine: Engine) -> list[str]:
        lines = []
        for kind, remark in span_remarks(engine.mapper).items():
            if (key := (engine.map.scene.group, kind)) not in self._remarks:
                self._remarks.add(key)
                lines.append(remark)
        return lines

    def _count_lines(self, engine: Engine, findings: list[str]) -> list[str]:
        mapper, group = engine.mapper, engine.map.scene.group
        located = int(np.isfinite(mapper.located_s).sum())
        words = progress_words(located, findings)
        last_s, last_words = self._counts.get(group, (-np.inf, ""))
        is_due = mapper.time_s - last_s >= max(_MIN_COUNT_INTERVAL_S, _MIN_COUNT_GROWTH * last_s)
        has_news = located or last_words or any(finding != UNDECIDED for finding in findings)
        is_complete = all(finding in MAPPED for finding in findings)
        if words == last_words or not (has_news and (is_due or is_complete)):
            return []
        self._counts[group] = mapper.time_s, words
        return [f"{mapper.time_s:.0f} s: {words}", *self._advice_lines(engine)]

    def _advice_lines(self, engine: Engine) -> list[str]:
        """Say once that the monitor should be moved. The summary gives the final advice."""
        if self._advice_announced or not (advice := monitor_advice(engine, unit_places(engine))):
            return []
        self._advice_announced = True
        return [advice]

    def _condition_lines(self, engine: Engine) -> list[str]:
        """Say when a condition that the units' own lines do not show is met, and stops nothing."""
        stop = engine.header.stop
        is_worth_telling = stop.fraction or stop.patience_s or not stop.needs_map
        only_tells = stop.when_converged == "tell" and not engine.header.has_blocks
        if self._condition_announced or not (is_worth_telling and only_tells):
            return []
        if not (reason := engine.condition_met()):
            return []
        self._condition_announced = True
        return [f"{engine.mapper.time_s:.0f} s: you could stop, since {reason}"]
