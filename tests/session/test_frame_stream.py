"""The live map and a `Recording` get their frames by one path, so they must agree."""

import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pytest

import rigtool
from rigtool.core.events import MAP, Action, BinnedFrames, Scene, Trial
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.mapper import Mapper
from rigtool.session.header import Header
from rigtool.session.writer import SessionWriter
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.geometry import Geometry

RATE_HZ = 50
LAGS = 4
RECENT_FRAMES = 6000
BLANK, DISCARD, FRAMES = 6, 2, 100
STEPS = BLANK + FRAMES
LEARNED = FRAMES - DISCARD + LAGS - 1  # In each trial.
GRIDS = {
    "coarse": Geometry(rows=3, cols=3, size_deg=(6, 6)),
    "fine": Geometry(rows=4, cols=4, size_deg=(5, 5)),
}
HEADER = Header(
    mode="run",
    geometry=GRIDS["coarse"],
    frame_rate_hz=RATE_HZ,
    analysis=AnalysisSettings(lags=LAGS, compare=False),
    protocol={"block": [{"name": name} for name in GRIDS]},
)


def pooled_session(coarse_roles, fine_roles, appear_at=(0,), whole=True, aborted=()):
    """Yield the events of a coarse map, and then of a fine one that is pooled with it.

    Args:
        coarse_roles, fine_roles: each trial's role.
        appear_at: the frame at which each unit appears.
    """
    random = np.random.default_rng(0)
    frame_numbers = itertools.count()
    trial_numbers = itertools.count(1)
    for group, (block, roles) in enumerate(zip(GRIDS, (coarse_roles, fine_roles), strict=True)):
        geometry = GRIDS[block]
        yield Scene(
            group, block, MAP, group, {}, geometry.model_dump(), inherits=0 if group else None
        )
        for role in roles:
            number = next(trial_numbers)
            yield Trial(number, group, number * FRAMES, FRAMES, BLANK, DISCARD, role, whole)
            if number in aborted:
                yield Action("abort", 0, 0, values={"trial": number})
            for step in range(STEPS):
                frame = next(frame_numbers)
                units = [f"from {first}" for first in appear_at if first <= frame]
                image = random.uniform(-1, 1, (1, geometry.rows, geometry.cols))
                yield BinnedFrames(
                    onset_s=np.array([frame / RATE_HZ]),
                    frames=(image if step >= BLANK else 0 * image).astype(np.float32),
                    counts=1 + random.poisson(2, (1, len(units))).astype(np.float32),
                    units=units,
                    follows=frame > 0,
                    trial=number,
                    step=step,
                    end_s=(frame + 1) / RATE_HZ,
                )


@dataclass
class Pushed:
    """All that a mapper was given. `mask` is True for the units that it had at each frame."""

    stimulus: np.ndarray
    counts: np.ndarray
    mask: np.ndarray
    follows: np.ndarray


@pytest.fixture
def live_and_offline(monkeypatch, tmp_path):
    """Takes events, and gives what the last map's mapper was pushed, and that map's recording."""
    rows_by_mapper = defaultdict(list)

    def note_push(mapper, frames, counts, follows=True):
        units = max(len(mapper.verdicts), counts.shape[1])
        for index, (frame, row) in enumerate(zip(frames, counts, strict=True)):
            rows_by_mapper[mapper].append((frame, row, units, follows or index > 0))

    monkeypatch.setattr(Mapper, "push", note_push)

    def run(events):
        engine = Engine(HEADER)
        with SessionWriter(tmp_path / "s", HEADER) as writer:
            for event in events:
                writer.append(event)
                engine.push(event)
                assert len(engine.mapper.verdicts) == len(engine.units)
        engine.finish()
        frames, rows, units, follows = zip(*rows_by_mapper[engine.mapper], strict=True)
        total = len(engine.units)
        pushed = Pushed(
            stimulus=np.array(frames),
            counts=np.array([np.pad(row, (0, total - len(row))) for row in rows]),
            mask=np.greater.outer(units, np.arange(total)),
            follows=np.array(follows),
        )
        return pushed, rigtool.open_session(tmp_path / "s")

    return run


