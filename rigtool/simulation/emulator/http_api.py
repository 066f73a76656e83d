"""The part of Open Ephys' HTTP API that sets its mode and takes messages."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

_MODES = ("IDLE", "ACQUIRE", "RECORD")


class HttpApi(HTTPServer):
    """Attributes: log: each change of mode, and each message."""

    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.mode = "ACQUIRE"
        self.log: list[str] = []
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: HttpApi
    timeout = 2

    def do_GET(self) -> None:
        self._reply(200 if self.path == "/api/status" else 404)

    def do_PUT(self) -> None:
        try:
            body = json.loads(self.rfile.read(min(1 << 16, int(self.headers["Content-Length"]))))
            if self.path == "/api/status":
                self.server.mode = _MODES[_MODES.index(body["mode"])]
                self.server.log.append(self.server.mode)
            elif self.path == "/api/message":
                self.server.log.append(str(body["text"]))
            self._reply(200 if self.path in ("/api/status", "/api/message") else 404)
        except (ValueError, KeyError, TypeError):
            self._reply(400)

    def log_message(self, *_: object) -> None:
        """Nothing is printed."""

    def _reply(self, code: int) -> None:
        self.send_response(code)
        self.end_headers()
        self.wfile.write(json.dumps({"mode": self.server.mode}).encode())
