"""What the engine tells the sequencer: the results so far, for the unit or units that steer."""

from pydantic import Field

from rigtool.settings.base import Settings
from stimuli.locally_sparse import Region


class MapStatus(Settings):
    """The progress of one map, for the unit that steers or for a typical one of the population.

    Attributes:
        group: the map's number, as in `Scene.group`.
        time_s, spikes: how much stimulus, and how many spikes, the map has learned from.
        scenes: (scene number, seconds, spikes) for each scene that has added to the map.
        accuracy: that of the best model. Until the map is `located`, it may be due to noise.
        located: whether the field is clear enough to steer by.
        looks_complex: whether it is located only by a comparison model, not by the main one.
        finished: why the protocol's [stop] condition is met; empty if it is not.
        vaf, vaf_se: the explainable VAF and its standard error, in percent; None until there are
            enough validation repeats.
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

    def scene_totals(self, scene_number: int) -> tuple[float, float]:
        """Return the (seconds, spikes) that one scene has added to this map."""
        for number, time_s, spikes in self.scenes:
            if number == scene_number:
                return time_s, spikes
        return 0.0, 0.0


class DotsResult(Settings):
    """How well one size and cover of locally sparse noise has worked.

    Attributes:
        r: the located units' mean correlation with the dots in their fields; 0 if there are none.
    """

    square_checks: int
    cover: float
    time_s: float = 0.0
    r: float = 0.0


class SurveyStatus(Settings):
    """The progress of the latest map, for all its units together.

    Attributes:
        group: the map's number, as in `Scene.group`.
        located: how many units are.
        dots: one for each size and cover that the map has lately learned from.
        regions: the rectangles of checks that hold the located fields.
        finished: why there is little more to locate; empty if there may be.
    """

    group: int
    time_s: float
    located: int = 0
    dots: tuple[DotsResult, ...] = ()
    regions: tuple[Region, ...] = ()
    finished: str = ""


class SteeringAdvice(Settings):
    """The results so far, for the unit that steers or for the population.

    Attributes:
        trial: the number of the last trial that the engine has taken in.
        time_s: how much stimulus it has taken in. It goes back when the engine is restarted.
        unit: the unit's name.
        measures: its tuning, by the names that steering rules use; the centre is "x" and "y". A
            population's also has "x_spread" and "y_spread", the angles that its centres span.
        maps: the progress of each of its maps.
        population: how many located units the measures and maps stand for; None for one unit.
        survey: None unless a block of the protocol needs it.
    """

    trial: int = 0
    time_s: float = 0.0
    unit: str = ""
    measures: dict[str, float] = Field(default_factory=dict)
    maps: tuple[MapStatus, ...] = ()
    population: int | None = None
    survey: SurveyStatus | None = None

    def map_status(self, group: int) -> MapStatus | None:
        """Return the progress of the map with this number, or None if there is none yet."""
        return next((status for status in self.maps if status.group == group), None)
