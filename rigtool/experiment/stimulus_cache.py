"""Building the stimulus of a scene, and keeping the last few."""

from collections import OrderedDict

from rigtool.core.events import Scene
from rigtool.experiment.placement import Placement, place
from rigtool.settings.screen import Screen
from rigtool.settings.stimulus import stimulus_from
from stimuli.base import Stimulus

_MOST_KEPT = 32


class StimulusCache:
    def __init__(self, screen: Screen, refresh_hz: float) -> None:
        self._screen, self._refresh_hz = screen, refresh_hz
        self._built: OrderedDict[str, tuple[Stimulus, Placement]] = OrderedDict()

    def __call__(self, scene: Scene) -> tuple[Stimulus, Placement]:
        return self.build(scene.stimulus)

    def build(self, table: dict) -> tuple[Stimulus, Placement]:
        if (key := repr(table)) not in self._built:
            settings = stimulus_from(table)
            placement, rate_hz = (
                place(settings, self._screen),
                self._refresh_hz / settings.hold_refreshes,
            )
            self._built[key] = settings.build(placement.detail, rate_hz), placement
            if len(self._built) > _MOST_KEPT:
                self._built.popitem(last=False)
        self._built.move_to_end(key)
        return self._built[key]
