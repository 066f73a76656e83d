"""Flags that several commands have."""

import argparse
import math
from contextlib import suppress
from pathlib import Path


def finite(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < (value := float(text)) < math.inf:
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")


def count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def session(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("session", type=Path, metavar="SESSION", help="a session's folder")


def analysis(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--estimator", metavar="NAME", help="adaptive (default), rls or ringach")
    inputs(parser)


def inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lags", type=int, metavar="N", help="frames of history in the filter")
    parser.add_argument(
        "--feature",
        metavar="NAME",
        help="luminance, contrast, edge, oriented-edge:DEGREES or fourier-power; join with +",
    )


def outputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--headless", action="store_true", help="open no viewer")
    parser.add_argument("--export", type=Path, metavar="F.npz", help="save the result as arrays")


def results(parser: argparse.ArgumentParser) -> None:
    outputs(parser)
    analysis(parser)
