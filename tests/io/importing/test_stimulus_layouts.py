"""One known stimulus and its timing, saved in many layouts: each is read rightly, or refused."""

import itertools
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from rigtool import open_session
from tests.helpers import noise
from tests.io.importing.small import BY_COUNTS, COUNTS, ONSETS_S, STIMULUS, TRAINS, check, refusal

COUNT_FLAGS = BY_COUNTS[2:]
SUFFIXES = (".npy", ".npz", ".mat", ".h5", "73.mat")


@pytest.fixture(autouse=True)
def files(cli):
    np.save("s.npy", STIMULUS)
    np.save("c.npy", COUNTS)
    np.savez("t.npz", a=TRAINS[0], b=TRAINS[1])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def save(stem, suffix, array):
    path = stem + suffix
    if suffix == ".npy":
        np.save(path, array)
    elif suffix == ".npz":
        np.savez(path, mine=array)
    elif suffix == ".mat":
        scipy.io.savemat(path, {"mine": array})
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            file["mine"] = array.T if suffix == "73.mat" else array
    return path


def settled(cli, flags, answers):
    """Return the flags, with the true answer to each question that a refusal asks."""
    while (result := cli("import", *flags, "--dry-run"))[0]:
        assert result[0] == 2
        asked = [a for a in answers if re.search(f"(?<![\\w-]){re.escape(a)}", result[2])]
        assert asked, result[2]
        flags = [*flags, *asked[0].split()]
        answers = [answer for answer in answers if answer != asked[0]]
    return flags


@pytest.mark.parametrize("seed", [*range(24), *(slow(seed) for seed in range(24, 120))])
def test_any_order_of_axes_gives_the_session_or_asks_for_a_flag_that_does(cli, seed):
    random = np.random.default_rng(seed)
    frames = int(random.choice([24, 40, 150]))
    rows, cols = [(5, 5), (4, 6), (48, 48), (50, 90), (1, 7), (1, 1)][random.integers(6)]
    units = int(random.choice([1, 2, cols, frames]))
    stimulus = random.choice([-1.0, 1.0], (frames, rows, cols))
    counts = random.poisson(1, (frames, units))
    suffix = random.choice(SUFFIXES)
    flags, array = [], stimulus[:, 0] if rows == 1 else stimulus
    kind = random.choice(["plain", "flat", "colour"]) if rows > 1 else "plain"
    if kind == "flat":
        array = stimulus.reshape(frames, -1, order="F" if suffix.endswith(".mat") else "C")
        flags += ["--grid", rows, cols]
    axis = int(random.integers(array.ndim))
    array = np.moveaxis(array, 0, axis)
    if kind == "colour":
        array = np.stack([array] * 3, -1)
    word = "first" if axis == 0 else "last" if axis == array.ndim - 1 else "middle"
    if random.random() < 0.3:
        array = np.expand_dims(array, random.integers(array.ndim + 1))
    flags += ["--stimulus", save("m", suffix, array)]

    onsets_s, is_turned = np.arange(frames) / 50, random.random() < 0.5
    if random.random() < 0.5:
        flags += ["--counts", save("n", ".npy", counts.T if is_turned else counts)]
    else:
        np.savez("u.npz", *[np.repeat(onsets_s + 0.01, column) for column in counts.T])
        flags += ["--spikes", "u.npz"]
    has_times = random.random() < 0.5
    flags += ["--frame-times", save("f", ".npy", onsets_s)] if has_times else ["--frame-rate", 50]
    answers = [f"--time-axis {word}", f"--counts-time-axis {'last' if is_turned else 'first'}"]
    check(cli, *settled(cli, flags, answers), stimulus=stimulus, counts=counts)


def test_the_spikes_span_tells_time_from_a_longer_axis(cli):
    shown = noise(200, (3, 500))
    np.save("m.npy", shown)
    check(cli, "--stimulus", "m.npy", "--spikes", "t.npz", "--frame-rate", 50, stimulus=shown)


def test_square_counts_and_a_cube_are_real_ties(cli):
    shown, counts = noise(12, (12, 12)), np.arange(144).reshape(12, 12) % 5
    np.save("s.npy", np.moveaxis(shown, 0, 1))
    np.save("c.npy", counts.T)
    assert "--time-axis" in refusal(cli, *BY_COUNTS)
    flags = (*BY_COUNTS, "--time-axis", "middle")
    assert "--counts-time-axis last" in refusal(cli, *flags)
    check(cli, *flags, "--counts-time-axis", "last", stimulus=shown, counts=counts)


def test_as_many_units_as_columns_is_no_tie_and_hides_no_mismatch(cli):
    counts = np.tile(COUNTS, 2)
    np.save("c.npy", counts)
    check(cli, *BY_COUNTS, counts=counts)
    np.save("c.npy", counts[:-1])
    assert "each of the 200 frames" in refusal(cli, *BY_COUNTS)


