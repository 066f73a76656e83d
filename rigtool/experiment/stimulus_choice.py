"""Choosing, among a block's stimuli, the one that is gaining accuracy fastest.

The odds accuracy² / (1 - accuracy²) grow about in step with the spikes. So a stimulus' pace is its
spikes per second times its odds per spike. Both are judged hopefully while there is little to go
on, which gives each stimulus a trial, and a longer one if it makes the cell fire.
"""

import math

from rigtool.core.events import Scene
from rigtool.experiment.advice import MapStatus, SteeringAdvice

_USUAL_ODDS_PER_SPIKE = 0.03
_SPIKES_OF_TRUST = 50.0
_SHORTEST_TURN_S = 0.7
_BETTER_BY = 1.3
_FIRST_ENTRANTS, _ENTRY_EVERY_S = 3, 8.0  # Those listed later are long shots.
# The present stimulus is kept, with no other tried, while it gains this much a second.
_FAST_ENOUGH = 0.5


def accuracy_odds(news: MapStatus) -> float:
    squared = min(news.accuracy, 0.995) ** 2
    return squared / (1 - squared)


def optimistic_gain_rate(scene: Scene, advice: SteeringAdvice) -> float:
    news = advice.of(scene.group)
    time_s, spikes = news.share_of(scene.number) if news else (0.0, 0.0)
    if news is None or time_s < _SHORTEST_TURN_S / 2:
        return math.inf
    rate_hz = (spikes + 1 + math.sqrt(spikes)) / time_s
    usual = _USUAL_ODDS_PER_SPIKE * _SPIKES_OF_TRUST
    return rate_hz * (accuracy_odds(news) + usual) / (news.spikes + _SPIKES_OF_TRUST)


def time_on_s(scene: Scene, advice: SteeringAdvice) -> float:
    return news.share_of(scene.number)[0] if (news := advice.of(scene.group)) else 0.0


def better_stimulus(
    arms: list[Scene], present: Scene, turn_from_s: float, advice: SteeringAdvice
) -> Scene | None:
    """Which to move to, if any. The present one's turn began at `turn_from_s` of its own time."""
    news = advice.of(present.group)
    if news is None or time_on_s(present, advice) - turn_from_s < _SHORTEST_TURN_S:
        return None
    if news.located and accuracy_odds(news) / news.time_s > _FAST_ENOUGH:
        return None
    spent_s = sum(time_on_s(arm, advice) for arm in arms)
    entered = arms[: _FIRST_ENTRANTS + int(spent_s / _ENTRY_EVERY_S)]
    best = max(entered, key=lambda arm: optimistic_gain_rate(arm, advice))
    return (
        best
        if optimistic_gain_rate(best, advice) > _BETTER_BY * optimistic_gain_rate(present, advice)
        else None
    )
