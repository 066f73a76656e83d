"""The errors that a user can put right."""

import difflib
from collections.abc import Iterable


class RigtoolError(Exception):
    """The error that rigtool raises for bad input.

    Its message names the cause and the remedy, and can be shown to a user as it is.

    Examples:
        >>> import rigtool
        >>> try:
        ...     rigtool.FieldMapper(frame_rate_hz=60, estimator="ringack")
        ... except rigtool.RigtoolError as error:
        ...     print(error)
        FieldMapper:
          estimator: 'ringack' is not known. Did you mean 'ringach'?
    """


class RunError(RigtoolError):
    """A process that a run depends on failed. Whatever was recorded is kept."""


class TooLittleData(RigtoolError):
    """There is not enough of a map's stimulus to fit and to test a model."""


def suggest_name(typed: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the closest choice, or lists them all if none is close."""
    names = list(choices)
    close = difflib.get_close_matches(typed.lower(), names, n=1, cutoff=0.55)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(names)}."
