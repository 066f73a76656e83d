"""Seeded sequences of faults, thrown at a run on simulated time.

RIGTOOL_FAULT_SEEDS=0:2000 tries more of them.
"""

import math
import os

import numpy as np
import pytest

from rigtool.core.events import MAP
from rigtool.mapping.engine.engine import Engine
from rigtool.rig.bus.messages import STOPPED
from rigtool.session.frame_stream import FramesCounted
from rigtool.session.reader import SessionReader
from rigtool.session.sync import account
from tests.run.simulated_run import FRAME_S, NOISE, Fault, SimulatedRun

SEEDS = range(*map(int, os.environ.get("RIGTOOL_FAULT_SEEDS", "0:40").split(":")))
TRIALS = {"name": "t", "stimulus": NOISE, "trial_s": 1, "blank_s": 0.2, "training": {"trials": 6}}
PROTOCOLS = [
    {"stimulus": NOISE, "duration_s": 12},
    {"block": [TRIALS, {"name": "noise", "stimulus": NOISE, "duration_s": 5}]},
    {"block": [{"name": "noise", "stimulus": NOISE, "duration_s": 60}], "duration_s": 12},
]
# For each part: its faults that cost time, its other faults, words of its alarms, and its losses.
PARTS = {
    "display": (
        ["display freezes"],
        ["images load slowly", "display dies"],
        ["display"],
        [account.DISPLAY],
    ),
    "recorder": (["recorder stalls"], [], ["recorder"], []),
    "link": (
        [
            "link is dead",
            "acquisition restarts",
            "acquisition pauses",
            "sorter stalls",
            "messages are held up",
        ],
        ["messages are lost", "clock jumps"],
        ["spike messages", "acquisition", "sorter"],
        [account.NO_SPIKES, account.LOST_MESSAGES, account.CLOCK_JUMP],
    ),
    "photodiode": ([], ["photodiode falls off"], ["photodiode"], [account.PHOTODIODE]),
    "engine": (
        [],
        ["engine dies", "engine hangs", "engine refuses", "engine keeps dying", "viewer dies"],
        ["analysis"],
        [],
    ),
}
ENDINGS = ["disk is full", "write fails", "interrupt", "display dies"]
KINDS = [kind for costly, other, *_ in PARTS.values() for kind in costly * 2 + other]
KINDS += ["pause", "pause", "clock jumps", "messages are lost", "command", *ENDINGS[:3]]


def draw_faults(random):
    faults = []
    for kind in random.choice(KINDS, random.integers(1, 6)).tolist():
        duration_s = random.uniform(0.5, 8)
        if random.random() < 0.12:
            duration_s = (
                40 if kind in ("pause", "recorder stalls") else random.choice([40, math.inf])
            )
        size = {
            "clock jumps": random.choice([-1, 1]) * math.exp(random.uniform(-0.5, 5)),
            "messages are lost": random.uniform(0.05, 0.8),
            "engine keeps dying": random.uniform(0.5, 70),
            "command": ("abort",),
        }.get(kind, 0)
        faults.append(Fault(kind, random.uniform(0.2, 12), float(duration_s), size))
    return faults


def replay(folder):
    """The engine that has analysed a session, its counted frames and its actions."""
    with SessionReader(folder) as reader:
        engine = Engine(reader.header)
        updates = [update for event in reader.events() for update in engine.push(event)]
        engine.finish()
        counted = [update.binned for update in updates if isinstance(update, FramesCounted)]
        return engine, counted, reader.actions()


def assert_counts_are_right(counted):
    for binned in counted:
        level = binned.frames[0, 0, 0]
        if np.all(np.abs(binned.frames) == 1):  # One image, and not a mixture of two.
            assert binned.counts.sum() == (level > 0), binned


def faults_of(run, part):
    return [fault for fault in run.faults if fault.kind in PARTS[part][0] + PARTS[part][1]]


def names(part, alarms):
    return any(word in alarm for alarm in alarms for word in PARTS[part][2])


def assert_alarms_are_right(run, seconds):
    last_s = max(time_s for time_s, state, _ in run.history if state != STOPPED)
    earlier = []  # The faults of the parts whose alarms go first.
    for part, (costly, _, _, causes) in PARTS.items():
        hiding = earlier + (faults_of(run, "recorder") if part == "display" else [])
        for fault in faults_of(run, part):
            due_s = fault.start_s + 2.3
            if part == "recorder":  # Its alarm can only come with its next step.
                due_s = min((t for t, *_ in run.history if t > fault.end_s), default=math.inf) + 0.1
            is_hidden = any(f.start_s < due_s and f.end_s + 3.2 > fault.start_s for f in hiding)
            is_due = fault.kind in costly and fault.duration_s > 2.3 and due_s < last_s
            if is_due and not is_hidden:
                assert names(part, run.alarms(fault.start_s, due_s)), fault
        earlier += faults_of(run, part)
        # A frozen patch has no code, and edges come over the link.
        suspects = earlier if part == "photodiode" else faults_of(run, part)
        if part == "link":  # Messages pile up while the recorder stands still.
            suspects = suspects + faults_of(run, "recorder")
        first_s = min((fault.start_s for fault in suspects), default=math.inf)
        assert not names(part, run.alarms(end_s=first_s - 0.01)), part
        if not suspects and not {"write fails"} & {fault.kind for fault in run.faults}:
            # The photodiode times a frame by the next ones, which a stopped display never shows.
            may_lose = part == "photodiode" or (
                run.plan.rig.photodiode and faults_of(run, "display")
            )
            assert sum(seconds[cause] for cause in causes) < (1.6 if may_lose else 0.01)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_second_is_accounted_for_and_the_run_ends(tmp_path, seed):
    random = np.random.default_rng(seed)
    faults, protocol = draw_faults(random), PROTOCOLS[seed % len(PROTOCOLS)]
    kinds = {fault.kind for fault in faults}
    run = SimulatedRun(tmp_path / "s", faults, photodiode=seed % 4 == 3, seed=seed, **protocol)
    if not (tmp_path / "s/session.sqlite").exists():  # No image was ever shown.
        assert run.failure or "interrupt" in kinds
        return
    engine, counted, actions = replay(tmp_path / "s")
    seconds = engine.aligner.account.seconds()

    assert_counts_are_right(counted)
    kept_s = seconds[account.ANALYSED] + seconds[account.ABORTED]
    assert kept_s == pytest.approx(len(counted) * FRAME_S, abs=0.01 + 0.02 * kept_s)
    times_s = {action.name: action.time_s for action in reversed(actions)}
    if "stop" in times_s:
        total_s = times_s["stop"] - times_s["start"]
        assert sum(seconds.values()) == pytest.approx(total_s, abs=2 * FRAME_S)
        excused_s = sum(f.duration_s for f in faults if f.kind in ("pause", "recorder stalls"))
        assert total_s < 12.2 + 15 + 20 + excused_s
    else:
        assert "write fails" in kinds and run.failure
    assert_alarms_are_right(run, seconds)

    if not run.failure and "interrupt" not in kinds:
        # A loss in the last 2 s of a block that has a duration is not made up.
        assert kept_s > 12 - 2.7
        assert all(group.scene.use == MAP for group in engine.groups.values())
        assert engine.mapper.frames
    if "analysis failed" in run.failure:
        assert faults_of(run, "engine") and kept_s > 0
    elif run.failure and not kinds & set(ENDINGS):
        # Messages that are held up count as lost until they come.
        held_s = sum(fault.duration_s for fault in faults if fault.kind == "messages are held up")
        assert sum(seconds[cause] for cause in account.LOSSES) + held_s > 14.5, run.failure
