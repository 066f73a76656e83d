import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import rigtool
from rigtool.settings.neuron import NEURONS
from rigtool.settings.protocol import load_protocol, shipped_protocols
from tests.helpers import LIGHT, ROOT, cosine

FAST = ("--headless", "--fast", "--out", "s", "--export", "a.npz")
WITHOUT_BLOCKS = [name for name in shipped_protocols() if not load_protocol(name).block]


@pytest.mark.parametrize("name", WITHOUT_BLOCKS)
def test_every_shipped_protocol_simulates(cli, name):
    code, out, _ = cli("simulate", name, *FAST, "--duration", 4)
    assert code == 0 and "4.0 s analysed" in out
    assert np.load("a.npz")["rf"].shape[2:] == rigtool.open_session("s").stimulus.shape[1:]


@pytest.mark.slow
@pytest.mark.parametrize("kind", NEURONS)
def test_export_holds_plain_arrays_and_replay_repeats_them(cli, kind):
    flags = ("--neuron", kind, "--units", 2, "--duration", 20)
    assert cli("simulate", *FAST, *flags)[0] == 0
    assert cli("replay", "s", "--headless", "--export", "b.npz")[0] == 0
    live = dict(np.load("a.npz", allow_pickle=False))
    replayed = dict(np.load("b.npz", allow_pickle=False))
    assert live["unit"].tolist() == ["1", "2"]
    assert live["rf"].shape == live["true_rf"].shape == live["rf_at_verdict"].shape
    assert np.array_equal(np.isnan(live["verdict_s"]), live["verdict"] == "undecided")
    assert kind != "null" or "converged" not in live["verdict"]
    for name, array in live.items():
        np.testing.assert_array_equal(replayed[name], array)


@pytest.mark.slow
def test_the_demo_stops_itself_and_seeds_repeat(cli):
    results = []
    for number, seed in enumerate((3, 3, 4)):
        flags = ("--seed", seed, "--export", f"{number}.npz")
        code, out, _ = cli("simulate", "--headless", "--fast", *flags)
        assert code == 0 and "converged at" in out
        results.append(np.load(f"{number}.npz"))
    assert len(list(Path("sessions").iterdir())) == 3
    assert np.array_equal(results[0]["rf"], results[1]["rf"])
    assert not np.array_equal(results[0]["true_rf"], results[2]["true_rf"])
    assert cosine(results[0]["rf_at_verdict"], results[0]["true_rf"]) > 0.85


def test_a_protocol_stops_on_its_chosen_units(cli):
    Path("p.toml").write_text(
        '[stimulus]\nkind="binary-noise"\ngrid=[6,6]\n[stop]\nwhen_converged="stop"\nunits=[2]'
    )
    assert cli("simulate", "p.toml", *FAST, "--units", 3)[0] == 0
    recording = rigtool.open_session("s")
    verdict_s = np.load("a.npz")["verdict_s"][1]
    assert verdict_s < len(recording.counts) / 75 + 0.01 < verdict_s + 1


def test_a_session_replays_with_new_settings_after_its_movie_has_gone(cli):
    np.save("movie.npy", np.random.default_rng(0).uniform(-1, 1, (300, 5, 5)))
    Path("p.toml").write_text('[stimulus]\nkind="natural-movie"\npath="movie.npy"\ngrid=[5,5]')
    assert cli("simulate", "p.toml", *FAST, "--duration", 4)[0] == 0
    Path("movie.npy").unlink()
    shutil.move("s", "moved")
    before = {path: path.read_bytes() for path in Path("moved").iterdir()}
    flags = ("--lags", 3, "--estimator", "ringach", "--feature", "edge+contrast")
    files = ("--export", "b.npz", "--picture", "b.png")
    assert cli("replay", "moved", "--headless", *flags, *files)[0] == 0
    assert np.load("b.npz")["rf_by_feature"].shape == (1, 2, 3, 5, 5)
    assert Path("b.png").read_bytes().startswith(b"\x89PNG")
    assert {path: path.read_bytes() for path in Path("moved").iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("simulate whitenoise", "'white-noise'"),
        ("simulate gone.toml", "gone.toml"),
        ("simulate --neuron center-surround", "'centre-surround'"),
        ("simulate --units 0", "units"),
        ("simulate --seed -1", "seed"),
        ("simulate --duration nan", "above zero"),
        ("simulate --lags 0", "lags"),
        ("simulate --export a.txt", ".npz"),
        ("simulate --headless --wait", "--wait"),
        ("run demo --rig gone.toml", "gone.toml"),
        ("listen", "--source"),
        ("listen --source open-efys", "'open-ephys'"),
        ("listen --source intan --address nowhere", "port"),
        ("emulate --source intan", "open-ephys"),
        ("emulate --recording gone", "structure.oebin"),
        ("attach 127.0.0.1:5580 --keys gone", "gone"),
        ("resume gone", "not a session"),
        ("replay gone", "not a session"),
    ],
)
def test_bad_input_exits_with_2_before_anything_is_made(cli, tmp_path, arguments, words):
    code, out, error = cli(*arguments.split())
    assert (code, out) == (2, "") and words in error
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can lack a screen")
def test_no_screen_is_explained(cli, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    code, _, error = cli("simulate")
    assert code == 2 and "--headless" in error


def test_help_loads_no_numerics():
    code = "import sys, rigtool.cli.main; print({'numpy', 'pydantic', 'zmq'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")

    def run(*arguments):  # Python looks in the working folder first.
        command = [sys.executable, "-m", "rigtool", *arguments]
        return subprocess.check_output(command, cwd=tmp_path / "site", text=True)

    listed = json.loads(run("protocols", "--json"))
    assert [row["name"] for row in listed] == list(shipped_protocols())
    assert all(Path(row["path"]).is_relative_to(tmp_path) for row in listed)
    assert "3.0 s analysed" in run("simulate", *FAST, "--duration", "3")


@pytest.mark.slow
def test_a_verdict_that_a_slow_movie_withholds_is_explained(cli):
    cell = ("--set", "neuron.rate_hz=300", "--set", "stimulus.hold_refreshes=1", *LIGHT)
    flags = ("--headless", "--fast", "--duration", 120, "--out", "s")
    code, out, _ = cli("simulate", "natural-movie", *flags, *cell)
    assert code == 0 and "no verdict for 1 unit(s): the movie is too slow" in out
