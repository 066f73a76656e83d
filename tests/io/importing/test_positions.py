from pathlib import Path

import numpy as np
import pytest
import scipy.io

import rigtool
from rigtool.core.events import BinnedFrames
from rigtool.core.resorted_spikes import AlignedInterval, ResortedSpikes
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.whole_session import analyse_session
from rigtool.session.header import Header
from rigtool.session.positions import ProbeLayout, UnitPosition
from rigtool.session.reader import SessionReader
from rigtool.session.resorted_files import save_resorted
from rigtool.settings.geometry import Geometry
from tests import cells
from tests.helpers import noise
from tests.io.export.test_export import assert_publishable
from tests.io.importing.small import BY_COUNTS, COUNTS, ONSETS_S, STIMULUS, refusal

HEADER = "unit,x_um,y_um\n"


@pytest.fixture
def files(cli):
    np.save("s.npy", STIMULUS)
    np.save("c.npy", COUNTS)
    return (*BY_COUNTS, "--positions", "p.csv")


def engine_positions(session, spikes=None):
    with SessionReader(Path(session), spikes) as reader:
        return analyse_session(reader).mapper.locator.positions_um


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + "2,16.5,20\n1,0,-40\n", "utf-8"),
        ("Probe 7\r\n\r\nY (µm);Cluster ID;X (µm)\r\n-40;1,0;0\r\n20;02;16,5\r\n", "cp1252"),
        ("unit\tx\ty\tshank\n1\t0\t−40\t\n2\t16.5\t20\t\n", "utf-16"),
    ],
)
def test_positions_reach_the_locator_in_the_order_of_the_units(cli, files, text, encoding):
    Path("p.csv").write_bytes(text.encode(encoding))
    assert "positions for 2 of 2" in cli("import", *files, "--out", "s")[1]
    assert engine_positions("s").tolist() == [[0, -40, 0], [16.5, 20, 0]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER + "1,0,0\n2,0,20\n1.0,0,40", "twice, on lines 2 and 4"),
        (HEADER + "1,0,0\n2,O,20", "line 3: the x_um is 'O'"),
        (HEADER + "1,0,0\n2,0,", "line 3: the y_um is missing"),
        (HEADER + "1,0,0\n2,0,1e9", "beyond any probe"),
        (HEADER + "1,0,0\n,0,20", "line 3: the unit is missing"),
        (HEADER + "a,0,0\nb,0,20", "It has a, b; the units are 1, 2"),
        (HEADER + "0,0,0\n1,0,20", "from 0 to 1, but they are 1 to 2"),
        (HEADER, "holds no positions"),
        ("1,0,0\n2,0,20", "no header"),
        ("unit,x_mm,y_mm\n1,0,0\n2,0,1", "no column x_um or y_um"),
        ("unit,x,x_um,y\n1,0,0,0\n2,0,1,0", "2 columns for x_um"),
        ("unit,x,y,shank\n1,0,0,a\n2,0,20,", "line 3: the shank is missing"),
    ],
)
def test_a_doubtful_table_is_refused(cli, files, text, words):
    Path("p.csv").write_text(text)
    assert words in refusal(cli, *files) and not Path("refused").exists()


def test_what_does_not_match_is_remarked_on(cli, files):
    Path("p.csv").write_text("unit,x_um,y_um,z_um\n2,0,0.02,1\n7,0,0.04,1\n9,0,0,1")
    out = cli("import", *files, "--out", "s")[1]
    for words in ("so named: 7, 9", "no neighbours: 1", "not used: z_um", "not in mm"):
        assert words in out
    np.testing.assert_array_equal(engine_positions("s"), [[np.nan] * 3, [0, 0.02, 0]])


