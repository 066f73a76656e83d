"""What the engine tells the sequencer: the results so far, for the unit that steers."""

from pydantic import Field

from rigtool.settings.base import Settings


class MapStatus(Settings):
    """How one map stands.

    Attributes:
        accuracy: that of the best model; it may be of noise until the map is `located`.
        looks_complex: it is located, but not by the main model.
        finished: why the protocol's [stop] condition is met; empty if it is not.
        scenes: (number, seconds, spikes) of each that has added to it.
        vaf, vaf_se: explainable, in percent, once there are enough validation repeats.
    """

    group: int
    time_s: float
    scenes: tuple[tuple[int, float, float], ...] = ()
    spikes: float
    accuracy: float
    located: bool
    looks_complex: bool = False
    finished: str = ""
    vaf: float | None = None
    vaf_se: float | None = None

    def share_of(self, scene: int) -> tuple[float, float]:
        return next((own[1:] for own in self.scenes if own[0] == scene), (0.0, 0.0))


class SteeringAdvice(Settings):
    """Attributes:
    trial: the last one that the engine has taken in.
    measures: by the names that rules use; the centre is "x" and "y".
    """

    trial: int = 0
    unit: str = ""
    measures: dict[str, float] = Field(default_factory=dict)
    maps: tuple[MapStatus, ...] = ()

    def of(self, group: int) -> MapStatus | None:
        return next((news for news in self.maps if news.group == group), None)
