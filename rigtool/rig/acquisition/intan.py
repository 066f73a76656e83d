"""The source for Intan RHX, which serves commands, waveforms and spikes on three TCP ports."""

import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import ABORT, LIGHT, Edges, Spikes
from rigtool.rig.acquisition.analog import Comparator
from rigtool.rig.acquisition.assembler import EventAssembler, line_role
from rigtool.rig.acquisition.intan_ports import RhxPorts
from rigtool.rig.acquisition.intan_wire import SpikeParser, WaveformParser
from rigtool.rig.acquisition.source import Source
from rigtool.rig.acquisition.tcp_client import MAX_READ_BYTES
from rigtool.rig.errors import MalformedMessage
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

# How far spikes may trail waveforms. RHX writes the two ports in turn, by default every 43 ms.
_MARGIN_S = 0.1
# RHX may take this long to begin writing to a new connection.
_ACCEPT_S = 0.25
# A rig file's sample rate within this share of RHX's is taken to be a measured one, and is kept.
_RATE_TOLERANCE = 1e-3
# A step of the 32-bit sample counter that is at least this long is a restart, never a wrap.
_MAX_STEP_SAMPLES = 2**20
_DIGITAL_LINES = 16


class IntanSource(Source):
    """Reads RHX's spikes, and takes the clock and the edges from its waveform blocks.

    The rig file's address is the command port. Waveforms are on the next port, and spikes on the
    one after. RHX is asked questions and told to open those two: none of its settings is changed.
    """

    def __init__(
        self,
        settings: AcquisitionSettings,
        photodiode: PhotodiodeSettings | None,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        super().__init__()
        self._ports = RhxPorts(settings.address, clock)
        self._clock = clock
        self.stats.sample_rate_hz = self._given_rate_hz = settings.sample_rate_hz
        self._photodiode = photodiode
        self._abort_line = settings.abort_line
        self._assembler = EventAssembler(self.stats, _MARGIN_S, photodiode is not None, clock)
        self._comparator = Comparator(photodiode.threshold if photodiode else None)
        self._waveform_parser = WaveformParser(self.stats)
        self._spike_parser = SpikeParser(self.stats)
        self._rate_advice = self._signal_advice = ""
        self._last_sample = -1  # Unwrapped.
        # The last levels of the digital lines, and the sample after them; -1 at first.
        self._last_word = self._words_until = -1

    def read(self) -> list[Spikes | Edges]:
        """Parse the bytes that have arrived, and return the events that are ready."""
        ports = self._ports
        ports.update()
        self._follow_rate()
        if not ports.waveforms.connected:
            self._waveform_parser = WaveformParser(self.stats)
        # Waveforms are read first and used last, so that a tick never overtakes its spikes.
        blocks = self._waveform_parser.feed(ports.waveforms.read())
        has_all_spikes = self._read_spikes()
        for first_sample, values in blocks:
            self._find_edges(self._unwrap(first_sample), values)
        if blocks and has_all_spikes:  # Otherwise a tick would make every cell look silent.
            first_sample, values = blocks[-1]
            self._assembler.tick(self._unwrap(first_sample) + len(values))
        port_advice = ports.problem() if ports.spikes.received_s > -math.inf else ""
        self.stats.advice = port_advice or self._signal_advice or self._rate_advice
        return self._assembler.take_events()

    def explain_silence(self) -> str:
        """Say whether a port, the sample rate or the data are missing."""
        if problem := self._ports.problem():
            return problem
        if not self.stats.sample_rate_hz:
            remedy = "Restart it" if self._ports.is_deaf else "Open its command port"
            return f"RHX has not given its sample rate. {remedy}, or set sample_rate_hz."
        return "RHX is there, but sends nothing. Add channels to its TCP output, and press Run."

    def close(self) -> None:
        """Close the three connections."""
        self._ports.close()

    def _follow_rate(self) -> None:
        """Use RHX's own sample rate, which is another if it has been started again with another."""
        rate_hz, given_hz = self._ports.sample_rate_hz, self._given_rate_hz
        self._rate_advice = ""
        if given_hz and (not rate_hz or abs(given_hz / rate_hz - 1) < _RATE_TOLERANCE):
            rate_hz = given_hz
        elif given_hz:
            self._rate_advice = (
                f"RHX samples at {rate_hz:g} Hz, so sample_rate_hz = {given_hz:g} is not used. "
                "Remove it."
            )
        if rate_hz != self.stats.sample_rate_hz:
            self._assembler.restart()
            self.stats.sample_rate_hz = rate_hz

    def _read_spikes(self) -> bool:
        """Give the assembler the spikes that have come, and return whether those are all."""
        client = self._ports.spikes
        if not client.connected:
            self._spike_parser = SpikeParser(self.stats)
            self._assembler.note_gap()
        data = client.read()
        malformed = self.stats.malformed
        spikes = self._spike_parser.feed(data)
        if self.stats.malformed > malformed:
            self._assembler.note_gap()
        for unit, sample in spikes:
            try:
                self._assembler.add_spike(unit, self._unwrap(sample))
            except MalformedMessage as error:
                self.stats.count_malformed(error)
        has_begun = client.received_s > -math.inf or self._clock() > client.connected_s + _ACCEPT_S
        return client.connected and has_begun and len(data) < MAX_READ_BYTES

    def _unwrap(self, sample: int) -> int:
        """Return a sample number that goes on counting where RHX's 32-bit counter wraps."""
        step = (sample - self._last_sample + 2**31) % 2**32 - 2**31
        if self._last_sample >= 0 and abs(step) < _MAX_STEP_SAMPLES:
            self._last_sample += step
        else:
            self._last_sample = sample
        return self._last_sample

    def _find_edges(self, first_sample: int, values: NDArray[np.uint16]) -> None:
        """Give the assembler the edges in one waveform block, which is (samples, signals)."""
        rate_hz = self.stats.sample_rate_hz
        if not rate_hz:
            return
        self._signal_advice = ""
        if not values.shape[1]:  # Only spikes are enabled, so the block is only a clock.
            if self._photodiode or self._abort_line:
                self._signal_advice = (
                    "RHX sends no input for the photodiode or the abort line. Stop it, and add "
                    "that input to its TCP output."
                )
        elif self._photodiode and self._photodiode.channel is not None:
            self._find_analog_edges(self._photodiode.channel, first_sample, values, rate_hz)
        else:
            self._find_digital_edges(first_sample, values, rate_hz)

    def _find_analog_edges(
        self, channel: str, first_sample: int, values: NDArray[np.uint16], rate_hz: float
    ) -> None:
        number = int(channel) if channel.isdecimal() else 1  # Among the signals, from 1.
        if number > values.shape[1]:
            self._signal_advice = (
                f"photodiode.channel is {number}, but RHX sends {values.shape[1]} signal(s), so "
                "the last is used. Count only those in its TCP output."
            )
        signal = values[:, min(max(number, 1), values.shape[1]) - 1]
        for time_s, rising in self._comparator.find_edges(signal, first_sample, rate_hz):
            self.stats.count_edges(f"signal {number}")
            self._assembler.add_edge(LIGHT, time_s, rising)
        self.stats.band_passed = self._comparator.band_passed

    def _find_digital_edges(
        self, first_sample: int, values: NDArray[np.uint16], rate_hz: float
    ) -> None:
        words = values[:, -1].astype(int)  # The last signal has one bit for each digital line.
        word_before = words[0] if self._last_word < 0 else self._last_word
        changes = words ^ np.append(word_before, words[:-1])
        follows = first_sample == self._words_until
        self._last_word, self._words_until = int(words[-1]), first_sample + len(words)
        if np.count_nonzero(changes) > len(words) / 4:
            if self._photodiode or self._abort_line:
                self._signal_advice = (
                    "RHX's last TCP signal looks analog. Add a DIGITAL-IN channel."
                )
            return
        offsets, bits = np.nonzero((changes[:, np.newaxis] >> np.arange(_DIGITAL_LINES)) & 1)
        for offset, bit in zip(offsets, bits, strict=True):
            line = int(bit) + 1
            role = line_role(self._photodiode, self._abort_line, line, "", other_clock=False)
            if not (offset or follows or role == ABORT):  # A change in a gap has no known time.
                continue
            self.stats.count_edges(f"line {line}")
            rising = bool((words[offset] >> bit) & 1)
            self._assembler.add_edge(role, (first_sample + int(offset)) / rate_hz, rising)
