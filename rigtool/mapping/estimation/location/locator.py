"""The locator, which scans each unit now and then, and decides when it is located."""

import math

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.location.correlations import LocalCorrelations
from rigtool.mapping.estimation.location.courses import TimeCourses
from rigtool.mapping.estimation.location.filter_bank import FilterBank
from rigtool.mapping.estimation.location.population import PopulationPrior
from rigtool.mapping.estimation.location.scan import Location, flat_prior, scan

# A unit is located when its log Bayes factor passes this, plus log(1 + its time / _EARLY_S). By
# chance a Bayes factor passes K with a probability under 1 / K, and looking again and again adds
# little to that. Later looks must pass more, so that the early ones can pass less.
MIN_LOG_EVIDENCE = 5.8
_EARLY_S = 60.0
_MIN_CERTAINTY = 0.7  # The chance that the field is at the scan's peak, and not at another.
_MIN_SPIKES = 10
_MIN_FRAMES = 50
# A unit is scanned again when its recording has grown by this share; or the second, once located.
_GROWTH, _GROWTH_ONCE_LOCATED = 0.1, 0.4
# Scans are rationed by their size, not by a clock, so that a replay repeats them. This many
# z-scores are allowed for each second of recording, which is about an eighth of one core.
_SCORES_PER_S = 2.5e7
_MAX_FINAL_ROUNDS = 4
MAX_BLOCK_FRAMES = 128


class Locator:
    """Finds which units have a receptive field, and where, from all the frames so far.

    Args:
        share: let each unit's prior be learned from the other located units.
        forgetting_s: the time constant with which old frames lose weight.

    Attributes:
        locations: for each unit, what its last scan found, if it is located; else None.
        evidence: (units,), the log Bayes factor of its last scan.
        positions_um: (units, coordinates), where each was recorded, or None. It may have rows for
            units yet to come, and NaN where a position is unknown.
    """

    def __init__(
        self, layout: FilterLayout, share: bool = True, forgetting_s: float = math.inf
    ) -> None:
        self.bank = FilterBank(layout.rows, layout.cols)
        self.courses = TimeCourses(layout.lags)
        self.locations: list[Location | None] = []
        self.evidence = np.zeros(0)
        self.positions_um: Floats | None = None
        self._rate_hz = layout.frame_rate_hz
        self.share = share
        self._memory_frames = max(64.0, forgetting_s * layout.frame_rate_hz)
        self._correlations = LocalCorrelations(
            self.bank, self.courses, layout.frame_rate_hz, self._memory_frames
        )
        self._flat = flat_prior(self.bank, len(self.courses))
        self._pending: list[tuple[NDArray, Floats]] = []
        self._follows = False
        self._frames = np.zeros(0)  # These four are (units,).
        self._spikes = np.zeros(0)
        self._frames_at_scan = np.zeros(0)
        self._is_known = np.zeros(0, bool)
        self._credit = 0.0

    @property
    def block_frames(self) -> int:
        """How many frames are gathered at a time: half a second's, or more for many units.

        Each block passes over all of every unit's sums, so long ones cost less. They lengthen as
        the recording does, since a delay then matters less.
        """
        longest_s = 0.5 + len(self.locations) / 100
        elapsed_s = self._frames.max(initial=0) / self._rate_hz
        block_s = min(longest_s, max(0.5 + 0.1 * longest_s, 0.08 * elapsed_s))
        return int(np.clip(block_s * self._rate_hz, 8, MAX_BLOCK_FRAMES))

    def add_units(self, count: int) -> None:
        """Append `count` units that have no data yet."""
        self._flush()
        self._correlations.add_units(count)
        self.locations += [None] * count
        self.evidence = with_more_rows(self.evidence, count, -math.inf)
        self._frames = with_more_rows(self._frames, count)
        self._spikes = with_more_rows(self._spikes, count)
        self._frames_at_scan = with_more_rows(self._frames_at_scan, count)
        self._is_known = with_more_rows(self._is_known, count)

    def push(self, frames: NDArray, counts: Floats) -> None:
        """Add (frames, rows, cols) and (frames, units), and scan those due once a block is full."""
        self._pending.append((frames, counts))
        if sum(len(part) for part, _ in self._pending) >= self.block_frames:
            self._flush()
            self._scan_those_due()

    def note_gap(self) -> None:
        """Finish with the frames so far, so that no time course reaches across a gap."""
        if self._pending:
            self._flush()
            self._scan_those_due()
        self._follows = False

    def finish(self) -> None:
        """Scan every unit that has new frames. Those that it locates may help to locate others."""
        self._flush()
        units = np.flatnonzero((self._frames > self._frames_at_scan) & self._has_enough_data())
        for _ in range(_MAX_FINAL_ROUNDS if self.share else 1):
            before = self._is_known.sum()
            self._scan(units)
            if self._is_known.sum() == before:
                break
            units = units[~self._is_known[units]]

    def _flush(self) -> None:
        if not self._pending:
            return
        frames = np.concatenate([part for part, _ in self._pending])
        counts = np.concatenate([part for _, part in self._pending])
        self._pending = []
        if not frames.any():  # A grey screen teaches nothing, and must not cause forgetting.
            self._follows = False
            return
        self._correlations.add(frames, counts, self._follows)
        self._follows = True
        self._frames += len(frames)
        self._spikes += np.abs(counts).sum(axis=0)
        self._credit = min(0.0, self._credit) + _SCORES_PER_S * len(frames) / self._rate_hz

    def _has_enough_data(self) -> NDArray[np.bool_]:
        frames = (
            self._frames * self._correlations.independent_frames() / self._frames.max(initial=1)
        )
        return (self._spikes >= _MIN_SPIKES) & (frames >= _MIN_FRAMES)

    def _scan_those_due(self) -> None:
        """Scan the most overdue units first, for as long as the ration lasts."""
        growth = (self._frames - self._frames_at_scan) / np.clip(
            self._frames_at_scan, 1, self._memory_frames
        )
        overdue = growth / np.where(self._is_known, _GROWTH_ONCE_LOCATED, _GROWTH)
        if not (overdue >= 1).any():
            return
        due = np.flatnonzero((overdue >= 1) & self._has_enough_data())
        cost = self.bank.features * len(self.courses)
        affordable = max(0, math.ceil(self._credit / cost))
        units = due[np.argsort(-overdue[due], kind="stable")][:affordable]
        self._credit -= cost * len(units)
        self._scan(units)

    def _scan(self, units: NDArray[np.intp]) -> None:
        if not len(units):
            return
        located = {unit: found for unit, found in enumerate(self.locations) if found}
        population = PopulationPrior(
            self.bank, self._flat, located if self.share else {}, self._all_positions_um()
        )
        for unit in units.tolist():
            self._frames_at_scan[unit] = self._frames[unit]
            z_scores = self._correlations.z_scores(unit)
            found = scan(self.bank, z_scores, self.courses.latencies, population.for_unit(unit))
            self.evidence[unit] = found.evidence if found else -math.inf
            threshold = MIN_LOG_EVIDENCE + math.log1p(self._frames[unit] / self._rate_hz / _EARLY_S)
            # A located unit stays so. If its evidence fades, it keeps the last sound location.
            if found and found.evidence > threshold and found.certainty > _MIN_CERTAINTY:
                self.locations[unit] = found
                self._is_known[unit] = True

    def _all_positions_um(self) -> Floats | None:
        """Return `positions_um` with a row for every unit."""
        if self.positions_um is None:
            return None
        missing = max(0, len(self.locations) - len(self.positions_um))
        return with_more_rows(self.positions_um, missing, math.nan)
