"""What a run does about each fault, on simulated time."""

from collections import Counter

import pytest

from rigtool.core.events import Action, Flip, Scene, Trial
from rigtool.experiment.trial_log import TrialLog
from rigtool.session.reader import SessionReader
from rigtool.session.sync import account
from rigtool.views.summary import timing_remarks
from tests.run.simulated_run import NOISE, Fault, SimulatedRun
from tests.run.test_fault_sequences import TRIALS, assert_counts_are_right, replay


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "s"


def run_noise(folder, *faults, duration_s=20, **keys):
    return SimulatedRun(folder, faults, stimulus=NOISE, duration_s=duration_s, **keys)


def seconds(folder):
    """The session's account, less its empty entries, once its counts have been checked."""
    engine, counted, _ = replay(folder)
    assert_counts_are_right(counted)
    return {
        use: time_s for use, time_s in engine.aligner.account.seconds().items() if time_s > 0.55
    }


def near(value, tolerance=0.25):
    return pytest.approx(value, abs=tolerance)


@pytest.mark.parametrize("photodiode", [False, True])
def test_a_sound_run_has_no_alarm_and_loses_nothing(folder, photodiode):
    run = run_noise(folder, Fault("pause", 3, 2), photodiode=photodiode)
    assert not (run.alarms() or run.warnings or run.failure)
    found = seconds(folder)
    assert found.pop(account.GREY, 0) < 1
    assert found == {account.ANALYSED: near(20, 0.01), account.PAUSED: near(2)}


@pytest.mark.parametrize(
    ("kind", "alarm", "cause"),
    [
        ("link is dead", "no spike messages", account.LOST_MESSAGES),
        ("acquisition restarts", "the acquisition restarted", account.CLOCK_JUMP),
        ("display freezes", "the display has frozen", account.DISPLAY),
    ],
)
def test_lost_time_is_named_and_made_up(folder, kind, alarm, cause):
    run = run_noise(folder, Fault(kind, 5, 6))
    assert any(text.startswith(alarm) for text in run.alarms()) and not run.failure
    assert seconds(folder) == {account.ANALYSED: near(20), cause: near(6.1)}
    assert timing_remarks(replay(folder)[0])[-1] in {
        f"{lost_s} s were lost because {cause}." for lost_s in (6.0, 6.1, 6.2)
    }


@pytest.mark.parametrize("photodiode", [False, True])
def test_messages_that_are_late_for_a_second_lose_nothing_and_raise_no_alarm(folder, photodiode):
    run = run_noise(folder, Fault("messages are late", 5, 1.5, size=0.5), photodiode=photodiode)
    assert not (run.alarms() or run.failure)
    found = seconds(folder)
    assert found.pop(account.GREY, 0) < 1
    assert found == {account.ANALYSED: near(20, 0.01)}


def test_messages_that_stay_late_raise_the_alarm(folder):
    run = run_noise(folder, Fault("messages are late", 5, 4, size=0.5))
    assert not run.alarms(end_s=7)
    assert run.alarms(8, 9) == {"the acquisition clock is not steady. This time is left out"}


def test_a_dead_link_fails_the_run_which_can_then_be_resumed(folder):
    run = run_noise(folder, Fault("link is dead", 1), duration_s=40)
    assert run.failure.startswith("The run gave up: 0.9 s can be used, and 40 s were lost")
    assert account.NO_SPIKES in run.failure and "rigtool resume" in run.failure
    assert not run_noise(folder, duration_s=40, resume=True).failure
    assert seconds(folder)[account.ANALYSED] == near(40)


def test_a_run_that_is_stopped_with_next_to_nothing_recorded_fails(folder):
    run = run_noise(folder, Fault("link is dead", 1), Fault("interrupt", 8))
    assert run.failure.startswith("Next to nothing was recorded: 0.9 s can be used, and 8 s")


def test_an_lcd_is_not_taken_for_a_crt_when_its_code_begins_with_short_flashes(folder):
    run_noise(folder, duration_s=6, photodiode=True, seed=495)
    assert not replay(folder)[0].aligner.faults.frames_left_out


def test_a_link_that_returns_as_the_time_runs_out_still_has_its_loss_made_up(folder):
    assert not run_noise(
        folder, Fault("link is dead", 4.6, 7.2), duration_s=12, photodiode=True
    ).failure
    assert seconds(folder)[account.ANALYSED] == near(12, 0.5)


def test_a_limit_on_the_whole_protocol_counts_usable_time(folder):
    block = {"name": "long", "stimulus": NOISE, "duration_s": 100}
    assert not SimulatedRun(
        folder, [Fault("link is dead", 8, 9)], block=[block], duration_s=10
    ).failure
    assert seconds(folder)[account.ANALYSED] == near(10, 0.8)