def test_other_probes_and_coinciding_shanks_are_never_neighbours():
    def distance_um(first, second):
        keys = ("x_um", "y_um", "shank", "probe")
        positions = [UnitPosition(**dict(zip(keys, row, strict=True))) for row in (first, second)]
        layout = ProbeLayout(dict(zip("ab", positions, strict=True)))
        return np.linalg.norm(np.diff(layout.coordinates_um(["a", "b"]), axis=0))

    assert distance_um((0, 0, "1", "A"), (30, 40, "1", "A")) == 50
    assert distance_um((0, 0, "1", "A"), (250, 0, "2", "A")) == 250
    assert distance_um((0, 0, "1", "A"), (32, 0, "2", "A")) > 1e5
    assert distance_um((0, 0, "1", "A"), (250, 0, "1", "B")) > 1e5


def test_a_late_unit_gets_its_position():
    positions = {"late": UnitPosition(x_um=1, y_um=2), "first": UnitPosition(x_um=3, y_um=4)}
    geometry = Geometry(rows=3, cols=4)
    engine = Engine(Header(mode="import", geometry=geometry, frame_rate_hz=50, positions=positions))
    engine.push(BinnedFrames(ONSETS_S, STIMULUS, COUNTS[:, :1], ["first"], False))
    engine.push(BinnedFrames(4 + ONSETS_S, STIMULUS, COUNTS, ["first", "late"], True))
    assert engine.mapper.locator.positions_um.tolist() == [[3, 4, 0], [1, 2, 0]]


def test_resorted_units_do_not_inherit_positions(cli, files):
    Path("p.csv").write_text(HEADER + "1,0,0\n2,0,20")
    cli("import", *files, "--out", "s")
    spikes = np.array([1.0]), np.zeros(1, np.int32)
    interval = AlignedInterval((0, 1), np.array([[0.0, 0], [4, 4]]))
    save_resorted(Path("s"), ResortedSpikes("new", ["1"], [""], *spikes, [interval], "a test"))
    with SessionReader(Path("s")) as live, SessionReader(Path("s"), "new") as resorted:
        assert list(live.header.positions) == ["1", "2"] and resorted.header.positions == {}


@pytest.mark.slow
def test_exports_keep_positions_and_findings_and_import_to_the_same_fields(cli, files):
    def replayed(session):
        assert cli("replay", session, "--headless", "--export", f"{session}.npz")[0] == 0
        return np.load(f"{session}.npz")

    frames = noise(900, (8, 8))
    energy = cells.energy(frames, sd=1.2)
    drives = [cells.simple(frames, cells.stripes((8, 8))), energy, energy, np.ones(900)]
    np.save("s.npy", frames)
    np.save("c.npy", cells.spikes(*drives, per_frame=1))
    Path("p.csv").write_text("unit,x,y,shank,probe\n1,0,0.1,0,é\n2,0,20,0,é\n3,0,20,1,é")
    assert cli("import", *files, "--lags", 4, "--out", "s")[0] == 0
    before, positions = replayed("s"), rigtool.open_session("s").header["positions"]
    assert np.isfinite(before["located_s"]).tolist() == [True, True, True, False]
    for suffix in ("nwb", "mat"):
        assert cli("export", "s", "--out", f"s.{suffix}")[0] == 0
        assert "positions for 3 of 4" in cli("import", f"s.{suffix}", "--out", suffix)[1]
        assert rigtool.open_session(suffix).header["positions"] == positions
        after = replayed(suffix)
        for name in ("rf", "envelope", "located_s", "tuning"):
            np.testing.assert_array_equal(after[name], before[name])

    file, saved = assert_publishable("s.nwb").nwb, scipy.io.loadmat("s.mat", simplify_cells=True)
    np.testing.assert_array_equal(file.units["y_um"][:], [0.1, 20, 20, np.nan])
    table = file.processing["ecephys"]["receptive_fields"]
    for name in ("located_s", "mapped_s", "envelope", "subfields", "overlap", "overlap_se"):
        np.testing.assert_array_equal(table[name][:], before[name])
        np.testing.assert_array_equal(saved[name], before[name])
    assert cli("import", "s.mat", "--counts", "c.npy", "--out", "others")[0] == 0
    assert rigtool.open_session("others").header["positions"] == {}
