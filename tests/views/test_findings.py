"""Located, then mapped: in the announcements, the summary, the listing and the report."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from rigtool.core.events import BinnedFrames
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.findings import unit_findings
from rigtool.session.header import Header
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.geometry import Geometry
from rigtool.views.announcer import Announcer
from rigtool.views.snapshot.population import draw_new_fields, take_population
from tests import cells
from tests.helpers import noise
from tests.views.report.test_report import Page, read_csv

GRID = (8, 10)
FRAMES = noise(3000, GRID)
SHAPE = {"centre": (2.5, 6.5), "sd": 1.2}  # At x = 7 and y = 5 checks from the bottom left.


@cache
def counts():
    """A simple cell, a complex one, a mostly complex one, and one with no field."""
    simple = cells.simple(FRAMES, cells.stripes(GRID, **SHAPE))
    energy = cells.energy(FRAMES, **SHAPE)
    mixed = energy / energy.mean() + 0.3 * simple / simple.mean()
    return cells.spikes(simple, energy, mixed, np.ones(len(FRAMES)), per_frame=2)


def play(columns, seconds):
    """Yield an engine after each half second of these units."""
    geometry = Geometry(rows=GRID[0], cols=GRID[1])
    analysis = AnalysisSettings(lags=4)
    engine = Engine(Header(mode="import", geometry=geometry, frame_rate_hz=60, analysis=analysis))
    names = [str(number + 1) for number in range(len(columns))]
    for start in range(0, 60 * seconds, 30):
        part = np.arange(start, start + 30)
        engine.push(BinnedFrames(part / 60, FRAMES[part], counts()[part][:, columns], names, True))
        yield engine


def test_a_unit_is_announced_once_with_its_place_and_then_as_mapped():
    announcer = Announcer()
    lines = [line for engine in play([1, 3], 25) for line in announcer.new_lines(engine)]
    located, mapped = lines
    x, y = re.fullmatch(r"unit 1: located at .* \((\S+) ± \S+ (\S+) ± \S+ checks", located).groups()
    assert (float(x), float(y)) == pytest.approx((7, 5), abs=1)
    assert mapped.startswith("unit 1: mapped as complex at")


def test_many_units_are_announced_as_counts():
    announcer = Announcer()
    lines = [line for engine in play([0] * 9 + [3], 14) for line in announcer.new_lines(engine)]
    assert 2 <= len(lines) <= 3 and lines[-1].endswith(" s: 9 of 10 units located, 9 mapped")


def test_an_outline_appears_as_soon_as_a_unit_is_located():
    population = None
    for engine in play([1, 3], 25):
        population = population or take_population(engine)
        draw_new_fields(population, engine)
        if engine.mapper.progress.located[0]:
            break
        assert np.isnan(population.outlines).all()
    assert unit_findings(engine.mapper) == ["located", "undecided"]
    assert population.outlines[0, :2] == pytest.approx([7, 5], abs=1)
    assert population.is_envelope.tolist() == [True, False]
    assert np.isnan(population.outlines[1]).all()


@pytest.mark.slow
def test_every_summary_tells_the_kinds_of_success_apart(cli):
    cells.session("s", FRAMES, counts())
    summary = cli("replay", "s", "--headless", "--picture", "p.png", "--export", "f.npz")[1]
    assert np.load("f.npz")["verdict"].tolist() == ["converged", "undecided", "converged", "no_rf"]
    assert "In all: 3 of 4 located, 3 mapped" in summary and "ON/OFF overlap" in summary
    for text in (summary, cli("sessions")[1]):
        assert re.search(r"unit 1: converged at [\d.]+ s[ ;]", text)
        assert re.search(r"unit 2: mapped as complex at .* accuracy 0\.9", text)
        assert re.search(r"unit 3: converged at [\d.]+ s, but mostly nonlinear", text)
        assert "undecided" not in text

    assert cli("report", "s", "--model", "sta", "--jobs", 1)[0] == 0
    text = Page("s/report.html").text
    assert "3 of 4 units located, 3 mapped" in text and "undecided" not in text
    assert text.count("it is the lesser part") == 1 and "These fields are not independent" in text
    rows = read_csv("s/report_files/fields.csv")
    assert [row["finding"] for row in rows] == ["converged", "complex", "mostly_nonlinear", "no_rf"]
    assert float(rows[0]["overlap"]) < 0.5 and float(rows[1]["overlap"]) > 0.9
    assert float(rows[1]["x_checks"]) == pytest.approx(7, abs=0.5)


def test_a_report_without_sharing_has_no_remark_on_it(cli):
    flags = ("--set", "analysis.share=false", "--set", "stimulus.grid=[4,4]", "--units", 2)
    cli("simulate", "--headless", "--fast", "--duration", 3, *flags, "--out", "s")
    assert cli("report", "s", "--model", "sta", "--jobs", 1)[0] == 0
    assert "not independent" not in Page("s/report.html").text


def test_saved_verdicts_with_no_times_of_location_are_still_listed(cli):
    cells.session("s", FRAMES[:600], counts()[:600, :1])
    cli("sessions")
    saved = json.loads(Path("s/verdicts.json").read_text())
    saved["units"] = [
        {"unit": "1", "verdict": "complex", "verdict_s": None, "accuracy": 0.2, "spikes": 7}
    ]
    Path("s/verdicts.json").write_text(json.dumps(saved))
    assert "unit 1: mapped as complex; 7 spikes" in cli("sessions", "--quick")[1]
