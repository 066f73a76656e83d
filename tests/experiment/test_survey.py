from pathlib import Path

import numpy as np
import pytest

from rigtool.core.angles import rays_of
from rigtool.core.errors import RigtoolError
from rigtool.core.events import Action, Scene
from rigtool.experiment.advice import DotsResult, SteeringAdvice, SurveyStatus
from rigtool.experiment.stimulus_placer import StimulusPlacer
from rigtool.session.reader import SessionReader
from rigtool.settings.base import with_changes
from rigtool.settings.protocol import load_protocol
from rigtool.settings.rig import SIMULATED_RIG, Rig
from rigtool.simulation.simulated_rig import MOUSE_RIG
from tests.experiment.test_sequencer import RATE_HZ, FakeDisplay

FAST = ("--fast", "--headless", "--out", "s", "--export", "live.npz")
SURVEY = {
    "name": "survey",
    "stimulus": {"kind": "locally-sparse-noise", "grid": [18, 24], "square_checks": 3},
    "adapt": {"dots": [[2, 0.08], [4, 0.12], [3, 0.2], [1, 0.06], [2, 0.16]]},
    "duration_s": 100,
    "until": "surveyed",
}


class FakeSurvey(FakeDisplay):
    """Also stands in for an engine whose units have these correlations with each size of dots."""

    def __init__(self, r_by_size, **keys):
        super().__init__(SURVEY, **keys)
        self.r_by_size = r_by_size
        self.shown_s = {}

    @property
    def dots(self):
        return self.scene.stimulus["square_checks"], self.scene.stimulus["cover"]

    def run(self, seconds, **status):
        for _ in range(seconds):
            self.shown_s[self.dots] = self.shown_s.get(self.dots, 0) + 1
            self.show(round(RATE_HZ))
            dots = [
                DotsResult(
                    square_checks=size, cover=cover, time_s=time_s, r=self.r_by_size[size] - cover
                )
                for (size, cover), time_s in self.shown_s.items()
            ]
            survey = SurveyStatus(group=0, time_s=sum(self.shown_s.values()), dots=dots, **status)
            self.sequencer.apply_advice(SteeringAdvice(trial=self.last_flip.trial, survey=survey))
        return self


LARGE_IS_BEST = {1: 0.1, 2: 0.2, 3: 0.3, 4: 0.6}


def test_it_climbs_to_the_best_dots_without_trying_those_far_from_them():
    display = FakeSurvey({1: 0.7, 2: 0.4, 3: 0.25, 4: 0.15}).run(25, located=9)
    assert display.dots == (1, 0.06)
    assert set(display.shown_s) == {(3, 0.1), (2, 0.08), (1, 0.06)}
    display = FakeSurvey(LARGE_IS_BEST).run(25, located=9)
    assert display.dots == (4, 0.12)
    assert (1, 0.06) not in display.shown_s


def test_all_the_dots_take_turns_while_nothing_responds():
    assert len(FakeSurvey(LARGE_IS_BEST).run(30).shown_s) == 6


def test_the_focus_follows_new_fields_in_one_map_and_can_be_vetoed():
    display = FakeSurvey(LARGE_IS_BEST).run(9, located=9, regions=[(1, 5, 8, 12)])
    assert display.scene.stimulus["focus"] == []
    display.run(12, located=9, regions=[(1, 5, 8, 12)])
    assert display.scene.stimulus["focus"] == [[0, 7, 6, 14]]
    scenes = len(display.events_of(Scene))
    display.run(5, located=9, regions=[(1, 6, 7, 12)])
    assert len(display.events_of(Scene)) == scenes
    regions = [(1, 5, 8, 12), (14, 18, 20, 23)]
    display.run(1, located=9, regions=regions)
    assert display.scene.stimulus["focus"] == [[0, 7, 6, 14], [12, 18, 18, 24]]
    assert {scene.group for scene in display.events_of(Scene)} == {0}

    resumed = FakeSurvey(LARGE_IS_BEST, events=display.show(5).events)
    assert resumed.scene == display.scene
    display.sequencer.veto()
    assert display.run(5, located=9, regions=regions).scene.stimulus["focus"] == []
    resumed = FakeSurvey(LARGE_IS_BEST, events=display.events)
    assert resumed.run(15, located=9, regions=regions).scene.stimulus["focus"] == []
    assert display.dots == (4, 0.12)
    images = [event.index for event in display.show().events if getattr(event, "step", None)]
    assert len(set(images)) == len(images)
    assert display.last_flip.time_s == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("survey.adapt.dots=[[1, 0.3]]", "can cover at most 0.140"),
        ("survey.stimulus.focus=[[4, 4, 0, 2]]", "is empty"),
        ('survey.stimulus={kind="binary-noise"}', "adapt needs a stimulus"),
    ],
)
def test_dots_that_cannot_be_shown_are_refused(assignment, words):
    with pytest.raises(RigtoolError, match=words):
        load_protocol("survey", [assignment])


