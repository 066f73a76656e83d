"""Choosing, among a block's alternative stimuli, the one that gains accuracy fastest.

A map's odds, accuracy² / (1 - accuracy²), grow roughly in proportion to its spikes. So a stimulus'
gain rate, in odds per second, is its spikes per second times its odds per spike. Both factors start
from an optimistic prior. That gets each stimulus tried, and for longer if it makes the cell fire.
"""

import math

from rigtool.core.events import Scene
from rigtool.experiment.advice import MapStatus, SteeringAdvice

# The prior for odds per spike, and the number of observed spikes that it weighs as much as.
_PRIOR_ODDS_PER_SPIKE = 0.03
_PRIOR_SPIKES = 50.0
_MIN_COVER = 0.25
# Accuracy is capped, so that the odds stay finite.
_MAX_ACCURACY = 0.995
# Once chosen, a stimulus stays at least this long. Below half of this, it counts as untried.
_MIN_STAY_S = 0.7
# To take over, a stimulus must have this many times the gain rate of the current one.
_SWITCH_RATIO = 1.3
# Stimuli listed later are less likely to help. So only the first few are considered at the start,
# and one more each time that this much stimulus has been shown.
_INITIAL_CANDIDATES = 3
_NEW_CANDIDATE_EVERY_S = 8.0
# No other stimulus is tried while a located map has gained more odds per second than this.
_SUFFICIENT_GAIN_RATE = 0.5
# A map is about to be located if it has this accuracy, and has gained at least these odds a second.
_PROMISING_ACCURACY, _PROMISING_GAIN_RATE = 0.6, 0.05


def accuracy_odds(status: MapStatus) -> float:
    """Return a map's odds: accuracy² / (1 - accuracy²)."""
    squared = min(status.accuracy, _MAX_ACCURACY) ** 2
    return squared / (1 - squared)


def optimistic_gain_rate(scene: Scene, advice: SteeringAdvice) -> float:
    """Return an optimistic estimate of the odds per second that a scene adds to its map.

    If the scene has evoked n spikes in t seconds, and its map has N spikes from all its scenes:

        spikes per second = (n + 1 + sqrt(n)) / t
        odds per spike = (odds + prior odds) / (N + prior spikes)

    The result is their product, or infinity for a scene that is still untried.
    """
    status = advice.map_status(scene.group)
    if status is None:
        return math.inf
    time_s, spikes = status.scene_totals(scene.number)
    if time_s < _MIN_STAY_S / 2:
        return math.inf
    rate_hz = (spikes + 1 + math.sqrt(spikes)) / time_s
    prior_odds, prior_spikes = _PRIOR_ODDS_PER_SPIKE * _PRIOR_SPIKES, _PRIOR_SPIKES
    if scene.stimulus["kind"] == "binary-noise":  # Patches evoke fewer spikes, which each say more.
        prior_spikes *= max(scene.stimulus.get("cover", 1.0), _MIN_COVER)
    return rate_hz * (accuracy_odds(status) + prior_odds) / (status.spikes + prior_spikes)


def time_shown_s(scene: Scene, advice: SteeringAdvice) -> float:
    """Return how many seconds of a scene the engine has added to its map."""
    status = advice.map_status(scene.group)
    if status is None:
        return 0.0
    time_s, _ = status.scene_totals(scene.number)
    return time_s


def _is_promising(scene: Scene, advice: SteeringAdvice) -> bool:
    """Return whether a scene adds to a map that is not yet located, but soon will be."""
    status = advice.map_status(scene.group)
    if status is None or status.located or status.accuracy < _PROMISING_ACCURACY:
        return False
    return accuracy_odds(status) > _PROMISING_GAIN_RATE * status.time_s


def better_stimulus(
    candidates: list[Scene], current: Scene, shown_before_s: float, advice: SteeringAdvice
) -> Scene | None:
    """Return the candidate to switch to, or None to stay with the current scene.

    Args:
        candidates: the scenes that may be shown, `current` included, in the protocol's order.
        shown_before_s: the `time_shown_s` of the current scene when it was last chosen.
    """
    status = advice.map_status(current.group)
    if status is None or time_shown_s(current, advice) - shown_before_s < _MIN_STAY_S:
        return None
    if status.located and accuracy_odds(status) / status.time_s > _SUFFICIENT_GAIN_RATE:
        return None
    total_s = sum(time_shown_s(scene, advice) for scene in candidates)
    considered = candidates[: _INITIAL_CANDIDATES + int(total_s / _NEW_CANDIDATE_EVERY_S)]
    # Another map would begin from nothing, however fast it might gain.
    considered = [scene for scene in considered if _is_promising(scene, advice)] or considered
    best = max(considered, key=lambda scene: optimistic_gain_rate(scene, advice))
    if _is_promising(best, advice) and not _is_promising(current, advice):
        return best
    if optimistic_gain_rate(best, advice) > _SWITCH_RATIO * optimistic_gain_rate(current, advice):
        return best
    return None
