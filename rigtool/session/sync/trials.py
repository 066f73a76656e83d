"""Splits counted frames into trials, and holds back a trial that may yet be aborted."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import MAP, Action, BinnedFrames, Event, Scene, Trial
from rigtool.session.header import Header

# A map shown for less time than this is a session's main one only if no other was shown longer.
_MIN_MAIN_MAP_S = 2.0


@dataclass(frozen=True)
class TrialSegment:
    """Consecutive frames of one trial, with no gap and the same units throughout.

    Each frame here is one image, so it lasts `scene.hold` of the session's frames.

    Attributes:
        binned: its `follows` says whether they came straight after their group's last frames.
        frame_index: (frames,), each frame's index, counted from the end of the trial's blank. It is
            negative within the blank.
    """

    scene: Scene
    trial: Trial
    binned: BinnedFrames
    frame_index: NDArray[np.intp]

    @property
    def analysed(self) -> NDArray[np.bool_]:
        """Whether each frame is analysed, being neither blank nor discarded: (frames,)."""
        return self.frame_index >= self.trial.discard_frames // self.scene.hold


class TrialSplitter:
    """Turns a stream of `BinnedFrames` into each trial's segments.

    A `whole` trial can be aborted, so it is held back until it ends, and dropped if it was
    aborted. The frames of any other trial are passed on as they come.

    Attributes:
        default_scene: that of frames with no trial, such as imported ones. It is a map on the
            header's grid.
    """

    def __init__(self, header: Header) -> None:
        geometry = header.geometry.model_dump()
        self.default_scene = Scene(-1, "map", MAP, 0, {}, geometry, limit_s=header.limit_s)
        self._rate_hz = header.frame_rate_hz
        self._scenes = {-1: self.default_scene}
        self._trials = {0: Trial(0, -1, 0, 0)}
        self._aborted: set[int] = set()
        self._held_back: list[BinnedFrames] = []
        self._last_ended_trial = 0
        self._image_parts: list[BinnedFrames] = []
        # The group of the last frame; None if that frame was dropped.
        self._last_group: int | None = None
        # By (block, group), with the map that was shown most recently last.
        self._frames_shown: dict[tuple[str, int], int] = {}

    def note(self, event: Event) -> None:
        """Remember a scene, a trial or an abort. Other events are ignored."""
        if isinstance(event, Scene):
            self._scenes[event.number] = event
        elif isinstance(event, Trial):
            self._trials[event.number] = event
        elif isinstance(event, Action) and event.name == "abort":
            self._aborted.add(event.values["trial"])

    def trial(self, number: int) -> Trial:
        """Return a trial that has been noted. Trial 0 stands for frames with no trial."""
        return self._trials[number]

    def scene_of(self, trial_number: int) -> Scene:
        """Return the scene that a trial shows."""
        return self._scenes[self._trials[trial_number].scene]

    def is_aborted(self, trial_number: int) -> bool:
        """Return whether an abort of this trial has been noted."""
        return trial_number in self._aborted

    def first_held_back(self) -> BinnedFrames | None:
        """Return the earliest frames that are being held back, if any are."""
        return self._held_back[0] if self._held_back else None

    def push(self, binned: BinnedFrames) -> list[list[TrialSegment]]:
        """Take the next frames, and return the segments that are now ready.

        Returns:
            A list of segments for each whole trial that has ended, or for each part of a trial
            that is not held back.
        """
        trial = self._trials[binned.trial]
        ready = []
        if self._held_back and self._held_back[0].trial != trial.number:
            ready = self.flush()
        if trial.whole and trial.number == self._last_ended_trial:
            self._last_group = None  # Its last image stayed up too long.
            return ready
        self._held_back.append(binned)
        if not trial.whole or binned.step == trial.steps - 1:
            ready += self.flush()
        return ready

    def flush(self) -> list[list[TrialSegment]]:
        """End the trial that is held back, and return its segments as `push` does."""
        held_back, self._held_back = self._held_back, []
        if not held_back:
            return []
        trial = self._trials[held_back[0].trial]
        scene = self._scenes[trial.scene]
        self._last_ended_trial = trial.number
        if trial.number in self._aborted:
            self._last_group = None
            return []
        runs: list[list[BinnedFrames]] = []
        for binned in held_back:
            image = self._complete_image(binned, scene)
            if image is None:
                continue
            if runs and image.follows and image.units == runs[-1][-1].units:
                runs[-1].append(image)
            else:
                runs.append([image])
        if scene.use == MAP:
            key = (scene.block, scene.group)
            new_frames = sum(len(binned.frames) for binned in held_back)
            self._frames_shown[key] = self._frames_shown.pop(key, 0) + new_frames
        return [[_join_run(run, trial, scene) for run in runs]] if runs else []

    def main_map(self, block: str | None = None) -> int | None:
        """Return the group of the last map that was shown for a while, or else of the last map.

        Args:
            block: look only at this block's maps.
        """
        frames_by_group = [
            (group, frames)
            for (name, group), frames in self._frames_shown.items()
            if block in (None, name)
        ]
        for group, frames in reversed(frames_by_group):
            if frames >= _MIN_MAIN_MAP_S * self._rate_hz:
                return group
        return frames_by_group[-1][0] if frames_by_group else None

    def blocks_with_maps(self) -> list[str]:
        """Return the names of the blocks that have added frames to a map."""
        return list(dict.fromkeys(name for name, _ in self._frames_shown))

    def _complete_image(self, binned: BinnedFrames, scene: Scene) -> BinnedFrames | None:
        """Join the `scene.hold` frames of one image into one frame, with their counts summed.

        Returns None until the image's last frame comes, and for an image with a frame missing or
        during which a unit appeared.
        """
        follows = binned.follows and self._last_group == scene.group
        self._last_group = scene.group
        if follows != binned.follows:
            binned = replace(binned, follows=follows)
        if scene.hold == 1:
            return binned

        parts = self._image_parts
        is_other_image = parts and parts[0].step // scene.hold != binned.step // scene.hold
        if not follows or is_other_image:
            parts = self._image_parts = []
            binned = replace(binned, follows=False)
        parts.append(binned)
        if (binned.step + 1) % scene.hold:
            return None
        self._image_parts = []
        if len(parts) < scene.hold or parts[0].units != binned.units:
            self._last_group = None
            return None
        # An image that stayed up too long has extra parts, so scale the mean instead of summing.
        counts = np.mean([part.counts for part in parts], axis=0) * np.float32(scene.hold)
        return replace(parts[0], frames=binned.frames, counts=counts, end_s=binned.end_s)


def _join_run(run: list[BinnedFrames], trial: Trial, scene: Scene) -> TrialSegment:
    steps = np.concatenate([np.arange(len(binned.frames)) + binned.step for binned in run])
    joined = run[0]
    if len(run) > 1:
        joined = replace(
            joined,
            onset_s=np.concatenate([binned.onset_s for binned in run]),
            frames=np.concatenate([binned.frames for binned in run]),
            counts=np.concatenate([binned.counts for binned in run]),
            end_s=run[-1].end_s,
        )
    return TrialSegment(scene, trial, joined, (steps - trial.blank_frames) // scene.hold)
