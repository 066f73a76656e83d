"""The errors that a user can put right."""

import difflib
from collections.abc import Iterable

# Of more choices than the first number, only as many as the second are listed.
_MAX_LISTED, _LISTED_OF_MANY = 40, 6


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


def suggest_name(typed: str, choices: Iterable[str], most: int = 1) -> str:
    """Return a sentence that suggests the `most` closest choices, or lists some if none is close.

    Case is ignored. The sentence stays short however many choices there are.
    """
    names = list(choices)
    by_lower_case = {name.lower(): name for name in reversed(names)}
    if close := difflib.get_close_matches(typed.lower(), by_lower_case, n=most, cutoff=0.55):
        return f"Did you mean {' or '.join(repr(by_lower_case[name]) for name in close)}?"
    if len(names) > _MAX_LISTED:
        names[_LISTED_OF_MANY:] = [f"and {len(names) - _LISTED_OF_MANY} more"]
    return f"Choose from: {', '.join(names)}."
