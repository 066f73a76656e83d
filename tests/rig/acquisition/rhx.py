"""A mock of Intan RHX's TCP ports on loopback, and a source that reads it on simulated time."""

import select
import socket
import struct
import time

import numpy as np

from rigtool.core.events import Edges, Spikes
from rigtool.rig.acquisition.intan import IntanSource
from rigtool.settings.rig import AcquisitionSettings
from tests.helpers import free_port
from tests.rig.acquisition.test_wire import intan_spike

WRITE_SAMPLES = 1280


def is_readable(connection):
    return bool(connection and select.select([connection], [], [], 0)[0])


class Port:
    """One of RHX's ports: it takes one connection, and then stops listening."""

    def __init__(self, number):
        self.number = number
        self.status = "Disconnected"
        self.server = self.connection = None
        self._opened = []

    def press_connect(self):
        """Listen. Any connection that there is gets no more data."""
        if not self.server:
            self.server = socket.create_server(("127.0.0.1", self.number))
            self._opened.append(self.server)
            self.status = "Pending"

    def press_disconnect(self):
        """As in RHX 3.4, the client is not told."""
        if self.server:
            self.server.close()
        self.server = self.connection = None
        self.status = "Disconnected"

    def hang_up(self):
        self.press_disconnect()
        while self._opened:
            self._opened.pop().close()

    def serve(self):
        """Take a connection or notice its end, and return what it has sent."""
        if is_readable(self.server):
            self.connection = self.server.accept()[0]
            self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._opened.append(self.connection)
            self.server.close()
            self.server, self.status = None, "Connected"
        if not is_readable(self.connection):
            return b""
        try:
            data = self.connection.recv(4096)
        except OSError:
            data = b""
        if not data:
            self.press_disconnect()
        return data

    def write(self, data):
        if self.status == "Connected":
            try:
                self.connection.sendall(data)
            except OSError:
                self.press_disconnect()


class Rhx:
    """RHX, running. A-007 fires at sample 5 of each block, and line 2 changes with each block.

    Attributes:
        received: every command, in lower case.
        is_deaf: it reads no commands, as RHX 3.3.0 on any connection but its first.
        has_lines: a digital input is in the TCP output.
    """

    def __init__(self, rate_hz=20_000, sample=0, has_lines=True):
        self.rate_hz, self.sample, self.has_lines = rate_hz, sample, has_lines
        self.units = [b"A-007"]
        self.received, self.is_deaf = [], False
        self.now_s = 0.0
        self.source, self.events = None, []
        while True:
            first = free_port()
            self.ports = [Port(first + n) for n in range(3)]
            try:
                for port in self.ports:
                    port.press_connect()
                break
            except (OSError, OverflowError):
                continue
            finally:
                self.quit()
        self.commands, self.waveforms, self.spikes = self.ports

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.source:
            self.source.close()
        self.quit()

    def quit(self):
        for port in self.ports:
            port.hang_up()

    def open_source(self, photodiode=None, host="127.0.0.1", **keys):
        if self.source:
            self.source.close()
            self.serve()
        address = f"{host}:{self.commands.number}"
        settings = AcquisitionSettings(source="intan", address=address, **keys)
        self.source, self.events = IntanSource(settings, photodiode, lambda: self.now_s), []
        return self.source

    def advance(self, seconds):
        for _ in range(round(seconds * self.rate_hz / WRITE_SAMPLES)):
            self.now_s += WRITE_SAMPLES / self.rate_hz
            self.write()
            for _ in range(2):
                time.sleep(0.001)  # For the loopback to deliver.
                self.events += self.source.read()
                self.serve()

    def serve(self):
        text = self.commands.serve().decode().lower()
        self.waveforms.serve()
        self.spikes.serve()
        for command in filter(None, text.split(";")):
            self.received.append(command)
            if not self.is_deaf:
                self.commands.write(self._answer(command).encode())

    def write(self):
        samples = self.sample + np.arange(WRITE_SAMPLES).reshape(-1, 128)
        self.sample += WRITE_SAMPLES
        frames = np.zeros(samples.shape, [("sample", "<u4"), *[("word", "<u2")] * self.has_lines])
        frames["sample"] = samples % 2**32
        if self.has_lines:
            frames["word"] = 1 + 2 * (samples // 128 % 2)
        self.waveforms.write(b"".join(struct.pack("<I", 0x2EF07A08) + b.tobytes() for b in frames))
        fired = frames["sample"][:, 5].tolist()
        self.spikes.write(b"".join(intan_spike(unit, n) for n in fired for unit in self.units))

    def _answer(self, command):
        if command == "get sampleratehertz":
            return f"Return: SampleRateHertz {self.rate_hz}"
        for kind, port in (("Waveform", self.waveforms), ("Spike", self.spikes)):
            if command == f"get TCP{kind}DataOutputConnectionStatus".lower():
                return f"Return: TCP{kind}DataOutputConnectionStatus {port.status}"
            if command == f"execute ConnectTCP{kind}DataOutput".lower():
                port.press_connect()
                return ""
        raise AssertionError(f"an unexpected command: {command}")

    @property
    def messages(self):
        return [event for event in self.events if isinstance(event, Spikes)]

    def spike_samples(self):
        times_s = np.concatenate([[], *(message.times_s for message in self.messages)])
        return np.round(times_s * self.rate_hz).astype(np.int64)

    def edge_samples(self):
        times_s = [event.times_s for event in self.events if isinstance(event, Edges)]
        return np.round(np.concatenate([[], *times_s]) * self.rate_hz).astype(np.int64)

    def gaps_s(self):
        """Return the spans that an aligner would leave out."""
        pairs = zip(self.messages, self.messages[1:], strict=False)
        return [(old.complete_s, new.now_s) for old, new in pairs if new.seq != old.seq + 1]

    def unnoticed_loss_s(self):
        """Return for how long spikes are missing in time that counts as known."""
        found = self.spike_samples()
        end = self.messages[-1].complete_s * self.rate_hz
        lost_s = np.setdiff1d(np.arange(found[0], end, 128), found) / self.rate_hz
        for start_s, end_s in self.gaps_s():
            lost_s = lost_s[(lost_s < start_s) | (lost_s > end_s)]
        return len(lost_s) * 128 / self.rate_hz
