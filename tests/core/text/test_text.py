import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigtool.core.errors import RigtoolError
from rigtool.core.text.numbers import as_numbers
from rigtool.core.text.tables import read_table
from rigtool.settings.base import read_toml
from rigtool.settings.protocol import load_protocol, shipped_folder
from rigtool.settings.rig import Rig

CLEAN = """duration_s = 60
[stimulus]
kind = "natural-movie"
path = "new films/tree.mp4"
size_deg = 3.5
[analysis]
feature = "edge"
estimator = "rls"
compare = false
"""


@given(st.lists(st.floats(-1e9, 1e9), min_size=1), st.sampled_from(["", ",.", ".,", " ,", "'."]))
def test_a_column_of_numbers_reads_the_same_in_any_locale(values, marks):
    grouping, decimal = marks or ("", ",")
    to_locale = {ord(","): grouping, ord("."): decimal}
    cells = [f"{value:,.4f}".translate(to_locale) for value in values]
    np.testing.assert_allclose(as_numbers(cells), values, atol=1e-4, rtol=0)


@given(st.binary(max_size=200) | st.text('01,.;\t\n\r "#ae-').map(str.encode))
def test_any_bytes_give_a_table_or_a_message(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(data)
    try:
        table = read_table(path)
    except RigtoolError as error:
        assert "any.csv" in str(error)
    else:
        assert all(len(column) == len(table.lines) for column in table.columns)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "Rig 2: movies\n\n" + text.replace("\n", "\r\n\r\n"),
        lambda text: text.upper().replace("NEW FILMS/TREE.MP4", "new films/tree.mp4"),
        lambda text: text.replace("3.5", "3,5  # degrees").replace("false", "False"),
        lambda text: text.replace('"edge"', "“edge”").replace(" = ", "\xa0= "),
        lambda text: text.replace("films/", "films\\").replace('"new', '".\\new'),
        lambda text: text.replace("films/", "films\\\\"),
        lambda text: text.replace('"new films/tree.mp4"', "'new films\\tree.mp4'"),
    ],
    ids=["title", "case", "comma", "word processor", "backslash", "escaped", "literal"],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_ordinary_protocol_is_the_clean_one(tmp_path, change, encoding):
    (tmp_path / "clean.toml").write_text(CLEAN)
    (tmp_path / "p.toml").write_bytes(change(CLEAN).encode(encoding))
    assert load_protocol(str(tmp_path / "p.toml")) == load_protocol(str(tmp_path / "clean.toml"))


@pytest.mark.parametrize("line", ["duration_s 60", "duration_s = 1,200", "seed = 1\nSEED = 2"])
def test_a_setting_is_never_skipped_as_a_title_or_guessed(tmp_path, line):
    (tmp_path / "p.toml").write_text(CLEAN.replace("duration_s = 60", line))
    with pytest.raises(RigtoolError, match=r"line 1|twice"):
        load_protocol(str(tmp_path / "p.toml"))


def test_a_rig_file_from_windows_finds_its_photometer_table(tmp_path):
    (tmp_path / "tables").mkdir()
    rows = [f"{level};{level / 4 + 0.5}".replace(".", ",") for level in (0, 60, 120, 190, 255)]
    (tmp_path / "tables/new.csv").write_text("\r\n".join(["Rig 2", "LEVEL;CD/M2", *rows]), "utf-16")
    text = (shipped_folder() / "rigs/example.toml").read_text("utf-8")
    text = text.replace("[screen]", '[Screen]\nReadings_File = "tables\\new.csv"')
    (tmp_path / "rig.toml").write_text(text.replace('"open-ephys"', '"Open-Ephys"'), "utf-16")
    rig = read_toml(Rig, tmp_path / "rig.toml")
    assert rig.acquisition.source == "open-ephys"
    assert np.abs(np.array(rig.screen.levels) - np.arange(256)).max() <= 1
