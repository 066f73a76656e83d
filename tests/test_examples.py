"""The worked examples, run from the page's own blocks and judged against each model's truth."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from rigtool.session.reader import SessionReader
from tests.helpers import ROOT, cosine

pytestmark = pytest.mark.slow

PAGE = (ROOT / "docs/examples.md").read_text("utf-8")
PROBE, CAT, OLD = PAGE.split("\n## ")[1:]


def blocks(section, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL))


def commands(section):
    return [shlex.split(line)[1:] for line in blocks(section, "sh").splitlines()]


def wording(line):
    """A line without its numbers, which another processor's rounding can change."""
    return " ".join(re.sub(r"[-+]?\d[\d.]*(e-\d+)?", "#", line).split())


def run(cli, section):
    """Run the commands with no window, check the output that the page quotes, and return it all."""
    printed = ""
    for words in commands(section):
        code, out, error = cli(*words, *["--headless"] * (words[0] == "simulate"))
        assert code == 0, (words, error)
        printed += out + error
    lines = set(map(wording, printed.splitlines()))
    quoted = blocks(section, "text").splitlines()
    assert quoted and [line for line in quoted if wording(line) not in lines] == [], printed
    return printed


def truth_of(session):
    with SessionReader(Path(session)) as reader:
        return reader.truth()


def tuning_of(arrays):
    return dict(zip(arrays["measure"], arrays["tuning"].T, strict=True))


def test_the_survey_finds_both_areas_and_no_silent_channel(cli):
    printed = run(cli, PROBE)
    arrays, truth = np.load("probe.npz"), truth_of("sessions/probe")
    x, y, latency_s = (
        np.array([truth[unit][key] for unit in arrays["unit"]])
        for key in ("x_deg", "y_deg", "latency_s")
    )
    responds, located = np.isfinite(x), np.isfinite(arrays["located_s"])
    assert responds.sum() == 246
    assert located[responds].mean() > 0.97 and located[~responds].sum() <= 2
    tuning = tuning_of(arrays)
    errors_deg = np.hypot(tuning["x_deg"] - x, tuning["y_deg"] - y)[located & responds]
    assert np.median(errors_deg) < 2.5 and np.percentile(errors_deg, 95) < 6  # A check is 5°.

    true_ms = 1000 * np.nanmedian(latency_s.reshape(2, -1), axis=1)
    assert true_ms == pytest.approx([60, 85], abs=1)
    rows = [re.split(r"  +", line) for line in re.findall(r"(?m)^ +(\d+ to \d+ .*)", printed)]
    assert [float(row[5]) for row in rows] == pytest.approx(true_ms, abs=15)
    assert 1140 < int(re.search(r"jump of \d+° at (\d+) µm", printed)[1]) < 1665
    assert "move the monitor" not in printed


def test_the_cat_cell_is_complex_and_its_two_filters_are_a_quadrature_pair(cli):
    run(cli, CAT)
    cell = truth_of("sessions/cat")["1"]
    true = cell["x_deg"], cell["y_deg"], cell["orientation_deg"] % 180, cell["frequency_cpd"]
    assert true == pytest.approx((-1.3, 0.2, 30, 0.44), rel=0.1)
    with Path("sessions/cat/report_files/blocks.csv").open(encoding="utf-8-sig") as file:
        measured = {(row["block"], row["measure"]): row["value"] for row in csv.DictReader(file)}
    assert float(measured["orientation", "orientation"]) == pytest.approx(true[2], abs=5)
    assert float(measured["frequency", "spatial_frequency"]) == pytest.approx(true[3], rel=0.2)
    place = [float(measured["place", key]) for key in ("x", "y")]
    assert place == pytest.approx(true[:2], abs=0.3)

    fit = np.load("cat.npz")
    assert fit["filter_kind"][0, :2].tolist() == ["excitatory"] * 2
    assert tuning_of(fit)["gabor_spatial_frequency_cpd"][0] == pytest.approx(true[3], rel=0.15)
    first, second = np.fft.rfft(fit["filters"][0, :2, 0, :, 0])
    shift_deg = np.angle(np.vdot(first, second), deg=True)
    assert abs(shift_deg) == pytest.approx(90, abs=20)
    r, average_r = fit["r"][0], fit["r"][0] - fit["against_difference"][0]
    assert r > 0.35 and abs(average_r) < 0.2 and fit["against_p"][0] < 0.01
    assert "unit 1: network" in Path("sessions/cat/report_files/unit-1-1.svg").read_text("utf-8")


def test_the_old_file_gives_the_field_that_it_was_made_from(cli):
    names = {}
    exec(blocks(OLD, "python"), names)
    in_seconds = [word for word in commands(OLD)[0] if word not in ("--time-unit", "ms")]
    code, _, error = cli(*in_seconds)
    assert code == 2 and "--time-unit ms" in error

    assert cli(*commands(OLD)[0])[0] == 0 and not Path("sessions").exists()  # The dry run.
    assert f"{len(names['spikes_ms'])} spikes" in run(cli, OLD)
    true_rf = np.multiply.outer(names["course"], names["field"])
    live, fit = np.load("old.npz"), np.load("old_fit.npz")
    assert live["verdict"].tolist() == ["converged"]
    assert cosine(live["rf_at_verdict"][0], true_rf) > 0.85
    assert cosine(live["rf"][0], true_rf) > 0.95 and cosine(fit["rf"][0], true_rf) > 0.95
    tuning = tuning_of(live)
    assert [tuning["x_deg"][0], tuning["y_deg"][0]] == pytest.approx([1.25, 0.75], abs=0.1)
    assert tuning["sign"][0] == 1 and tuning["latency_s"][0] == pytest.approx(2 / 60, abs=0.002)
    assert fit["r"][0] > 0.5 and fit["against_difference"][0] > 0.1
