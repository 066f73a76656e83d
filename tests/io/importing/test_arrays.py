import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from rigtool import RigtoolError, create_session, open_session
from rigtool.io.importing.timeline import make_timeline
from tests.helpers import lagged, shared
from tests.io.importing.small import BY_COUNTS, COUNTS, ONSETS_S, STIMULUS, TRAINS, check, refusal
from tests.io.lab_files import pooled


@pytest.mark.parametrize(
    "stimulus",
    [STIMULUS, STIMULUS > 0, (STIMULUS > 0) * np.uint8(255), np.moveaxis(STIMULUS, 0, 2)],
    ids=["signed", "bits", "bytes", "time last"],
)
def test_npy(cli, stimulus):
    np.save("s.npy", stimulus)
    np.save("c.npy", COUNTS.T)
    check(cli, *BY_COUNTS)


def test_one_npz_for_everything(cli):
    np.savez("a.npz", stim=STIMULUS, mine=COUNTS, frame_times=7 + np.arange(200) / 50)
    check(cli, "--stimulus", "a.npz", "--counts", "a.npz:mine", "--frame-times", "a.npz")


def test_a_matlab_cell_array_in_milliseconds(cli):
    cells = np.empty(2, object)
    cells[:] = [1000 * train[::-1] for train in TRAINS]
    scipy.io.savemat("a.mat", {"stim": np.moveaxis(STIMULUS, 0, 2), "spikes": cells})
    flags = ("--stimulus", "a.mat", "--spikes", "a.mat", "--frame-rate", 50)
    code, _, error = cli("import", *flags, "--out", "session")
    assert code == 2 and "--time-unit ms" in error
    assert np.allclose(check(cli, *flags, "--time-unit", "ms").spike_times_s["2"], TRAINS[1])


def test_matlab_7_3_keeps_matlabs_axes(cli):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["stim"], file["counts"] = np.moveaxis(STIMULUS, 0, 2).T, COUNTS.T
    check(cli, "--stimulus", "a.mat", "--counts", "a.mat", "--frame-rate", 50)


def test_a_matlab_7_3_cell_array_with_an_empty_cell_in_a_struct(cli):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["data/stim"] = np.moveaxis(STIMULUS, 0, 2).T
        cells = [
            file.create_dataset(f"#refs#/{n}", data=train[None]) for n, train in enumerate(TRAINS)
        ]
        cells.append(file.create_dataset("#refs#/e", data=np.zeros(2, np.uint64)))
        cells[-1].attrs["MATLAB_empty"] = 1
        file["data/spikes"] = np.array([[cell.ref for cell in cells]], h5py.ref_dtype)
    check(cli, "a.mat", "--frame-rate", 50, counts=np.pad(COUNTS, ((0, 0), (0, 1))))


def test_a_matlab_array_of_structs(cli):
    units = np.array([(train,) for train in TRAINS], [("t", object)])
    scipy.io.savemat("a.mat", {"run": {"shown": STIMULUS, "onsets_ms": 1e3 * ONSETS_S}, "u": units})
    check(cli, "a.mat:run.shown", "--spikes", "a.mat:u.t")


def test_hdf5_with_a_group_of_units_and_frames_on_their_side(cli):
    with h5py.File("a.h5", "w") as file:
        file["visual/movie"], file["visual/frame_times"] = STIMULUS.swapaxes(1, 2), ONSETS_S
        file["sorted/cell9"], file["sorted/cell10"] = TRAINS
    recording = check(cli, "a.h5", "--spikes", "a.h5:/sorted", "--transpose")
    assert recording.unit.tolist() == ["cell9", "cell10"]


def test_times_with_a_unit_for_each_and_as_two_columns(cli):
    times_s, units = pooled({5: TRAINS[0], 12: TRAINS[1]})
    np.savez("a.npz", stim=STIMULUS, spike_times=times_s, clusters=units)
    assert check(cli, "a.npz", "--frame-rate", 50).unit.tolist() == ["5", "12"]
    np.save("t.npy", np.column_stack([units, times_s]))
    flags = ("a.npz", "--spikes", "t.npy", "--frame-rate", 50)
    assert "--columns" in refusal(cli, *flags)
    assert check(cli, *flags, "--columns", "unit,time", out="b").unit.tolist() == ["5", "12"]


def test_spikes_and_frames_in_different_units(cli):
    np.savez("a.npz", stim=STIMULUS, spikes=TRAINS[0], samples=np.rint(TRAINS[0] * 3e4))
    np.save("s.npy", ONSETS_S)
    np.save("f.npy", ONSETS_S * 1000)
    samples = ("--spikes", "a.npz:samples", "--sample-rate", 3e4)
    check(cli, "a.npz", *samples, "--frame-times", "s.npy", counts=COUNTS[:, :1])
    flags = ("a.npz", "--frame-times", "f.npy")
    assert "--frame-time-unit" in refusal(cli, *flags)
    assert "--frame-time-unit" in refusal(cli, *flags, "--time-unit", "ms")
    check(cli, *flags, "--frame-time-unit", "ms", counts=COUNTS[:, :1], out="b")


def test_the_api_does_not_take_milliseconds_for_seconds_either(tmp_path):
    with pytest.raises(RigtoolError, match="milliseconds"):
        create_session(tmp_path, STIMULUS, spike_times_s={"a": 1e3 * TRAINS[0]}, frame_rate_hz=50)


