"""Trials that were cut short, or have gaps, and which unit the tuning curves choose to lead."""

import numpy as np
import pytest

from rigtool.core.events import TUNING, BinnedFrames, Scene, Trial
from rigtool.io.export.collect import collect_export
from rigtool.mapping.engine.adviser import SteeringAdviser
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.measures.measured_tuning import TUNED_P, f1_f0_ratio, measure_tuning
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader
from rigtool.session.writer import SessionWriter
from rigtool.settings.geometry import Geometry
from rigtool.views.snapshot.trials import take_trials
from rigtool.views.summary import block_lines

FRAMES = 60
DIRECTIONS = (0, 90, 180, 270)
GEOMETRY = Geometry(rows=2, cols=2)
HEADER = Header(
    mode="run", geometry=GEOMETRY, frame_rate_hz=FRAMES, protocol={"block": [{"name": "turn"}]}
)


def every(period):
    return (np.arange(FRAMES) % period == 0).astype(np.float32)


PREFERS_270 = [
    (index, every(period), range(FRAMES)) for index, period in enumerate((30, 30, 30, 4))
]


def events(trials):
    """Yield 1 s trials, from (condition, (frames,) or (frames, units) counts, steps counted)."""
    for number, direction in enumerate(DIRECTIONS):
        stimulus = {"kind": "grating", "temporal_frequency_hz": 2}
        values = {"direction_deg": direction}
        yield Scene(number, "turn", TUNING, 0, stimulus, GEOMETRY.model_dump(), values=values)
    for number, (condition, counts, steps) in enumerate(trials, 1):
        yield Trial(number, condition, 0, FRAMES, whole=True)
        counts = np.reshape(counts, (FRAMES, 1, -1)).astype(np.float32)
        units = list("abc"[: counts.shape[2]])
        for step in steps:
            onset_s = number + step / FRAMES
            frame = np.array([onset_s]), np.ones((1, 2, 2), np.float32), counts[step], units
            yield BinnedFrames(*frame, step - 1 in steps, number, step, onset_s + 1 / FRAMES)


def analysed(trials, finish=True):
    engine = Engine(HEADER)
    for event in events(trials):
        engine.push(event)
    if finish:
        engine.finish()
    return engine


def test_a_trial_of_one_frame_does_not_move_the_best_direction():
    engine = analysed([*PREFERS_270 * 3, (0, 2 * every(1), range(1))])
    view = take_trials(engine, engine.groups[0], 0)
    assert view.curves[0].rate_hz.tolist() == [2, 2, 2, 15]
    assert view.measures["direction"] == pytest.approx(270)
    assert SteeringAdviser(engine).new_advice().measures["direction"] == pytest.approx(270)
    assert block_lines(engine)[:2] == [
        "turn: 12 trials",
        "  1 trial(s) under half observed, so not averaged",
    ]


def test_a_trial_with_a_gap_is_weighed_by_the_time_observed():
    engine = analysed([*PREFERS_270, (3, every(1), [*range(20), *range(44, 60)])])
    view = take_trials(engine, engine.groups[0], 0)
    assert view.curves[0].rate_hz[3] == pytest.approx((15 + 36) / 1.6)
    assert view.psth_hz[[0, 1, 20, 21]].tolist() == [60, 30, 60, 0]
    assert "1 partial trial(s) weighed by the time observed" in view.words


def test_a_trial_that_lost_frames_is_analysed_as_soon_as_it_ends():
    engine = analysed([*PREFERS_270, (3, every(1), [0, 59])], finish=False)
    assert (engine.last_trial, engine.trials_ended) == (5, 5)


def test_partial_trials_do_not_make_a_steady_unit_look_modulated():
    trials = [
        (index, np.column_stack([3 * every(1), every(period)]), range(35 if index else 60))
        for index, period in enumerate((6, 6, 6, 3))
    ]
    assert analysed(trials).groups[0].trial_responses.most_modulated_units(2) == [1, 0]


def test_partial_trials_do_not_make_an_untuned_cell_look_tuned():
    random = np.random.default_rng(0)
    values = [{"direction_deg": direction} for direction in DIRECTIONS]
    shares = [np.full(2, share) for share in (1, 0.5, 0.5, 1)]
    p = [
        measure_tuning(values, [random.poisson(40 * s) / s for s in shares], 1, 0, shares).p
        for _ in range(400)
    ]
    assert np.mean(np.less(p, TUNED_P)) <= TUNED_P and np.mean(np.less(p, 0.2)) < 0.2


@pytest.mark.parametrize("complete", [0, 1])
def test_part_of_a_cycle_does_not_change_f1_f0(complete):
    rate_hz = 1e4 * (1 + 0.8 * np.sin(2 * np.pi * np.arange(60) / 30))
    cut = np.where(np.arange(60) < 45, rate_hz, np.nan)
    trials_hz = np.array([cut] + [rate_hz] * complete)
    assert f1_f0_ratio(trials_hz, 1 / 30, 0, 60) == pytest.approx(0.8, abs=1e-3)


def test_an_export_says_which_trials_are_partial(tmp_path):
    trials = [(0, every(2), steps) for steps in (range(60), [0, 1, 1, 59], range(30))]
    with SessionWriter(tmp_path / "s", HEADER) as writer:
        for event in events(trials):
            writer.append(event)
    with SessionReader(tmp_path / "s") as reader:
        table = collect_export(reader, None).trials
    assert table["observed_share"].tolist() == [1, 0.05, 0.5]
    assert table["partial"].tolist() == [False, True, True] and not table["aborted"].any()


def test_an_untuned_unit_does_not_lead_through_its_f1_f0():
    untuned = [(index, np.column_stack([every(60), every(1)]), range(60)) for index in range(4)]
    engine = analysed(untuned * 3)
    assert list(engine.groups[0].trial_responses.tuning(1)[1].measures) == ["f1_f0"]
    assert SteeringAdviser(engine).new_advice().unit == ""

    both = [(index, np.column_stack([every(1), own]), steps) for index, own, steps in PREFERS_270]
    assert SteeringAdviser(analysed(both * 3)).new_advice().unit == "b"
