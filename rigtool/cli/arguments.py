"""The commands and their flags. This imports nothing slow."""

import argparse
import math
from pathlib import Path

import rigtool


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
        ("replay", "analyse a session again", _replay),
        ("import", "make a session from arrays", _import),
        ("protocols", "list the protocols that come with rigtool", _protocols),
    ):
        # No abbreviations: a later flag must not change what a script's short form means.
        add_flags(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser


def _analysis(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lags", type=int, metavar="N", help="frames of history in the filter")
    parser.add_argument("--estimator", metavar="NAME", help="adaptive (default), rls or ringach")
    parser.add_argument(
        "--feature",
        metavar="NAME",
        help="luminance, contrast, edge, oriented-edge:DEGREES or fourier-power; join with +",
    )


def _results(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--headless", action="store_true", help="open no viewer")
    parser.add_argument("--export", type=Path, metavar="F.npz", help="save the result as arrays")
    _analysis(parser)


def _recording(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the new session's folder (default: in sessions/)"
    )
    parser.add_argument(
        "--duration", type=_positive, metavar="S", help="record this long, converged or not"
    )
    parser.add_argument("--wait", action="store_true", help="show grey until Start is pressed")
    _results(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "protocol", nargs="?", default="demo", metavar="PROTOCOL", help="a name or a .toml file"
    )
    parser.add_argument(
        "--neuron", metavar="KIND", help="simple, complex, centre-surround, ringach or null"
    )
    parser.add_argument("--units", type=int, metavar="N", help="how many model neurons")
    parser.add_argument("--seed", type=int, metavar="N", help="for the neurons and the stimulus")
    parser.add_argument("--fast", action="store_true", help="run on simulated time")
    parser.add_argument("--rig", type=Path, metavar="RIG.toml", help="use this rig's screen")
    _recording(parser)


def _run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("protocol", metavar="PROTOCOL", help="a name or a .toml file")
    parser.add_argument("--rig", type=Path, required=True, metavar="RIG.toml", help="the rig file")
    parser.add_argument("--seed", type=int, metavar="N", help="for the stimulus")
    _recording(parser)


def _replay(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("session", type=Path, metavar="SESSION", help="a session's folder")
    parser.add_argument(
        "--speed", type=_positive, default=1.0, metavar="X", help="the viewer's first speed"
    )
    parser.add_argument(
        "--picture", type=Path, metavar="F.png", help="save a picture of the result"
    )
    _results(parser)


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
