"""The API behind the gateway, and an outside issuer's keys. It misbehaves where a path asks."""

import socket
import struct
import threading
import time
from collections import Counter
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from support import PATIENCE

EVENTS = 3
LARGE = 32 << 20
_OK = b"HTTP/1.1 200 OK\r\n"
_CHUNKED = _OK + b"content-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
_HALVES = {
    "half-head": _OK + b"content-le",
    "half-body": _OK + b"content-length: 8\r\n\r\nhalf",
    "half-chunks": _CHUNKED + b"4\r\nhalf\r\n",
    "nothing": b"",
}


class Backend(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, jwks: bytes) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.jwks = jwks
        self._arrivals: Counter[str] = Counter()
        self._lock = threading.Lock()

    def __enter__(self) -> "Backend":
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def count(self, name: str, more: int = 0) -> int:
        """How many requests have come whose path ends in `name`."""
        with self._lock:
            self._arrivals[name] += more
            return self._arrivals[name]


class _Handler(BaseHTTPRequestHandler):
    server: Backend
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    # Idle connections go soon, so that the gateway's descriptors can be counted at rest.
    timeout = 1.5

    def handle(self) -> None:
        with suppress(OSError):
            super().handle()

    def do_GET(self) -> None:
        *_, before, name = self.path.split("/")
        self.server.count(name, more=1)
        self.rfile.read(int(self.headers.get("content-length", 0)))
        if before in _HALVES:
            self.wfile.write(_HALVES[before])
            self._end_by(name)
        elif name == "events":
            self.wfile.write(_CHUNKED)
            for _ in range(EVENTS):
                self.wfile.write(b"9\r\ndata: x\n\n\r\n")
                time.sleep(0.01)
            self.wfile.write(b"0\r\n\r\n")
        elif name == "large":
            self.connection.settimeout(PATIENCE)
            self.close_connection = True
            self.wfile.write(_OK + b"content-length: %d\r\n\r\n" % LARGE)
            for _ in range(LARGE >> 16):
                self.wfile.write(bytes(1 << 16))
        elif name == "once":
            self.close_connection = True
            self.wfile.write(_OK + b"connection: close\r\ncontent-length: 2\r\n\r\n{}")
        else:
            body = self.server.jwks if name == "jwks" else b"{}"
            self.wfile.write(_OK + b"content-length: %d\r\n\r\n%s" % (len(body), body))

    do_POST = do_GET

    def _end_by(self, how: str) -> None:
        self.close_connection = True
        if how == "hang":
            self.connection.settimeout(PATIENCE)
            self.connection.recv(1)
        elif how == "reset":
            self.rfile.close()
            reset(self.connection)

    def log_message(self, *_: object) -> None:
        pass


def reset(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()
