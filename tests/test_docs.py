"""The manual's examples. Those that need a rig are run by the tests in run/."""

import doctest
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from PIL import Image

import rigtool
from rigtool.cli.parser import make_parser
from tests.helpers import ROOT, code_blocks, shared
from tests.io import lab_files
from tests.io.importing.small import COUNTS, ONSETS_S, STIMULUS, TRAINS

PAGES = [
    "README.md",
    "CONTRIBUTING.md",
    *(f"docs/{path.name}" for path in sorted((ROOT / "docs").glob("*.md"))),
]


def commands(block):
    lines = [shlex.split(line, comments=True) for line in block.splitlines()]
    return [words[1:] for words in lines if words[:1] == ["rigtool"]]


def run(cli, block, *simulating):
    """With no windows, and on simulated time."""
    extra = {"simulate": ["--headless", "--fast", *simulating], "replay": ["--headless"]}
    for words in commands(block):
        code, _, error = cli(*words, *extra.get(words[0], ()))
        assert code == 0, (words, error)


def headings(path):
    found = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in found}


@pytest.mark.parametrize("page", PAGES)
def test_every_command_parses_and_every_link_leads_somewhere(page):
    for block in code_blocks(page, "sh"):
        for words in commands(block):
            make_parser().parse_args(words)
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", (ROOT / page).read_text("utf-8")):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists() and (not anchor or anchor in headings(target)), (file, anchor)


@pytest.mark.parametrize("page", PAGES)
def test_github_can_draw_every_equation_and_table(page):
    prose = re.sub(r"(?s)```.*?```", "", (ROOT / page).read_text("utf-8"))
    inline = r"(?<![^\s(])\$`([^`\n]+)`\$(?!\w)"
    assert not re.search(r"\$`|`\$", re.sub(inline, "", prose))
    for equation in re.findall(inline, prose) + code_blocks(page, "math"):
        assert equation.count("{") == equation.count("}"), equation
        sides = re.findall(r"\\(left|right)\b", equation)
        assert sides.count("left") == sides.count("right"), equation
        assert r"\operatorname" not in equation  # GitHub refuses this macro.
    for table in re.findall(r"(?m)(?:^\|.*\n)+", prose):
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}) == 1, table


@pytest.mark.parametrize("name", rigtool.__all__)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tests = doctest.DocTestFinder().find(getattr(rigtool, name), name, module=False, globs={})
    assert tests[0].name == name and tests[0].examples
    runner = doctest.DocTestRunner(verbose=False)
    assert not any(runner.run(test).failed for test in tests)


@pytest.mark.parametrize("page", PAGES)
def test_every_source_file_that_a_page_names_exists(page):
    text = (ROOT / page).read_text("utf-8")
    paths = re.findall(r"`((?:rigtool|stimuli|tests|benchmarks)/[\w/.]*)`", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_first_run_and_all_that_is_done_with_its_session(cli):
    first, again, others = code_blocks("docs/first-run.md", "sh")
    small = ("--set", "stimulus.grid=[8,8]", "--set", "neuron.rate_hz=40", "--duration", 20)
    run(cli, first + again, *small)
    assert Path("sessions/first/report.html").exists() and Path("first.nwb").exists()
    run(cli, "".join(code_blocks("docs/sessions.md", "sh")))
    assert np.load("field.npz")["rf"].shape == (1, 12, 8, 8)
    lab_files.kilosort("kilosort4", rigtool.open_session("sessions/again").spike_times_s)
    run(cli, code_blocks("docs/importing.md", "sh")[-1])

    names = {}
    for block in code_blocks("docs/python.md", "python"):
        exec(block, names)
    assert names["fields"].rf.shape[:2] == (1, 10)
    page = (ROOT / "docs/python.md").read_text("utf-8")
    assert all(hasattr(rigtool, name) and name in page for name in rigtool.__all__)
    run(cli, others, "--duration", 2)


def test_the_examples_of_import(cli):
    np.save("movie.npy", STIMULUS)
    np.savetxt("spikes.csv", TRAINS[0] * 50 / 60)
    np.savetxt("onsets.txt", ONSETS_S)
    Path("frames").mkdir()
    for number, frame in enumerate(STIMULUS > 0):
        Image.fromarray(frame).save(f"frames/{number}.png")
    lab_files.kilosort("kilosort4", {0: TRAINS[0]})
    in_ms = {"cells": 1000 * TRAINS[0], "frame_times": 1000 * ONSETS_S}
    scipy.io.savemat("data.mat", {"stim": STIMULUS, **in_ms})
    run(cli, code_blocks("docs/importing.md", "sh")[0])
    for name in "abc":
        recording = rigtool.open_session(f"sessions/{name}")
        assert np.array_equal(recording.stimulus, STIMULUS)
        assert np.array_equal(recording.counts, COUNTS[:, :1])


@pytest.mark.slow
def test_every_published_recording_imports_as_documented(cli):
    for path in shared("recordings").iterdir():
        Path(path.name).symlink_to(path)
    (block,) = (block for block in code_blocks("docs/importing.md", "sh") if "lgn.mat" in block)
    run(cli, block)
    exec(code_blocks("docs/importing.md", "python")[0], {})
    expected = {
        "lgn": (32767, 16, 16, 1),
        "complex": (294912, 1, 24, 1),
        "bars": (32767, 1, 16, 31),
        "retina": (36000, 72, 72, 74),
    }
    for name, shape in expected.items():
        recording = rigtool.open_session(f"sessions/{name}")
        assert (*recording.stimulus.shape, len(recording.unit)) == shape
        assert np.unique(recording.stimulus[:100]).tolist() == [-1, 1]
    assert np.array_equal(recording.counts, np.load("retina_cells.npz")["counts"])
    last = np.unpackbits(np.load("retina_stimulus_bits.npy")[-1], axis=1)
    assert np.array_equal(recording.stimulus[-1] > 0, last)
