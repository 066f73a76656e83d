"""The names of units in a protocol, which can be checked only once units have fired."""

from rigtool.core.errors import suggest_name
from rigtool.session.header import Header

_NAMES_SUGGESTED = 3


def unknown_unit_warnings(header: Header, units: list[str]) -> dict[str, str]:
    """Return a line for each name in the protocol that no unit has, by its key and that name."""
    lead_unit = (header.protocol or {}).get("lead_unit")
    named = []
    if lead_unit:
        effect = "nothing steers" if header.has_blocks else "it cannot lead"
        named.append(("lead_unit is", lead_unit, effect))
    if not isinstance(header.stop.units, str):
        effect = "the [stop] condition cannot be met"
        named += [("stop.units has", name, effect) for name in header.stop.units]
    return {
        f"{key} {name!r}": f"{key} {name!r}, but no unit of that name has fired, so {effect} "
        f"until one does. {suggest_name(name, units, _NAMES_SUGGESTED)}"
        for key, name, effect in named
        if name not in units
    }
