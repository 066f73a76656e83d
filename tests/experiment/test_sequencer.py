from collections import Counter
from dataclasses import replace

import pytest

from rigtool.core.events import BLANK, Action, BlockStart, Flip, Scene, Trial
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
LOCATED = MapStatus(group=0, time_s=1, spikes=9, accuracy=0.8, located=True)


class FakeDisplay:
    """Shows a sequencer's trials on simulated time, and keeps every event."""

    def __init__(self, *blocks, events=(), rig=SIMULATED_RIG, veto_wait_s=0.0, **protocol_keys):
        protocol = Protocol.model_validate({"block": blocks, **protocol_keys})
        placer = StimulusPlacer(protocol, rig, RATE_HZ)
        self.events = list(events)
        self.sequencer = Sequencer(
            protocol, placer, RATE_HZ, self.events.append, TrialLog(events), veto_wait_s
        )
        self.sequencer.start()
        self.last_flip = Flip(0, 0.0, 0, 0, BLANK, None)

    def show(self, frames=10**5):
        """Flip this many times, or until the protocol is finished."""
        for _ in range(frames):
            if self.sequencer.finished:
                break
            self.last_flip = self._next_flip()
            self.events.append(self.last_flip)
            self.sequencer.push_flip(self.last_flip)
        return self

    def _next_flip(self):
        seq = self.last_flip.seq + 1
        grey = Flip(seq, seq / RATE_HZ, seq, 0, BLANK, None)
        if not self.sequencer.queued_trials:
            return grey
        trial, scene = self.sequencer.queued_trials[0]
        step = self.last_flip.step + 1 if self.last_flip.trial == trial.number else 0
        return replace(grey, index=trial.image_at(step, scene.hold), trial=trial.number, step=step)

    def advise(self, measures=None, maps=(LOCATED,)):
        """Stand in for an engine that has taken in every trial so far."""
        self.sequencer.apply_advice(
            SteeringAdvice(trial=self.last_flip.trial, unit="1", measures=measures or {}, maps=maps)
        )

    def events_of(self, cls):
        return [event for event in self.events if isinstance(event, cls)]

    @property
    def scene(self):
        return self.sequencer.queued_trials[0][1]

    def done_trials(self):
        trial_log = TrialLog(self.events)
        return [trial for trial in self.events_of(Trial) if trial_log.is_done(trial)]


