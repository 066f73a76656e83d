"""The source for Lab Streaming Layer (docs/sources.md)."""

import logging
import math
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.events import Edges, Spikes
from rigtool.rig.acquisition.assembler import EventAssembler, line_role
from rigtool.rig.acquisition.source import Source
from rigtool.rig.errors import MalformedMessage
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

logger = logging.getLogger(__name__)

TICK, SPIKE, RISE, FALL = range(4)
_MAX_SAMPLES_PER_READ = 4096


class LslSource(Source):
    """Reads the LSL stream whose name is the rig file's address.

    Each sample is two numbers, stamped with the time of an event. The first is the kind of event:
    TICK, SPIKE, RISE or FALL. The second is a spike's unit, or an edge's line.
    """

    def __init__(
        self, settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None
    ) -> None:
        super().__init__()
        try:
            import pylsl
        except (ImportError, RuntimeError) as error:
            raise RigtoolError(
                f"The source lsl needs pylsl and liblsl ({str(error).splitlines()[0]}). "
                "Install them with: pip install pylsl"
            ) from None
        self._pylsl = pylsl
        self._stream_name = settings.address
        self._photodiode = photodiode
        self._resolver = pylsl.ContinuousResolver()
        self._inlet: Any = None
        self.stats.sample_rate_hz = 1.0  # LSL's times are already seconds.
        self._abort_line = settings.abort_line
        self._assembler = EventAssembler(
            self.stats, margin_s=0.0, has_photodiode=photodiode is not None
        )

    def read(self) -> list[Spikes | Edges]:
        """Connect if need be, take the samples that have arrived, and return the ready events."""
        if self._inlet is None:
            self._connect()
        if self._inlet is None:
            return []
        try:
            samples, times_s = self._inlet.pull_chunk(0.0, _MAX_SAMPLES_PER_READ)
        except RuntimeError as error:  # The next read looks for the stream again.
            logger.debug("Lost the LSL stream %s: %r", self._stream_name, error)
            self._inlet = None
            self._assembler.note_gap()
            return []
        for (kind, number), time_s in zip(samples, times_s, strict=True):
            self.stats.messages += 1
            try:
                self._handle_sample(kind, number, time_s)
            except MalformedMessage as error:
                self.stats.count_malformed(error)
        return self._assembler.take_events()

    def explain_silence(self) -> str:
        """Say whether the stream is silent, has the wrong channels, or is absent."""
        if self._inlet is not None:
            return "The stream is there, but sends nothing. It must send ticks."
        names = sorted({_name_of(info) for info in self._resolver.results()})
        if self._stream_name in names:
            return "The stream must have two numeric channels. See docs/sources.md."
        return f"No such LSL stream is in sight. There are: {', '.join(names) or 'none'}."

    def close(self) -> None:
        """Drop the inlet and the resolver, which pylsl closes when they are collected."""
        self._inlet = self._resolver = None

    def _connect(self) -> None:
        for info in self._resolver.results():
            numeric = info.channel_format() != self._pylsl.cf_string
            if _name_of(info) == self._stream_name and info.channel_count() == 2 and numeric:
                self._inlet = self._pylsl.StreamInlet(info, recover=False)
                logger.debug("Found the LSL stream %s", self._stream_name)

    def _handle_sample(self, kind: float, number: float, time_s: float) -> None:
        if kind not in range(4) or not (math.isfinite(number) and abs(time_s) < 1e12):
            raise MalformedMessage(
                "a sample's first channel must be 0, 1, 2 or 3, and its second a number"
            )
        if kind == TICK:
            self._assembler.tick(time_s)
        elif kind == SPIKE:
            self._assembler.add_spike(str(round(number)), time_s)
        else:
            line = round(number)
            self.stats.count_edges(f"line {line}")
            self._assembler.advance_clock(time_s)
            role = line_role(self._photodiode, self._abort_line, line, "", other_clock=False)
            self._assembler.add_edge(role, time_s, kind == RISE)


def _name_of(info: Any) -> str:
    """Return a stream's name. Any program on the network may have given one that is not UTF-8."""
    try:
        return str(info.name())
    except UnicodeDecodeError as error:
        return error.object.decode(errors="replace")
