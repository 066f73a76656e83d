"""Blocks in real time: a bridge that aborts, a veto, and the real window."""

import sys
import time

import numpy as np
import pytest
import zmq
from PIL import ImageGrab

from rigtool.core.events import Action, BlockStart, Flip, Scene, Trial
from rigtool.experiment.trial_log import TrialLog
from rigtool.rig.bus.hub import bind_loopback
from rigtool.rig.bus.messages import Command
from rigtool.session.reader import SessionReader
from tests.helpers import cosine
from tests.processes import wait_until
from tests.run.files import REHEARSE, assert_replay_matches, write_rehearsal_rig, write_rig

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")

STEERED = """
[[block]]
name = "hand"
stimulus.kind = "hand-bar"
duration_s = 60
[[block]]
name = "find"
stimulus = { kind = "binary-noise", grid = [8, 8], size_deg = 6 }
duration_s = 60
until = "located"
[[block]]
name = "map"
stimulus = { kind = "binary-noise", grid = [8, 8], size_deg = 12 }
steer = { centre_deg = "centre", size_deg = "3 * size" }
pool = true
duration_s = 60
[neuron]
rate_hz = 300
scatter = 0.1
"""


@pytest.mark.slow
def test_a_rehearsal_is_steered_by_hand_and_by_the_cell_and_vetoed(screen, launch, cli, tmp_path):
    (tmp_path / "p.toml").write_text(STEERED)
    write_rehearsal_rig(tmp_path, "[photodiode]\nline = 1\n")
    run = launch(*REHEARSE, "--headless")
    run.wait_status(lambda status: status.bar)
    run.port.send(Command("bar", values={"x_deg": "left"}))
    pose = {"x_deg": 5, "y_deg": -4, "orientation_deg": 0, "length_deg": 2, "width_deg": 1}
    run.port.send(Command("bar", values={**pose, "contrast": -1}))
    wait_until(lambda: ImageGrab.grab((480, 368, 481, 369)).getpixel((0, 0))[0] == 0, "the bar")
    run.port.send(Command("next"))
    zoomed_s = run.wait_status(lambda status: "map takes" in status.vetoable).stimulus_s
    run.wait_status(lambda status: status.stimulus_s > zoomed_s + 0.5)
    run.port.send(Command("veto"))
    run.wait_status(
        lambda status: "find ends" in status.vetoable and status.stimulus_s > zoomed_s + 4
    )
    run.port.send(Command("next"))
    run.finish()
    with SessionReader(tmp_path / "s") as reader:
        sizes = [start.stimuli[0]["size_deg"] for start in reader.events_of(BlockStart)]
    assert sizes[2] < sizes[3] == 12
    assert "vetoed: map takes" in run.stderr
    assert_replay_matches(cli, np.load("live.npz"))
    assert cli("replay", "s", "--headless", "--block", "find", "--export", "find.npz")[0] == 0
    assert cosine(*(np.load("find.npz")[name] for name in ("rf", "true_rf"))) > 0.8


@pytest.mark.slow
def test_a_bridge_aborts_a_trial_which_is_shown_again(screen, launch, tmp_path):
    bridge, address = bind_loopback(zmq.PUB)
    write_rig(tmp_path, address.rpartition(":")[2])
    (tmp_path / "p.toml").write_text(
        '[[block]]\nname = "t"\nstimulus.kind = "binary-noise"\ntrial_s = 1\ntraining.trials = 3'
    )
    run = launch("run", "p.toml", "--rig", "rig.toml", "--out", "s", "--headless")
    seq, first_abort_s = 0, np.inf
    with bridge:
        while run.process.poll() is None:
            now_s, seq = time.monotonic(), seq + 1
            if first_abort_s == np.inf and "Recording to" in run.stderr:
                first_abort_s = now_s + 0.5
            # The signal is repeated until a trial is aborted, since it may fall between two.
            is_due = now_s > first_abort_s and (now_s - first_abort_s) % 0.7 < 0.4
            message = {"rigtool": 1, "seq": seq, "time_s": now_s, "spikes": {"a": [now_s - 0.001]}}
            bridge.send_json({**message, "abort": is_due and "is aborted" not in run.stderr})
            time.sleep(0.01)
    run.finish()
    with SessionReader(tmp_path / "s") as reader:
        trial_log = TrialLog(reader.events_of(Scene, Trial, Flip, Action))
    assert len(trial_log.aborted) >= 1
    assert sorted(t.slot for t in trial_log.trials.values() if trial_log.is_done(t)) == [0, 1, 2]
    assert "aborted: the abort signal" in run.stderr
