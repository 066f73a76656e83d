"""The flags of the commands that work on sessions and on other files."""

import argparse
from pathlib import Path

from rigtool.cli.flags import shared

_MODELS_HELP = (
    "sta, dsta, rdsta, mid, nrc, early-stopping, ln, stc, network, subunit, energy or best"
)
_TIME_UNITS = ["s", "ms", "us", "samples"]
_SPIKE_FILES_HELP = (
    "a table, arrays, NWB, a Kilosort or Open Ephys folder, another system's file, or raw voltage "
    "(SpikeGLX's .ap.bin, or Open Ephys' continuous.dat)"
)


def _comma_separated(text: str) -> tuple[str, ...]:
    return tuple(word.strip() for word in text.lower().split(","))


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


def _channel_numbers(text: str) -> list[int]:
    words = _comma_separated(text)
    if not all(word.isdecimal() for word in words):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of channels, like 3,191")
    return [int(word) for word in words]


def _add_block_and_spikes_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--block", metavar="NAME", help="use this block's map (default: the last)")
    parser.add_argument("--spikes", metavar="NAME", help="use these re-sorted spikes, or live")


def add_replay_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `rigtool replay`."""
    shared.add_session_argument(parser)
    parser.add_argument(
        "--speed",
        type=shared.positive_number,
        default=1.0,
        metavar="X",
        help="the viewer's first speed",
    )
    parser.add_argument(
        "--picture", type=Path, metavar="F.png", help="save a picture of the result"
    )
    parser.add_argument(
        "--no-photodiode", action="store_true", help="time frames by software clocks"
    )
    _add_block_and_spikes_flags(parser)
    shared.add_output_flags(parser)
    shared.add_analysis_flags(parser)


def _add_fitting_flags(
    parser: argparse.ArgumentParser, model_help: str, model_required: bool
) -> None:
    shared.add_session_argument(parser)
    parser.add_argument("--model", required=model_required, metavar="NAME", help=model_help)
    _add_block_and_spikes_flags(parser)
    shared.add_model_input_flags(parser)
    parser.add_argument(
        "--unit", action="append", metavar="NAME", help="only this unit; may be repeated"
    )
    parser.add_argument(
        "--resamplings", type=int, metavar="N", help="for the explainable VAF (default 1; 0 skips)"
    )
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument("--jobs", type=int, metavar="N", help="units at once (default: all cores)")
    workers.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler to fit on")


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `rigtool fit`."""
    _add_fitting_flags(
        parser, f"{_MODELS_HELP}; or the best of several, as in ln,subunit", model_required=True
    )
    parser.add_argument("--against", metavar="NAME", help="test the model against this one")
    parser.add_argument(
        "--test", type=Path, metavar="SESSION", help="also score it on another session's stimulus"
    )
    parser.add_argument("--test-block", metavar="NAME", help="or on another block's")
    parser.add_argument("--predict", metavar="STIMULUS.npy", help="add a prediction to --export")
    parser.add_argument("--export", type=Path, metavar="F.npz", help="save the result as arrays")


