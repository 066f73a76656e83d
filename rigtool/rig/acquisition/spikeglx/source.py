"""The source for SpikeGLX, which leaves fetching and detection to a process of its own."""

import logging
import math
import time
from collections import deque

import numpy as np
import zmq

from rigtool.core.child_process import ChildProcess
from rigtool.core.events import Edges, Spikes
from rigtool.core.packing import UNPACKING_ERRORS, unpack_as
from rigtool.rig.acquisition.source import Source, SourceStats
from rigtool.rig.acquisition.spikeglx.batch import Batch
from rigtool.rig.bus.hub import bind_loopback, pending_messages
from rigtool.rig.errors import MalformedMessage
from rigtool.session.positions import UnitPosition
from rigtool.settings.detection import DetectionSettings
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

logger = logging.getLogger(__name__)

_MODULE = "rigtool.rig.acquisition.spikeglx.process"
# A process that has sent nothing for this long is taken to hang. The first batch may need numba.
_HANGS_AFTER_S, _START_HANGS_AFTER_S = 15.0, 180.0
# One that died before it sent anything is started again only after this long.
_RETRY_AFTER_S = 2.0
_MAX_WARNINGS = 3
# While one probe's time is missing, the others' spikes wait. The oldest, which no frame counts, go.
_MAX_WAITING_BATCHES = 400
_NOT_SAVING = "SpikeGLX has stopped recording, so no voltage is saved. Enable its recording again."


class SpikeGlxSource(Source):
    """Starts the detector's process, takes its batches, and starts another if it dies or hangs."""

    def __init__(
        self,
        settings: AcquisitionSettings,
        photodiode: PhotodiodeSettings | None,
        detection: DetectionSettings,
    ) -> None:
        super().__init__()
        self.is_starting = True
        self._socket, address = bind_loopback(zmq.PULL)
        self.sockets = [self._socket]
        self._arguments = {
            "parent": address,
            "acquisition": settings.model_dump(),
            "photodiode": photodiode.model_dump() if photodiode else None,
            "detection": detection.model_dump(),
        }
        self._assembler = BatchAssembler(self.stats)
        self._problem = "The spike detector is starting, which takes longest the first time."
        self._deaths = 0
        self._child: ChildProcess | None = None
        self._has_sent = False
        self._due_s = -math.inf  # When the child must next have sent, or another be started.
        self._supervise()

    def read(self) -> list[Spikes | Edges]:
        """Return the events of the batches that have arrived."""
        events: list[Spikes | Edges] = []
        for parts in pending_messages(self._socket):
            try:
                batch = unpack_as(Batch, parts[-1])
            except UNPACKING_ERRORS:
                continue
            self.is_starting, self._has_sent = False, True
            self._due_s = time.monotonic() + _HANGS_AFTER_S
            self._problem = batch.problem
            if batch.units:
                self.positions = {
                    unit: UnitPosition(**place) for unit, place in batch.positions.items()
                }
            events += self._assembler.add(batch)
        self._supervise()
        return events

    def explain_silence(self) -> str:
        """Say whether SpikeGLX is absent or idle, or what is wrong with its streams."""
        return self._problem or "SpikeGLX is running, but its samples do not advance. Restart it."

    def close(self) -> None:
        """End the process, which holds nothing that could be saved."""
        self._end_child()
        super().close()

    def _supervise(self) -> None:
        overdue = time.monotonic() > self._due_s
        if self._child is None:
            if overdue:
                self._start_child()
            return
        code = self._child.process.poll()
        if code is None and not overdue:
            return
        cause = "hung" if code is None else f"ended with code {code}"
        self._end_child()
        self._note_death(cause)

    def _start_child(self) -> None:
        self._has_sent = False
        self._due_s = time.monotonic() + _START_HANGS_AFTER_S
        try:
            self._child = ChildProcess(_MODULE, "detector", self._arguments)
        except OSError as error:  # As when the memory is full.
            self._note_death(f"could not start ({error.strerror})")

    def _note_death(self, cause: str) -> None:
        self.is_starting = False
        self._problem = f"The spike detector's process {cause}, and is being started again."
        self._due_s = time.monotonic() + (0 if self._has_sent else _RETRY_AFTER_S)
        self._deaths += 1
        logger.log(
            logging.DEBUG if self._deaths > _MAX_WARNINGS else logging.WARNING, self._problem
        )

    def _end_child(self) -> None:
        if self._child:
            self._child.process.kill()
            self._child.finish()
        self._child = None


