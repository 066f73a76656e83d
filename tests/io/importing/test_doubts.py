"""Files that could be read in two ways, and FILE:NAME."""

import errno
import logging
from datetime import datetime, timezone
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rigtool import RigtoolError, create_session, open_session
from rigtool.core.console import log_to_terminal
from rigtool.core.text.numbers import as_numbers
from rigtool.io.readers.arrays import cell_array
from rigtool.io.readers.location import Location
from rigtool.io.readers.spikes import read_spikes
from rigtool.io.readers.text_files import read_time_column
from rigtool.io.readers.trains import ReadOptions
from rigtool.settings.protocol import load_protocol
from tests.io import lab_files
from tests.io.importing.small import COUNTS, STIMULUS, TRAINS, check, refusal
from tests.io.importing.test_layouts import save

TIMES_S, UNITS = lab_files.pooled({2: TRAINS[0], 10: TRAINS[1]})
FLAGS = ("--stimulus", "s.npy", "--frame-rate", 50)
A, B = (np.sort(np.random.default_rng(seed).uniform(0, 4, 30 + seed)) for seed in (0, 1))


@pytest.fixture(autouse=True)
def stimulus(cli):
    np.save("s.npy", STIMULUS)


def read(file, units_from="", **options):
    units_from = tuple(units_from.split(",")) if units_from else ()
    trains = read_spikes(Location.of(file), ReadOptions(units_from=units_from, **options))
    return {unit: times_s.tolist() for unit, times_s in trains.times_s.items()}


def both(first, second):
    return {first: A.tolist(), second: B.tolist()}


def test_a_named_column_of_times_is_the_one_read(cli):
    save("csv", {"unit": UNITS, "time": TIMES_S + 0.25, "aligned_time": TIMES_S})
    check(cli, *FLAGS, "--spikes", "t.csv:aligned_time")
    check(cli, *FLAGS, "--spikes", "t.csv:3", out="b")
    named = (*FLAGS, "--spikes", "t.csv:aligned_time")
    assert "agree" in refusal(cli, *named, "--columns", "unit,time,-")


@pytest.mark.parametrize("layout", ["csv", "npz", "records", "group", "struct"])
@pytest.mark.parametrize("flag", ["--spikes", "--counts", "--frame-times"])
def test_a_name_that_is_not_in_the_file_is_refused(cli, layout, flag):
    file = save(layout, {"spike_times": TIMES_S, "unit": UNITS})
    others = ("--spikes", file) if flag == "--frame-times" else FLAGS[2:]
    assert "'nonsense'" in refusal(cli, *FLAGS[:2], *others, flag, f"{file}:nonsense")


def test_a_name_is_refused_for_what_is_read_whole(cli):
    np.savetxt("row.csv", [np.arange(200) / 50], delimiter=",")
    np.save("c.npy", COUNTS)
    Path("p.csv").write_text("unit,x,y\n1,0,0\n2,0,20")
    for flags in (
        ("--counts", "c.npy", "--frame-times", "row.csv:2"),
        ("--spikes", "row.csv:2", *FLAGS[2:]),
    ):
        assert "Leave out :2" in refusal(cli, *FLAGS[:2], *flags)
    assert "whole" in refusal(cli, *FLAGS, "--counts", "c.npy", "--positions", "p.csv:2")


@pytest.mark.parametrize("title", ["", "Frame onsets\n"])
def test_frame_and_milliseconds_are_not_one_number(title):
    ms = np.rint(100 + np.arange(200) * 1000 / 60).astype(int)
    Path("f.csv").write_text(title + "".join(f"{n},{t}\n" for n, t in enumerate(ms, 1)))
    with pytest.raises(RigtoolError, match=r"one number or two.*f.csv:2.*f.csv:decimal-comma"):
        read_time_column(Location.of("f.csv"), "frame-times")
    assert read_time_column(Location.of("f.csv:2"), "edges")[0].tolist() == ms.tolist()
    assert read_time_column(Location.of("f.csv:decimal-comma"), "edges")[0][1] == 2.117


