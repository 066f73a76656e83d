"""Rig files: the screen, the acquisition system and the photodiode of one set-up."""

import ipaddress
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rigtool.settings.base import Delay, FilePath, Positive, Settings, one_of
from rigtool.settings.detection import DetectionSettings
from rigtool.settings.emulator import EmulatorSettings
from rigtool.settings.screen import Screen

SPIKEGLX = "spikeglx"
DEFAULT_ADDRESSES = {
    "rigtool": "tcp://127.0.0.1:5570",
    "open-ephys": "tcp://127.0.0.1:5556",
    "open-ephys-broadcaster": "tcp://127.0.0.1:5557",
    SPIKEGLX: "tcp://127.0.0.1:4142",
    "intan": "tcp://127.0.0.1:5000",
    "lsl": "rigtool",
}
OPEN_EPHYS = ("open-ephys", "open-ephys-broadcaster")
CORNERS = ("top-left", "top-right", "bottom-left", "bottom-right")


def _normalise_address(address: str) -> str:
    """Return HOST:PORT or tcp://HOST:PORT in the second form, and refuse anything else."""
    match = re.fullmatch(r"(?i:tcp://)?([A-Za-z0-9][A-Za-z0-9.-]*):(\d{1,5})", address)
    parts = match[1].removesuffix(".").split(".") if match else []
    if not match or not 0 < int(match[2]) < 65534 or not all(0 < len(part) < 64 for part in parts):
        raise ValueError(f"{address!r} is not a host and a port, like tcp://127.0.0.1:5570.")
    return f"tcp://{match[1]}:{int(match[2])}"


def host_and_port(address: str) -> tuple[str, int]:
    """Split an address of the form tcp://HOST:PORT."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host, int(port)


def is_loopback(address: str) -> bool:
    """Return whether an address is a loopback address, or names localhost."""
    host = host_and_port(address)[0]
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


Address = Annotated[str, AfterValidator(_normalise_address)]
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
"""The name of a unit, stream or channel, which may be written as a whole number."""
Line = Annotated[int, Field(ge=1, le=256)]


class AcquisitionSettings(Settings):
    """The [acquisition] table: where spikes come from. See docs/rig.md."""

    source: Annotated[str, one_of(*DEFAULT_ADDRESSES)] = "rigtool"
    address: str = ""
    stream: Name | None = None
    sample_rate_hz: Annotated[float, Field(ge=100, le=1e7)] | None = None
    settle_s: Delay = 0.0
    wait_s: Positive = 60.0
    keys: FilePath | None = None
    record: bool = False
    abort_line: Line | None = None
    control_port: Annotated[int, Field(ge=1, le=65535)] = 37497
    first_channel: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_in_address(cls, table: Any) -> Any:
        if not isinstance(table, dict) or not isinstance(table.get("address", ""), str):
            return table
        source = str(table.get("source", "rigtool")).lower()
        address = table.get("address") or DEFAULT_ADDRESSES.get(source, "")
        if address and source != "lsl":  # An LSL address is the name of a stream.
            address = _normalise_address(address)
        return {**table, "address": address}

    @model_validator(mode="after")
    def _check_keys_suit_source(self) -> "AcquisitionSettings":
        if self.record and self.source not in (*OPEN_EPHYS, SPIKEGLX):
            raise ValueError("only Open Ephys and SpikeGLX can be told to record. Remove record.")
        if self.source == SPIKEGLX and not re.fullmatch(r"(imec\d{1,2}[, ]*)*", self.stream or ""):
            raise ValueError('stream must name probes, like "imec0" or "imec0, imec2".')
        if self.abort_line and self.source == "rigtool":
            raise ValueError('a bridge has no lines. Remove abort_line, and send "abort": true.')
        if self.keys and self.source != "rigtool":
            raise ValueError(f"{self.source} has no way to use keys. Remove keys.")
        if self.source == "rigtool" and not self.keys and not is_loopback(self.address):
            raise ValueError(
                "a bridge on another computer needs keys, so that no stranger can send spikes. "
                "Make them with `rigtool keys lab.keys`, and set keys to that file."
            )
        return self


class PhotodiodeSettings(Settings):
    """The [photodiode] table: how it is wired, and where its patch is drawn. See docs/rig.md."""

    line: Line | None = None
    ttl_source: Name | None = None
    channel: Name | None = None
    threshold: float | None = None
    corner: Annotated[str, one_of(*CORNERS)] = "top-left"
    size_px: Annotated[int, Field(ge=4, le=1000)] = 60
    stream: Name | None = None
    address: Address | None = None
    pulse_lines: tuple[Line, Line] | None = None

    @property
    def own_clock(self) -> bool:
        """Whether the photodiode is recorded on another clock than the spikes."""
        return self.pulse_lines is not None


class RemoteSettings(Settings):
    """The [remote] table: where the rig listens for a second computer. See docs/rig.md."""

    address: Address = "tcp://127.0.0.1:5580"
    keys: FilePath


class DiskSettings(Settings):
    """The [disk] table: a run stops cleanly when only `reserve_gb` is left free."""

    reserve_gb: Annotated[float, Field(ge=0)] = 0.1


class Rig(Settings):
    """A rig file, with one attribute for each of its tables. See docs/rig.md."""

    screen: Screen
    acquisition: AcquisitionSettings = AcquisitionSettings()
    photodiode: PhotodiodeSettings | None = None
    detection: DetectionSettings = DetectionSettings()
    remote: RemoteSettings | None = None
    disk: DiskSettings = DiskSettings()
    emulator: EmulatorSettings = EmulatorSettings()

    def as_stored(self) -> dict[str, Any]:
        """Return the tables for a session's header, less any detection settings that are unused."""
        tables = self.model_dump()
        if self.acquisition.source != SPIKEGLX:
            tables["detection"] = {"probe_file": self.detection.probe_file}
        return tables

    @model_validator(mode="after")
    def _check_detection(self) -> "Rig":
        changed = self.detection.model_dump(exclude_defaults=True, exclude={"probe_file"})
        if changed and self.acquisition.source != SPIKEGLX:
            raise ValueError(
                f"detection: {self.acquisition.source} sends spikes that are already detected. "
                f"Remove {', '.join(changed)}."
            )
        return self

    @model_validator(mode="after")
    def _check_photodiode(self) -> "Rig":
        photodiode = self.photodiode
        if not photodiode:
            return self
        if problem := _photodiode_problem(photodiode, self.acquisition):
            raise ValueError(f"photodiode: {problem}")
        if abort_line := self.acquisition.abort_line:
            # With two clocks, the line in use on the spikes' stream is the pulse train's.
            line_in_use = photodiode.pulse_lines[0] if photodiode.pulse_lines else photodiode.line
            if abort_line == line_in_use:
                raise ValueError(
                    "abort_line is the photodiode's line, or its pulses'. Use another."
                )
            if photodiode.channel and self.acquisition.source == "intan":
                raise ValueError(
                    "with intan, abort_line needs the photodiode on a digital line too."
                )
        return self


