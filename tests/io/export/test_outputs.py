"""No output replaces a user's own file, and rigtool's own earlier output is replaced."""

import errno
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import rigtool
from rigtool.core.errors import RigtoolError
from rigtool.io.export.npz import export_arrays
from rigtool.io.export.outputs import check_output, is_replaceable
from rigtool.run import results
from rigtool.views.report.files import save_report
from tests.helpers import LIGHT, ROOT, noise

EARLIER = ROOT / "tests" / "fixtures" / "unmarked-outputs"
SIMULATE = ("simulate", "--headless", "--fast", "--duration", 1, *LIGHT, "--out", "t")


@pytest.fixture
def session(cli):
    counts = np.random.default_rng(0).poisson(1, (600, 1))
    rigtool.create_session("s", noise(600, (3, 3)), counts=counts, frame_rate_hz=60)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def link(name, target):
    try:
        Path(name).symlink_to(target)
    except OSError:
        pytest.skip("this account cannot make symbolic links")


@pytest.mark.parametrize(
    "command",
    [
        "replay s --headless --export own.npz",
        "replay s --headless --picture own.png",
        "replay s --headless --export s/spikes/new.npz",
        "fit s --model sta --export own.npz",
        "report s --out own.html",
        "report s --out data.html",
        "simulate --headless --fast --export own.npz",
        "preview demo --picture own.png",
        "export s --out own.mat",
        "new-rig own.mat",
        "keys own.mat",
    ],
)
def test_a_users_file_is_refused_before_any_work(cli, session, command):
    np.savez("own.npz", rf=np.ones(3), unit=["1"])
    Figure((13, 1)).savefig("own.png", dpi=100)
    Path("data_files").mkdir()
    for name in ("own.html", "own.mat", "data_files/units.csv"):
        Path(name).write_text("mine")
    before = files()
    code, out, error = cli(*command.split())
    assert (code, out) == (2, "") and "Choose another" in error
    assert files() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "replay s --headless --export a.NPZ --picture a.png",
        "fit s --model sta --jobs 1 --export a.npz",
        "report s --model sta --jobs 1",
        "preview demo --picture a.png",
    ],
)
def test_earlier_output_is_replaced(cli, session, command):
    assert cli(*command.split())[0] == 0
    names = files().keys()
    assert cli(*command.split())[0] == 0
    assert files().keys() == names and not any("partial" in path.name for path in names)


@pytest.mark.parametrize(
    "name", ["fields.npz", "fit.npz", "result.png", "stills.png", "report.html"]
)
def test_output_with_no_mark_is_known_by_its_form(name):
    assert is_replaceable(EARLIER / name)


def test_an_export_that_the_user_has_added_to_is_theirs(tmp_path):
    export_arrays(tmp_path / "new.npz", {"rf": np.ones(2)})
    for source in (tmp_path / "new.npz", EARLIER / "fields.npz"):
        with np.load(source) as arrays:
            np.savez(tmp_path / "a.npz", **arrays, depth_um=300)
        assert is_replaceable(source) and not is_replaceable(tmp_path / "a.npz")


def test_a_link_never_leads_to_a_file_being_replaced(cli):
    np.savez("own.npz", stim=np.ones(3))
    export_arrays(Path("first.npz"), {"rf": 1})
    for name, target in {"a": "own", "b": "unmounted/own", "c": "c"}.items():
        link(f"{name}.npz", f"{target}.npz")
        with pytest.raises(RigtoolError, match="already exists"):
            check_output(Path(f"{name}.npz"), ".npz")
    link("latest.npz", "first.npz")
    export_arrays(Path("latest.npz"), {"rf": 2})
    assert (np.load("first.npz")["rf"], np.load("latest.npz")["rf"]) == (1, 2)


def test_a_report_deletes_only_its_own_stale_figures(tmp_path):
    folder = tmp_path / "r_files"
    folder.mkdir()
    (folder / "unit-1-old.svg").write_bytes((EARLIER / "overview.svg").read_bytes())
    (folder / "unit-1-poster.svg").write_text("<svg/>")
    save_report(tmp_path / "r.html", b"", {})
    assert [path.name for path in folder.iterdir()] == ["unit-1-poster.svg"]
    with pytest.raises(RigtoolError, match="poster"):
        save_report(tmp_path / "r.html", b"", {"unit-1-poster.svg": b"new"})


def test_a_failed_write_leaves_the_old_file_and_the_summary(cli, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    export_arrays(Path("a.npz"), {"rf": 1})
    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    monkeypatch.setattr(results, "_last_snapshot", lambda *_: 1 / 0)
    code, out, error = cli(*SIMULATE, "--export", "a.npz")
    assert code == 2 and "Could not write a.npz or" in error
    assert "1.0 s analysed" in out and "No space left" in out and out.count("NOT WRITTEN") == 2
    assert np.load("a.npz")["rf"] == 1 and Path("t/verdicts.json").exists()
    assert sorted(path.name for path in Path().iterdir()) == ["a.npz", "t"]


def test_a_file_that_appears_during_the_run_is_kept(cli, monkeypatch):
    def save_own_file_first(*arguments):
        np.savez("a.npz", stim=3)
        return collect_fields(*arguments)

    collect_fields = results.collect_fields
    monkeypatch.setattr(results, "collect_fields", save_own_file_first)
    _, out, _ = cli(*SIMULATE, "--export", "a.npz")
    assert "1.0 s analysed" in out and "a.npz already exists" in out and "Picture: t" in out
    assert np.load("a.npz")["stim"] == 3