@pytest.mark.parametrize(
    "fault",
    [
        Fault("link is dead", 1.5, 9),
        Fault("link is dead", 6.5, 9),  # The block's last trial has begun.
        Fault("link is dead", 2.6, 0.5),
        Fault("display freezes", 1.7, 1.5),
    ],
)
def test_lost_trials_are_shown_again(folder, fault):
    assert not SimulatedRun(folder, [fault], block=[TRIALS]).failure
    with SessionReader(folder) as reader:
        log = TrialLog(reader.events_of(Scene, Trial, Flip, Action))
    counted = Counter(binned.trial for binned in replay(folder)[1])
    whole = [
        trial.slot
        for number, trial in log.trials.items()
        if counted[number] >= trial.steps and number not in log.aborted
    ]
    assert sorted(whole) == list(range(6))
    assert 6 < len(log.frames_shown) <= 10  # None is begun once the link is known to be down.


def test_a_stalled_sorter_raises_the_alarm_and_a_slow_one_does_not(folder, tmp_path):
    run = run_noise(folder, Fault("sorter stalls", 4))
    assert not run.alarms(end_s=5.9)
    (alarm,) = run.alarms(6.2, 20)
    assert "has stalled" in alarm and "The run gave up: 3.9 s" in run.failure

    slow = run_noise(tmp_path / "slow", Fault("sorter lags", -float("inf"), size=6))
    assert not (slow.alarms(3) or slow.failure)
    assert slow.elapsed_s > 26  # It waited for the last spikes.
    assert seconds(tmp_path / "slow")[account.ANALYSED] == near(20, 0.01)


def test_a_slow_clock_is_fitted_and_named_in_the_run_and_in_its_summary(folder):
    run = run_noise(folder, Fault("clock is slow", -float("inf"), size=0.01))
    (warning,) = run.warnings
    assert warning.startswith("the acquisition clock runs about 1% slow") and not run.failure
    assert any(warning in line for line in timing_remarks(replay(folder)[0]))
    assert seconds(folder) == {account.ANALYSED: near(20)}


def test_a_steady_loss_of_messages_raises_the_alarm(folder):
    run = run_noise(folder, Fault("messages are lost", 1, size=0.15))
    assert run.alarms() == {f"time was lost because {account.LOST_MESSAGES}"}
    assert seconds(folder)[account.ANALYSED] == near(20, 1)


@pytest.mark.parametrize("duration_s", [4, 14, 25])
def test_messages_that_are_held_up_lose_nothing(folder, duration_s):
    assert not run_noise(
        folder, Fault("messages are held up", 2, duration_s), duration_s=30
    ).failure
    assert seconds(folder) == {account.ANALYSED: near(30, 0.01)}


def test_spikes_that_waited_too_long_for_their_frames_are_not_taken_for_silence(folder):
    run = run_noise(folder, Fault("recorder stalls", 2, 45), duration_s=60)
    assert any("recorder stood still" in alarm for alarm in run.alarms())
    assert seconds(folder)[account.ANALYSED] == near(60)


def test_a_frozen_display_ends_the_run_and_the_link_is_not_blamed(folder):
    run = run_noise(folder, Fault("display freezes", 2), Fault("link is dead", 2), duration_s=4)
    assert run.alarms() == {"the display has frozen. This time is left out"}
    assert run.failure.startswith("The display has been frozen for 15 s")
    assert seconds(folder) == {account.ANALYSED: near(2), account.DISPLAY: near(15.6)}


def test_images_that_never_load_end_the_run(folder):
    run = SimulatedRun(folder, [Fault("images load slowly", 2)], block=[TRIALS])
    assert all("has not begun the next trial" in alarm for alarm in run.alarms())
    assert f"because {account.DISPLAY}" in run.failure


@pytest.mark.parametrize(
    ("fault", "starts"),
    [
        (Fault("engine refuses", 1), 1),
        (Fault("engine keeps dying", 0, size=65), 4),
        (Fault("engine keeps hanging", 1), 3),
    ],
)
def test_no_fault_of_the_engine_stops_the_recording_or_is_waited_on_for_ever(
    folder, capsys, fault, starts
):
    run = run_noise(folder, fault, duration_s=200)
    assert run.starts.count("engine") == starts
    assert run.failure.startswith("The recording is saved, but its analysis failed")
    assert "200.0 s analysed, 0.0 s lost" in capsys.readouterr().out.replace("0.1 s grey, ", "")
    assert seconds(folder) == {account.ANALYSED: near(200, 0.01)}


def test_an_engine_that_hangs_once_is_restarted_and_gives_the_result(folder, capsys):
    run = run_noise(folder, Fault("engine hangs", 1), duration_s=30)
    assert run.starts.count("engine") == 2 and not run.failure
    assert run.warnings == {"the analysis is not answering, but the recording goes on"}
    assert "The result." in capsys.readouterr().out
