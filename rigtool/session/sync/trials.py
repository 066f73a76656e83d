"""Sorting counted frames by trial, and keeping back those of a trial that may yet be aborted."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import MAP, Action, BinnedFrames, Event, Scene, Trial
from rigtool.session.header import Header

_SHORTEST_MAIN_MAP_S = 2.0


@dataclass(frozen=True)
class TrialSegment:
    """Consecutive frames of one trial, each as long as its scene holds an image.

    Attributes:
        frames: `follows` says whether they came straight after their group's last ones.
        since: (frames,), how many of these frames after the blank each one is; negative within it.
    """

    scene: Scene
    trial: Trial
    frames: BinnedFrames
    since: NDArray[np.intp]

    @property
    def analysed(self) -> NDArray[np.bool_]:
        """Which are neither blank nor discarded."""
        return self.since >= self.trial.discard_frames // self.scene.hold


class TrialSplitter:
    """Frames with no trial, such as imported ones, belong to a map on the header's grid."""

    def __init__(self, header: Header) -> None:
        geometry = header.geometry.model_dump()
        self.default_scene = Scene(-1, "map", MAP, 0, {}, geometry, limit_s=header.limit_s)
        self._rate_hz = header.frame_rate_hz
        self._scenes, self._trials = {-1: self.default_scene}, {0: Trial(0, -1, 0, 0)}
        self._aborted: set[int] = set()
        self._kept: list[BinnedFrames] = []
        self._ended = 0
        self._part: list[BinnedFrames] = []
        self._last: tuple[int, bool] = (-1, False)  # The last frame's group, and if it was used.
        self._shown: dict[tuple[str, int], int] = {}

    def note(self, event: Event) -> None:
        if isinstance(event, Scene):
            self._scenes[event.number] = event
        elif isinstance(event, Trial):
            self._trials[event.number] = event
        elif isinstance(event, Action) and event.name == "abort":
            self._aborted.add(event.values["trial"])

    def trial(self, number: int) -> Trial:
        return self._trials[number]

    def scene(self, number: int) -> Scene:
        return self._scenes[number]

    def is_aborted(self, number: int) -> bool:
        return number in self._aborted

    def scene_of(self, binned: BinnedFrames) -> Scene:
        return self._scenes[self._trials[binned.trial].scene]

    def push(self, binned: BinnedFrames) -> list[list[TrialSegment]]:
        """Each list is a whole trial that has ended, or a part of a longer one."""
        trial, done = self._trials[binned.trial], []
        if self._kept and self._kept[0].trial != trial.number:
            done = self.flush()
        if trial.whole and trial.number == self._ended:  # Its last image stayed up too long.
            self._last = (-1, False)
            return done
        self._kept.append(binned)
        return done + (self.flush() if not trial.whole or binned.step == trial.steps - 1 else [])

    def flush(self) -> list[list[TrialSegment]]:
        kept, self._kept = self._kept, []
        if not kept:
            return []
        trial, scene = self._trials[kept[0].trial], self.scene_of(kept[0])
        self._ended = trial.number
        if trial.number in self._aborted:
            self._last = (-1, False)
            return []
        runs: list[list[BinnedFrames]] = []
        for binned in kept:
            for frame in self._held(binned, scene):
                if not (runs and frame.follows and frame.units == runs[-1][-1].units):
                    runs.append([])
                runs[-1].append(frame)
        if scene.use == MAP:
            key = (scene.block, scene.group)
            self._shown[key] = self._shown.pop(key, 0) + sum(len(each.frames) for each in kept)
        return [[_joined(run, trial, scene) for run in runs]] if runs else []

    def main_map(self, block: str | None = None) -> int | None:
        """The group of the last map that was shown for a while, in one block or in any."""
        shown = [(group, n) for (name, group), n in self._shown.items() if block in (None, name)]
        enough = [group for group, n in shown if n >= _SHORTEST_MAIN_MAP_S * self._rate_hz]
        return (enough or [shown[-1][0]])[-1] if shown else None

    def blocks_with_maps(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self._shown))

    def _held(self, binned: BinnedFrames, scene: Scene) -> list[BinnedFrames]:
        """The frame, or once it has its last part, the longer frame that it is a part of."""
        follows = binned.follows and self._last == (scene.group, True)
        self._last = (scene.group, True)
        binned = binned if follows == binned.follows else replace(binned, follows=follows)
        if scene.hold == 1:
            return [binned]
        if not follows or (
            self._part and self._part[0].step // scene.hold != binned.step // scene.hold
        ):
            self._part, binned = [], replace(binned, follows=False)
        self._part.append(binned)
        if (binned.step + 1) % scene.hold:
            return []
        part, self._part = self._part, []
        if len(part) < scene.hold or part[0].units != binned.units:
            self._last = (scene.group, False)
            return []
        counts = np.mean([each.counts for each in part], axis=0) * np.float32(scene.hold)
        return [replace(part[0], frames=binned.frames, counts=counts, end_s=binned.end_s)]


def _joined(run: list[BinnedFrames], trial: Trial, scene: Scene) -> TrialSegment:
    steps = np.concatenate([np.arange(len(each.frames)) + each.step for each in run])
    names = ("onset_s", "frames", "counts") * (len(run) > 1)
    arrays = {name: np.concatenate([getattr(each, name) for each in run]) for name in names}
    return TrialSegment(
        scene,
        trial,
        replace(run[0], **arrays, end_s=run[-1].end_s),
        (steps - trial.blank_frames) // scene.hold,
    )
