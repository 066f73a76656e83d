"""A block of locally sparse noise whose dots and focus follow the population's responses."""

import math

from rigtool.experiment.advice import DotsResult, SteeringAdvice, SurveyStatus
from rigtool.experiment.running_block import RunningBlock
from rigtool.experiment.trial_log import FOCUS
from stimuli.locally_sparse import Region

# Dots stay at least this long once they are chosen. Below half of it, they count as untried.
_MIN_STAY_S = 1.5
# The block's own dots stay for the first of these, since it takes about that long to locate a unit
# however well it responds. Then, until one is located, all the dots take turns of the second.
_FIRST_STAY_S, _TURN_S = 10.0, 4.0
# After t seconds, dots are credited with 1 + _OPTIMISM / sqrt(t) times their correlation. To take
# over, that must be `_SWITCH_RATIO` times what the current ones are credited with.
_OPTIMISM, _SWITCH_RATIO = 0.2, 1.1
# The first focus waits for this much stimulus, and each later one for the second time.
_FIRST_FOCUS_S, _REFOCUS_S = 10.0, 3.0
_FOCUS_MARGIN_CHECKS = 2


class AdaptingBlock(RunningBlock):
    """A running block that has `adapt`. Its choices differ only in their dots' size and cover.

    It climbs from its own dots to the best, trying only those that are one step from the best so
    far. Then it concentrates on the regions where fields have been found.
    """

    _next_focus_s = _FIRST_FOCUS_S

    def better_choice(self, advice: SteeringAdvice) -> int | None:
        """Return the index of the dots to switch to, or None to keep the current ones."""
        status = self._status(advice)
        if status is None or status.time_s < _FIRST_STAY_S:
            return None
        current = self.choice_index
        results = {
            index: self._result(index, status)
            for index in range(len(self.scenes))
            if index == current or index not in self._trial_log.ruled_out
        }
        stayed_s = results[current].time_s - self._shown_before_s
        if status.located:
            best = _most_promising(results, current) if stayed_s >= _MIN_STAY_S else current
        elif stayed_s >= _TURN_S:
            best = min((index for index in results if index > current), default=min(results))
        else:
            best = current
        return None if best == current else best

    def switch_to(self, choice_index: int, advice: SteeringAdvice) -> None:
        """Show other dots from the next trial on."""
        self.choice_index = choice_index
        self._shown_before_s = self._result(choice_index, self._status(advice)).time_s

    def describe_switch(self, choice_index: int, advice: SteeringAdvice) -> str:
        """Return the dots of a choice, and why they are next."""
        result = self._result(choice_index, status := self._status(advice))
        geometry = self.scenes[choice_index].geometry
        dot_deg = result.square_checks * geometry["size_deg"][0] / geometry["cols"]
        dots = f"{dot_deg:.2g}° dots that cover {result.cover:.0%}"
        if status and not status.located:
            return f"{dots}, since no unit is located yet"
        return f"{dots}, which {'work best' if _was_tried(result) else 'have not been tried'}"

    def better_focus(self, advice: SteeringAdvice) -> list[Region] | None:
        """Return new regions to concentrate on, if a field lies outside the present ones."""
        status = self._status(advice)
        may_focus = FOCUS not in self._trial_log.ruled_out
        if not (status and may_focus and self.block.adapt and self.block.adapt.focus):
            return None
        if status.time_s < self._next_focus_s:
            return None
        focus = self._scene.stimulus["focus"]
        if all(any(_holds(old, new) for old in focus) for new in status.regions):
            return None
        self._next_focus_s = status.time_s + _REFOCUS_S
        rows, cols = self._scene.stimulus["grid"]
        margin = _FOCUS_MARGIN_CHECKS
        return [
            (
                max(0, top - margin),
                min(rows, bottom + margin),
                max(0, left - margin),
                min(cols, right + margin),
            )
            for top, bottom, left, right in status.regions
        ]

    def _status(self, advice: SteeringAdvice) -> SurveyStatus | None:
        status = advice.survey
        return status if status and status.group == self._scene.group else None

    def _result(self, choice_index: int, status: SurveyStatus | None) -> DotsResult:
        table = self.scenes[choice_index].stimulus
        for result in status.dots if status else ():
            if (result.square_checks, result.cover) == (table["square_checks"], table["cover"]):
                return result
        return DotsResult(square_checks=table["square_checks"], cover=table["cover"])


def _was_tried(result: DotsResult) -> bool:
    return result.time_s >= _MIN_STAY_S / 2


def _most_promising(results: dict[int, DotsResult], current: int) -> int:
    """Return the first untried dots that are one step from the best, or else the best."""
    credit = {
        index: max(0.0, result.r) * (1 + _OPTIMISM / math.sqrt(result.time_s))
        for index, result in results.items()
        if _was_tried(result)
    }
    credit[current] = _SWITCH_RATIO * credit.get(current, 0.0) + 1e-9
    best = max(credit, key=lambda index: credit[index])
    steps = _one_step_from(results[best], list(results.values()))
    untried = (index for index in results if index not in credit and results[index] in steps)
    return next(untried, best)


def _one_step_from(start: DotsResult, results: list[DotsResult]) -> list[DotsResult]:
    """Return the dots of the same size, and those of the nearest cover at each next size."""
    sizes = sorted({result.square_checks for result in results})
    place = sizes.index(start.square_checks)
    steps = [result for result in results if result.square_checks == start.square_checks]
    for size in sizes[max(0, place - 1) : place + 2]:
        of_size = (result for result in results if result.square_checks == size)
        steps.append(min(of_size, key=lambda result: abs(math.log(result.cover / start.cover))))
    return steps


def _holds(outer: Region, inner: Region) -> bool:
    top, bottom, left, right = inner
    return outer[0] <= top and bottom <= outer[1] and outer[2] <= left and right <= outer[3]
