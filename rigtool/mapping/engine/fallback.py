"""What a map is analysed with when the protocol's [analysis] is too large for it."""

from dataclasses import dataclass

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_analysis, check_memory
from rigtool.mapping.engine.mapper import Mapper
from rigtool.settings.analysis import AnalysisSettings


@dataclass(frozen=True)
class AnalysisLevel:
    """One way to analyse a map.

    Attributes:
        words: what is done, as a clause.
        learns: false if the mapper only stands in for one, and is given no frames.
    """

    settings: AnalysisSettings
    words: str
    learns: bool = True

    def check_units(self, grid: tuple[int, int], units: int, allowance: float = 1.0) -> None:
        """Raise `RigtoolError` if so many units would take over `allowance` times the limit."""
        if self.learns:
            settings = self.settings
            check_memory(grid, settings.lags, units, settings.features, settings.linear, allowance)


def analysis_levels(asked: AnalysisSettings) -> list[AnalysisLevel]:
    """Return the analysis that was asked for, then smaller ones. The last is never refused."""
    levels = [AnalysisLevel(asked, "it is analysed as asked")]
    if asked.linear and asked.estimator != "adaptive":
        adaptive = asked.model_copy(update={"estimator": "adaptive"})
        levels.append(AnalysisLevel(adaptive, "the adaptive estimator maps it instead"))
    changes = {"estimator": "adaptive", "feature": "luminance", "linear": False}
    locating = asked.model_copy(update=changes)
    if locating != asked:
        levels.append(AnalysisLevel(locating, "its units are located, but get no linear filter"))
    least = locating.model_copy(update={"lags": 1, "compare": False})
    return [*levels, AnalysisLevel(least, "it is not analysed", learns=False)]


def check_map(
    grid: tuple[int, int], rate_hz: float, analysis: AnalysisSettings, units: int = 1
) -> None:
    """Raise `RigtoolError` unless a map can be analysed as asked."""
    check_analysis(grid, analysis.lags, units, analysis.features)
    Mapper(grid, rate_hz, analysis)


def refusal_words(error: RigtoolError | MemoryError) -> str:
    """Return why an analysis was given up, and its remedy, in whole sentences."""
    if isinstance(error, RigtoolError):
        return str(error)
    return "This computer ran out of memory. Close other programs, or use fewer lags."
