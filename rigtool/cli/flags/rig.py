"""The flags of the commands that use the rig, or stand in for it."""

import argparse
from pathlib import Path

from rigtool.cli.flags import shared

_SOURCES = "open-ephys, open-ephys-broadcaster, intan, lsl or rigtool"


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


def _recording(parser: argparse.ArgumentParser) -> None:
    _changes(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the new session's folder (default: in sessions/)"
    )
    parser.add_argument(
        "--duration", type=shared.positive, metavar="S", help="record this long, converged or not"
    )
    shared.results(parser)


def simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "protocol", nargs="?", default="demo", metavar="PROTOCOL", help="a name or a .toml file"
    )
    _neurons(parser)
    _starting(parser, remote=False)
    parser.add_argument("--seed", type=int, metavar="N", help="for the neurons and the stimulus")
    parser.add_argument("--fast", action="store_true", help="run on simulated time")
    parser.add_argument("--rig", type=Path, metavar="RIG.toml", help="use this rig's screen")
    _recording(parser)


def run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("protocol", metavar="PROTOCOL", help="a name or a .toml file")
    _rig(parser, rehearse=True)
    _neurons(parser)
    _starting(parser, remote=True)
    parser.add_argument("--seed", type=int, metavar="N", help="for the stimulus")
    _recording(parser)


def resume(parser: argparse.ArgumentParser) -> None:
    shared.session(parser)
    _starting(parser, remote=True)
    shared.outputs(parser)


def attach(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("address", metavar="ADDRESS", help="the rig file's remote.address")
    parser.add_argument("--keys", type=Path, required=True, metavar="FILE", help="the rig's keys")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder for this copy of the session"
    )
    parser.add_argument(
        "--patience",
        type=shared.positive,
        default=120.0,
        metavar="S",
        help="give up on a silent rig after this",
    )
    shared.outputs(parser)


def protocols(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print a list of objects")


def preview(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("protocol", metavar="PROTOCOL", help="a name or a .toml file")
    parser.add_argument("--rig", type=Path, metavar="RIG.toml", help="use this rig's screen")
    parser.add_argument("--block", metavar="NAME", help="only this block")
    parser.add_argument(
        "--seconds", type=shared.positive, default=4.0, metavar="S", help="of each block"
    )
    parser.add_argument("--picture", type=Path, metavar="F.png", help="save stills; open no window")
    parser.add_argument("--headless", action="store_true", help="only list the blocks")
    parser.add_argument("--seed", type=int, metavar="N", help="for the stimulus")
    _changes(parser)


def new_rig(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, default=Path("rig.toml"), metavar="RIG.toml")
    parser.add_argument("--source", default="open-ephys", metavar="NAME", help=_SOURCES)


def _source(parser: argparse.ArgumentParser, names: str) -> None:
    parser.add_argument("--source", metavar="NAME", help=names)
    parser.add_argument("--address", metavar="ADDRESS", help="HOST:PORT, or an LSL stream's name")
    parser.add_argument("--rig", type=Path, metavar="RIG.toml", help="take these from a rig file")
    parser.add_argument("--seconds", type=shared.positive, metavar="S", help="stop after this long")


def listen(parser: argparse.ArgumentParser) -> None:
    _source(parser, _SOURCES)
    parser.add_argument(
        "--keys", type=Path, metavar="FILE", help="for a bridge on another computer"
    )
    parser.add_argument("--json", action="store_true", help="print the counts as one object")


def emulate(parser: argparse.ArgumentParser) -> None:
    _source(parser, "open-ephys (default) or open-ephys-broadcaster")
    parser.add_argument(
        "--units", type=shared.positive, default=4, metavar="N", help="firing at random"
    )
    parser.add_argument(
        "--recording", type=Path, metavar="DIR", help="play this Open Ephys recording"
    )


def check(parser: argparse.ArgumentParser) -> None:
    _rig(parser, rehearse=True)
    parser.add_argument(
        "--seconds", type=shared.positive, default=6.0, metavar="S", help="of stimulus"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("sessions"), metavar="DIR", help="where sessions will go"
    )


def calibrate(parser: argparse.ArgumentParser) -> None:
    _rig(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("photometer.csv"), metavar="F.csv", help="for the readings"
    )
    parser.add_argument("--steps", type=int, default=17, metavar="N", help="how many grey levels")


def keys(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the new file")