def test_trials_are_interleaved_by_the_seed_and_balanced_at_each_pass():
    def shown_order(**protocol_keys):
        trials = FakeDisplay(TRIALS, **protocol_keys).show().done_trials()
        return [(trial.role, trial.first) for trial in trials]

    order = shown_order()
    expected = {("training", 10 * n): 2 for n in range(4)} | {("validation", 40): 4}
    assert Counter(order) == expected
    assert Counter(order[:6]) == {key: count // 2 for key, count in expected.items()}
    assert order == shown_order()
    assert order != shown_order(seed=2)


@pytest.mark.parametrize("frames", [3, 20, 12 * 15 - 1])
def test_an_aborted_trial_comes_again_last(frames):
    display = FakeDisplay(TRIALS).show(frames)
    aborted = display.sequencer.queued_trials[0][0]
    display.sequencer.abort("test")
    assert aborted not in display.show().done_trials()
    assert sorted(trial.slot for trial in display.done_trials()) == list(range(12))
    assert display.done_trials()[-1].slot == aborted.slot


def test_a_late_signal_aborts_the_trial_of_its_time_and_holds_the_rest():
    display = FakeDisplay(TRIALS).show(12 * 15 + 3)
    display.sequencer.set_abort_line(True, (12 * 15 - 2) / RATE_HZ)
    assert len(display.show(200).done_trials()) == 11
    assert (display.last_flip.trial, display.sequencer.finished) == (0, "")
    display.sequencer.set_abort_line(False, display.last_flip.time_s)
    assert len(display.show().done_trials()) == 12


def test_a_resumed_run_shows_just_what_is_missing():
    blocks = TRIALS, {"name": "more", "like": "t", "duration_s": 1}
    interrupted = FakeDisplay(*blocks).show(50)
    resumed = FakeDisplay(*blocks, events=interrupted.events).show()
    *trials, more = resumed.done_trials()
    assert sorted(trial.slot for trial in trials) == list(range(12))
    assert (more.first, more.frames) == (50, 50)  # Fresh images, after all of the first block's.
    assert [scene.group for scene in resumed.events_of(Scene)] == [0, 0]


def test_each_decision_can_be_vetoed_in_turn():
    display = FakeDisplay(FIND, MAP).show(30)
    display.advise(FOUND)
    assert (display.scene.stimulus["centre_deg"], display.scene.stimulus["size_deg"]) == (
        [2, -1],
        4,
    )
    display.show(5).sequencer.veto()
    assert (display.scene.block, display.scene.stimulus["size_deg"]) == ("map", 8)
    display.show(5).sequencer.veto()
    display.show(5).advise(FOUND)
    assert (display.scene.block, display.sequencer.vetoable) == ("find", "")
    assert display.sequencer.queued_trials[0][0].frames == 20 * RATE_HZ - 30
    names = [action.name for action in display.events_of(Action)]
    assert names == ["decision", "decision", "veto", "veto"]


def test_a_decision_that_ends_the_run_waits_for_a_veto():
    display = FakeDisplay(FIND, veto_wait_s=1.0).show(30)
    display.advise()
    assert not display.show(40).sequencer.finished
    assert display.show(20).sequencer.finished


def test_with_no_results_a_block_waits_and_then_keeps_its_own_values():
    display = FakeDisplay({**FIND, "duration_s": 1}, MAP).show(400)
    assert not display.sequencer.queued_trials
    assert display.show().events_of(Scene)[1].stimulus["size_deg"] == 8
    assert "no centre or size" in display.events_of(Action)[0].text


@pytest.mark.parametrize("kind", ["binary-noise", "m-sequence", "grating-patches"])
def test_a_steered_stimulus_is_kept_on_the_screen_and_off_the_photodiode(kind):
    rig = SIMULATED_RIG.model_copy(update={"photodiode": PhotodiodeSettings()})
    timing = {"trial_s": 0.1} if "grating" in kind else {"duration_s": 1}
    block = {"name": "map", "stimulus": {"kind": kind}, "steer": ZOOM, **timing}
    for size in (1.5, 30.0):
        display = FakeDisplay(FIND, block, rig=rig).show(5)
        display.advise({"x": -9.9, "y": 7.4, "size": size})
        [shown] = display.events_of(BlockStart)[1].stimuli
        x, y = shown["centre_deg"]
        half = shown["size_deg"] / 2
        assert half == 1.5 if size < 2 else 6 < half < 7.6
        assert x - half <= -7 or size > 2  # It is as near to the field as it can be.
        assert y + half <= 7.6


def test_each_alternative_is_tried_and_the_one_that_gains_is_kept():
    others = [{"stimulus": {**NOISE, "kind": kind}} for kind in ("sparse-noise", "gaussian-noise")]
    block = {**FIND, "until": "time", "alternatives": others}
    display = FakeDisplay(block)

    def status(index, spikes, accuracy, time_s=1.0):
        totals = {"time_s": time_s, "spikes": spikes, "scenes": [(index, time_s, spikes)]}
        return MapStatus(group=index, accuracy=accuracy, located=False, **totals)

    maps = []
    for index, (spikes, accuracy) in enumerate([(1, 0.0), (20, 0.5), (3, 0.0)]):
        assert display.show(50).scene.number == index
        maps.append(status(index, spikes, accuracy))
        display.advise(maps=maps)
    assert display.scene.number == 1
    # Many spikes with no gain in accuracy do not keep a stimulus on.
    display.show(50).advise(maps=[maps[0], status(1, 900, 0.0, 40), maps[2]])
    assert display.scene.number == 2
    display.sequencer.veto()
    resumed = FakeDisplay(block, events=display.show(5).events)
    for run in (display, resumed):
        run.show(50).advise(maps=[maps[0], status(1, 950, 0.0, 42), maps[2]])
        assert run.scene.number == 0


def test_a_map_that_is_nearly_located_is_not_left_for_an_untried_stimulus():
    other = {"stimulus": {**NOISE, "kind": "sparse-noise"}}
    display = FakeDisplay({**FIND, "alternatives": [other]})
    for time_s, scene in ((8, 0), (40, 1)):  # At the second time, it has stopped gaining.
        totals = {"time_s": time_s, "spikes": 90, "scenes": [(0, time_s, 90)]}
        display.show(50).advise(maps=[MapStatus(group=0, accuracy=0.73, located=False, **totals)])
        assert display.scene.number == scene


@pytest.mark.parametrize("crash", ["while hand mapping", "after it", "a block later"])
def test_a_resumed_run_steers_to_where_the_bar_was_left(crash):
    hand = {"name": "hand", "stimulus": {"kind": "hand-bar"}, "duration_s": 2}
    blocks = hand, {"name": "noise", "stimulus": NOISE, "duration_s": 1}, MAP
    display = FakeDisplay(*blocks).show(5)
    display.sequencer.bar = pose = [3.0, 1.0, 45.0, 2.5, 0.5, 1.0]
    display.show({"while hand mapping": 40, "after it": 95, "a block later": 120}[crash])
    resumed = FakeDisplay(*blocks, events=display.events)
    assert resumed.sequencer.bar == (pose if crash == "while hand mapping" else None)
    stimulus = resumed.show().events_of(Scene)[-1].stimulus
    assert (stimulus["centre_deg"], stimulus["size_deg"]) == ([3, 1], 5)


def test_a_session_with_no_stored_pose_is_not_steered_to_the_bars_first_one():
    blocks = {"name": "hand", "stimulus": {"kind": "hand-bar"}, "duration_s": 2}, MAP
    events = FakeDisplay(*blocks).show(40).events
    resumed = FakeDisplay(*blocks, events=[one for one in events if not isinstance(one, Action)])
    (decision,) = resumed.show().events_of(Action)
    assert decision.text == "map keeps its own values where there is no centre or size"


def test_a_restarted_engines_old_results_steer_nothing():
    display = FakeDisplay({**FIND, "duration_s": 1, "until": "time"}, MAP).show(30)
    for time_s, measures in ((0.6, FOUND), (0.1, {})):
        display.sequencer.apply_advice(SteeringAdvice(trial=1, time_s=time_s, measures=measures))
    assert display.show(25).scene.stimulus["centre_deg"] == [2, -1]


def test_the_hand_held_bar_gives_its_pose_to_the_next_block():
    display = FakeDisplay(
        {"name": "hand", "stimulus": {"kind": "hand-bar"}, "duration_s": 99}, MAP
    ).show(5)
    display.sequencer.bar = [3.0, 1.0, 45.0, 2.5, 0.5, 1.0]
    display.sequencer.skip()
    assert (display.scene.stimulus["centre_deg"], display.scene.stimulus["size_deg"]) == ([3, 1], 5)


def test_patches_that_show_nothing_are_given_up_as_soon_as_other_noise():
    display = FakeDisplay({**FIND, "alternatives": [{"stimulus": {**NOISE, "cover": 0.35}}]})

    def status(index, spikes):  # The cell fires once a second, whatever is shown.
        totals = {"time_s": spikes, "spikes": spikes, "scenes": [(index, spikes, spikes)]}
        return MapStatus(group=index, accuracy=0.0, located=False, **totals)

    for patchy_spikes, scene in ((2, 1), (150, 0)):
        display.show(50).advise(maps=[status(0, 60), status(1, patchy_spikes)])
        assert display.scene.number == scene
