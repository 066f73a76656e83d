"""Making images ahead of the display, in a thread, within a fixed amount of memory."""

import itertools
import math
import queue
import threading
from dataclasses import dataclass

from stimuli.base import Frame, Image, Stimulus

_MOST_BYTES = 64 << 20
_MOST_IMAGES = 128


@dataclass(frozen=True)
class Prepared:
    index: int
    image: Image
    frame: Frame


class Prefetcher:
    def __init__(self, stimulus: Stimulus, first: int = 0) -> None:
        depth = max(2, min(_MOST_IMAGES, _MOST_BYTES // math.prod(stimulus.image_shape)))
        self._queue: queue.Queue[Prepared | Exception] = queue.Queue(depth)
        self._closed = False
        self._thread = threading.Thread(target=self._produce, args=(stimulus, first), daemon=True)
        self._thread.start()

    @property
    def primed(self) -> bool:
        return self._queue.full() or not self._thread.is_alive()

    def take(self) -> Prepared | None:
        """The next image, or None if it is not ready. Raises whatever stopped its making."""
        try:
            item = self._queue.get_nowait()
        except queue.Empty:
            return None
        if isinstance(item, Exception):
            raise item
        return item

    def close(self) -> None:
        self._closed = True
        if self._queue.full():
            self._queue.get_nowait()
        self._thread.join(5)

    def _produce(self, stimulus: Stimulus, first: int) -> None:
        try:
            for index in itertools.count(first):
                if self._closed:
                    return
                image = stimulus.image(index)
                self._queue.put(Prepared(index, image, stimulus.reduce(image)))
        except Exception as error:
            self._queue.put(error)
