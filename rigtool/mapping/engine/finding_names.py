"""The names of a unit's findings, apart from the engine so that the viewer need not load it."""

from rigtool.mapping.estimation.stopping import COMPLEX, CONVERGED, UNDECIDED

LOCATED = "located"
"""The unit has a field, whose place is known, but no model has mapped it yet."""
MOSTLY_NONLINEAR = "mostly_nonlinear"
"""It has converged in luminance, but that map is the lesser part of its response."""
MAPPED = (CONVERGED, MOSTLY_NONLINEAR, COMPLEX)
"""The findings that are a success."""


def finding_of(state: str, is_located: bool, is_mostly_nonlinear: bool) -> str:
    """Return the finding for one of `unit_states`."""
    if state == UNDECIDED and is_located:
        return LOCATED
    return MOSTLY_NONLINEAR if is_mostly_nonlinear else state
