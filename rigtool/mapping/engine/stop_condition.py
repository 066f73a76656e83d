"""The protocol's [stop] condition: when what is known of the units ends a recording."""

import numpy as np
from numpy.typing import NDArray

from rigtool.mapping.engine.groups import MapGroup
from rigtool.mapping.estimation.stopping import NO_RF, MappingProgress
from rigtool.settings.analysis import StopSettings

# The default `earliest_s` when stopping at a fraction of the responsive units. The strongest units
# converge before the others show at all, so the fraction means little at first.
_EARLIEST_FOR_A_FRACTION_S = 60.0


def reason_to_stop(
    stop: StopSettings,
    units: list[str],
    verdicts: list[str],
    progress: MappingProgress,
    group: MapGroup,
) -> str:
    """Return, in words, how the protocol's condition has been met; "" if it has not.

    A unit is *done* when it has reached the goal, and *decided* if it is done or has no receptive
    field. One that has not reached the goal is not waited for if it is silent, or if it shows no
    response and `patience_s` has run out.

    Args:
        units, verdicts: each unit's name and verdict, in the order of `progress`.
        group: the map, which knows when each unit was located and mapped, and its centre's error.
    """
    of_responsive = stop.fraction is not None and not stop.only_locates
    earliest_s = stop.earliest_s
    if earliest_s is None:
        earliest_s = _EARLIEST_FOR_A_FRACTION_S if of_responsive else 0.0
    if not units or progress.time_s < earliest_s:
        return ""
    done, goal = _reached_goal(stop, progress, group), _goal_words(stop)
    decided = done | np.equal(verdicts, NO_RF)
    if stop.units == "any":
        return f"unit {units[int(done.argmax())]} is {goal}" if done.any() else ""
    if stop.units != "all":
        decided_units = {units[unit] for unit in np.flatnonzero(decided)}
        return "the chosen units are decided" if decided_units.issuperset(stop.units) else ""

    firing = ~progress.lost & (progress.spikes > 0)
    responds = progress.located | progress.predicts.any(axis=0)
    awaited = firing & ~decided
    # A unit can predict and yet never be located, so only a wait for maps goes on for it.
    shows_response = responds if stop.needs_map else progress.located
    gave_up = _is_out_of_patience(stop, group)
    if of_responsive or gave_up:
        awaited &= shows_response
    total = done.sum() + awaited.sum()
    if stop.fraction is None:
        is_met = decided.any() and not awaited.any()
    else:
        is_met = done.any() and done.sum() >= stop.fraction * total - 1e-9
    if not is_met:
        return ""
    if of_responsive:
        return f"{done.sum()} of {total} responsive units are {goal}"
    if gave_up:
        return (
            f"{done.sum()} of {len(units)} units are {goal}, and no other has been located for "
            f"{stop.patience_s:g} s"
        )
    if stop.fraction is None:
        return "every firing unit is decided"
    return f"{done.sum()} of {total} firing units are {goal}"


def _reached_goal(
    stop: StopSettings, progress: MappingProgress, group: MapGroup
) -> NDArray[np.bool_]:
    """Return which units are done, (units,)."""
    done = np.isfinite(group.mapper.mapped_s) if stop.needs_map else progress.located.copy()
    if stop.centre_error_deg is not None:
        done &= group.centre_errors.current() <= stop.centre_error_deg
    return done


def _goal_words(stop: StopSettings) -> str:
    if stop.centre_error_deg is None:
        return "mapped" if stop.needs_map else "located"
    placed = f"located to {stop.centre_error_deg:g}°"
    return f"mapped, and {placed}" if stop.needs_map else placed


def _is_out_of_patience(stop: StopSettings, group: MapGroup) -> bool:
    """Return whether `patience_s` has passed since a unit was last located, if any has been."""
    located_s = group.mapper.located_s
    if stop.patience_s is None or np.isnan(located_s).all():
        return False
    return bool(group.mapper.progress.time_s - np.nanmax(located_s) >= stop.patience_s)