def test_a_wrong_frame_rate_and_a_file_that_lacks_something_are_named(cli):
    np.savez("a.npz", stim=STIMULUS.repeat(2, 0), spikes=np.arange(0.01, 4, 0.01))
    assert "--frame-rate" in refusal(cli, "a.npz")
    assert "--counts or --spikes" in refusal(cli, "--stimulus", "a.npz", "--frame-rate", 5)
    assert "frames 1 to 200 of 400" in cli("import", "a.npz", "--frame-rate", 50, "--out", "s")[1]


def test_an_interrupted_import_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("stimuli.levels.Levels.contrast", interrupt)
    with pytest.raises(KeyboardInterrupt):
        create_session(tmp_path / "s", STIMULUS, counts=COUNTS, frame_rate_hz=50)
    assert not list(tmp_path.iterdir())


def test_one_array_for_each_unit_in_samples(cli):
    np.save("s.npy", STIMULUS)
    np.savez("t.npz", on=np.rint(TRAINS[0] * 3e4).astype(np.uint64), off=TRAINS[1] * 3e4)
    flags = ("--stimulus", "s.npy", "--spikes", "t.npz", "--frame-rate", 50, "--sample-rate", 3e4)
    assert check(cli, *flags).unit.tolist() == ["on", "off"]


def test_dropped_flips_and_breaks_in_frame_times(tmp_path):
    remarks = create_session(
        tmp_path,
        np.arange(7)[:, None] / 10 - 0.3,
        spike_times_s={"a": [0.25, 0.35, 2.0, 5.05], "quiet": []},
        frame_times_s=[0, 0.1, 0.2, 0.4, 0.5, 5.0, 5.1],
    )
    recording = open_session(tmp_path)
    assert np.rint(recording.stimulus.ravel() * 10 + 3).tolist() == [0, 1, 2, 2, 3, 4, 5, 6]
    assert recording.counts[:, 0].tolist() == [0, 0, 1, 1, 0, 0, 1, 0]
    assert np.flatnonzero(~recording.follows).tolist() == [0, 6]
    assert all(
        words in " ".join(remarks) for words in ("1 spike(s)", "1 dropped", "1 break", "quiet")
    )


@given(st.lists(st.floats(0.001, 1), min_size=2, max_size=40))
def test_any_frame_times_are_kept_and_never_overlap(intervals):
    times_s = np.cumsum(intervals)
    timeline = make_timeline(len(times_s), None, times_s)
    assert set(times_s) <= set(timeline.start_s)
    assert (timeline.start_s < timeline.end_s).all()
    assert (timeline.end_s[:-1] <= timeline.start_s[1:]).all()


class Trap:
    """Leaves a file behind if it is ever unpickled."""

    def __reduce__(self):
        return open, ("unpickled", "w")


@pytest.mark.parametrize(
    ("stimulus", "counts", "words"),
    [
        (STIMULUS, COUNTS[:-1], "200 frames"),
        (STIMULUS, -COUNTS, "negative"),
        (STIMULUS, np.where(COUNTS == 3, np.nan, COUNTS), "NaN"),
        (np.where(np.arange(200)[:, None, None] == 9, np.nan, STIMULUS), COUNTS, "Frame 9"),
        (STIMULUS[..., None].repeat(2, 3), COUNTS, "colour"),
        (STIMULUS * 0, COUNTS, "Every value"),
        (np.array([Trap()]), COUNTS, "never unpickles"),
        (STIMULUS, np.array(["a"] * 200), "not plain numbers"),
    ],
)
def test_bad_arrays_are_explained_and_leave_nothing(cli, tmp_path, stimulus, counts, words):
    np.save("s.npy", stimulus)
    np.save("c.npy", counts)
    code, _, error = cli("import", *BY_COUNTS, "--out", "session")
    assert code == 2 and words in error
    assert {path.name for path in tmp_path.iterdir()} == {"s.npy", "c.npy"}


@pytest.mark.parametrize(
    "name", ["a.npy", "a.npz", "a.mat", "a.h5", "a.nwb", "a.mp4", "a.tif", "a.doc"]
)
@pytest.mark.parametrize("content", [b"", b"not an array" * 30])
def test_a_damaged_file_is_named(cli, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    np.save("c.npy", COUNTS)
    code, _, error = cli("import", "--stimulus", name, *BY_COUNTS[2:], "--out", "session")
    assert code == 2 and name in error


@pytest.mark.slow
def test_a_real_lgn_cell_predicts_held_out_frames_and_has_a_surround(cli):
    path = shared("recordings/lgn.mat")
    flags = ("--stimulus", path, "--counts", path, "--frame-rate", 64.1, "--out", "all")
    assert cli("import", *flags)[0] == 0
    whole = open_session("all")
    split = int(0.8 * len(whole.counts))
    create_session("first", whole.stimulus[:split], counts=whole.counts[:split], frame_rate_hz=64.1)
    code, out, _ = cli("replay", "first", "--headless", "--lags", 12, "--export", "rf.npz")
    assert code == 0 and "converged at" in out
    rf = np.load("rf.npz")["rf"][0]
    predicted = lagged(whole.stimulus[split - 11 :], 12) @ rf.ravel()
    assert np.corrcoef(predicted, whole.counts[split:, 0])[0, 1] >= 0.74
    row, col = np.unravel_index(np.abs(rf[1]).argmax(), (16, 16))
    distance = np.hypot(*(np.indices((16, 16)) - np.array([row, col])[:, None, None]))
    assert rf[1:3, (distance > 3) & (distance < 6)].mean() * rf[1, row, col] < 0