def stored(folder="s"):
    with SessionReader(Path(folder)) as reader:
        return reader.truth(), [action.text for action in reader.events_of(Action)]


def test_a_survey_places_a_model_probe_and_ends_by_itself(cli):
    code, _, told = cli("simulate", "survey", *FAST, "--units", 24, "--set", "lead_unit=240")
    assert code == 0
    live, (truth, actions) = np.load("live.npz"), stored()
    centres = np.array([(cell["x_deg"], cell["y_deg"]) for cell in truth.values()])
    is_live = np.isfinite(centres[:, 0])
    np.testing.assert_array_equal(np.isfinite(live["located_s"]), is_live)
    cosines = (rays_of(live["tuning"][:, :2].T) * rays_of(centres.T)).sum(axis=0)
    assert np.degrees(np.arccos(cosines[is_live])).max() < 6
    assert not live["rf"].any()
    for words in ("concentrates on", "not been tried", f"ends: {is_live.sum()} of 24 units are"):
        assert any(words in text for text in actions)
    (problem,) = (text for text in told.splitlines() if "lead_unit is '240'" in text)
    assert "Did you mean '24'" in problem
    assert cli("replay", "s", "--headless", "--export", "again.npz")[0] == 0
    np.testing.assert_array_equal(np.load("again.npz")["tuning"], live["tuning"])


@pytest.mark.slow
def test_a_survey_of_silent_units_ends_and_says_what_to_check(cli):
    code, _, err = cli("simulate", "survey", *FAST, "--neuron", "null", "--units", 6)
    assert code == 0
    assert "60 s: survey ends: no unit responds" in err
    assert set(np.load("live.npz")["verdict"]) == {"undecided"}


def test_a_duration_makes_a_survey_last_that_long():
    protocol = load_protocol("survey").lasting(600)
    assert (protocol.longest_s, protocol.block[0].until) == (600, "time")
    assert load_protocol("auto").lasting(5).block == load_protocol("auto").block


FLAT_MOUSE_RIG = Rig(screen=with_changes(MOUSE_RIG.screen, spherical_correction=False))


@pytest.mark.parametrize(
    ("rig", "middle", "spread", "size"),
    [
        (SIMULATED_RIG, (2, 1), (6, 2), 1),
        (SIMULATED_RIG, (0, 0), (17, 12), 3),
        (MOUSE_RIG, (-20, 5), (50, 20), 12),
        (FLAT_MOUSE_RIG, (-20, 5), (50, 20), 12),
        (FLAT_MOUSE_RIG, (0, 0), (100, 50), 15),
    ],
)
def test_a_stimulus_that_a_population_steers_holds_all_its_fields(rig, middle, spread, size):
    protocol = load_protocol("auto").at_refresh(60)
    placer, block = StimulusPlacer(protocol, rig, 60), protocol.block[1]
    names = "x", "y", "x_spread", "y_spread", "size", "period"
    measures = dict(zip(names, (*middle, *spread, size, 1.5 * size), strict=True))
    grid = placer.geometry(placer.steered(block, block, measures).stimulus).grid
    reach = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]) * np.add(spread, size / 2) / 2
    assert (grid.checks_at((middle + reach).T) >= 0).all()
    assert max(grid.rows, grid.cols) <= 64
    assert np.ptp(grid.border()[0]) < 1.25 * (spread[0] + 3.5 * size)


@pytest.mark.slow
def test_auto_maps_every_cell_of_a_population(cli):
    settings = ("--set", "neuron.rate_hz=200", "--set", "neuron.scatter=0.6")
    code, _, err = cli("simulate", "auto", *FAST, "--units", 4, "--seed", 5, *settings)
    live = np.load("live.npz")
    assert (code, set(live["verdict"])) == (0, {"converged"})
    for words in ("4 unit(s) are located", "all 4 responsive unit(s) are mapped", "explainable"):
        assert words in err
    assert "short-bars" not in err
    assert "keeps its own values" not in err
