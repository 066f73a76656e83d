"""When the units' verdicts end a recording."""

import numpy as np

from rigtool.mapping.estimation.stopping import CONVERGED, NO_RF, MappingProgress
from rigtool.settings.analysis import StopSettings

# The strongest units converge before the others show at all, so a fraction needs time to mean much.
_EARLIEST_FOR_A_FRACTION_S = 60.0


def reason_to_stop(
    stop: StopSettings, units: list[str], verdicts: list[str], progress: MappingProgress
) -> str:
    """Empty while the protocol's condition is not met."""
    earliest_s = _EARLIEST_FOR_A_FRACTION_S * (stop.fraction is not None)
    if not units or progress.time_s < (earliest_s if stop.earliest_s is None else stop.earliest_s):
        return ""
    mapped = np.equal(verdicts, CONVERGED) | progress.mapped_by_comparison(stop.accuracy)
    decided = mapped | np.equal(verdicts, NO_RF)
    gone = progress.lost | (progress.spikes == 0)
    if stop.fraction is not None:
        responsive = mapped | progress.predicts.any(axis=0) & ~gone
        enough = mapped.any() and mapped.sum() >= stop.fraction * responsive.sum() - 1e-9
        return f"{mapped.sum()} of {responsive.sum()} responsive units are mapped" * bool(enough)
    if stop.units == "any":
        return f"unit {units[int(mapped.argmax())]} is mapped" * bool(mapped.any())
    if stop.units == "all":
        return "every firing unit is decided" * bool(decided.any() and (decided | gone).all())
    done = {unit for unit, is_decided in zip(units, decided, strict=True) if is_decided}
    return "the chosen units are decided" * done.issuperset(stop.units)
