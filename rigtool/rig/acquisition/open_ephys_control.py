"""Starting and stopping Open Ephys' own recording, through its HTTP API."""

import http.client
import json

from rigtool.core.errors import RigtoolError
from rigtool.settings.rig import AcquisitionSettings, host_and_port

_TIMEOUT_S = 5.0


class RecordControl:
    """Leaves alone a recording that was already running."""

    def __init__(self, settings: AcquisitionSettings) -> None:
        self._host, self._port = host_and_port(settings.address)[0], settings.control_port
        self._ours = False

    def mode(self) -> str:
        return self._request("GET", "status")

    def start(self, session: str) -> None:
        if self.mode() != "RECORD":
            self._ours = True
            self._request("PUT", "status", {"mode": "RECORD"})
            if self.mode() != "RECORD":
                raise RigtoolError(
                    "Open Ephys would not start recording. Add a Record Node, and check its disk."
                )
        self._request("PUT", "message", {"text": f"rigtool session {session}"[:500]})

    def stop(self) -> None:
        if self._ours and self.mode() == "RECORD":
            self._request("PUT", "status", {"mode": "ACQUIRE"})
        self._ours = False

    def _request(self, method: str, path: str, body: dict[str, str] | None = None) -> str:
        connection = http.client.HTTPConnection(self._host, self._port, timeout=_TIMEOUT_S)
        try:
            connection.request(method, f"/api/{path}", json.dumps(body) if body else None)
            return str(json.loads(connection.getresponse().read(1 << 16))["mode"])
        except (OSError, http.client.HTTPException, ValueError, KeyError, TypeError) as error:
            raise RigtoolError(
                f"Open Ephys' HTTP server at {self._host}:{self._port} does not answer ({error}). "
                "Enable it in the File menu, or set acquisition.record = false."
            ) from None
        finally:
            connection.close()