def assert_learned_from(recording, pushed):
    """The mapper must have had each analysed frame but validation ones, with its history."""
    analysed = np.flatnonzero(np.isin(recording.role, ("training", "regularisation")))
    learned = np.unique(np.subtract.outer(analysed, np.arange(LAGS)))
    for name in ("stimulus", "counts", "mask"):
        np.testing.assert_array_equal(
            getattr(recording, name)[learned], getattr(pushed, name), name
        )
    follows = recording.follows[learned] & (np.diff(learned, prepend=-2) == 1)
    np.testing.assert_array_equal(follows, pushed.follows)


def test_a_pooled_recording_begins_with_just_the_frames_that_the_live_map_inherited(
    live_and_offline,
):
    coarse_roles = ["training", "training", "regularisation", "validation"] * 22
    fine_roles = ["training", "validation", "training"]
    pushed, recording = live_and_offline(pooled_session(coarse_roles, fine_roles))
    assert_learned_from(recording, pushed)

    inherited = len(recording.onset_s) - len(fine_roles) * STEPS
    assert RECENT_FRAMES <= inherited < RECENT_FRAMES + LEARNED < 66 * LEARNED
    np.testing.assert_array_equal(recording.stimulus[:inherited], pushed.stimulus[:inherited])
    np.testing.assert_array_equal(recording.follows[:inherited], pushed.follows[:inherited])
    assert set(recording.role[:inherited]) == {"", "training", "regularisation"}
    assert (recording.role[inherited:] == "validation").sum() == FRAMES - DISCARD
    assert (np.diff(recording.onset_s) > 0).all()


def test_a_pooled_recording_that_begins_within_a_long_trial_begins_with_a_gap(live_and_offline):
    pushed, recording = live_and_offline(
        pooled_session(["training"] * 61, ["training"], whole=False)
    )
    assert len(recording.onset_s) == RECENT_FRAMES + STEPS
    assert recording.role[0] == "training" and not recording.follows[0]
    np.testing.assert_array_equal(recording.counts[:RECENT_FRAMES], pushed.counts[:RECENT_FRAMES])
    np.testing.assert_array_equal(recording.follows[:RECENT_FRAMES], pushed.follows[:RECENT_FRAMES])


@pytest.mark.parametrize("whole", [True, False])
def test_neither_path_takes_a_late_units_earlier_time_for_silence(live_and_offline, whole):
    """Units appear within a trial, in a validation trial, in a blank, and with the pooled map."""
    roles = ["training", "validation", "training"]
    appear_at = (20, 90, STEPS + 50, 2 * STEPS + 1, 3 * STEPS, 4 * STEPS - 1, 5 * STEPS + 80)
    pushed, recording = live_and_offline(pooled_session(roles, roles, appear_at, whole))
    assert_learned_from(recording, pushed)
    frame_numbers = np.rint(recording.onset_s * RATE_HZ)
    np.testing.assert_array_equal(recording.mask, np.greater_equal.outer(frame_numbers, appear_at))
    np.testing.assert_array_equal(pushed.mask, pushed.counts > 0)  # No known count here is zero.


def test_a_unit_that_appears_in_an_aborted_trial_is_known_from_the_next(live_and_offline):
    roles = ["training"] * 2
    events = pooled_session(roles, roles, appear_at=(0, 2 * STEPS + 30), aborted=[3])
    pushed, recording = live_and_offline(events)
    assert_learned_from(recording, pushed)
    assert recording.mask.sum(axis=0).tolist() == [2 * LEARNED + STEPS, STEPS]


def test_a_unit_that_appears_in_a_trial_cut_short_is_still_listed(live_and_offline):
    events = list(pooled_session(["training"], ["training"] * 2, appear_at=(0, 2 * STEPS + 30)))
    pushed, recording = live_and_offline(events[:-20])
    assert_learned_from(recording, pushed)
    assert recording.mask[:, 1].sum() == STEPS - 30 - 20