@pytest.mark.parametrize(
    ("step", "form"), [(1 / 60, ".4f"), (1000 / 60, ".1f"), (0.1, ".1f"), (12.5, "g")]
)
@pytest.mark.parametrize("name", ["", ":1"])
def test_plain_decimal_commas_need_no_flag(step, form, name):
    cells = [format(step * frame, form) for frame in range(200)]
    Path("f.txt").write_text("\n".join(cells).replace(".", ","))
    assert read_time_column(Location.of(f"f.txt{name}"), "edges")[0].tolist() == [
        *map(float, cells)
    ]


def test_a_title_does_not_make_unit_and_time_one_number():
    Path("t.csv").write_text("Cat 12\n" + "".join(f"{n % 2},{100 + 7 * n}\n" for n in range(60)))
    with pytest.raises(RigtoolError, match=r"one number or two.*--columns unit,time"):
        read("t.csv")
    assert read("t.csv", columns=("unit", "time"), time_unit="ms")["1"][:2] == [0.107, 0.121]


def test_commas_that_group_thousands_are_not_decimal():
    assert as_numbers(["983", "1,000", "1,017"]).tolist() == [983, 1000, 1017]
    assert as_numbers(["1", "1,125", "1,375"]).tolist() == [1, 1.125, 1.375]


@pytest.mark.parametrize(
    ("head", "row", "line"),
    [
        ("unit,time\na,n/a\n", "a,{}", 2),
        ("unit,time\nb,oops\n", "a,{}", 2),
        ("unit,time\nb,\n", "a,{}", 2),
        ("Cat 12, left eye\nunit,time\na,?\na,?\n", "a,{}", 3),
        ("unit,time\ns,\n", "s,{}", 2),
        ("unit,time\ncell,n/a\n", "cell,{}", 2),
        ("time\noops\n", "{}", 2),
        ("time\n-\n", "{}", 2),
        ("zeit\nn/a\n", "{}", 2),
        ("O.5\n", "{}", 1),
        ("#VALUE!\n", "{}", 1),
        ("a,oops\n", "a,{}", 1),
        ("1,oops\n", "1,{}", 1),
    ],
)
def test_a_bad_first_row_is_named_and_is_no_header(head, row, line):
    Path("t.csv").write_text(head + "\n".join(map(row.format, A)))
    with pytest.raises(RigtoolError, match=f"line {line}: the time is"):
        read("t.csv", columns=("unit", "time") if "," in row else ())


def test_a_second_line_of_headings_and_a_total_are_no_spikes():
    rows = [f"{unit},{ms}" for unit, ms in (("a", 250), ("b", 500), ("a", 750))]
    Path("t.csv").write_text("\n".join(["unit,time", ",ms", *rows, "Total,3"]))
    assert read("t.csv") == {"a": [0.25, 0.75], "b": [0.5]}


def test_a_column_of_times_for_each_unit():
    save("csv", {"Sig1a": [*A, ""], "Sig1b": B})
    with pytest.raises(RigtoolError, match="--units-from header"):
        read("t.csv")
    assert read("t.csv", "header") == both("Sig1a", "Sig1b")
    assert read("t.csv:sig1a") == {"1": A.tolist()}


def test_keys_that_tell_no_more_units_apart_leave_the_names_alone():
    extras = {f"w{n}": np.random.default_rng(n).integers(0, 9, len(UNITS)) for n in range(8)}
    label = np.where(UNITS == 2, "good", "noise")
    save("csv", {"shank": UNITS % 3, "unit": UNITS, "time": TIMES_S, "label": label, **extras})
    assert list(read("t.csv")) == ["2", "10"]
    assert list(read("t.csv", labels=("good",))) == ["2"]


def test_two_columns_of_units_that_disagree():
    np.savez("t.npz", spike_times=TIMES_S, unit=UNITS, cluster=np.arange(len(UNITS)) % 3)
    with pytest.raises(RigtoolError, match=r"disagree.*--units-from cluster"):
        read("t.npz")
    assert list(read("t.npz", "cluster")) == ["0", "1", "2"]
    assert list(read("t.npz", "none")) == ["1"]