def test_a_few_trials_onsets_are_not_taken_for_the_frames_of_a_short_axis(cli):
    np.save("f.npy", ONSETS_S[::40][:4])
    flags = ("--stimulus", "s.npy", "--spikes", "t.npz", "--frame-times", "f.npy")
    assert "each of the 200 frames" in refusal(cli, *flags)


def test_colour_may_come_before_the_rows_or_with_opacity(cli):
    grey = 255 * (STIMULUS > 0).astype(np.uint8)
    np.save("s.npy", np.stack([grey, grey, grey, 0 * grey + 255], -1))
    check(cli, *BY_COUNTS)
    np.save("s.npy", np.stack([grey] * 3, 1))
    check(cli, *BY_COUNTS, out="b")


def test_flat_frames_say_their_order_and_are_never_stretched(cli):
    np.save("s.npy", STIMULUS.reshape(200, 12, order="F"))
    assert "row by row" in cli("import", *BY_COUNTS, "--grid", 3, 4, "--dry-run")[1]
    check(cli, *BY_COUNTS, "--grid", 3, 4, "--pixel-order", "columns")
    assert "do not fill" in refusal(cli, *BY_COUNTS, "--grid", 3, 3)
    assert "stretch" in refusal(cli, *BY_COUNTS, "--grid", 1, 13)
    assert "--grid" in refusal(cli, *BY_COUNTS, "--pixel-order", "rows")


def test_a_grid_suits_transposed_frames_either_way_round(cli):
    np.save("s.npy", STIMULUS.swapaxes(1, 2).repeat(2, 1).repeat(2, 2))
    check(cli, *BY_COUNTS, "--transpose", "--grid", 3, 4)
    check(cli, *BY_COUNTS, "--transpose", "--grid", 4, 3, out="b")


@pytest.mark.parametrize(
    ("dtype", "scale"), [("i1", 1), ("i1", 127), ("i2", 1), ("i4", 900), ("f4", 0.5), ("f8", 1)]
)
def test_signed_and_floating_point_tiffs_are_read_as_their_arrays_are(cli, dtype, scale):
    values, expected = (scale * STIMULUS).astype(dtype), min(1, scale) * STIMULUS
    tifffile.imwrite("pages.tif", values, photometric="minisblack", metadata=None)
    tifffile.imwrite("whole.tif", values, photometric="rgb")  # One page, of 4 samples a pixel.
    Path("f").mkdir()
    for number, frame in enumerate(values):
        tifffile.imwrite(f"f/{number}.tif", frame)
    for name in ("pages.tif", "whole.tif", "f"):
        check(cli, "--stimulus", name, *COUNT_FLAGS, stimulus=expected, out=f"{name}.out")
    levels = ("--levels", -2 * scale, 2 * scale)
    check(cli, "--stimulus", "pages.tif", *COUNT_FLAGS, *levels, stimulus=STIMULUS / 2)


def test_compressed_and_inverted_tiffs(cli):
    first, *others = map(Image.fromarray, STIMULUS.astype(np.float32))
    first.save("a.tif", save_all=True, append_images=others, compression="tiff_lzw")
    check(cli, "--stimulus", "a.tif", *COUNT_FLAGS)
    for white in (np.uint8(255), np.uint16(65535)):
        tifffile.imwrite("b.tif", (STIMULUS < 0) * white, photometric="miniswhite")
        check(cli, "--stimulus", "b.tif", *COUNT_FLAGS, out=str(white))


def test_a_name_is_refused_where_it_can_mean_nothing(cli):
    Path("dir").mkdir()
    tifffile.imwrite("dir/a.tif", STIMULUS, photometric="minisblack")
    Path("v.mp4").touch()
    np.save("f.npy", ONSETS_S)
    for name in ("dir", "dir/a.tif", "v.mp4", "s.npy"):
        assert "'other'" in refusal(cli, "--stimulus", f"{name}:other", *COUNT_FLAGS)
    assert "'other'" in refusal(cli, *BY_COUNTS[:4], "--frame-times", "f.npy:other")
    assert "1 column" in refusal(cli, *BY_COUNTS[:4], "--frame-times", "f.npy:2")
    assert "holds 200 pictures" in refusal(cli, "--stimulus", "dir", *COUNT_FLAGS)


def write_table(path, columns):
    rows = zip(*columns.values(), strict=True)
    Path(path).write_text("\n".join(",".join(map(str, row)) for row in [list(columns), *rows]))


