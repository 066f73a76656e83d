"""Video files, decoded one picture at a time."""

from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
from PIL import Image

from stimuli.base import StimulusError
from stimuli.pictures import Picture

_FURTHEST_DECODE_AHEAD = 64


class VideoFile:
    """A video's pictures by index. Reading in order is fast; a jump seeks to a key frame.

    Pictures are reduced until they just cover `shape`.
    """

    def __init__(self, path: Path, shape: tuple[int, int]) -> None:
        self._path = path
        try:
            self._container = av.open(str(path.resolve()))
            self._stream = self._container.streams.video[0]
            packets = [
                packet.pts
                for packet in self._container.demux(self._stream)
                if packet.size and not packet.is_discard
            ]
        except (av.FFmpegError, IndexError) as error:
            raise self._unreadable(error) from error
        if not packets:
            raise self._unreadable("it holds no pictures")
        self._length = len(packets)
        # Raw streams and some AVI files have no time stamps; they can only be read from the top.
        stamps = sorted(stamp for stamp in packets if stamp is not None)
        self._stamps = stamps if len(set(stamps)) == self._length else None
        self._shape = shape
        self._next = 0
        self._pictures: Iterator[av.VideoFrame] = iter(())
        self._rewind()

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Picture:
        try:
            return self._grey(self._decode(index))
        except (av.FFmpegError, StopIteration) as error:
            raise self._unreadable(f"picture {index} is damaged") from error

    def _decode(self, index: int) -> av.VideoFrame:
        far = not 0 <= index - self._next <= _FURTHEST_DECODE_AHEAD
        if far and self._stamps and index > _FURTHEST_DECODE_AHEAD:
            self._container.seek(self._stamps[index], stream=self._stream)
            self._pictures = self._container.decode(self._stream)
            for picture in self._pictures:
                if picture.pts == self._stamps[index]:
                    self._next = index + 1
                    return picture
                if picture.pts is None or picture.pts > self._stamps[index]:
                    break
            self._rewind()  # This container's seeks overshoot.
        elif index < self._next:
            self._rewind()
        while self._next <= index:
            picture = next(self._pictures)
            self._next += 1
        return picture

    def _rewind(self) -> None:
        self._container.close()
        self._container = av.open(str(self._path.resolve()))
        self._stream = self._container.streams.video[0]
        self._pictures = self._container.decode(self._stream)
        self._next = 0

    def _grey(self, picture: av.VideoFrame) -> Picture:
        rows, cols = self._shape
        scale = min(1.0, max(rows / picture.height, cols / picture.width))
        width, height = round(picture.width * scale), round(picture.height * scale)
        small = picture.reformat(width, height, "gray", interpolation="AREA")
        return Image.fromarray(small.to_ndarray().astype(np.float32) / 255)

    def _unreadable(self, cause: object) -> StimulusError:
        return StimulusError(
            f"Cannot play {self._path} as a video: {cause}. "
            "Check that a video player opens it, or convert it to .mp4."
        )
