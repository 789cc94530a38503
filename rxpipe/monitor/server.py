"""Serves the live view on loopback."""

import contextlib
import importlib.resources
import logging
import socketserver
import threading
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

import msgspec

from ..errors import UsageError
from .view import View

_HOST = "127.0.0.1"
_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}
_POLICY = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'"


class _Server(socketserver.ThreadingTCPServer):
    """Not `http.server`'s, which looks up the machine's name."""

    allow_reuse_address = daemon_threads = True
    view: View

    def handle_error(self, request: Any, client_address: Any) -> None:
        logging.getLogger("rxpipe").debug("A request for the live view failed.", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # one connection, and so one thread, for all of a page's polls
    timeout = 10
    wbufsize = -1
    server: _Server

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        # Another site could point its own name at loopback, and then read the page.
        if self.headers.get("Host", "").partition(":")[0] not in (_HOST, "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN, f"Open this page as {_HOST} or localhost")
        elif path == "/state":
            self._send(msgspec.json.encode(self.server.view.state), "application/json")
        elif path in _FILES:
            name, kind = _FILES[path]
            self._send(importlib.resources.files(__package__).joinpath(name).read_bytes(), kind)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, body: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextlib.contextmanager
def serving(view: View, port: int) -> Iterator[str]:
    """Gives the page's address. Port 0 is any that is free."""
    try:
        server = _Server((_HOST, port), _Handler)
    except OSError as error:
        raise UsageError(f"Cannot serve the live view on port {port}: {error.strerror}. Choose another.") from None
    server.view = view
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), name="monitor", daemon=True).start()
        try:
            yield f"http://{_HOST}:{server.server_address[1]}/"
        finally:
            server.shutdown()
