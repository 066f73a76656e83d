from collections import Counter

import pytest

from rigtool.core.events import Action, BlockStart, Flip, Scene, Trial
from rigtool.experiment.advice import MapStatus, SteeringAdvice
from rigtool.experiment.sequencer import Sequencer
from rigtool.experiment.stimulus_placer import StimulusPlacer
from rigtool.experiment.trial_log import TrialLog
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import SIMULATED_RIG, PhotodiodeSettings

RATE_HZ = 50.0
NOISE = {"kind": "binary-noise", "grid": [8, 8]}
SETS = {"training": {"trials": 4, "repeats": 2}, "validation": {"repeats": 4}}
TRIALS = {"name": "t", "stimulus": NOISE, "trial_s": 0.2, "blank_s": 0.1, **SETS}
FIND = {"name": "find", "stimulus": NOISE, "duration_s": 20, "until": "located"}
ZOOM = {"centre_deg": "centre", "size_deg": "2 * size"}
MAP = {"name": "map", "stimulus": NOISE, "duration_s": 1, "steer": ZOOM}
FOUND = {"x": 2.0, "y": -1.0, "size": 2.0}


class Bench:
    """Stands in for the display."""

    def __init__(self, *blocks, events=(), rig=SIMULATED_RIG, last_word_s=0.0, **more):
        protocol, self.events = Protocol.model_validate({"block": blocks, **more}), list(events)
        placer = StimulusPlacer(protocol, rig, RATE_HZ)
        self.sequencer = Sequencer(
            protocol, placer, RATE_HZ, self.events.append, TrialLog(events), last_word_s
        )
        self.sequencer.start()
        self.last = Flip(0, 0.0, 0, 0, -1, None)

    def show(self, frames=10**5):
        for _ in range(frames):
            if self.sequencer.finished:
                break
            seq, where, index = self.last.seq + 1, (0, 0), -1
            for trial, scene in self.sequencer.queued_trials[:1]:
                where = trial.number, (self.last.step + 1) * (self.last.trial == trial.number)
                index = trial.image_at(where[1], scene.hold)
            self.last = Flip(seq, seq / RATE_HZ, seq, 0, index, None, None, 0.0, *where)
            self.events.append(self.last)
            self.sequencer.watch(self.last)
        return self

    def advise(self, measures=None, *news, **one):
        one = {"group": 0, "time_s": 1, "spikes": 9, "accuracy": 0.8, "located": True, **one}
        maps = news or [MapStatus(**one)]
        self.sequencer.apply_advice(
            SteeringAdvice(trial=self.last.trial, unit="1", measures=measures or {}, maps=maps)
        )

    def of(self, cls):
        return [event for event in self.events if isinstance(event, cls)]

    @property
    def on(self):
        return self.sequencer.queued_trials[0][1]

    def done(self):
        trial_log = TrialLog(self.events)
        return [trial for trial in self.of(Trial) if trial_log.is_done(trial)]