def _photodiode_problem(photodiode: PhotodiodeSettings, acquisition: AcquisitionSettings) -> str:
    """Return why a photodiode cannot be used with a source, or "" if it can."""
    source = acquisition.source
    if source != "rigtool" and (photodiode.line is None) == (photodiode.channel is None):
        return "give either its digital line, or its analog channel."
    if source == SPIKEGLX:
        return _spikeglx_photodiode_problem(photodiode)
    if photodiode.channel is not None and source not in ("open-ephys", "intan"):
        return f"{source} carries no analog channels. Wire it to a digital line."
    if photodiode.address is not None and source != "open-ephys":
        return "only open-ephys needs a second address. Remove it."
    if photodiode.stream is not None and source != "open-ephys-broadcaster":
        return "only open-ephys-broadcaster and spikeglx carry several streams. Remove stream."
    other_address = photodiode.address not in (None, acquisition.address)
    other_stream = photodiode.stream not in (None, acquisition.stream)
    separate_from_spikes = other_address or other_stream
    if separate_from_spikes and not photodiode.pulse_lines:
        return (
            "it is on another stream than the spikes, and their clocks differ. Feed one pulse "
            "train to both and set pulse_lines, or wire it to the spikes' stream."
        )
    if photodiode.pulse_lines and not separate_from_spikes:
        return "pulse_lines is only for a photodiode with its own stream or address."
    return ""


def _spikeglx_photodiode_problem(photodiode: PhotodiodeSettings) -> str:
    stream, channel = photodiode.stream or "nidq", photodiode.channel
    if photodiode.address or photodiode.pulse_lines or photodiode.ttl_source:
        return (
            "SpikeGLX serves every stream, and its sync wave joins their clocks. Remove address, "
            "pulse_lines and ttl_source."
        )
    if not re.fullmatch(r"nidq|(obx|imec)\d{1,2}", stream):
        return f'stream is {stream!r}. Use "nidq", or a name like "obx0" or "imec0".'
    if stream.startswith("imec") and photodiode.line != 7:
        return "a probe's only input is its sync input, which is line = 7."
    if stream.startswith("obx") and (photodiode.line or 1) > 12:
        return "a OneBox has lines 1 to 12."
    if channel is not None and not re.fullmatch(r"(?i:MN|MA|XA)\d{1,3}|[1-9]\d{0,2}", channel):
        return f'channel is {channel!r}. Use a name like "XA0", or a number from 1.'
    return ""


def for_rehearsal(rig: Rig) -> Rig:
    """Return the rig with a source that the emulator imitates: SpikeGLX, or else Open Ephys."""
    if rig.acquisition.source == SPIKEGLX:  # The emulator's probes have their own geometry.
        detection = rig.detection.model_copy(update={"probe_file": None})
        named = [int(number) + 1 for number in re.findall(r"\d+", rig.acquisition.stream or "")]
        probes = rig.emulator.probes or max(named, default=None)
        emulator = rig.emulator.model_copy(update={"probes": probes})
        return rig.model_copy(update={"detection": detection, "emulator": emulator})
    if rig.acquisition.source in OPEN_EPHYS:
        return rig
    acquisition = AcquisitionSettings(source="open-ephys")
    photodiode = rig.photodiode
    if photodiode:
        photodiode = photodiode.model_copy(update={"line": 1, "channel": None})
    return rig.model_copy(update={"acquisition": acquisition, "photodiode": photodiode})


SIMULATED_RIG = Rig(
    screen=Screen(size_px=(640, 480), width_cm=20.0, distance_cm=57.3, fullscreen=False)
)