def add_report_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `rigtool report`."""
    _add_fitting_flags(
        parser, "as for fit (default: the session's last fit, or ln,subunit)", model_required=False
    )
    parser.add_argument("--out", type=Path, metavar="F.html", help="default: SESSION/report.html")


def _add_spike_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("how to read the spikes")
    group.add_argument("--time-unit", choices=_TIME_UNITS, help="where the file does not say")
    group.add_argument(
        "--sample-rate", type=shared.positive_number, metavar="HZ", help="if times are samples"
    )
    group.add_argument(
        "--start-sample", type=int, metavar="N", help="of the acquisition, at the file's time 0"
    )
    group.add_argument(
        "--columns",
        type=_comma_separated,
        default=(),
        metavar="A,B",
        help="a table's, as in unit,-,time",
    )
    group.add_argument(
        "--units-from",
        type=_names,
        default=(),
        metavar="A,B",
        help="the columns or arrays that identify the units, as in probe,cluster; or none",
    )
    group.add_argument(
        "--labels",
        type=_comma_separated,
        default=(),
        metavar="A,B",
        help="the units to keep, as in good,mua or all (default: all but noise)",
    )
    group.add_argument("--stream", metavar="NAME", help="of a recording with several, as in imec1")
    group.add_argument(
        "--segment", type=shared.positive_integer, metavar="N", help="if the clock starts again"
    )
    group.add_argument("--sort", metavar="NAME", help="an offline sort of a TDT block")
    group.add_argument(
        "--positions",
        type=Path,
        metavar="FILE",
        help="a table of unit,x_um,y_um and optionally shank and probe; or the channels', in a "
        "probeinterface .json or a SpikeGLX .meta",
    )
    group = parser.add_argument_group("how to detect spikes in raw voltage")
    group.add_argument(
        "--threshold-sd", type=shared.positive_number, metavar="SD", help="default: 4"
    )
    group.add_argument(
        "--merge-um", type=shared.finite_number, metavar="UM", help="make a site of each such depth"
    )
    group.add_argument(
        "--bad-channels", type=_channel_numbers, metavar="A,B", help="leave these out; from 0"
    )
    group.add_argument("--rig", type=Path, metavar="F.toml", help="use its [detection] table")


def add_import_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `rigtool import`."""
    parser.epilog = "Write F:NAME to pick an array, a column or a line. See docs/importing.md."
    parser.add_argument("file", nargs="?", metavar="FILE", help="holds whatever no flag gives")
    parser.add_argument(
        "--stimulus", metavar="F", help="arrays, NWB, a video or a folder of pictures"
    )
    response = parser.add_mutually_exclusive_group()
    response.add_argument("--counts", metavar="F", help="spikes in each frame")
    response.add_argument("--spikes", metavar="F", help=f"spike times: {_SPIKE_FILES_HELP}")
    timing = parser.add_mutually_exclusive_group()
    timing.add_argument(
        "--frame-rate",
        type=shared.positive_number,
        metavar="HZ",
        help="the first frame starts at time 0",
    )
    timing.add_argument("--frame-times", metavar="F", help="each frame's onset")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the new session")
    parser.add_argument(
        "--dry-run", action="store_true", help="say how each file would be read, and write nothing"
    )
    group = parser.add_argument_group("how to read the stimulus")
    group.add_argument(
        "--time-axis", choices=["first", "middle", "last"], help="if it cannot be told"
    )
    group.add_argument("--counts-time-axis", choices=["first", "last"], help="for square counts")
    group.add_argument("--packed", action="store_true", help="as numpy.packbits leaves it")
    group.add_argument("--transpose", action="store_true", help="frames are (x, y), not (row, col)")
    group.add_argument(
        "--grid",
        type=shared.positive_integer,
        nargs=2,
        metavar=("ROWS", "COLS"),
        help="average pixels to so many checks, or give flat frames this shape",
    )
    group.add_argument(
        "--pixel-order",
        choices=["rows", "columns"],
        help="what a flat frame lists in turn (default: columns in a .mat file, and else rows)",
    )
    group.add_argument(
        "--levels",
        type=shared.finite_number,
        nargs=2,
        metavar=("BLACK", "WHITE"),
        help="its values",
    )
    group.add_argument("--size-deg", type=shared.positive_number, metavar="DEG", help="its width")
    group.add_argument("--frame-time-unit", choices=_TIME_UNITS, help="if it is not the spikes'")
    group = parser.add_argument_group("how to read a table of presentations")
    group.add_argument(
        "--image-order", metavar="F", help="which image each presentation showed; or none"
    )
    group.add_argument(
        "--first-image", type=int, choices=[0, 1], help="the number of the first image"
    )
    group.add_argument(
        "--gaps",
        choices=["skip", "grey", "hold"],
        help="from a stop time to the next onset: leave the time out (default), take the screen "
        "for grey, or take the image to have stayed up",
    )
    _add_spike_reading_flags(parser)
    shared.add_analysis_flags(parser)


def add_add_spikes_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `rigtool add-spikes`."""
    shared.add_session_argument(parser)
    parser.add_argument("spikes", metavar="SPIKES", help=_SPIKE_FILES_HELP)
    parser.add_argument("--name", metavar="NAME", help="for --spikes (default: the format's)")
    alignment = parser.add_mutually_exclusive_group()
    alignment.add_argument(
        "--edges",
        metavar="F",
        help="the photodiode as the spikes' system recorded it: Open Ephys' or SpikeGLX's files, "
        "or times",
    )
    alignment.add_argument(
        "--offset-s",
        type=shared.finite_number,
        metavar="S",
        help="the session's time at the file's time 0",
    )
    _add_spike_reading_flags(parser)


def add_export_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `rigtool export`."""
    shared.add_session_argument(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="F.nwb", help="or F.mat")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    _add_block_and_spikes_flags(parser)
    group = parser.add_argument_group("the animal, for NWB")
    group.add_argument("--subject", metavar="ID", help="default: the session's name")
    group.add_argument("--species", metavar="NAME", help="in Latin, as in 'Mus musculus'")
    group.add_argument("--sex", type=str.upper, choices=list("FMOU"), help="default: U, unknown")
    group.add_argument("--age", type=str.upper, metavar="AGE", help="as in P90D or P2Y")


def add_sessions_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `rigtool sessions`."""
    parser.add_argument("folder", nargs="?", type=Path, metavar="FOLDER", help="default: sessions/")
    parser.add_argument("--all", action="store_true", help="list every unit, however many")
    parser.add_argument("--quick", action="store_true", help="analyse none that has no result yet")
    parser.add_argument("--json", action="store_true", help="print a list of objects")
