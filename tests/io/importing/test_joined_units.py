"""Files in which several units would pass for one, or other data for a unit or a frame."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from rigtool.io.readers.arrays import cell_array
from rigtool.io.readers.restarts import list_numbers, overlapping_lists
from tests.helpers import noise
from tests.io import lab_files
from tests.io.importing import small
from tests.io.importing.small import STIMULUS, check, refusal
from tests.io.importing.test_layouts import (
    COUNTS,
    FORMATS,
    FRAME,
    TIMES_S,
    UNIT,
    expected,
    imported,
    save,
)

FLAGS = ("--stimulus", "s.npy", "--frame-rate", 50)
TRAINS = [np.sort(TIMES_S[unit == UNIT]) for unit in range(4)]
NUMBERED = expected({"unit": range(1, 5)})
ALL_AS_ONE = {"1": COUNTS.sum(axis=1).tolist()}


@pytest.fixture(autouse=True)
def stimulus(cli):
    np.save("s.npy", STIMULUS)


@pytest.mark.parametrize("layout", ["csv", "npz", "struct"])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("depth", [-40, -120, -200, -280]),
        ("wave_class", [3, 1, 2, 0]),
        ("position", ["a", "b", "c", "d"]),
        ("threshold_level", [1, 2, 3, 4]),
    ],
)
def test_a_measure_that_is_the_same_for_all_of_a_units_spikes(cli, layout, name, values):
    file = save(layout, {"spike_times": TIMES_S, name: np.array(values)[UNIT]})
    assert imported(cli, "--spikes", file, cause=name) == expected({name: values})


def test_measures_of_single_spikes_do_not_split_a_unit(cli):
    random, spikes = np.random.default_rng(0), len(TIMES_S)
    columns = {
        "time": TIMES_S,
        "amplitude": random.integers(1, 4, spikes),
        "width": random.integers(10, 30, spikes),
        "depth": random.normal(300, 5, spikes),
        "in_burst": random.integers(0, 2, spikes),
        "contrast": FRAME // 50,
        "count": np.arange(spikes) + 1,
    }
    assert imported(cli, "--spikes", save("csv", columns)) == ALL_AS_ONE


@pytest.mark.parametrize("between", ["\n", "# next cell\n", "time\n"])
def test_lists_one_below_another(cli, between):
    lists = ["".join(f"{time_s}\n" for time_s in train) for train in TRAINS]
    Path("t.txt").write_text("time\n" + between.join(lists))
    assert imported(cli, "--spikes", "t.txt", cause="4 lists") == NUMBERED
    summed = COUNTS.sum(axis=1, keepdims=True)
    check(cli, *FLAGS, "--spikes", "t.txt", "--units-from", "none", counts=summed)


@pytest.mark.parametrize("layout", FORMATS)
def test_two_tables_with_the_same_numbers_for_their_units(cli, layout):
    units = np.repeat([7, 8, 7, 8], list(map(len, TRAINS)))
    file = save(layout, {"unit": units, "spike_times": np.concatenate(TRAINS)})
    names = {"unit": [7, 8, 7, 8], "list": [1, 1, 2, 2]}
    assert imported(cli, "--spikes", file, cause="start again") == expected(names)


def test_rows_that_are_sorted_by_another_column_are_no_lists(cli):
    template = np.repeat(range(4), list(map(len, TRAINS)))
    file = save(
        "csv", {"unit": 0 * template + 1, "template": template, "t": np.concatenate(TRAINS)}
    )
    assert imported(cli, "--spikes", file) == ALL_AS_ONE


@pytest.mark.parametrize("seed", range(30))
def test_only_lists_that_cover_the_same_time_are_found(seed):
    random = np.random.default_rng(seed)
    lists = [np.sort(random.uniform(0, 60, random.integers(30, 900))) for _ in range(2 + seed % 5)]
    joined = np.concatenate(lists)
    one_unit, in_order = np.zeros(len(joined), int), np.sort(joined)
    numbers = np.repeat(range(len(lists)), list(map(len, lists)))
    assert overlapping_lists(joined, one_unit) == len(lists)
    assert np.array_equal(list_numbers(joined, one_unit), numbers + 1)
    assert not overlapping_lists(joined, numbers)
    for times in (
        in_order[::-1],
        random.permutation(joined),
        np.roll(in_order, 20),
        in_order + random.normal(0, 0.002, len(joined)),
        np.append(in_order[1:], in_order[0]),
    ):
        assert not overlapping_lists(times, one_unit)


@pytest.mark.parametrize("seed", range(36))
def test_a_row_or_a_column_of_times_for_each_unit(cli, seed):
    random = np.random.default_rng(seed)
    order = random.permutation(4)
    along, padding = ["rows", "columns"][seed % 2], ["", "NaN", "0"][seed // 2 % 3]
    names = [None, ["on", "ON", "b", "a"], ["12", "3", "40", "7"]][seed // 6 % 3]
    longest = max(map(len, TRAINS))
    lists = [
        [*map(str, TRAINS[unit]), *[padding] * (longest - len(TRAINS[unit]))] for unit in order
    ]
    if seed >= 18 and padding:
        matrix = np.array(lists, float)
        beside = {"names": cell_array(names)} if names else {}
        scipy.io.savemat("t.mat", {"spikes": matrix if along == "rows" else matrix.T, **beside})
        file = "t.mat"
    else:
        lists = [[names[n], *cells] for n, cells in enumerate(lists)] if names else lists
        lines = lists if along == "rows" else zip(*lists, strict=True)
        separator = random.choice([",", "\t", ";"])
        Path(file := "t.csv").write_text("\n".join(map(separator.join, lines)))
    assert "--units-from" in refusal(cli, *FLAGS, "--spikes", file)
    found = imported(cli, "--spikes", file, "--units-from", along)
    assert found == dict(zip(names or "1234", COUNTS.T[order].tolist(), strict=True))


def test_a_bad_time_in_a_row_is_named(cli):
    Path("t.txt").write_text("a 0.1 0.2\n\nb 0.3 oops 0.5\n")
    assert "line 3: 'oops'" in refusal(cli, *FLAGS, "--spikes", "t.txt", "--units-from", "rows")


def test_a_units_row_that_is_taken_for_a_comment_is_named(cli):
    rows = [",".join([name, *map(str, TRAINS[n])]) for n, name in enumerate(["a", "#b", "c", "d"])]
    Path("t.csv").write_text("\n".join(["# day 3, left eye", *rows]))
    out = cli("import", *FLAGS, "--spikes", "t.csv", "--units-from", "rows", "--dry-run")[1]
    assert "1 row(s) begin with # or %, and are left out as comments: lines 3." in out


@pytest.mark.parametrize("separator", [",", " "])
def test_columns_keep_the_names_that_savetxt_writes_as_a_comment(cli, separator):
    matrix = np.array(list(itertools.zip_longest(*TRAINS, fillvalue=np.nan)))
    np.savetxt("t.csv", matrix, delimiter=separator, header=separator.join("abcd"))
    found = imported(cli, "--spikes", "t.csv", "--units-from", "columns")
    assert found == expected({"unit": list("abcd")})


def test_rows_of_times_with_one_name_are_kept_apart(cli):
    rows = [",".join([name, *map(str, TRAINS[n])]) for n, name in enumerate("abac")]
    Path("t.csv").write_text("\n".join(rows))
    flags = "--spikes", "t.csv", "--units-from", "rows"
    assert "more than one is named a" in cli("import", *FLAGS, *flags, "--dry-run")[1]
    assert imported(cli, *flags) == NUMBERED


@pytest.mark.parametrize("along", ["rows", "columns"])
def test_lists_in_a_file_of_comments_alone(cli, along):
    Path("t.csv").write_text("# a,b\n")
    assert "no spike times" in refusal(cli, *FLAGS, "--spikes", "t.csv", "--units-from", along)


def test_a_short_first_row_of_numbers_is_no_title(cli):
    Path("c.csv").write_text("1,0\n" + "1,0,2\n" * 200)
    assert "line 1: the count is missing" in refusal(cli, *FLAGS, "--counts", "c.csv")


@pytest.mark.parametrize("stem", ["spikes.{}", "spike_{}"])
def test_the_units_in_a_file_beside_the_times(cli, stem):
    np.save(times := stem.format("times") + ".npy", TIMES_S)
    np.save(stem.format("clusters") + ".npy", UNIT + 1)
    np.save(stem.format("amps") + ".npy", TIMES_S**2)
    np.save("clusters.npy", np.arange(4))
    assert imported(cli, "--spikes", times) == NUMBERED
    summed = COUNTS.sum(axis=1, keepdims=True)
    check(cli, *FLAGS, "--spikes", times, "--units-from", "none", counts=summed)


def test_rows_with_counts_are_not_single_spikes(cli):
    save("csv", {"time": small.ONSETS_S + 0.01, "count": COUNTS[:, 0]})
    assert "--counts" in refusal(cli, *FLAGS, "--spikes", "t.csv")
    check(cli, *FLAGS, "--counts", "t.csv", counts=COUNTS[:, :1])


def test_what_neuroexplorer_saves_beside_its_units(cli):
    arrays = {"Strobed": np.array([0.5, 1.7, 3.1]), "StartStop": np.array([0.0, 4.0])}
    for number, train in enumerate(TRAINS):
        arrays |= {f"sig{number}a": train, f"sig{number}a_wf_ts": train}
        arrays |= {f"sig{number}a_wf": np.ones((len(train), 8))}
        arrays |= {f"sig{number}a_template": np.sin(np.arange(32))}
    scipy.io.savemat("t.mat", arrays)
    assert imported(cli, "--spikes", "t.mat") == expected({"unit": [f"sig{n}a" for n in range(4)]})


def test_behaviour_in_a_table_of_counts_is_no_unit(cli):
    columns = dict(zip("XYab", COUNTS.T, strict=True))
    columns |= {"speed": np.sin(np.arange(200)) ** 2, "pupil": 20 + np.arange(200) % 7}
    assert imported(cli, "--counts", save("csv", columns)) == expected({"unit": "XYab"})


@pytest.mark.parametrize("layout", ["cells", "matrix", "columns", "rows"])
def test_units_of_one_name_are_kept_apart(cli, layout):
    names = ["a", "b", "a", "c"]
    if layout == "cells":
        scipy.io.savemat("t.mat", {"spikes": cell_array(TRAINS), "units": cell_array(names)})
    elif layout == "matrix":
        scipy.io.savemat("t.mat", {"counts": COUNTS, "units": cell_array(names)})
    else:
        cells = np.array([names, *COUNTS], str)
        np.savetxt("t.csv", cells if layout == "columns" else cells.T, "%s", ",")
    flags = ["--spikes" if layout == "cells" else "--counts", next(Path().glob("t.*"))]
    assert "more than one is named a" in cli("import", *FLAGS, *flags, "--dry-run")[1]
    assert imported(cli, *flags) == NUMBERED


def test_a_missing_or_a_stray_picture_is_named(cli):
    Path("p").mkdir()
    for name in ["blank", *(f"f{number}" for number in range(200) if number != 77)]:
        Image.fromarray(np.eye(3, dtype=np.uint8) * 255).save(f"p/{name}.png")
    np.save("c.npy", COUNTS)
    out = cli("import", "--stimulus", "p", *FLAGS[2:], "--counts", "c.npy", "--dry-run")[1]
    assert "read too: blank.png" in out and "go from 76 to 78" in out


def test_a_short_axis_that_only_the_spikes_choose_is_named(cli):
    np.save("s.npy", noise(200, (3, 500)))
    np.save("t.npy", TRAINS[0])
    assert "first axis" in cli("import", *FLAGS, "--spikes", "t.npy", "--dry-run")[1]


@pytest.mark.parametrize("flag", ["--segment", "--sort"])
def test_a_flag_for_another_format_is_refused(cli, flag):
    np.save("t.npy", TRAINS[0])
    assert f"Leave out {flag}" in refusal(cli, *FLAGS, "--spikes", "t.npy", flag, 2)


@pytest.mark.parametrize("name", ["trial_start", "trial_start_time", "orientation"])
def test_times_that_count_from_each_trials_start(cli, name):
    times_s = np.sort(TIMES_S)
    save("csv", {name: times_s // 0.5 / 2, "unit": 0 * UNIT, "time": times_s % 0.5})
    assert "start again" in refusal(cli, *FLAGS, "--spikes", "t.csv")


def test_a_unit_that_is_named_only_in_its_first_row(cli):
    rows = [f"{'' if n else unit},{t}" for unit in range(4) for n, t in enumerate(TRAINS[unit])]
    Path("t.csv").write_text("\n".join(["unit,time", *rows]))
    assert "line 3: the unit is missing" in refusal(cli, *FLAGS, "--spikes", "t.csv")


def test_all_spikes_listed_again_as_a_total(cli):
    units = [*(UNIT + 1), *["Total"] * len(UNIT)]
    file = save("csv", {"unit": units, "time": np.tile(TIMES_S, 2)})
    assert imported(cli, "--spikes", file) == NUMBERED


def test_a_name_that_begins_like_a_comment(cli):
    save("csv", {"unit": np.array(["a", "#b", "c", "d"])[UNIT], "time": TIMES_S})
    out = cli("import", *FLAGS, "--spikes", "t.csv", "--dry-run")[1]
    assert f"{len(TRAINS[1])} row(s) begin with #" in out
    save("csv", {"unit": np.array(["a", '"#b"', "c", "d"])[UNIT], "time": TIMES_S})
    assert imported(cli, "--spikes", "t.csv") == expected({"unit": ["a", "#b", "c", "d"]})


@pytest.mark.parametrize(("heading", "per_s"), [("time (min)", 1 / 60), ("time_ns", 1e9)])
def test_minutes_and_nanoseconds(cli, heading, per_s):
    file = save("csv", {"unit": UNIT + 1, heading: TIMES_S * per_s})
    assert imported(cli, "--spikes", file) == NUMBERED


@pytest.mark.parametrize("title", ["Noise 10 min", "NS cell"])
def test_a_title_does_not_give_minutes_or_nanoseconds(cli, title):
    Path("t.txt").write_text("\n".join([title, *map(str, np.sort(TIMES_S))]))
    assert imported(cli, "--spikes", "t.txt") == ALL_AS_ONE


def test_spikes_in_the_wrong_unit_do_not_choose_a_short_axis(cli):
    np.save("t.npy", np.sort(TIMES_S) / 50)
    assert "in the right unit" in refusal(cli, *FLAGS, "--spikes", "t.npy")


@pytest.mark.parametrize("flags", [(), ("--frame-times", "m.mat")])
def test_frame_times_are_not_taken_from_another_run(cli, flags):
    first = {"frame_times": small.ONSETS_S, "spike_times": TRAINS[1]}
    scipy.io.savemat("m.mat", {"a": first, "b": {"stim": STIMULUS, "spike_times": TRAINS[0]}})
    assert "another run" in refusal(cli, "m.mat:b.stim", *flags)
    check(cli, "m.mat:b.stim", "--frame-times", "m.mat:a.frame_times", counts=COUNTS[:, :1])
    scipy.io.savemat("m.mat", {"ephys": first, "screen": {"stim": STIMULUS}})
    check(cli, "m.mat:screen.stim", *flags, counts=COUNTS[:, 1:2], out="b")


def test_a_cell_array_of_frames(cli):
    scipy.io.savemat("m.mat", {"stim": cell_array(list(STIMULUS)), "counts": COUNTS})
    check(cli, "m.mat", *FLAGS[2:], counts=COUNTS)


def test_a_cell_array_of_stretches_is_not_taken_for_frames(cli):
    stretches = STIMULUS.reshape(4, 50, -1)[..., :8]
    scipy.io.savemat("m.mat", {"stim": cell_array(list(stretches)), "counts": COUNTS[:4, :1]})
    assert "join them into one array" in refusal(cli, "m.mat", *FLAGS[2:])
    check(
        cli, "m.mat", *FLAGS[2:], "--time-axis", "first", counts=COUNTS[:4, :1], stimulus=stretches
    )


def test_a_tiff_in_which_zero_is_white_says_how_to_undo_that(cli):
    tifffile.imwrite("m.tif", STIMULUS > 0, photometric="miniswhite")
    np.save("c.npy", COUNTS)
    flags = ("--stimulus", "m.tif", "--counts", "c.npy", *FLAGS[2:])
    out = cli("import", *flags, "--dry-run")[1]
    assert "0 is white" in out and "0 read as black and 255 as white" in out
    check(cli, *flags, counts=COUNTS, stimulus=-STIMULUS)
    check(cli, *flags, "--levels", 255, 0, counts=COUNTS, out="b")


def test_a_folder_with_a_sort_for_each_probe(cli):
    for probe in ("imec0", "imec1"):
        lab_files.kilosort(f"k/{probe}", {"1": TRAINS[0]})
    assert "imec1" in refusal(cli, *FLAGS, "--spikes", "k")
