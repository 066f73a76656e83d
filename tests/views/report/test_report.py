import base64
import csv
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import rigtool
from rigtool.core.events import Action
from rigtool.session.writer import SessionWriter
from rigtool.views.report.methods import methods_paragraph
from rigtool.views.report.recorded import replay_for_report
from tests import cells
from tests.helpers import noise

# Text that a spreadsheet, a browser, Matplotlib, a file system or Jinja might act on.
NAMES = ['=HYPERLINK("x")', "<b>$\\frac$ ../é細\x07", "silent"]
NOTE = "@drift <script>alert(1)</script>, {{ 7 * 7 }}\nsecond line"


class Page(HTMLParser):
    """A report's tags, links and visible text."""

    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.links = []
        self.text = ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def read_csv(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_page_stands_alone_and_users_words_stay_text(cli, tmp_path):
    frames = noise(1500, (5, 6))
    counts = cells.spikes(cells.simple(frames, cells.stripes((5, 6))), np.ones(1500))
    trains = [(np.repeat(np.arange(1500), unit_counts) + 0.5) / 60 for unit_counts in counts.T]
    times = dict(zip(NAMES, [*trains, []], strict=True))
    rigtool.create_session("s", frames, spike_times_s=times, frame_rate_hz=60)
    with SessionWriter(tmp_path / "s", None) as writer:
        writer.append(Action("note", 0.0, 12.0, NOTE))
    flags = ["--model", "sta,nrc", "--lags", 4, "--jobs", 1, "--export", "f.npz"]
    assert cli("fit", "s", *flags)[0] == 0
    code, _, err = cli("report", "s", "--out", "r.html")
    assert (code, "Fitting" in err) == (0, False)  # It took the last fit.

    page = Page("r.html")
    assert not page.tags & {"script", "b", "link"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    for words in (*NAMES, NOTE, "too few spikes", "no repeats", "4 lags", "frame interval"):
        assert words in page.text
    figures = sorted(Path("r_files").glob("*.svg"))
    embedded = [base64.b64decode(link.split(",")[1]) for link in page.links if "svg+xml" in link]
    assert sorted(path.read_bytes() for path in figures) == sorted(embedded)
    assert len(figures) == 5  # Two of the population, two of fits, and one of subfields.
    titles = "".join(ElementTree.parse(figures[-1]).getroot().itertext())
    assert NAMES[1][:-1] in titles
    assert "may be noise" in titles

    units = read_csv("r_files/units.csv")
    assert [row["unit"] for row in units] == ["'" + NAMES[0], *NAMES[1:]]
    assert abs(float(units[0]["r"]) - np.load("f.npz")["r"][0]) < 1e-6
    assert read_csv("r_files/notes.csv")[-1]["text"] == "'" + NOTE
    assert len(read_csv("r_files/models.csv")) == 4


def test_a_simulation_is_reported_with_no_fit_first(cli):
    cli("simulate", "m-sequence", "--headless", "--fast", "--duration", 20, "--out", "s")
    assert cli("report", "s", "--lags", 5)[0] == 0
    assert "Model neurons were simulated" in Page("s/report.html").text
    assert float(read_csv("s/report_files/units.csv")[0]["r"]) > 0.3
    assert cli("report", "s", "--out", "r.pdf")[0] == 2


@pytest.mark.parametrize(
    ("share", "units", "is_pooled"), [(True, 2, True), (False, 2, False), (True, 1, False)]
)
def test_the_methods_say_when_live_fields_were_pooled(tmp_path, share, units, is_pooled):
    frames = noise(600, (1, 6))
    counts = cells.spikes(*[cells.simple(frames, cells.stripes((1, 6)))] * units)
    folder = cells.session(tmp_path / "s", frames, counts)
    recording = replay_for_report(folder, None, None)
    analysis = recording.header.analysis.model_copy(update={"share": share})
    header = recording.header.model_copy(update={"analysis": analysis})
    fit = rigtool.fit_session(folder, "sta", lags=4, jobs=1)
    paragraph = methods_paragraph(fit, replace(recording, header=header))
    assert ("not independent of each other" in paragraph) == is_pooled
    assert ("offline fits were not pooled" in paragraph) == is_pooled


def test_an_energy_model_is_drawn_with_its_subfields(cli, tmp_path):
    frames = noise(2500, (6, 6))
    cells.session(tmp_path / "s", frames, cells.spikes(cells.energy(frames), per_frame=2))
    assert cli("report", "s", "--model", "energy", "--lags", 4, "--out", "r.html")[0] == 0
    titles = "".join(ElementTree.parse("r_files/unit-1-1.svg").getroot().itertext())
    for words in ("filter 1 of 2, energy", "filter 2 of 2, linear", "ON subfield", "OFF subfield"):
        assert words in titles
    assert "The energy model was" in Page("r.html").text
    assert float(read_csv("r_files/units.csv")[0]["subfield_overlap"]) > 0.8
