"""Keeping Intan RHX's three TCP ports connected, through commands on the first."""

import math
import re
from collections.abc import Callable

from rigtool.rig.acquisition.tcp_client import Host, TcpClient
from rigtool.settings.rig import host_and_port

# RHX is asked about a data port that has brought nothing for this long, and asked again as often.
_QUIET_S = 1.0
_NO_ANSWER_S = 3.0
_MAX_REPLY_BYTES = 1000
# Replies have no terminator, so a rate is whole only when the next reply has begun.
_RATE = re.compile(rb"sampleratehertz\s+([1-9]\d{3,5}(?:\.\d+)?)(?=[^\d.])")
_STATUS = re.compile(
    rb"tcp(waveform|spike)dataoutputconnectionstatus\s+(connected|pending|disconnected)"
)
_DIALOG = "RHX's Network, Remote TCP Control"


class RhxPorts:
    """The command port, and the waveform and spike ports after it, which it has RHX open.

    Each of RHX's ports takes one connection and then stops listening. Only the user can open the
    command port again. A data port is opened only if RHX calls it disconnected, because the same
    command would cut off another program that is reading it. RHX is also asked about a quiet data
    port, because its Disconnect button can end the data and leave the connection open.

    Attributes:
        waveforms, spikes: the data ports, which the caller must read.
        sample_rate_hz: as RHX last gave it.
    """

    def __init__(self, address: str, clock: Callable[[], float]) -> None:
        name, port = host_and_port(address)
        host = Host(name)
        self._commands = TcpClient(host, port, clock)
        self.waveforms = TcpClient(host, port + 1, clock)
        self.spikes = TcpClient(host, port + 2, clock)
        self.sample_rate_hz: float | None = None
        self._data_ports = {"waveform": self.waveforms, "spike": self.spikes}
        self._clock = clock
        # What has been asked and answered on the present connection.
        self._has_rate = self._awaits_reply = False
        self._asked_s = -math.inf
        self._unparsed = b""
        self._statuses: dict[str, str] = {}

    def update(self) -> None:
        """Act on RHX's replies, and ask it whatever is due."""
        received = self._commands.read()
        if not self._commands.connected:
            self._forget_connection()
            return
        if received:
            self._awaits_reply = False
            self._take_replies(received)
        needs_asking = not self._has_rate or any(map(self._is_quiet, self._data_ports.values()))
        if needs_asking and not self._awaits_reply and self._clock() > self._asked_s + _QUIET_S:
            self._asked_s, self._awaits_reply = self._clock(), True
            names = [] if self._has_rate else ["SampleRateHertz"]
            names += [f"TCP{kind}DataOutputConnectionStatus" for kind in ("Waveform", "Spike")]
            self._commands.send("".join(f"get {name};" for name in names).encode())

    def problem(self) -> str:
        """Return why a data port is not connected, and the remedy, or "" if both are."""
        for kind, client in reversed(self._data_ports.items()):
            if client.connected:
                continue
            if not self._commands.connected:
                return (
                    f"RHX's command port, {self._commands.port}, is not open. In {_DIALOG}, press "
                    "Connect on the Commands tab. RHX closes it after each use."
                )
            if self.is_deaf:
                return (
                    "RHX does not answer commands. Restart it, or open both ports by hand in "
                    f"{_DIALOG}, Data Output."
                )
            remedy = {
                "connected": "Another program has it: press its Disconnect",
                "pending": f"Set its host and port to {client.host.name} and {client.port}",
            }.get(self._statuses.get(kind, ""), "Press its Connect")
            return f"RHX's {kind} port is not open. {remedy} in {_DIALOG}, Data Output."
        return ""

    @property
    def is_deaf(self) -> bool:
        """Whether the command port is connected, but a question has long had no reply."""
        return self._awaits_reply and self._clock() > self._asked_s + _NO_ANSWER_S

    def close(self) -> None:
        """Close the three connections."""
        for client in (self.waveforms, self.spikes, self._commands):
            client.close()

    def _forget_connection(self) -> None:
        self._has_rate = self._awaits_reply = False
        self._asked_s = -math.inf
        self._unparsed = b""
        self._statuses = {}

    def _is_quiet(self, client: TcpClient) -> bool:
        return self._clock() - max(client.connected_s, client.received_s) > _QUIET_S

    def _take_replies(self, received: bytes) -> None:
        replies = (self._unparsed + received)[-_MAX_REPLY_BYTES:].lower()
        if rate := _RATE.search(replies):
            self.sample_rate_hz, self._has_rate = float(rate[1]), True
        matches = list(_STATUS.finditer(replies))
        self._unparsed = replies[matches[-1].end() :] if matches else replies
        for kind, status in {match[1].decode(): match[2].decode() for match in matches}.items():
            self._statuses[kind] = status
            client = self._data_ports[kind]
            # A port that has connected or brought data since the question makes the reply stale.
            is_current = max(client.connected_s, client.received_s) < self._asked_s - _QUIET_S
            if status != "connected" and is_current:
                if client.connected:
                    client.close()
                if status == "disconnected":
                    self._commands.send(f"execute ConnectTCP{kind.title()}DataOutput;".encode())
