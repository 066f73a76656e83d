"""Starting and stopping Open Ephys' own recording, through its HTTP API."""

import http.client
import json
import logging

from rigtool.core.errors import RigtoolError
from rigtool.settings.rig import AcquisitionSettings, host_and_port

logger = logging.getLogger(__name__)

_TIMEOUT_S = 5.0


class RecordControl:
    """Makes Open Ephys record during a run, and never stops a recording that it did not start.

    Its methods raise `RigtoolError` if Open Ephys does not answer.
    """

    system = "Open Ephys"

    def __init__(self, settings: AcquisitionSettings) -> None:
        self._host, _ = host_and_port(settings.address)
        self._port = settings.control_port
        self._started_recording = False

    def mode(self) -> str:
        """Return Open Ephys' mode: "IDLE", "ACQUIRE" or "RECORD"."""
        return self._request("GET", "status")

    def start(self, session: str) -> str:
        """Start recording if need be, and write the session's path into the recording.

        Returns:
            Nothing in words, since Open Ephys' files keep its sample numbers.
        """
        if self.mode() != "RECORD":
            self._started_recording = True
            self._request("PUT", "status", {"mode": "RECORD"})
            if self.mode() != "RECORD":
                self._started_recording = False
                raise RigtoolError(
                    "Open Ephys would not start recording. Add a Record Node, and check its disk."
                )
            logger.debug("Started Open Ephys' recording")
        self._request("PUT", "message", {"text": f"rigtool session {session}"[:500]})
        return ""

    def stop(self) -> None:
        """Stop the recording if `start` began it, and leave acquisition running."""
        if not self._started_recording:
            return
        if self.mode() == "RECORD":
            self._request("PUT", "status", {"mode": "ACQUIRE"})
            logger.debug("Stopped Open Ephys' recording")
        else:
            logger.warning("Open Ephys had stopped recording, so its files may end early.")
        self._started_recording = False

    def _request(self, method: str, path: str, body: dict[str, str] | None = None) -> str:
        """Send one request, and return the mode that the reply gives."""
        connection = http.client.HTTPConnection(self._host, self._port, timeout=_TIMEOUT_S)
        try:
            connection.request(method, f"/api/{path}", json.dumps(body) if body else None)
            reply = json.loads(connection.getresponse().read(1 << 16))
            return str(reply["mode"])
        except (OSError, http.client.HTTPException, ValueError, KeyError, TypeError) as error:
            raise RigtoolError(
                f"Open Ephys' HTTP server at {self._host}:{self._port} does not answer ({error}). "
                "Enable it in the File menu, or set acquisition.record = false."
            ) from None
        finally:
            connection.close()