@pytest.mark.parametrize(
    ("form", "heading", "first", "images"),
    [
        slow(*case) if case[0] in ("npz", "mat") else case
        for case in itertools.product(
            ["csv", "npz", "mat", "npy"], ["image", "zork"], [0, 1], [20, 200]
        )
    ],
)
def test_any_column_beside_the_frame_times_may_give_the_order(cli, form, heading, first, images):
    random = np.random.default_rng(images + first)
    order = random.permutation(np.arange(200) % images)
    np.save("s.npy", STIMULUS[:images])
    columns = {"trial": np.arange(200) // 50, "onsets": ONSETS_S, heading: order + first}
    path = f"f.{form}"
    if form == "csv":
        write_table(path, columns)
    elif form == "npz":
        np.savez(path, **columns)
    elif form == "mat":
        scipy.io.savemat(path, columns)
    else:
        np.save(path, np.column_stack(list(columns.values())))
    answer = f"--image-order {path}:{3 if form == 'npy' else heading}"
    flags = settled(
        cli, ["--stimulus", "s.npy", "--spikes", "t.npz", "--frame-times", path], [answer]
    )
    assert ("--image-order" in flags) == (images == 200 and (heading == "zork" or form == "npy"))
    check(cli, *flags, stimulus=STIMULUS[order])


BY_TABLE = ("--stimulus", "s.npy", "--spikes", "t.npz", "--frame-times", "f.csv")


def test_columns_that_only_count_or_label_the_frames_give_no_order(cli):
    rows = np.arange(200)
    for out, frame in enumerate([rows, rows + 1, 2 * rows + 900, rows % 50]):
        write_table("f.csv", {"frame": frame, "time": ONSETS_S, "dropped": rows % 2})
        check(cli, *BY_TABLE, out=str(out))
    order = np.random.default_rng(0).integers(200, size=200)
    np.save("s.npy", STIMULUS[order])
    write_table("f.csv", {"time": ONSETS_S, "image": order})
    check(cli, *BY_TABLE, stimulus=STIMULUS[order])
    write_table("f.csv", {"time": ONSETS_S, "image": rows[::-1]})
    check(cli, *BY_TABLE, "--image-order", "none", stimulus=STIMULUS[order], out="none")
    write_table("f.csv", {"time": ONSETS_S[:-5], "frame": rows[:-5]})
    assert "195 frame times" in refusal(cli, *BY_TABLE)


def test_where_the_images_count_from_is_asked_if_it_is_in_doubt(cli):
    np.save("s.npy", STIMULUS[:20])
    index = np.arange(200) * 7 % 18 + 1
    write_table("f.csv", {"time": ONSETS_S, "image": index})
    assert "--first-image 1" in refusal(cli, *BY_TABLE)
    check(cli, *BY_TABLE, "--first-image", 1, stimulus=STIMULUS[index - 1])
    index = np.arange(200) % 21
    write_table("f.csv", {"time": ONSETS_S, "image": index})
    assert "if 0 is a blank" in refusal(cli, *BY_TABLE)
    shown = STIMULUS[index - 1] * (index > 0)[:, None, None]
    check(cli, *BY_TABLE, "--first-image", 1, stimulus=shown, out="b")
    write_table("f.csv", {"time": ONSETS_S, "image": index * 2})
    assert "runs from 0 to 40" in refusal(cli, *BY_TABLE, "--image-order", "f.csv:image")


def test_pictures_may_be_called_by_name(cli):
    Path("f").mkdir()
    names = ["owl", "cat", "dog"]
    for name, frame in zip(names, STIMULUS, strict=False):
        Image.fromarray(frame > 0).save(f"f/{name}.png")
    order = np.arange(200) ** 2 % 7 % 3
    write_table("f.csv", {"onset": ONSETS_S, "file": [f"pics/{names[i]}.png" for i in order]})
    flags = settled(cli, ["--stimulus", "f", *BY_TABLE[2:]], ["--image-order f.csv:file"])
    check(cli, *flags, stimulus=STIMULUS[order])


def test_an_order_beside_the_images_serves_with_a_frame_rate(cli):
    order = np.arange(200) * 3 % 20
    scipy.io.savemat("a.mat", {"stim": np.moveaxis(STIMULUS[:20], 0, 2), "order": order + 1})
    check(cli, "a.mat", *COUNT_FLAGS, stimulus=STIMULUS[order])


def test_an_order_beside_the_counts_serves_too(cli):
    order = np.random.default_rng(0).permutation(200)
    write_table("c.csv", {"image": order, "a": COUNTS[:, 0], "b": COUNTS[:, 1]})
    np.savez("c.npz", counts=COUNTS, image_index=order)
    for name in ("c.csv", "c.npz"):
        flags = ("--stimulus", "s.npy", "--counts", name, "--frame-rate", 50)
        check(cli, *flags, stimulus=STIMULUS[order], out=name[2:])


def test_records_and_bare_columns_of_times_and_images(cli):
    order = np.random.default_rng(0).permutation(200)
    np.save("f.npy", np.rec.fromarrays([ONSETS_S, order], names="start_time,image"))
    check(cli, *BY_TABLE[:-1], "f.npy", stimulus=STIMULUS[order])
    np.savetxt("f.csv", np.column_stack([20 * np.arange(200), order]), "%d", ",")
    answers = ["--frame-times f.csv:1", "--image-order f.csv:2"]
    flags = [*BY_TABLE, "--frame-time-unit", "ms"]
    assert "f.csv:" in refusal(cli, *flags)
    flags = settled(cli, [*flags, *answers[0].split()], answers[1:])
    check(cli, *flags, stimulus=STIMULUS[order], out="b")


def test_a_stimulus_takes_the_times_and_counts_of_its_own_struct(cli):
    run = {"stim": STIMULUS, "counts": COUNTS, "onsets": ONSETS_S}
    other = {"stim": -STIMULUS, "counts": COUNTS[::-1], "onsets": 2 * ONSETS_S}
    scipy.io.savemat("a.mat", {"run1": other, "run2": run})
    check(cli, "a.mat:run2.stim")
    del run["onsets"]
    scipy.io.savemat("a.mat", {"run1": other, "run2": run})
    assert "--frame-times a.mat:run1/onsets" in refusal(cli, "a.mat:run2.stim")


def test_gaps_after_stop_times_are_left_out_or_grey_or_held(cli):
    onsets_s = 0.75 * np.arange(200)
    write_table("f.csv", {"start_time": onsets_s, "stop_time": onsets_s + 0.25})
    np.savez("t.npz", shown=onsets_s + 0.1, between=onsets_s[:-1] + 0.6)
    for gaps, rate_hz, frames, between in [
        ("skip", 4, 200, 0),
        ("grey", 4, 598, 199),
        ("hold", 4 / 3, 200, 199),
    ]:
        assert cli("import", *BY_TABLE, "--gaps", gaps, "--out", gaps)[0] == 0
        recording = open_session(gaps)
        assert recording.frame_rate_hz == pytest.approx(rate_hz)
        assert recording.counts.shape == (frames, 2)
        assert recording.counts.sum(axis=0).tolist() == [200, between]
        assert recording.follows[1:].any() == (gaps != "skip")
    grey = open_session("grey").stimulus
    assert np.array_equal(grey[::3], STIMULUS) and not grey[1::3].any() and not grey[2::3].any()
    assert "199 gap(s)" in cli("import", *BY_TABLE, "--dry-run")[1]


def test_the_end_of_a_pulse_is_not_the_end_of_its_frame(cli):
    write_table("f.csv", {"onset": ONSETS_S, "offset": ONSETS_S + 0.002})
    check(cli, *BY_TABLE)


def test_a_row_that_names_no_image_is_left_out(cli):
    np.save("s.npy", STIMULUS[:20])
    order, kept = np.arange(200) % 20, np.arange(200) // 2 != 30
    write_table("f.csv", {"time": ONSETS_S, "image": np.where(kept, order.astype(str), "")})
    for flag, path in (("--spikes", "t.npz"), ("--counts", "c.npy")):
        flags = ("--stimulus", "s.npy", flag, path, "--frame-times", "f.csv")
        recording = check(
            cli, *flags, stimulus=STIMULUS[order[kept]], counts=COUNTS[kept], out=flag[2:]
        )
        assert np.flatnonzero(~recording.follows).tolist() == [0, 60]


def test_a_dry_run_says_how_each_part_is_read_and_writes_nothing(cli):
    others = {f"other{number}\x1b": np.ones(3) for number in range(30)}
    np.savez("a.npz", stim=np.moveaxis(STIMULUS, 0, 2), onsets_ms=1e3 * ONSETS_S, **others)
    before = set(Path().iterdir())
    code, out, _ = cli("import", "a.npz", "--counts", "c.npy", "--dry-run", "--out", "s")
    assert code == 0 and set(Path().iterdir()) == before and "\x1b" not in out
    for words in (
        "stim: the stimulus, of shape (3, 4, 200), with time last",
        "onsets_ms: frame times, in ms",
        "left unread: other0",
        "and 22 more",
        "200 frames of 3 x 4 at 50 Hz",
        f"1 ({COUNTS[:, 0].sum()}), 2 ({COUNTS[:, 1].sum()})",
    ):
        assert words in out
    assert "left unread: other0" in cli("import", "a.npz", "--counts", "c.npy", "--out", "s")[1]
    assert "--dry-run" in cli("import", *BY_COUNTS)[2]
    assert cli("import", *BY_COUNTS, "--dry-run", "--out", "s")[0] == 2
    np.save("c.npy", -COUNTS)
    assert cli("import", *BY_COUNTS, "--dry-run")[0] == 2