class BatchAssembler:
    """Turns batches into numbered events, and counts what they hold.

    Missing time makes `seq` skip, so that the frames in it are left out. So does a new reader of
    the same run. A new run takes `seq` back to 0.
    """

    def __init__(self, stats: SourceStats) -> None:
        self._stats = stats
        stats.lost = 0
        self._units: list[str] = []
        self._names_all = False  # Whether the next event is to name the silent units too.
        self._seq = 0
        self._in_gap = False
        self._has_saved = self._has_stopped_saving = False
        self._last: Spikes | None = None
        self._waiting: deque[Batch] = deque(maxlen=_MAX_WAITING_BATCHES)

    def add(self, batch: Batch) -> list[Spikes | Edges]:
        """Return a batch's edges, and then any spikes whose time is known."""
        stats = self._stats
        self._count(batch)
        if batch.units:
            self._units, self._names_all = batch.units, True
            self._waiting.clear()
            stats.spikes.update(dict.fromkeys(batch.units, 0))
        if batch.restarted:
            self._restart()
        elif (batch.missing_s or (batch.units and self._last)) and not self._in_gap:
            self._in_gap = True
            self._seq += 1
            stats.lost = (stats.lost or 0) + 1
        received_s = time.perf_counter()
        events: list[Spikes | Edges] = [
            Edges(role, received_s, times_s, rising) for role, times_s, rising in batch.edges
        ]
        if math.isnan(batch.complete_s):
            if len(batch.times_s):
                self._waiting.append(batch)
            return events
        if self._last and batch.complete_s < self._last.complete_s:
            self._restart()
        return [*events, self._spikes(batch)]

    def _count(self, batch: Batch) -> None:
        stats = self._stats
        stats.missing_s += batch.missing_s
        for line, count in batch.edge_counts.items():
            stats.count_edges(line, count)
        if batch.malformed:
            stats.messages += 1
            stats.count_malformed(MalformedMessage(batch.malformed))
        if batch.is_saving is not None:
            self._has_saved |= batch.is_saving
            self._has_stopped_saving = self._has_saved and not batch.is_saving
        if batch.sample_rate_hz:
            stats.messages += 1
            stats.sample_rate_hz, stats.band_passed = batch.sample_rate_hz, batch.band_passed
            stats.advice = _NOT_SAVING if self._has_stopped_saving else batch.advice
            stats.remark = batch.remark

    def _restart(self) -> None:
        self._stats.restarts += 1
        self._seq, self._last = 0, None

    def _spikes(self, batch: Batch) -> Spikes:
        batches = [*self._waiting, batch]
        self._waiting.clear()
        unit_index = np.concatenate([part.unit_index for part in batches])
        fired, compact_index, counts = np.unique(
            unit_index, return_inverse=True, return_counts=True
        )
        units = [self._units[unit] for unit in fired.tolist()]
        self._stats.spikes.update(dict(zip(units, counts.tolist(), strict=True)))
        if not self._names_all:  # Every name in every event would be most of a session's size.
            unit_index = compact_index.astype(np.int32)
        self._last = Spikes(
            seq=self._seq,
            received_s=batch.received_s,
            now_s=batch.now_s,
            complete_s=batch.complete_s,
            units=self._units if self._names_all else units,
            unit_index=unit_index,
            times_s=np.concatenate([part.times_s for part in batches]),
        )
        self._seq += 1
        self._names_all = self._in_gap = False
        return self._last
