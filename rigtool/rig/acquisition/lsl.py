"""Lab Streaming Layer: a stream of two numbers, what happened and to what (docs/sources.md)."""

import math
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.events import Edges, Spikes
from rigtool.rig.acquisition.assembler import EventAssembler, line_role
from rigtool.rig.acquisition.source import Malformed, Source
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

TICK, SPIKE, RISE, FALL = range(4)
_MOST_AT_ONCE = 4096


class LslSource(Source):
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
        self._lsl, self._name, self._photodiode = pylsl, settings.address, photodiode
        self._resolver = pylsl.ContinuousResolver()
        self._inlet: Any = None
        self.stats.sample_rate_hz = 1.0  # Its times are already seconds.
        self._abort_line = settings.abort_line
        self._assembler = EventAssembler(self.stats, 0.0, photodiode is not None)

    def read(self) -> list[Spikes | Edges]:
        if self._inlet is None:
            self._connect()
        if self._inlet is None:
            return []
        try:
            samples, times_s = self._inlet.pull_chunk(0.0, _MOST_AT_ONCE)
        except RuntimeError:  # The stream is gone. It is looked for afresh.
            self._inlet = None
            return []
        for (kind, number), time_s in zip(samples, times_s, strict=True):
            self.stats.messages += 1
            try:
                self._take(kind, number, time_s)
            except Malformed as error:
                self.stats.refuse(error)
        return self._assembler.take()

    def explain_silence(self) -> str:
        if self._inlet is not None:
            return "The stream is there, but sends nothing. It must send ticks."
        names = sorted({info.name() for info in self._resolver.results()})
        if self._name in names:
            return "The stream must have two numeric channels. See docs/sources.md."
        return f"No such LSL stream is in sight. There are: {', '.join(names) or 'none'}."

    def close(self) -> None:
        self._inlet = self._resolver = None

    def _connect(self) -> None:
        for info in self._resolver.results():
            numeric = info.channel_format() != self._lsl.cf_string
            if info.name() == self._name and info.channel_count() == 2 and numeric:
                self._inlet = self._lsl.StreamInlet(info, recover=False)

    def _take(self, kind: float, number: float, time_s: float) -> None:
        if kind not in range(4) or not (math.isfinite(number) and abs(time_s) < 1e12):
            raise Malformed(
                "a sample's first channel must be 0, 1, 2 or 3, and its second a number"
            )
        if kind == TICK:
            self._assembler.tick(time_s)
        elif kind == SPIKE:
            self._assembler.spike(str(round(number)), time_s)
        else:
            self.stats.count_edges(f"line {round(number)}")
            self._assembler.heard(time_s)
            role = line_role(self._photodiode, self._abort_line, round(number), "", False)
            self._assembler.edge(role, time_s, kind == RISE)