def test_waveforms_totals_and_settings_are_not_units():
    others = {"waveform": np.sin(np.arange(32)), "Total": np.append(A, B), "fs": 3e4}
    np.savez("t.npz", On=A, on=B, time=np.arange(40) / 10, waveforms=np.ones((2, 9)), **others)
    assert read("t.npz") == both("On", "on")
    np.savez("t.npz", c1=A, c2=B, kurve=np.sin(np.arange(32)))
    with pytest.raises(RigtoolError, match=r"kurve may not be.*--units-from c1,c2"):
        read("t.npz")
    assert read("t.npz", "c1,c2") == read("t.npz", "c*") == both("c1", "c2")
    np.savez("t.npz", st=TIMES_S, clu=UNITS)
    with pytest.raises(RigtoolError, match=r"t.npz:st"):
        read("t.npz")
    assert list(read("t.npz:st")) == ["2", "10"]


def test_ordinary_arrays_with_awkward_names_are_still_read(cli):
    np.savez("t.npz", on_times=A[:3], t2=B[::-1], peak3=A[:2], quiet=[])
    assert [len(own) for own in read("t.npz").values()] == [3, 31, 2, 0]
    np.savez("t.npz", a=A, b=np.roll(B, 9), c=[1.5])
    assert read("t.npz") == both("a", "b") | {"c": [1.5]}
    Path("t.txt").write_text("\n".join(["Channel", "Spike times", *map(str, A)]))
    assert read("t.txt") == {"1": A.tolist()}
    np.savez("c.npz", counts=COUNTS[:, 0], params={"a": "pickle"}, eye="left")
    assert check(cli, *FLAGS, "--counts", "c.npz", counts=COUNTS[:, :1]).unit.tolist() == ["1"]
    save("csv", {"frame_duration": [0.02] * 200, "a": COUNTS[:, 0], "b": COUNTS[:, 1]})
    check(cli, *FLAGS, "--counts", "t.csv", out="b")


@pytest.mark.parametrize("name", ["x", "index", "waveform_cluster", "peak_channel", "label", ""])
def test_a_column_of_any_name_may_be_the_unit(name):
    save("csv", {name: UNITS, "time": TIMES_S})
    with pytest.raises(RigtoolError, match=f"--units-from {name or 1}"):
        read("t.csv")
    assert list(read("t.csv", name or "1")) == ["2", "10"]


def test_each_group_keeps_its_own_units():
    with h5py.File("t.h5", "w") as file:
        file["a/spike_times"], file["a/clusters"] = A, np.full(len(A), 4)
        file["b/spike_times"], file["b/clusters"] = A, np.full(len(A), 1)
        file["c/spike_times"], file["c/waveform"] = A, np.ones(9)
    assert [list(read(f"t.h5:{name}")) for name in ("b/spike_times", "a")] == [["1"], ["4"]]
    assert list(read("t.h5:c.spike_times")) == ["1"]
    with pytest.raises(RigtoolError, match=r"t.h5:/\."):
        read("t.h5")
    assert list(read("t.h5:/")) == ["a/4", "b", "c"]


def test_lists_of_times_that_are_joined_end_to_end():
    np.savez("t.npz", spike_times=np.append(A, B), spike_times_index=[30, 61], unit_ids=[8, 5])
    assert read("t.npz") == both("8", "5")
    np.savez("t.npz", spike_times=np.append(A, B), lengths=[30, 31])
    with pytest.raises(RigtoolError, match="--units-from lengths"):
        read("t.npz")
    assert read("t.npz", "lengths") == both("1", "2")


