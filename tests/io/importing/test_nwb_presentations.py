"""NWB files that hold a template, and say elsewhere in which order its images were shown."""

from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from rigtool import open_session
from rigtool.io.importing.from_arrays import Responses, import_session
from rigtool.io.importing.timeline import make_timeline
from tests.io.importing.small import COUNTS, ONSETS_S, STIMULUS, TRAINS, check, refusal

TEMPLATE = 255 * (STIMULUS[:20] > 0).astype(np.uint8)
ORDER = np.random.default_rng(0).integers(-1, 20, 200)
SHOWN = STIMULUS[ORDER] * (ORDER >= 0)[:, None, None]


def write(*, template="series", tables=(), index=False, presented=False):
    from pynwb import NWBHDF5IO, NWBFile
    from pynwb.base import ImageReferences, Images
    from pynwb.epoch import TimeIntervals
    from pynwb.image import GrayscaleImage, ImageSeries, IndexSeries

    file = NWBFile("theirs", "1", datetime(2020, 1, 1, tzinfo=timezone.utc))
    for train in TRAINS:
        file.add_unit(spike_times=train)
    if template == "series":
        images = ImageSeries(name="scenes", data=TEMPLATE, unit="n", rate=1.0)
    else:
        each = [GrayscaleImage(name=f"im{20 - n}", data=image) for n, image in enumerate(TEMPLATE)]
        order = ImageReferences(name="order_of_images", data=each)
        images = Images(name="scenes", images=each, order_of_images=order)
    (file.add_stimulus if presented else file.add_stimulus_template)(images)
    if index:
        data = ORDER.astype(np.uint32)
        file.add_stimulus(
            IndexSeries(
                name="scenes", data=data, unit="N/A", indexed_images=images, timestamps=ONSETS_S
            )
        )
    for name in tables:
        table = TimeIntervals(name=name)
        for column in ("frame", "stimulus_index", "stimulus_name"):
            table.add_column(column, column)
        for row, (onset_s, image) in enumerate(zip(ONSETS_S, ORDER, strict=True)):
            columns = {
                "frame": float(image),
                "stimulus_index": row // 90,
                "stimulus_name": "scenes",
            }
            table.add_row(start_time=onset_s, stop_time=onset_s + 0.02, **columns)
        file.add_time_intervals(table)
    with NWBHDF5IO("a.nwb", "w") as opened:
        opened.write(file)


def test_an_index_series_with_blanks_that_shares_its_templates_name(cli):
    write(template="images", index=True)
    for out, name in enumerate(["a.nwb", "a.nwb:scenes", "a.nwb:stimulus/templates/scenes"]):
        check(cli, name, stimulus=SHOWN, out=str(out))
    assert "'nonsense/scenes'" in refusal(cli, "a.nwb:nonsense/scenes")


@pytest.mark.parametrize("template", ["series", "images"])
def test_a_table_of_presentations_as_the_allen_institute_writes_it(cli, template):
    write(template=template, tables=["movie_presentations", "scenes_presentations"])
    np.save("c.npy", COUNTS)
    np.save("s.npy", np.moveaxis(TEMPLATE, 0, 2))
    check(cli, "a.nwb", stimulus=SHOWN)
    check(cli, "a.nwb:scenes", "--counts", "c.npy", "--frame-rate", 50, stimulus=SHOWN, out="b")
    flags = ("--stimulus", "s.npy", "--spikes", "a.nwb", "--frame-times")
    assert "--frame-times a.nwb:intervals/movie_presentations" in refusal(cli, *flags, "a.nwb")
    flags = (*flags, "a.nwb:intervals/movie_presentations")
    check(cli, *flags, stimulus=SHOWN, out="c")
    check(cli, *flags, "--image-order", "a.nwb:scenes_presentations/frame", stimulus=SHOWN, out="d")


def test_a_series_with_its_own_times_and_a_table_that_contradicts_them(cli):
    write(tables=["log"], presented=True)
    assert "--frame-times a.nwb:intervals/log" in refusal(cli, "a.nwb")
    check(cli, "a.nwb", "--frame-times", "a.nwb:intervals/log", stimulus=SHOWN)
    assert cli("import", "a.nwb", "--image-order", "none", "--out", "own")[0] == 0
    assert np.array_equal(open_session("own").stimulus, STIMULUS[:20])


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".mat", ".nwb"])
def test_an_exports_blank_trials_stay_trials_of_their_own(cli, suffix):
    # A trial, two blank trials, and a trial that opens with 10 frames that are not analysed.
    role = np.repeat(["training", "", "training"], [60, 50, 90])
    borders = np.isin(np.arange(200), [60, 80, 100])
    timeline = replace(make_timeline(200, 50, None), role=role, borders_blank=borders)
    import_session(Path("s"), STIMULUS, timeline, Responses(COUNTS), None)
    assert cli("export", "s", "--out", f"s{suffix}")[0] == 0
    assert cli("import", f"s{suffix}", "--out", "again")[0] == 0
    assert cli("export", "again", "--out", "again.mat")[0] == 0
    trials = scipy.io.loadmat("again.mat", simplify_cells=True)["trials"]
    assert trials["role"].tolist() == ["training", "blank", "blank", "training"]
    assert np.allclose(trials["start_time"], [0, 1.2, 1.6, 2.0])
