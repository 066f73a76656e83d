"""The commands and their flags. This imports nothing slow."""

import argparse
import math
from pathlib import Path

import rigtool

_SOURCES = "open-ephys, open-ephys-broadcaster, intan, lsl or rigtool"
_MODELS = "sta, dsta, rdsta, mid, nrc, early-stopping, ln, stc, network, subunit or best"


def _positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")
    return value


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rigtool", description="Map visual receptive fields while you record."
    )
    parser.add_argument("--version", action="version", version=f"rigtool {rigtool.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_flags in (
        ("simulate", "run a protocol on model neurons", _simulate),
        ("run", "run a protocol on the rig", _run),
        ("resume", "go on with a protocol that was interrupted", _resume),
        ("attach", "analyse and watch a run from a second computer", _attach),
        ("replay", "analyse a session again", _replay),
        ("fit", "fit a model to each unit, and score it on held-out data", _fit),
        ("report", "write a session's results as one HTML page", _report),
        ("import", "make a session from arrays", _import),
        ("protocols", "list the protocols that come with rigtool", _protocols),
        ("preview", "show what a protocol would do, without recording", _preview),
        ("new-rig", "write a commented rig file to start from", _new_rig),
        ("listen", "show what an acquisition system is sending", _listen),
        ("check", "test the screen, the link, the photodiode and the disk", _check),
        ("calibrate", "measure the screen with a photometer", _calibrate),
        ("emulate", "stand in for Open Ephys", _emulate),
        ("keys", "make the keys that join two computers", _keys),
    ):
        # No abbreviations: a later flag must not change what a script's short form means.
        add_flags(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser


def _analysis(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--estimator", metavar="NAME", help="adaptive (default), rls or ringach")
    _inputs(parser)


def _inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lags", type=int, metavar="N", help="frames of history in the filter")
    parser.add_argument(
        "--feature",
        metavar="NAME",
        help="luminance, contrast, edge, oriented-edge:DEGREES or fourier-power; join with +",
    )


def _outputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--headless", action="store_true", help="open no viewer")
    parser.add_argument("--export", type=Path, metavar="F.npz", help="save the result as arrays")


def _results(parser: argparse.ArgumentParser) -> None:
    _outputs(parser)
    _analysis(parser)


def _starting(parser: argparse.ArgumentParser, remote: bool) -> None:
    parser.add_argument("--wait", action="store_true", help="show grey until Start is pressed")
    if remote:
        parser.add_argument(
            "--remote", action="store_true", help="leave the analysis to `rigtool attach`"
        )


def _neurons(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--neuron",
        metavar="KIND",
        help="simple, complex, centre-surround, normalised, ringach or null",
    )
    parser.add_argument("--units", type=int, metavar="N", help="how many model neurons")


def _rig(parser: argparse.ArgumentParser, rehearse: bool = False) -> None:
    parser.add_argument("--rig", type=Path, required=True, metavar="RIG.toml", help="the rig file")
    if rehearse:
        parser.add_argument(
            "--rehearse", action="store_true", help="use the emulator, with model neurons"
        )


def _changes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE",
        help="change the protocol, as in stimulus.contrast=0.5 or BLOCK.repeats=3",
    )  # fmt: skip


def _block(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--block", metavar="NAME", help="use this block's map (default: the last)")


def _recording(parser: argparse.ArgumentParser) -> None:
    _changes(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the new session's folder (default: in sessions/)"
    )
    parser.add_argument(
        "--duration", type=_positive, metavar="S", help="record this long, converged or not"
    )
    _results(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "protocol", nargs="?", default="demo", metavar="PROTOCOL", help="a name or a .toml file"
    )
    _neurons(parser)
    _starting(parser, remote=False)
    parser.add_argument("--seed", type=int, metavar="N", help="for the neurons and the stimulus")
    parser.add_argument("--fast", action="store_true", help="run on simulated time")
    parser.add_argument("--rig", type=Path, metavar="RIG.toml", help="use this rig's screen")
    _recording(parser)


def _run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("protocol", metavar="PROTOCOL", help="a name or a .toml file")
    _rig(parser, rehearse=True)
    _neurons(parser)
    _starting(parser, remote=True)
    parser.add_argument("--seed", type=int, metavar="N", help="for the stimulus")
    _recording(parser)


def _resume(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("session", type=Path, metavar="SESSION", help="a session's folder")
    _starting(parser, remote=True)
    _outputs(parser)


def _attach(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("address", metavar="ADDRESS", help="the rig file's remote.address")
    parser.add_argument("--keys", type=Path, required=True, metavar="FILE", help="the rig's keys")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder for this copy of the session"
    )
    parser.add_argument(
        "--patience",
        type=_positive,
        default=120.0,
        metavar="S",
        help="give up on a silent rig after this",
    )
    _outputs(parser)


def _replay(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("session", type=Path, metavar="SESSION", help="a session's folder")
    parser.add_argument(
        "--speed", type=_positive, default=1.0, metavar="X", help="the viewer's first speed"
    )
    parser.add_argument(
        "--picture", type=Path, metavar="F.png", help="save a picture of the result"
    )
    parser.add_argument(
        "--no-photodiode", action="store_true", help="time frames by software clocks"
    )
    _block(parser)
    _results(parser)


def _fitting(parser: argparse.ArgumentParser, model_help: str, required: bool) -> None:
    parser.add_argument("session", type=Path, metavar="SESSION", help="a session's folder")
    parser.add_argument("--model", required=required, metavar="NAME", help=model_help)
    _block(parser)
    _inputs(parser)
    parser.add_argument(
        "--unit", action="append", metavar="NAME", help="only this unit; may be repeated"
    )
    parser.add_argument(
        "--resamplings", type=int, metavar="N", help="for the explainable VAF (default 1; 0 skips)"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, metavar="N", help="units at once (default: all cores)")
    where.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler to fit on")


def _fit(parser: argparse.ArgumentParser) -> None:
    _fitting(parser, f"{_MODELS}; or the best of several, as in ln,subunit", required=True)
    parser.add_argument("--against", metavar="NAME", help="test the model against this one")
    parser.add_argument(
        "--test", type=Path, metavar="SESSION", help="also score it on another session's stimulus"
    )
    parser.add_argument("--test-block", metavar="NAME", help="or on another block's")
    parser.add_argument("--predict", metavar="STIMULUS.npy", help="add a prediction to --export")
    parser.add_argument("--export", type=Path, metavar="F.npz", help="save the result as arrays")


def _report(parser: argparse.ArgumentParser) -> None:
    _fitting(parser, "as for fit (default: the session's last fit, or ln,subunit)", required=False)
    parser.add_argument("--out", type=Path, metavar="F.html", help="default: SESSION/report.html")


def _import(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "F is an .npy, .npz or .mat file. Write F:NAME to pick one of its arrays."
    parser.add_argument("--stimulus", required=True, metavar="F", help="frames, or bars")
    response = parser.add_mutually_exclusive_group(required=True)
    response.add_argument("--counts", metavar="F", help="spikes in each frame")
    response.add_argument("--spikes", metavar="F", help="spike times")
    timing = parser.add_mutually_exclusive_group(required=True)
    timing.add_argument(
        "--frame-rate", type=_positive, metavar="HZ", help="the first frame starts at time 0"
    )
    timing.add_argument("--frame-times", metavar="F", help="each frame's onset")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the new session")
    parser.add_argument("--time-axis", choices=["first", "last"], help="of the stimulus")
    unit = parser.add_mutually_exclusive_group()
    unit.add_argument("--time-unit", choices=["s", "ms"], help="of spike and frame times")
    unit.add_argument("--sample-rate", type=_positive, metavar="HZ", help="if times are samples")
    parser.add_argument("--size-deg", type=_positive, metavar="DEG", help="the stimulus' width")
    _analysis(parser)


def _protocols(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print a list of objects")


def _preview(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("protocol", metavar="PROTOCOL", help="a name or a .toml file")
    parser.add_argument("--rig", type=Path, metavar="RIG.toml", help="use this rig's screen")
    parser.add_argument("--block", metavar="NAME", help="only this block")
    parser.add_argument("--seconds", type=_positive, default=4.0, metavar="S", help="of each block")
    parser.add_argument("--picture", type=Path, metavar="F.png", help="save stills; open no window")
    parser.add_argument("--headless", action="store_true", help="only list the blocks")
    parser.add_argument("--seed", type=int, metavar="N", help="for the stimulus")
    _changes(parser)


def _new_rig(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, default=Path("rig.toml"), metavar="RIG.toml")
    parser.add_argument("--source", default="open-ephys", metavar="NAME", help=_SOURCES)


def _source(parser: argparse.ArgumentParser, names: str) -> None:
    parser.add_argument("--source", metavar="NAME", help=names)
    parser.add_argument("--address", metavar="ADDRESS", help="HOST:PORT, or an LSL stream's name")
    parser.add_argument("--rig", type=Path, metavar="RIG.toml", help="take these from a rig file")
    parser.add_argument("--seconds", type=_positive, metavar="S", help="stop after this long")


def _listen(parser: argparse.ArgumentParser) -> None:
    _source(parser, _SOURCES)
    parser.add_argument(
        "--keys", type=Path, metavar="FILE", help="for a bridge on another computer"
    )
    parser.add_argument("--json", action="store_true", help="print the counts as one object")


def _emulate(parser: argparse.ArgumentParser) -> None:
    _source(parser, "open-ephys (default) or open-ephys-broadcaster")
    parser.add_argument("--units", type=_positive, default=4, metavar="N", help="firing at random")
    parser.add_argument(
        "--recording", type=Path, metavar="DIR", help="play this Open Ephys recording"
    )


def _check(parser: argparse.ArgumentParser) -> None:
    _rig(parser, rehearse=True)
    parser.add_argument("--seconds", type=_positive, default=6.0, metavar="S", help="of stimulus")
    parser.add_argument(
        "--out", type=Path, default=Path("sessions"), metavar="DIR", help="where sessions will go"
    )


def _calibrate(parser: argparse.ArgumentParser) -> None:
    _rig(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("photometer.csv"), metavar="F.csv", help="for the readings"
    )
    parser.add_argument("--steps", type=int, default=17, metavar="N", help="how many grey levels")


def _keys(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the new file")
