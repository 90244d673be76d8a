"""Serves the live page and /metrics over a growing set of report files."""

import hashlib
import ipaddress
import socket
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from icp_transforms.dashboard import metrics
from icp_transforms.dashboard.page import page_data, render_page
from icp_transforms.dashboard.report_source import ReportSource
from icp_transforms.errors import IcpError
from icp_transforms.extras import import_extra
from icp_transforms.options.dashboard import ServeJob


class _Snapshot(NamedTuple):
    data: bytes
    etag: str
    metrics: bytes


class DashboardServer(ThreadingHTTPServer):
    """Looks for new files when asked for something, so it does no work while nobody watches."""

    def __init__(self, job: ServeJob, poll_seconds: float = 5) -> None:
        import_extra("plotly", "dashboard")  # fail now rather than at the first visit
        self.poll_seconds = poll_seconds
        self._max_groups = job.max_groups
        self._source = ReportSource(job.input, job.max_windows, growing=True)
        self._lock = threading.Lock()
        self._snapshot = self._take_snapshot()
        self.host = job.host
        self.address_family = socket.AF_INET6 if ":" in job.host else socket.AF_INET
        try:
            super().__init__((job.host, job.port), _Handler)
        except OSError as error:
            place = f"{job.host}, port {job.port}"
            raise IcpError(
                f"cannot listen on {place}: {error}. Choose another `port` or `host`"
            ) from error

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.server_port}/"

    def snapshot(self) -> _Snapshot:
        with self._lock:
            if self._source.refresh():
                self._snapshot = self._take_snapshot()
            return self._snapshot

    def _take_snapshot(self) -> _Snapshot:
        groups, problems = self._source.history.groups(), self._source.problems
        data = page_data(groups, self._max_groups, problems)
        etag = f'"{hashlib.sha256(data).hexdigest()[:16]}"'
        return _Snapshot(data, etag, metrics.render_metrics(groups, len(problems)))


class _Handler(BaseHTTPRequestHandler):
    server: DashboardServer
    timeout = 30

    def do_GET(self) -> None:
        # A web site can point its own name at 127.0.0.1; the Host header gives that away.
        if _is_loopback(self.server.host) and not _is_loopback(self._asked_host()):
            self.send_error(HTTPStatus.FORBIDDEN, "Use localhost or 127.0.0.1 in the address")
            return
        match self.path.partition("?")[0]:
            case "/":
                data = self.server.snapshot().data
                page = render_page(data, poll_seconds=self.server.poll_seconds)
                self._send(page, "text/html; charset=utf-8")
            case "/data.json":
                snapshot = self.server.snapshot()
                self._send(snapshot.data, "application/json", snapshot.etag)
            case "/metrics":
                self._send(self.server.snapshot().metrics, metrics.CONTENT_TYPE)
            case _:
                self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, format: str, *args: object) -> None:
        """Polls and scrapes would fill the terminal."""

    def _asked_host(self) -> str:
        host = self.headers.get("Host", "")
        return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]

    def _send(self, body: bytes, content_type: str, etag: str | None = None) -> None:
        unchanged = etag is not None and self.headers.get("If-None-Match") == etag
        self.send_response(HTTPStatus.NOT_MODIFIED if unchanged else HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-cache")
        self.send_header("X-Content-Type-Options", "nosniff")
        if etag:
            self.send_header("ETag", etag)
        try:
            self.end_headers()
            if not unchanged:
                self.wfile.write(body)
        except ConnectionError:  # the reader closed the tab
            self.close_connection = True


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
