import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigtool.core.errors import RigtoolError
from rigtool.settings.base import read_toml
from rigtool.settings.calibration.files import read_readings
from rigtool.settings.calibration.gamma import table_for_readings
from rigtool.settings.rig import Rig

STEPS = [0, 32, 64, 96, 128, 160, 192, 224, 255]
GEOMETRY = "size_px = [640, 480]\nwidth_cm = 20\ndistance_cm = 57.3\n"


def monitor(levels, gamma=2.2, offset=0.0):
    """Return the luminance of a model monitor at these levels."""
    return 0.5 + 100 * (offset + (1 - offset) * np.asarray(levels) / 255) ** gamma


def worst_error(levels, **model):
    """Return a gamma table's largest departure from linear, as a fraction of 100 cd/m²."""
    luminance = monitor(levels, **model)
    return np.abs(luminance - np.linspace(*monitor([0, 255], **model), 256)).max() / 100


def read_screen(folder, text):
    (folder / "rig.toml").write_text(f"[screen]\n{text}")
    return read_toml(Rig, folder / "rig.toml").screen


@given(st.floats(1, 3), st.floats(0, 0.15))
def test_nine_readings_make_a_monitor_linear(gamma, offset):
    table = table_for_readings(list(zip(STEPS, monitor(STEPS, gamma, offset), strict=True)))
    assert worst_error(table, gamma=gamma, offset=offset) < 0.008


@pytest.mark.parametrize(
    ("head", "row", "encoding"),
    [
        ("", "{0},{1}", "utf-8"),
        ("", "{0}  {1}", "utf-8"),
        ("Rig 2, left screen\r\n\r\nLevel;Luminance (cd/m²)\r\n", "{0};{2};\r", "utf-16"),
        ("note\tcd/m2\tGrey level\n", "x\t{2}\t{0}", "utf-8-sig"),
        ('"level","luminance"\n', '"{0}","{2}"', "cp1252"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, head, row, encoding):
    readings = [(level, level / 4 + 0.5) for level in STEPS[::-1]]
    rows = (row.format(level, value, str(value).replace(".", ",")) for level, value in readings)
    (tmp_path / "t.csv").write_bytes((head + "\n".join(rows) + "\n\n").encode(encoding))
    assert read_readings(tmp_path / "t.csv") == readings


def test_typed_readings_a_file_and_a_gamma_agree_and_a_stored_screen_needs_no_file(tmp_path):
    pairs = np.column_stack([STEPS, monitor(STEPS)])
    np.savetxt(tmp_path / "t.csv", pairs, delimiter=",")
    for key in ("gamma = 2.2", f"readings = {pairs.tolist()}", "readings_file = 't.csv'"):
        screen = read_screen(tmp_path, GEOMETRY + key)
        assert worst_error(screen.levels) < 0.005
    (tmp_path / "t.csv").unlink()
    assert type(screen).model_validate(json.loads(screen.model_dump_json())) == screen


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("readings = [[0, 1], [255, 9]]", "at least 5"),
        ("readings = [[0, 1], [1, 2], [2, 3], [3, 4], [200, 9]]", "black to white"),
        ("readings = [[0, 1], [50, 2], [100, 50], [200, 6], [255, 90]]", "level 200"),
        ("gamma = 2\nreadings_file = 'x.csv'", "only one"),
        ("readings_file = 'x.csv'", "x.csv"),
        ("monitor = 'old.calib'", "pickle"),
        ("monitor = 'rig.toml.json'", "rig.toml.json"),
    ],
)
def test_a_bad_calibration_is_explained(tmp_path, text, words):
    with pytest.raises(RigtoolError, match=words):
        read_screen(tmp_path, GEOMETRY + text)


@pytest.mark.skipif(sys.platform == "win32", reason="moves the home folder by HOME")
def test_profiles_saved_by_psychopy_itself(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    script = f"""
import numpy as np
from psychopy import monitors
for name in ("fitted", "measured", "plain"):
    m = monitors.Monitor(name, width=40, distance=57)
    m.setSizePix([1280, 1024])
    if name == "fitted":
        m.setGammaGrid(np.array([[0.5, 100.5, 2.2, np.nan, np.nan, np.nan]] * 4))
    if name == "measured":
        m.setLevelsPre(np.array({STEPS}))
        m.setLumsPre(np.array([{monitor(STEPS).tolist()}] * 4))
    m.save()
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    for name in ("fitted", str(Path(".psychopy3/monitors/measured.json"))):
        screen = read_screen(tmp_path, f"monitor = '{name}'\ndistance_cm = 30")
        assert (screen.size_px, screen.width_cm, screen.distance_cm) == ((1280, 1024), 40, 30)
        assert worst_error(screen.levels) < 0.005
    assert read_screen(tmp_path, "monitor = 'plain'").levels is None
    with pytest.raises(RigtoolError, match="'fitted'"):
        read_screen(tmp_path, "monitor = 'fited'")
