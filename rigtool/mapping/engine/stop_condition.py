"""The protocol's [stop] condition: when the units' verdicts end a recording."""

import numpy as np

from rigtool.mapping.estimation.stopping import CONVERGED, NO_RF, MappingProgress
from rigtool.settings.analysis import StopSettings

# The default `earliest_s` when stopping at a fraction of the responsive units. The strongest units
# converge before the others show at all, so the fraction means little at first.
_EARLIEST_FOR_A_FRACTION_S = 60.0


def reason_to_stop(
    stop: StopSettings, units: list[str], verdicts: list[str], progress: MappingProgress
) -> str:
    """Return, in words, how the protocol's condition has been met; "" if it has not.

    A unit is *mapped* if it has converged, or if a comparison model has mapped it as a complex
    cell. It is *decided* if it is mapped, or has no receptive field.

    Args:
        units, verdicts: each unit's name and verdict, in the order of `progress`.
    """
    earliest_s = stop.earliest_s
    if earliest_s is None:
        earliest_s = 0.0 if stop.fraction is None else _EARLIEST_FOR_A_FRACTION_S
    if not units or progress.time_s < earliest_s:
        return ""
    mapped = np.equal(verdicts, CONVERGED) | progress.mapped_by_comparison(stop.accuracy)
    decided = mapped | np.equal(verdicts, NO_RF)
    silent = progress.lost | (progress.spikes == 0)
    if stop.fraction is not None:
        responsive = mapped | (progress.predicts.any(axis=0) & ~silent)
        if mapped.any() and mapped.sum() >= stop.fraction * responsive.sum() - 1e-9:
            return f"{mapped.sum()} of {responsive.sum()} responsive units are mapped"
    elif stop.units == "any":
        if mapped.any():
            return f"unit {units[int(mapped.argmax())]} is mapped"
    elif stop.units == "all":
        if decided.any() and (decided | silent).all():
            return "every firing unit is decided"
    else:
        decided_units = {
            unit for unit, is_decided in zip(units, decided, strict=True) if is_decided
        }
        if decided_units.issuperset(stop.units):
            return "the chosen units are decided"
    return ""
