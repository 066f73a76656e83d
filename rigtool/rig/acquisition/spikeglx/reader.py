"""Reading all of SpikeGLX's streams, through its hang-ups and restarts."""

import logging
import math
import time
from contextlib import suppress

from rigtool.core.errors import RigtoolError
from rigtool.rig.acquisition.spikeglx.batch import Batch
from rigtool.rig.acquisition.spikeglx.client import Refused, SpikeGlxClient
from rigtool.rig.acquisition.spikeglx.fetchers import SYNC_LINE, Fetcher
from rigtool.rig.acquisition.spikeglx.wiring import assign_roles, open_inputs, open_probes
from rigtool.rig.errors import MalformedMessage
from rigtool.settings.detection import DetectionSettings
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

logger = logging.getLogger(__name__)

_NOT_THERE = (
    "No SpikeGLX answers there. Start it, and enable its command server in the Options menu."
)
_NOT_RUNNING = "SpikeGLX is there, but is not acquiring. Start a run in it."
_MAP_EVERY_S = _ASK_IF_SAVING_EVERY_S = 0.5
# The clocks have this long to be joined by a sync wave before the user is told that they are not.
_SYNC_WAIT_S = 4.0
# Spikes wait at most this long for the edges on another stream.
_MAX_INPUT_LAG_S = 1.0
_MAX_BEHIND_S = 2.0
# A sample count that has fallen this far behind the time since the last one is another run's.
_MAX_SHORTFALL_S = 2.0
_MAX_LISTED = 12


class SpikeGlxReader:
    """Connects to SpikeGLX, and turns whatever it has acquired since the last round into a batch.

    After a hang-up it goes on from the same sample, so nothing is lost while that is in the ring.

    Attributes:
        is_behind: the last round left samples that are ready to be fetched.
    """

    def __init__(
        self,
        acquisition: AcquisitionSettings,
        photodiode: PhotodiodeSettings | None,
        detection: DetectionSettings,
    ) -> None:
        self.is_behind = False
        self._acquisition = acquisition
        self._photodiode = photodiode
        self._detection = detection
        self._client: SpikeGlxClient | None = None
        self._run: _Run | None = None
        self._has_read_a_run = False

    def read(self) -> Batch:
        """Do one round. It may wait a few seconds for a server that does not answer."""
        batch = Batch()
        self.is_behind = False
        try:
            self._read_into(batch)
        except OSError as error:
            if self._client:
                logger.debug("Lost the connection to SpikeGLX: %r", error)
                self.is_behind = not isinstance(error, TimeoutError)
            batch.problem = _NOT_THERE
            self.close()
        except MalformedMessage as error:
            batch.malformed = str(error)
            batch.problem = f"What answers there is not understood: {error}. Check the address."
            self.close()
        except Refused as error:
            is_idle = any(words in str(error) for words in ("never validated", "Not running"))
            batch.problem = _NOT_RUNNING if is_idle else f"SpikeGLX says: {error}"
        except RigtoolError as error:
            batch.problem = str(error)
        return batch

    def close(self) -> None:
        """Close the connection. The next round opens another."""
        if self._client:
            self._client.close()
        self._client = None

    def _read_into(self, batch: Batch) -> None:
        reconnected = self._client is None
        if self._client is None:
            self._client = SpikeGlxClient(self._acquisition.address)
            version = " ".join(self._client.request("GETVERSION"))
            logger.debug("Connected to %s", version[:100])
        client = self._client
        if self._run and not self._run.update_counts(client, reconnected):
            logger.debug("SpikeGLX's run has ended.")
            self._run = None
        if self._run is None:
            if not client.integer("ISRUNNING"):
                batch.problem = _NOT_RUNNING
                return
            run = _Run(client, self._acquisition, self._photodiode, self._detection)
            if not run.update_counts(client, reconnected=False):
                batch.problem = _NOT_RUNNING
                return
            run.describe(batch)
            batch.restarted = self._has_read_a_run
            self._run, self._has_read_a_run = run, True
        self._run.read(client, batch)
        self.is_behind = self._run.behind_s > 0