def test_cells_that_may_be_trials():
    cells = cell_array([A[:9], A[9:], B[:9], B[9:]])
    scipy.io.savemat("t.mat", {"spikes": cells.reshape(2, 2)})
    with pytest.raises(RigtoolError, match="--units-from rows"):
        read("t.mat")
    assert read("t.mat", "rows") == both("1", "2")
    assert list(read("t.mat", "cells")) == ["1.1", "1.2", "2.1", "2.2"]
    scipy.io.savemat("t.mat", {"spikes": cells, "unit": [3, 3, 6, 6], "trial": [1, 2, 1, 2]})
    with pytest.raises(RigtoolError, match=r"are trials.*--units-from unit"):
        read("t.mat")
    assert read("t.mat", "unit") == both("3", "6")


@pytest.mark.parametrize(
    ("beside", "words", "flag", "names"),
    [
        ({"zellen": [31, 17]}, "zellen may name", "zellen", ["31", "17"]),
        ({"unit": [1, 1], "seite": ["L", "R"]}, "tells them apart", "seite,unit", ["L.1", "R.1"]),
    ],
)
def test_doubtful_names_of_counts(cli, beside, words, flag, names):
    np.savez("c.npz", counts=COUNTS, **beside)
    error = refusal(cli, *FLAGS, "--counts", "c.npz")
    assert words in error and f"--units-from {flag}" in error
    assert check(cli, *FLAGS, "--counts", "c.npz", "--units-from", flag).unit.tolist() == names


@pytest.mark.parametrize("flag", ["--counts", "--spikes"])
def test_names_that_are_saved_as_text_are_never_taken_for_numbers(cli, flag):
    texts = {"unit": ["5.0", "9.0"], "label": ["", ""], "verdict": ["converged", "mapping"]}
    variables = {name: cell_array(own) for name, own in texts.items()}
    variables |= {"known_from_s": [-np.inf] * 2, "accuracy": [np.nan, 0.5], "counts": COUNTS}
    scipy.io.savemat("a.mat", {**variables, "spike_times_s": cell_array(TRAINS)}, oned_as="column")
    assert check(cli, *FLAGS, flag, "a.mat").unit.tolist() == ["5.0", "9.0"]


@pytest.mark.parametrize(
    ("given", "names"), [(["On", "on"], ["On", "on"]), (["a", "a"], ["4", "8"])]
)
def test_nwb_units_have_their_names_or_else_their_ids(cli, given, names):
    from pynwb import NWBHDF5IO, NWBFile, TimeSeries

    file = NWBFile("theirs", "1", datetime(2020, 1, 1, tzinfo=timezone.utc))
    file.add_unit_column("unit_name", "given")
    for number, name, times_s in zip((4, 8), given, TRAINS, strict=True):
        file.add_unit(id=number, unit_name=name, spike_times=times_s)
    file.add_acquisition(TimeSeries(name="spike_counts", data=COUNTS, unit="n", rate=50.0))
    with NWBHDF5IO("a.nwb", "w") as writer:
        writer.write(file)
    for flag in ("--spikes", "--counts"):
        assert check(cli, *FLAGS, flag, "a.nwb", out=flag[2:]).unit.tolist() == names


def test_an_index_or_a_total_in_an_array_of_counts(cli):
    np.save("c.npy", np.column_stack([np.arange(200), COUNTS]))
    check(cli, *FLAGS, "--counts", "c.npy")
    np.savez("c.npz", counts=[*COUNTS.T, COUNTS.sum(axis=1)], names=["a", "b", "Total"])
    assert check(cli, *FLAGS, "--counts", "c.npz", out="b").unit.tolist() == ["a", "b"]


def test_sparse_counts_and_a_matrix_of_names_in_matlab_7_3(cli):
    sparse = scipy.sparse.csc_matrix(COUNTS.astype(float))
    with h5py.File("c.mat", "w", userblock_size=512) as file:
        group = file.create_group("run/counts")
        group.attrs["MATLAB_sparse"] = np.uint64(200)
        group["data"], group["ir"], group["jc"] = sparse.data, sparse.indices, sparse.indptr
        file["run/units"] = np.array([list(b"On "), list(b"Off")], np.uint16).T
        file["run/units"].attrs["MATLAB_class"] = np.bytes_("char")
    assert check(cli, *FLAGS, "--counts", "c.mat").unit.tolist() == ["On", "Off"]
    scipy.io.savemat("old.mat", {"run": {"counts": sparse}})
    check(cli, *FLAGS, "--counts", "old.mat", out="b")


