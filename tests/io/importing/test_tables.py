from pathlib import Path

import numpy as np
import pytest

from rigtool import open_session
from tests.io.importing.small import COUNTS, ONSETS_S, STIMULUS, TRAINS, check, refusal
from tests.io.lab_files import pooled

TIMES_S, UNITS = (column[::-1] for column in pooled({2: TRAINS[0], 10: TRAINS[1]}))
FLAGS = ("--stimulus", "s.npy", "--spikes", "t.csv", "--frame-rate", 50)
POOLED_COUNTS = COUNTS.sum(axis=1, keepdims=True)


@pytest.fixture(autouse=True)
def stimulus(cli):
    np.save("s.npy", STIMULUS)


def write(head, row, encoding="utf-8", end="\n", name="t.csv"):
    """Write `head`, and then the template `row` filled in for each spike.

    Its fields are the time in seconds (t), the same with a decimal comma (c), the time in
    milliseconds (ms) and in samples (n), and the unit (u).
    """
    spikes = (
        {
            "t": f"{t:.3f}",
            "c": f"{t:.3f}".replace(".", ","),
            "ms": round(1e3 * t),
            "n": round(3e4 * t),
            "u": u,
        }
        for t, u in zip(TIMES_S, UNITS, strict=True)
    )
    text = head + "".join(row.format(**fields) + "\n" for fields in spikes)
    Path(name).write_bytes(text.replace("\n", end).encode(encoding))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"], ids=repr)
def test_any_encoding_and_line_end(cli, encoding, end):
    write("time,unit\n", "{t},é{u}", encoding, end)
    assert check(cli, *FLAGS).unit.tolist() == ["é2", "é10"]


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("unit,time\n", "{u},{t}"),
        ("Time\tUnit\n", "{t}\t{u}"),
        ("TIME;UNIT\n", "{c};{u}"),
        ("sep=;\nunit;time;\n", "{u};{c};"),
        ("Cat 12, left eye\n2024-03-01\n\nunit,time\n", "{u},{t}\n"),
        ("12 March: spikes;\n;\nunit;time\n", "{u};{c}\n;"),
        (" unit , time \n", " {u} , {t} "),
        ('"unit","time"\n', '"{u}","{c}"'),
        ("unit   time\n----   ----\n", "{u}   {c}"),
        ("# time unit\n", "{t} {u}.0"),
        (",cluster_id,amplitude,Spike Time (s)\n", "0,{u},5.5,{t}"),
        ("unit,time (ms)\n", "{u},{ms}"),
        ("unit,time_ms\n", '{u},"{ms:,.1f}"'),
    ],
)
def test_an_ordinary_table_gives_what_a_clean_one_does(cli, head, row):
    write(head, row)
    assert check(cli, *FLAGS).unit.tolist() == ["2", "10"]


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("", "{t}"),
        ("", "{c}"),
        ("time\n", "{t}"),
        ("Zelle 3, links\nTime\n", "{c}"),
        ("ms\n", "{ms}"),
        ("Spike count of 12 May, for 20 ms frames\n", "{t}"),
        ("Spike times of cell 3 (ms)\n", "{ms}"),
        ("time,amplitude\n", "{t},{u}"),
        ("", "{t},"),
    ],
)
def test_one_column_is_one_unit(cli, head, row):
    write(head, row)
    check(cli, *FLAGS, counts=POOLED_COUNTS)


def test_one_row_is_one_unit(cli):
    np.savetxt("t.csv", [TIMES_S], delimiter=",")
    check(cli, *FLAGS, counts=POOLED_COUNTS)


@pytest.mark.parametrize(
    ("head", "row", "words", "flags"),
    [
        ("unit,time\n", "{u},{ms}", "--time-unit ms", ("--time-unit", "ms")),
        ("unit,time\n", "{u},{ms}.25", "--time-unit ms", ("--time-unit", "ms")),
        ("unit,time (s)\n", "{u},{ms}", "--time-unit ms", ("--time-unit", "ms")),
        ("unit,time\n", "{u},{n}", "--sample-rate", ("--sample-rate", 30000)),
        ("unit,sample\n", "{u},{n}", "--sample-rate", ("--sample-rate", 30000)),
        ("", "{u},{t}", "--columns", ("--columns", "unit,time")),
        ("zelle;zeit\n", "{u};{c}", "--columns", ("--columns", "unit,time")),
        ("trial,who,time\n", "1,{u},{t}", "--columns", ("--columns=-,unit,time",)),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(cli, head, row, words, flags):
    write(head, row)
    assert words in refusal(cli, *FLAGS)
    check(cli, *FLAGS, *flags)


def test_units_are_told_apart_by_their_channels(cli):
    write("Channel,Unit,Timestamp\n", "{u},1,{t}")
    assert check(cli, *FLAGS).unit.tolist() == ["2.1", "10.1"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("2,NaN", "line 2: the time is NaN"),
        ("2,", "line 2: the time is missing"),
        ("2,#N/A", "line 2: the time is '#N/A'"),
        (",0.5", "line 2: the unit is missing"),
        ("2,0,5", "line 2: there are 3 cells"),
    ],
)
def test_a_bad_line_is_named(cli, line, words):
    write(f"unit,time\n{line}\n", "{u},{t}")
    assert words in refusal(cli, *FLAGS)


def test_spikes_outside_the_stimulus_and_a_silent_unit_are_named(cli):
    write("unit,time\n7,-1\n7,9\n", "{u},{t}")
    out = cli("import", *FLAGS, "--out", "s")[1]
    assert "2 spike(s) fell outside" in out and "no spikes during the stimulus: 7" in out


def test_counts_and_frame_times_as_tables(cli):
    rows = [
        f"{frame};{1000 * onset_s:.1f};{on};{off}"
        for frame, (onset_s, (on, off)) in enumerate(zip(ONSETS_S, COUNTS, strict=True))
    ]
    Path("c.csv").write_text("\n".join(["Frame;Time (ms);on;off", *rows]).replace(".", ","))
    flags = ("--stimulus", "s.npy", "--counts", "c.csv", "--frame-times")
    assert check(cli, *flags, "c.csv").unit.tolist() == ["on", "off"]
    np.savetxt("f.txt", ONSETS_S[:-1])
    assert "200 frames, but there are 199 frame times" in refusal(cli, *flags, "f.txt")


def test_irregular_frame_times_are_used_as_measured(cli):
    onsets_s = 5 + np.cumsum(np.random.default_rng(0).uniform(0.015, 0.025, 200))
    np.savetxt("f.txt", onsets_s)
    np.savetxt("t.txt", np.repeat(onsets_s + 1e-4, COUNTS[:, 0]))
    flags = ("--stimulus", "s.npy", "--spikes", "t.txt", "--frame-times", "f.txt", "--out", "s")
    assert cli("import", *flags)[0] == 0
    recording = open_session("s")
    assert np.array_equal(recording.onset_s, onsets_s)
    assert np.array_equal(recording.counts, COUNTS[:, :1])