def test_trials_are_interleaved_by_the_seed_and_balanced_at_each_pass():
    order = [(t.role, t.first) for t in Bench(TRIALS).show().done()]
    wanted = {("training", 10 * n): 2 for n in range(4)} | {("validation", 40): 4}
    assert Counter(order) == wanted
    assert Counter(order[:6]) == {key: count // 2 for key, count in wanted.items()}
    assert order == [(t.role, t.first) for t in Bench(TRIALS).show().done()]
    assert order != [(t.role, t.first) for t in Bench(TRIALS, seed=2).show().done()]


@pytest.mark.parametrize("frames", [3, 20, 12 * 15 - 1])
def test_an_aborted_trial_comes_again_last(frames):
    bench = Bench(TRIALS).show(frames)
    aborted = bench.sequencer.queued_trials[0][0]
    bench.sequencer.abort("test")
    assert aborted not in bench.show().done()
    assert sorted(trial.slot for trial in bench.done()) == list(range(12))
    assert bench.done()[-1].slot == aborted.slot


def test_a_late_signal_aborts_the_trial_of_its_time_and_holds_the_rest():
    bench = Bench(TRIALS).show(12 * 15 + 3)
    bench.sequencer.hold(True, (12 * 15 - 2) / RATE_HZ)
    assert len(bench.show(200).done()) == 11
    assert (bench.last.trial, bench.sequencer.finished) == (0, "")
    bench.sequencer.hold(False, bench.last.time_s)
    assert len(bench.show().done()) == 12


def test_a_resumed_run_shows_just_what_is_missing():
    first = Bench(TRIALS, {"name": "more", "like": "t", "duration_s": 1}).show(50)
    again = Bench(
        TRIALS, {"name": "more", "like": "t", "duration_s": 1}, events=first.events
    ).show()
    *trials, more = again.done()
    assert sorted(trial.slot for trial in trials) == list(range(12))
    assert (more.first, more.frames) == (50, 50)  # Fresh images, after all of the first block's.
    assert [scene.group for scene in again.of(Scene)] == [0, 0]


def test_each_decision_can_be_vetoed_in_turn():
    bench = Bench(FIND, MAP).show(30)
    bench.advise(FOUND)
    assert (bench.on.stimulus["centre_deg"], bench.on.stimulus["size_deg"]) == ([2, -1], 4)
    bench.show(5).sequencer.veto()
    assert (bench.on.block, bench.on.stimulus["size_deg"]) == ("map", 8)
    bench.show(5).sequencer.veto()
    bench.show(5).advise(FOUND)
    assert (bench.on.block, bench.sequencer.vetoable) == ("find", "")
    assert bench.sequencer.queued_trials[0][0].frames == 20 * RATE_HZ - 30
    assert [a.name for a in bench.of(Action)] == ["decision", "decision", "veto", "veto"]


def test_a_decision_that_ends_the_run_waits_for_a_veto():
    bench = Bench(FIND, last_word_s=1.0).show(30)
    bench.advise()
    assert not bench.show(40).sequencer.finished
    assert bench.show(20).sequencer.finished


def test_with_no_results_a_block_waits_and_then_keeps_its_own_values():
    bench = Bench({**FIND, "duration_s": 1}, MAP).show(400)
    assert not bench.sequencer.queued_trials
    assert bench.show().of(Scene)[1].stimulus["size_deg"] == 8
    assert "no centre or size" in bench.of(Action)[0].text


@pytest.mark.parametrize("kind", ["binary-noise", "m-sequence", "grating-patches"])
def test_a_steered_stimulus_is_kept_on_the_screen_and_off_the_photodiode(kind):
    rig = SIMULATED_RIG.model_copy(update={"photodiode": PhotodiodeSettings()})
    timing = {"trial_s": 0.1} if "grating" in kind else {"duration_s": 1}
    block = {"name": "map", "stimulus": {"kind": kind}, "steer": ZOOM, **timing}
    for size in (1.5, 30.0):
        bench = Bench(FIND, block, rig=rig).show(5)
        bench.advise({"x": -9.9, "y": 7.4, "size": size})
        [shown] = bench.of(BlockStart)[1].stimuli
        (x, y), half = shown["centre_deg"], shown["size_deg"] / 2
        assert half == 1.5 if size < 2 else 6 < half < 7.6
        assert x - half <= -7 or size > 2  # It is as near to the field as it can be.
        assert y + half <= 7.6


def test_a_race_tries_each_and_stays_with_the_one_that_gains():
    others = [{"stimulus": {**NOISE, "kind": kind}} for kind in ("sparse-noise", "gaussian-noise")]
    bench = Bench({**FIND, "until": "time", "alternatives": others})

    def news(arm, spikes, accuracy, time_s=1.0):
        share = {"time_s": time_s, "spikes": spikes, "scenes": [(arm, time_s, spikes)]}
        return MapStatus(group=arm, accuracy=accuracy, located=False, **share)

    known = []
    for arm, (spikes, accuracy) in enumerate([(1, 0.0), (20, 0.5), (3, 0.0)]):
        assert bench.show(50).on.number == arm
        bench.advise({}, *(known := [*known, news(arm, spikes, accuracy)]))
    assert bench.on.number == 1
    # Many spikes with no gain in accuracy are not a drive.
    bench.show(50).advise({}, known[0], news(1, 900, 0.0, 40), known[2])
    assert bench.on.number == 2
    bench.sequencer.veto()
    bench.show(50).advise({}, known[0], news(1, 950, 0.0, 42), known[2])
    assert bench.on.number == 0


def test_the_hand_held_bar_gives_its_pose_to_the_next_block():
    bench = Bench({"name": "hand", "stimulus": {"kind": "hand-bar"}, "duration_s": 99}, MAP).show(5)
    bench.sequencer.bar = [3.0, 1.0, 45.0, 2.5, 0.5, 1.0]
    bench.sequencer.skip()
    assert (bench.on.stimulus["centre_deg"], bench.on.stimulus["size_deg"]) == ([3, 1], 5)
