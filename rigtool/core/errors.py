"""The errors that a user can put right."""

import difflib
from collections.abc import Iterable


class RigtoolError(Exception):
    """Bad input. The message names the cause and the remedy."""


class RunError(RigtoolError):
    """A process that a run depends on failed. Whatever was recorded is kept."""


class TooLittleData(RigtoolError):
    """There is not enough of a map's stimulus to fit and to test a model."""


def suggest_name(typed: str, choices: Iterable[str]) -> str:
    """A sentence that suggests what a mistyped name was meant to be."""
    names = list(choices)
    close = difflib.get_close_matches(typed.lower(), names, n=1, cutoff=0.55)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(names)}."