def test_nwb_ids_that_repeat_and_tables_of_one_name():
    from pynwb import NWBHDF5IO, NWBFile
    from pynwb.misc import Units

    file = NWBFile("theirs", "1", datetime(2020, 1, 1, tzinfo=timezone.utc))
    for module, column in (("left", "probe"), ("right", "depth")):
        table = Units(name="units")
        table.add_column(column, "where")
        for place, times_s in enumerate((A, B)):
            table.add_unit(id=7, spike_times=times_s, **{column: place})
        file.create_processing_module(module, "sorted").add(table)
    with NWBHDF5IO("a.nwb", "w") as writer:
        writer.write(file)
    assert read("a.nwb:left/units") == both("0.7", "1.7")
    assert (
        read("a.nwb:processing/right/units", "none") == read("a.nwb:right/units") == both("1", "2")
    )
    for name, words in (
        ("", "processing/left/units"),
        (":nonsense/units", "has no"),
    ):
        with pytest.raises(RigtoolError, match=words):
            read(f"a.nwb{name}")


def test_add_spikes_stops_and_is_settled_as_an_import_is(cli):
    create_session("s", STIMULUS, counts=COUNTS, frame_rate_hz=50)
    save("csv", {"channel": UNITS * 0, "klasse": UNITS, "time": TIMES_S, "amp": UNITS})
    command = ("add-spikes", "s", "t.csv", "--name", "new", "--offset-s", 0)
    code, _, error = cli(*command)
    assert code == 2 and "--units-from channel,klasse" in error
    assert "left unread: amp" in cli(*command, "--units-from", "channel,klasse")[1]
    recording = open_session("s", spikes="new")
    assert recording.unit.tolist() == ["0.2", "0.10"]
    assert np.array_equal(recording.counts, COUNTS)


def test_a_dry_run_says_how_each_column_is_read(cli):
    save("csv", {"Time": TIMES_S, "Cluster": UNITS, "Amp": TIMES_S**2})
    out = cli("import", *FLAGS, "--spikes", "t.csv", "--dry-run")[1]
    for line in ("Time: spike times, in s", "Cluster: each spike's unit", "left unread: Amp"):
        assert line in out


def test_control_characters_are_stored_but_never_printed(cli):
    names = ["a\x1b[2J", "a\x9b[2J", "a\u202e", "a\nb"]
    np.savez("c.npz", counts=np.zeros((200, 4)), units=names)
    out = cli("import", *FLAGS, "--counts", "c.npz", "--out", "s")[1]
    assert "a<U+001B>[2J, a<U+009B>[2J, a<U+202E>, a<U+000A>b" in out
    assert open_session("s").unit.tolist() == names
    np.savez("t.npz", **{names[0]: [0.5, np.nan]})
    assert "a<U+001B>" in refusal(cli, *FLAGS, "--spikes", "t.npz")
    assert "s<U+001B>" in cli("import", *FLAGS, "--counts", "c.npz", "--out", "s\x1b")[1]


def test_a_log_message_keeps_only_its_own_bell(capsys):
    with log_to_terminal():
        logging.getLogger("rigtool.test").error("\aALARM: unit %s.", "a\a\x1b]0;")
    assert capsys.readouterr().err == "\aALARM: unit a<U+0007><U+001B>]0;.\n"


def test_a_file_too_large_for_memory_is_told_so(cli, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOMEM, "Cannot allocate memory")

    monkeypatch.setattr(np.lib.format, "open_memmap", fail)
    error = refusal(cli, *FLAGS, "--counts", "s.npy")
    assert "too large for this computer's memory" in error and "plain numbers" not in error


def test_a_path_in_an_unknown_users_home_is_kept_as_typed():
    protocol = load_protocol("natural-movie", ["stimulus.path=~nosuchuser/a.mp4"])
    assert "~nosuchuser" in str(protocol.model_dump())
