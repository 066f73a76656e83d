"""The one path from a session's events to frames with counts, live or offline.

    events -> Aligner -> TrialSplitter -> a FrameSelector for each map -> updates

The engine feeds the updates to its estimators, and `SessionContents` gathers them into arrays.
"""

from dataclasses import dataclass

from rigtool.core.events import MAP, BinnedFrames, Event, Scene, Spikes, UseResortedSpikes
from rigtool.session.frame_selector import FrameSelector
from rigtool.session.header import Header
from rigtool.session.sync.aligner import make_aligner
from rigtool.session.sync.trials import TrialSegment, TrialSplitter

UNITS_WITHOUT_FRAMES = "units_without_frames"
"""The key, in an import's `Header.source`, of units that appeared only after its last frame."""

# The time that is put between the last message before a clock went back and the first after.
_BETWEEN_CLOCKS_S = 1.0


@dataclass(frozen=True)
class GroupStarted:
    """A map, a tuning curve or a hand map came on for the first time.

    Attributes:
        inherited: the frames of an earlier map that a pooled one learns from first, on its grid.
    """

    scene: Scene
    inherited: list[TrialSegment]


@dataclass(frozen=True)
class FramesCounted:
    """Frames were shown and their spikes counted. Their trial may yet be aborted."""

    scene: Scene
    binned: BinnedFrames


@dataclass(frozen=True)
class TrialReady:
    """A whole trial that was not aborted, or the next part of a longer one, can be analysed.

    Attributes:
        segments: all its frames, with those of the blank.
        learned: the frames that its map learns from; empty if it is not of a map.
    """

    segments: list[TrialSegment]
    learned: list[TrialSegment]

    @property
    def scene(self) -> Scene:
        """The scene that the trial showed."""
        return self.segments[0].scene


FrameUpdate = GroupStarted | FramesCounted | TrialReady


class FrameStream:
    """Turns a session's events, one at a time, into updates for each group of scenes.

    A group's `GroupStarted` comes before its other updates. Frames have a column of counts only
    for the units that had appeared by then, so a late unit's earlier time is never taken for
    silence.

    Attributes:
        selectors: each map's, by group.
        frames_counted: how many of the session's frames have been counted so far.
        clock_shift_s: what is now added to times on the acquisition clock. It grows whenever that
            clock goes back, so that times keep rising.
    """

    def __init__(self, header: Header) -> None:
        self.header = header
        self.aligner = make_aligner(header)
        self.splitter = TrialSplitter(header)
        self.selectors: dict[int, FrameSelector] = {}
        self.frames_counted = 0
        self.clock_shift_s = 0.0
        self._started_groups: set[int] = set()
        self._last_message: Spikes | None = None
        self._units: list[str] = []
        self._units_without_frames = (header.source or {}).get(UNITS_WITHOUT_FRAMES, [])

    @property
    def units(self) -> list[str]:
        """The units so far, in order of appearance.

        One that appears while a map's trial is held back is listed only once that trial has been
        passed on. So no frames still to come for a map lack a unit of this list, but for those
        that a pooled map inherits.
        """
        held_back = self.splitter.first_held_back()
        if held_back and self.splitter.scene_of(held_back.trial).use == MAP:
            return held_back.units
        return self._units

    def push(self, event: Event) -> list[FrameUpdate]:
        """Take the session's next event, and return the updates that it brings, in order."""
        self.splitter.note(event)
        if isinstance(event, Spikes):
            self._follow_clock(event)
        elif isinstance(event, UseResortedSpikes):
            self._units_without_frames = []
        updates: list[FrameUpdate] = []
        for unshifted in self.aligner.push(event):
            binned = unshifted.shifted_by(self.clock_shift_s)
            self._units = binned.units
            self.frames_counted += len(binned.frames)
            updates += self._pass_on(self.splitter.push(binned))
            scene = self.splitter.scene_of(binned.trial)
            updates += self._start_group(scene)
            updates.append(FramesCounted(scene, binned))
        return updates

    def finish(self) -> list[FrameUpdate]:
        """Return the updates for a trial that was cut short. Call it after the last event."""
        self._units = list(dict.fromkeys([*self._units, *self._units_without_frames]))
        return self._pass_on(self.splitter.flush())

    def _follow_clock(self, message: Spikes) -> None:
        previous, self._last_message = self._last_message, message
        if previous and message.complete_s < previous.complete_s:
            self.clock_shift_s += max(0.0, previous.now_s - message.now_s) + _BETWEEN_CLOCKS_S

    def _pass_on(self, trials: list[list[TrialSegment]]) -> list[FrameUpdate]:
        updates: list[FrameUpdate] = []
        for segments in trials:
            scene = segments[0].scene
            updates += self._start_group(scene)
            selector = self.selectors.get(scene.group)
            updates.append(TrialReady(segments, selector.select(segments) if selector else []))
        return updates

    def _start_group(self, scene: Scene) -> list[FrameUpdate]:
        """Return the update that starts a scene's group, or nothing if it has started already."""
        if scene.group in self._started_groups:
            return []
        self._started_groups.add(scene.group)
        inherited = []
        if scene.use == MAP:
            selector = FrameSelector(scene, self.header)
            if scene.inherits in self.selectors:
                inherited = selector.inherit(self.selectors[scene.inherits])
            self.selectors[scene.group] = selector
        return [GroupStarted(scene, inherited)]