class _Run:
    """The streams of one of SpikeGLX's runs, whose sample numbers go on unbroken."""

    def __init__(
        self,
        client: SpikeGlxClient,
        acquisition: AcquisitionSettings,
        photodiode: PhotodiodeSettings | None,
        detection: DetectionSettings,
    ) -> None:
        self._probes = open_probes(client, acquisition, detection)
        inputs = open_inputs(client)
        self._wiring_advice = assign_roles(client, self._probes, inputs, acquisition, photodiode)
        self._first = self._probes[0]
        self._fetchers: list[Fetcher] = [*self._probes, *inputs]
        self._used_inputs = [fetcher for fetcher in inputs if fetcher.has_role]
        self._to_join: list[Fetcher] = [*self._probes[1:], *self._used_inputs]
        self._counted_s = time.perf_counter()
        self._began_s = self._first.count / self._first.stream.rate_hz
        self._watches_recording = acquisition.record
        self._mapped_s = self._asked_if_saving_s = self._complete_s = -math.inf

    @property
    def behind_s(self) -> float:
        """How much is waiting to be fetched from the probe that has the most."""
        return max(probe.behind_s for probe in self._probes)

    def describe(self, batch: Batch) -> None:
        """Put the names and the positions of the sites in a batch."""
        for probe in self._probes:
            sites = probe.detector.sites
            batch.units += sites.names
            batch.positions |= {name: place.model_dump() for name, place in sites.positions.items()}

    def update_counts(self, client: SpikeGlxClient, reconnected: bool) -> bool:
        """Ask how far each stream has come, and return whether this is still the same run."""
        counts = []
        for fetcher in self._fetchers:
            try:
                counts.append(client.integer("GETSTREAMSAMPLECOUNT", *fetcher.stream.id))
            except Refused:
                return False
        counted_s = time.perf_counter()
        acquired_s = (counts[0] - self._first.count) / self._first.stream.rate_hz
        if reconnected and acquired_s < counted_s - self._counted_s - _MAX_SHORTFALL_S:
            return False
        pairs = list(zip(self._fetchers, counts, strict=True))
        if not counts[0] or any(count < fetcher.count for fetcher, count in pairs):
            return False
        self._counted_s = counted_s
        first_s = counts[0] / self._first.stream.rate_hz
        for fetcher, count in pairs:
            fetcher.count = count
            fetcher.clock.note_counts(count / fetcher.stream.rate_hz, first_s)
        if first_s > self._mapped_s + _MAP_EVERY_S:
            self._mapped_s = first_s
            self._ask_for_mappings(client)
        return True

    def read(self, client: SpikeGlxClient, batch: Batch) -> None:
        """Fetch from every stream. If that fails midway, the batch keeps what was found."""
        for fetcher in self._fetchers:
            fetcher.read(client, batch)
        if batch.edge_counts:
            for fetcher in self._to_join:
                fetcher.clock.match(self._first.clock.lines[SYNC_LINE])

        batch.received_s = self._counted_s
        batch.now_s = max(float(probe.time_s(probe.count)) for probe in self._probes)
        complete_s = min(float(probe.time_s(probe.complete_until)) for probe in self._probes)
        edges_s = [float(fetcher.time_s(fetcher.next_sample)) for fetcher in self._used_inputs]
        complete_s = max(complete_s - _MAX_INPUT_LAG_S, min([complete_s, *edges_s]))
        if in_gap := [probe.stream.id.name for probe in self._probes if probe.in_gap]:
            batch.problem = (
                f"{in_gap[0]} gives only zeros or artefacts. Check its cable and its ground, and "
                "SpikeGLX's own warnings."
            )
        elif complete_s > self._complete_s and all(probe.has_begun for probe in self._probes):
            batch.complete_s = self._complete_s = complete_s
        batch.sample_rate_hz = self._first.stream.rate_hz
        batch.advice = self._advice(batch.now_s)
        batch.remark = self._describe_bad_channels()
        batch.band_passed = any(f.comparator and f.comparator.band_passed for f in self._fetchers)
        if (
            self._watches_recording
            and batch.now_s > self._asked_if_saving_s + _ASK_IF_SAVING_EVERY_S
        ):
            self._asked_if_saving_s = batch.now_s
            with suppress(Refused):
                batch.is_saving = bool(client.integer("ISSAVING"))

    def _ask_for_mappings(self, client: SpikeGlxClient) -> None:
        first = self._first.stream
        for fetcher in self._to_join:
            if not fetcher.clock.follows_sync:
                sample = max(0, fetcher.count - 1)
                with suppress(Refused):
                    mapped = client.integer("MAPSAMPLE", *first.id, sample, *fetcher.stream.id)
                    own_s = sample / fetcher.stream.rate_hz
                    fetcher.clock.note_mapping(own_s, mapped / first.rate_hz)

    def _advice(self, now_s: float) -> str:
        if self._wiring_advice:
            return self._wiring_advice
        if self.behind_s > _MAX_BEHIND_S:
            return (
                "Spike detection is falling behind. Close other programs, or choose fewer probes "
                "with acquisition.stream."
            )
        if now_s > self._began_s + _SYNC_WAIT_S and (name := self._unjoined_stream()):
            return (
                f"No sync wave joins the clock of {name} to that of {self._first.stream.id.name}, "
                "so latencies may be wrong. Choose a source on SpikeGLX's Sync tab, and wire it "
                "to both."
            )
        if not all(probe.detector.sites.positions for probe in self._probes):
            return "This SpikeGLX gives no positions. Update it, or set detection.probe_file."
        return ""

    def _unjoined_stream(self) -> str:
        """Return the name of a stream that the sync wave surely does not reach, or ""."""
        has_wave = self._first.clock.lines[SYNC_LINE].is_slow_wave
        for fetcher in self._to_join:
            # An NI card may have the wave on an analog channel, which only SpikeGLX looks at.
            may_be_analog = has_wave and not fetcher.has_line(SYNC_LINE)
            if not fetcher.clock.follows_sync and (fetcher.clock.is_rough or not may_be_analog):
                return fetcher.stream.id.name
        return ""

    def _describe_bad_channels(self) -> str:
        names = [
            f"{probe.stream.id.name}-ch{channel}"
            for probe in self._probes
            for channel in probe.detector.bad_channels
        ]
        listed = ", ".join(names[:_MAX_LISTED]) + ", ..." * (len(names) > _MAX_LISTED)
        return f"{len(names)} dead or noisy channel(s) left out: {listed}." if names else ""
