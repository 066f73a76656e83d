import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigtool.core.errors import RigtoolError
from rigtool.settings.analysis import AnalysisSettings, StopSettings
from rigtool.settings.base import read_toml, validate
from rigtool.settings.block import Block, StimulusChoice, TrialSet
from rigtool.settings.emulator import EmulatorSettings
from rigtool.settings.neuron import NeuronSettings
from rigtool.settings.protocol import Protocol, load_protocol, shipped_folder, shipped_protocols
from rigtool.settings.rig import (
    AcquisitionSettings,
    DiskSettings,
    PhotodiodeSettings,
    RemoteSettings,
    Rig,
)
from rigtool.settings.screen import Screen
from rigtool.settings.stimulus import KINDS
from tests.helpers import ROOT, code_blocks
from tests.run.files import write_rehearsal_rig

NOISE = '[stimulus]\nkind = "binary-noise"\n'


def test_every_stimulus_has_a_shipped_protocol_that_survives_a_round_trip():
    protocols = [load_protocol(name) for name in shipped_protocols()]
    assert {stimulus.kind for protocol in protocols for stimulus in protocol.stimuli} == set(KINDS)
    assert all(Protocol.model_validate(protocol.model_dump()) == protocol for protocol in protocols)


def test_the_example_rig():
    screen = read_toml(Rig, shipped_folder() / "rigs" / "example.toml").screen
    assert screen.px_per_deg == pytest.approx(36.04, abs=0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (NOISE + "size_dge = 3", ["stimulus", "'size_dge'", "'size_deg'"]),
        (NOISE + "[analysis]\nlag = 3", ["analysis", "'lag'", "'lags'"]),
        (NOISE + "[analisys]", ["'analisys'", "'analysis'"]),
        (NOISE + '[analysis]\nestimator = "ringack"', ["analysis.estimator", "'ringach'"]),
        (NOISE + "contrast = 80", ["stimulus.contrast", "1", "80"]),
        (NOISE + "size_deg = nan", ["stimulus.size_deg", "finite"]),
        (NOISE + "grid = 16", ["stimulus.grid", "[a, b]"]),
        (NOISE + "size_deg = 3,500", ["not valid TOML", "line 3"]),
        ('[stimulus]\nkind = "short_bar"', ["'short_bar'", "'short-bars'"]),
        ("duration_s = 3", ["stimulus", "required"]),
    ],
)
def test_a_mistake_names_the_key_and_the_remedy(tmp_path, text, words):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(RigtoolError) as error:
        load_protocol(str(tmp_path / "p.toml"))
    assert all(word in str(error.value) for word in ["p.toml", *words]), error.value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_windows_files_and_paths_beside_the_protocol(tmp_path, encoding):
    text = "[stimulus]\r\nkind = 'natural-movie'\r\npath = 'café.mp4'\r\n"
    (tmp_path / "p.toml").write_bytes(text.encode(encoding))
    assert load_protocol(str(tmp_path / "p.toml")).stimulus.path == str(tmp_path / "café.mp4")


VALUES = st.booleans() | st.floats() | st.integers() | st.text() | st.lists(st.integers(0, 20))


@given(st.sampled_from(list(KINDS)), st.data())
def test_any_value_is_accepted_or_refused_by_name(kind, data):
    key = data.draw(st.sampled_from(list(KINDS[kind].model_fields)))
    try:
        choice = validate(StimulusChoice, {"stimulus": {"kind": kind, key: data.draw(VALUES)}}, "p")
    except RigtoolError as error:
        assert key in str(error)
    else:
        assert min(choice.stimulus.shape) >= 1 and choice.stimulus.size_deg > 0


def test_the_docs_examples_are_valid_and_name_every_key(tmp_path):
    tables = {
        "protocols": [Protocol, AnalysisSettings, StopSettings, NeuronSettings, *KINDS.values()],
        "experiments": [Protocol, Block, TrialSet],
        "rig": [
            Rig,
            Screen,
            AcquisitionSettings,
            PhotodiodeSettings,
            RemoteSettings,
            DiskSettings,
            EmulatorSettings,
        ],
    }
    for page, classes in tables.items():
        for example in code_blocks(f"docs/{page}.md", "toml"):
            (tmp_path / "example.toml").write_text(example)
            read_toml(classes[0], tmp_path / "example.toml")
        text = (ROOT / f"docs/{page}.md").read_text("utf-8")
        if page == "experiments":  # A protocol's top-level keys are on the other page.
            classes = classes[1:]
        assert [key for cls in classes for key in cls.model_fields if key not in text] == []


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ("address = '192.0.2.1:5570'", "needs keys"),
        ("source = 'intan'\nrecord = true", "only Open Ephys"),
        ("source = 'open-ephys'\n[photodiode]", "digital line"),
        ("source = 'open-ephys-broadcaster'\n[photodiode]\nchannel = 1", "no analog"),
        ("source = 'open-ephys-broadcaster'\n[photodiode]\nline = 1\nstream = 'NI'", "pulse_lines"),
        (
            "source = 'open-ephys'\n[photodiode]\nline = 1\naddress = '127.0.0.1:5558'",
            "pulse_lines",
        ),
        ("[remote]", "keys"),
    ],
)
def test_a_rig_that_would_give_wrong_or_unsafe_data_is_refused(tmp_path, tables, words):
    write_rehearsal_rig(tmp_path)
    text = (tmp_path / "rig.toml").read_text().partition("source")[0]
    (tmp_path / "rig.toml").write_text(text + tables)
    with pytest.raises(RigtoolError, match=words):
        read_toml(Rig, tmp_path / "rig.toml")
