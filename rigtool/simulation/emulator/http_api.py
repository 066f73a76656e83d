"""The part of Open Ephys' HTTP API that sets its mode and takes messages."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

_MODES = ("IDLE", "ACQUIRE", "RECORD")


class HttpApi(HTTPServer):
    """A loopback HTTP server that answers as Open Ephys does, from a thread of its own.

    Args:
        port: 0 for any free one.

    Attributes:
        mode: "IDLE", "ACQUIRE" or "RECORD".
        log: each mode that was set and each message that was sent, in order.
    """

    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.mode = "ACQUIRE"
        self.log: list[str] = []
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def close(self) -> None:
        """End the thread, and free the port."""
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    """Handles one request. Every reply gives the mode."""

    server: HttpApi
    timeout = 2

    def do_GET(self) -> None:
        """Answer a request for the status."""
        self._reply(200 if self.path == "/api/status" else 404)

    def do_PUT(self) -> None:
        """Set the mode, or log a message."""
        try:
            length = min(1 << 16, int(self.headers["Content-Length"]))
            body = json.loads(self.rfile.read(length))
            if self.path == "/api/status":
                self.server.mode = _MODES[_MODES.index(body["mode"])]  # ValueError if unknown.
                self.server.log.append(self.server.mode)
            elif self.path == "/api/message":
                self.server.log.append(str(body["text"]))
            self._reply(200 if self.path in ("/api/status", "/api/message") else 404)
        except (ValueError, KeyError, TypeError):
            self._reply(400)

    def log_message(self, *_: object) -> None:
        """Print nothing, where the base class would print each request."""

    def _reply(self, code: int) -> None:
        self.send_response(code)
        self.end_headers()
        self.wfile.write(json.dumps({"mode": self.server.mode}).encode())
