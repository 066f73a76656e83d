import json
from pathlib import Path

import numpy as np

import rigtool
from rigtool.core.events import BinnedFrames
from rigtool.session.writer import SessionWriter
from tests.io.importing.small import COUNTS, STIMULUS


def list_sessions(cli, *flags):
    """Return the rows of `rigtool sessions --json` by folder name, and its stderr."""
    code, out, error = cli("sessions", "--json", *flags)
    assert code == 0
    return {Path(row["path"]).name: row for row in json.loads(out)}, error


def test_sessions_are_listed_with_their_verdicts_and_a_damaged_one_is_named(cli):
    assert "no sessions" in cli("sessions")[1] and cli("sessions", "gone")[0] == 2
    flags = ("--headless", "--fast", "--export", "a.npz", "--set", "analysis.compare=false")
    assert cli("simulate", *flags, "--out", "sessions/cat 1/a")[0] == 0
    rigtool.create_session("sessions/b", STIMULUS, counts=COUNTS, frame_rate_hz=50)
    Path("sessions/c").mkdir()
    Path("sessions/c/session.sqlite").write_text("cut short")

    rows, _ = list_sessions(cli, "--quick")
    (unit,) = rows["a"]["units"]
    assert unit["verdict"] == "converged"
    assert abs(unit["verdict_s"] - np.load("a.npz")["verdict_s"][0]) < 0.001
    assert rows["b"]["units"] is None and "Cannot read" in rows["c"]["error"]
    rows, error = list_sessions(cli)
    assert [unit["spikes"] for unit in rows["b"]["units"]] == COUNTS.sum(axis=0).tolist()
    assert error.count("Analysing") == 1 and list_sessions(cli) == (rows, "")
    text = cli("sessions")[1]
    assert "unit 1: converged at" in text and "2 units: 2 undecided" in text


def test_a_session_that_grows_is_left_alone_and_then_analysed_again(cli):
    rigtool.create_session("s", STIMULUS, counts=COUNTS, frame_rate_hz=50)
    list_sessions(cli)
    with SessionWriter(Path("s"), None) as writer:
        writer.append(BinnedFrames(9 + np.arange(200) / 50, STIMULUS, COUNTS, ["1", "2"], False))
        writer.commit()
        assert "still being recorded" in cli("sessions")[1]
    assert list_sessions(cli)[0]["s"]["units"][0]["spikes"] == 2 * COUNTS[:, 0].sum()
