"""Maps that are too large for their analysis, and names in a protocol that match no unit."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import rigtool
from rigtool.core import limits
from rigtool.core.errors import suggest_name
from rigtool.core.events import TUNING, BinnedFrames, Scene
from rigtool.mapping.engine import fallback
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.mapper import Mapper
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader
from rigtool.settings.analysis import AnalysisSettings, StopSettings
from rigtool.settings.geometry import Geometry
from rigtool.views.announcer import Announcer
from rigtool.views.summary import summarise
from tests.helpers import noise

FAST = ("--headless", "--fast", "--out", "s", "--export", "live.npz")
STEERED = """
[analysis]
estimator = "rls"
lags = 40
[[block]]
name = "hand"
stimulus = { kind = "hand-bar" }
duration_s = 1
[[block]]
name = "noise"
stimulus = { kind = "binary-noise", grid = [4, 4] }
steer = { size_deg = "size", check_deg = "0.01 * size" }
duration_s = 2
"""
GRID, LAGS = (6, 6), 40


def new_engine(lags=LAGS, **settings):
    geometry, analysis = Geometry(rows=6, cols=6), AnalysisSettings(lags=lags, compare=False)
    return Engine(
        Header(mode="run", geometry=geometry, frame_rate_hz=50, analysis=analysis, **settings)
    )


def show(engine, seconds, units):
    """Give an engine noise, and units that all respond to the check in row 2 and column 3."""
    start = round(50 * engine.time_s)
    frames = noise(50 * seconds, GRID, seed=start).astype(np.float32)
    rates = 2 + 2 * np.roll(frames[:, 2, 3], 1)
    counts = np.random.default_rng(start).poisson(np.tile(rates, (len(units), 1)).T)
    onset_s = (start + np.arange(len(frames))) / 50
    end_s = onset_s[-1] + 0.02
    engine.push(BinnedFrames(onset_s, frames, counts, list(units), bool(start), end_s=end_s))


@pytest.mark.slow
def test_a_steered_grid_that_rls_refuses_is_mapped_and_the_session_opens(cli):
    Path("p.toml").write_text(STEERED)
    code, out, told = cli("simulate", "p.toml", *FAST)
    refusal = (
        "'noise', on 24 x 24 checks, is too large for the [analysis] settings, so the adaptive"
    )
    assert code == 0 and refusal in out and refusal in told and "Use fewer lags" in out
    assert told.index("steering can give 'noise' up to 24 x 24") < told.index(refusal)
    assert "2.0 s analysed" in out
    assert rigtool.open_session("s").stimulus.shape[1:] == (24, 24)

    assert cli("replay", "s", "--headless", "--export", "again.npz")[0] == 0
    np.testing.assert_array_equal(np.load("again.npz")["rf"], np.load("live.npz")["rf"])
    code, _, told = cli("export", "s", "--out", "s.mat")
    assert code == 0 and refusal in told
    assert scipy.io.loadmat("s.mat")["rf"].shape == (1, 40, 24, 24)
    assert cli("report", "s")[0] == 0
    assert "too large for the [analysis]" in Path("s/report.html").read_text("utf-8")
    code, out, told = cli("replay", "s", "--headless", "--estimator", "rls")
    assert (code, out) == (2, "") and "23,040 weights" in told
    code, out, _ = cli("replay", "s", "--headless", "--lags", 2)
    assert code == 0 and "too large" not in out


def test_units_that_outgrow_a_map_are_still_located(monkeypatch):
    engine, announcer = new_engine(), Announcer()
    monkeypatch.setattr(limits, "MAX_BYTES", limits.analysis_bytes(GRID, LAGS, 2))
    show(engine, 1, "ab")
    assert not engine.warnings()
    show(engine, 12, "abc")
    (line,) = (line for line in announcer.new_lines(engine) if line.startswith("Warning"))
    assert "located, but get no linear filter, without its first 1.0 s" in line
    assert "3 unit(s) with 40 lag(s)" in line and line not in announcer.new_lines(engine)
    engine.finish()
    assert engine.mapper.progress.located.tolist() == [True] * 3
    assert line in summarise(engine, lambda _: None)


def test_one_late_unit_does_not_cost_an_established_map(monkeypatch):
    engine = new_engine(lags=3)
    monkeypatch.setattr(limits, "MAX_BYTES", limits.analysis_bytes(GRID, 3, 1))
    show(engine, 11, "a")
    show(engine, 1, "ab")
    assert not engine.warnings() and engine.mapper.verdict_names()[0] == "converged"


def test_a_map_for_which_nothing_fits_is_not_analysed(monkeypatch):
    engine = new_engine()
    monkeypatch.setattr(limits, "MAX_BYTES", limits.analysis_bytes(GRID, 1, 1))
    show(engine, 1, "abc")
    engine.finish()
    assert engine.units == ["a", "b", "c"] and engine.mapper.frames == 0
    assert "so it is not analysed" in summarise(engine, lambda _: None)


@pytest.mark.slow
@pytest.mark.parametrize("refused", [(True,), (True, False)])
def test_the_other_blocks_outlast_a_map_that_memory_refuses(cli, monkeypatch, refused):
    def check_memory(grid, lags, units, features, linear, allowance):
        if grid == (24, 24) and linear in refused:
            raise rigtool.RigtoolError("It is too large.")

    monkeypatch.setattr(fallback, "check_memory", check_memory)
    last = '[[block]]\nname = "last"\nstimulus = { kind = "binary-noise", grid = [4, 4] }\n'
    Path("p.toml").write_text(f"{STEERED}{last}duration_s = 2")
    code, out, _ = cli("simulate", "p.toml", *FAST, "--lags", 2, "--units", 2)
    assert code == 0 and "last: 2 s on 4 x 4" in out and out.count("It is too large.") == 1
    assert np.load("live.npz")["rf"].any()
    assert cli("export", "s", "--out", "s.nwb")[0] == 0
    assert cli("report", "s", "--block", "noise")[0] == 0
    assert cli("replay", "s", "--headless", "--block", "noise", "--export", "a.npz")[0] == 0
    assert not np.load("a.npz")["rf"].any()


def test_running_out_of_memory_does_not_end_the_analysis(monkeypatch):
    def push(*_):
        monkeypatch.undo()
        raise MemoryError

    engine = new_engine(lags=3)
    monkeypatch.setattr(Mapper, "push", push)
    show(engine, 1, "a")
    show(engine, 6, "a")
    (line,) = engine.warnings().values()
    assert "ran out of memory" in line and engine.mapper.progress.located.all()


def test_names_that_match_no_unit_are_told_once_after_3_s_and_until_they_fire():
    stop = StopSettings(units=["ch1", "chan2"])
    engine, announcer = new_engine(2, stop=stop, protocol={"lead_unit": "CH1"}), Announcer()

    def warnings():
        return [line for line in announcer.new_lines(engine) if line.startswith("Warning")]

    show(engine, 2, ["ch1", "ch2"])
    assert not warnings()
    show(engine, 1, ["ch1", "ch2"])
    lead, chosen = warnings()
    assert "lead_unit is 'CH1'" in lead and "Did you mean 'ch1'" in lead
    assert "stop.units has 'chan2'" in chosen and "Did you mean 'ch2'" in chosen
    show(engine, 1, ["ch1", "ch2", "CH1"])
    assert not warnings()
    summary = summarise(engine, lambda _: None)
    assert "'chan2'" in summary and "lead_unit" not in summary


def test_a_mistyped_lead_unit_is_told_during_hand_mapping(cli):
    hand = '[[block]]\nname = "hand"\nstimulus = { kind = "hand-bar" }\nduration_s = 4'
    Path("p.toml").write_text(f'lead_unit = "11"\n{hand}')
    code, out, told = cli("simulate", "p.toml", *FAST)
    assert code == 0 and told.count("lead_unit is '11'") == out.count("lead_unit is '11'") == 1


def test_suggestions_stay_short_among_hundreds_of_names():
    names = [f"imec0/AP{channel}" for channel in range(384)]
    assert suggest_name("imec0/ap301", names) == "Did you mean 'imec0/AP301'?"
    assert suggest_name("zzz", names).endswith("imec0/AP5, and 378 more.")


def test_a_block_like_a_grating_makes_no_map(cli):
    grating = '[[block]]\nname = "first"\nstimulus = { kind = "grating" }\ntrial_s = 0.5\n'
    Path("p.toml").write_text(f'{grating}[[block]]\nname = "again"\nlike = "first"\ntrial_s = 0.5')
    code, out, _ = cli("simulate", "p.toml", *FAST)
    assert code == 0 and "again: 1 trials" in out and "No block made a map" in out
    with SessionReader(Path("s")) as reader:
        assert [scene.use for scene in reader.events_of(Scene)] == [TUNING, TUNING]


def test_finishing_leaves_no_frames_unlearned_by_a_comparison_model():
    mapper = Mapper((1, 6), 50, AnalysisSettings(lags=2))
    mapper.push(noise(60, (1, 6)), np.ones((60, 1)))
    mapper.finish()
    assert [model.name for model in mapper.models][2:] == ["fourier-power", "stc"]
    assert not any(model._pending for model in mapper.models)
