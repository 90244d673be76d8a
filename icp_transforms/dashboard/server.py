"""Serves the live page and /metrics over a growing set of report files."""

import ipaddress
import socket
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import orjson

from icp_transforms.dashboard import metrics
from icp_transforms.dashboard.live import LiveReports
from icp_transforms.dashboard.page import render_page
from icp_transforms.dashboard.status import status_data
from icp_transforms.errors import IcpError
from icp_transforms.extras import import_extra
from icp_transforms.options.dashboard import ServeJob


class DashboardServer(ThreadingHTTPServer):
    """Reads the reports that are there, and is then ready to serve.

    Args:
        job: The files, the address and how much the page draws.
        poll_seconds: How often the page asks for news.
        patience_seconds: How long a request waits for a refresh from the files. After that it is
            answered from the refresh before.
    """

    def __init__(
        self, job: ServeJob, poll_seconds: float = 5, patience_seconds: float = 0.8
    ) -> None:
        for module in ("plotly", "prometheus_client"):  # fail now rather than at the first visit
            import_extra(module, "dashboard")
        self.job = job
        self.poll_seconds = poll_seconds
        self.reports = LiveReports(job.input, job, patience_seconds)
        self.address_family = socket.AF_INET6 if ":" in job.host else socket.AF_INET
        try:
            super().__init__((job.host, job.port), _Handler)
        except OSError as error:
            place = f"{job.host}, port {job.port}"
            raise IcpError(
                f"cannot listen on {place}: {error}. Choose another `port` or `host`"
            ) from error
        self.reports.refresh()

    @property
    def url(self) -> str:
        host = f"[{self.job.host}]" if ":" in self.job.host else self.job.host
        return f"http://{host}:{self.server_port}/"

    def server_close(self) -> None:
        super().server_close()
        self.reports.close()


class _Handler(BaseHTTPRequestHandler):
    server: DashboardServer
    timeout = 30  # seconds, after which a silent client loses its thread

    def do_GET(self) -> None:
        # A web site can point its own name at 127.0.0.1; the Host header gives that away.
        if _is_loopback(self.server.job.host) and not _is_loopback(self._asked_host()):
            self.send_error(HTTPStatus.FORBIDDEN, "Use localhost or 127.0.0.1 in the address")
            return
        route, _, query = self.path.partition("?")
        try:
            match route:
                case "/":
                    self._send_page()
                case "/data.json":
                    parameters = parse_qs(query, keep_blank_values=True)  # "" names no group.
                    self._send_data(parameters.get("group"))
                case "/metrics":
                    self._send(self.server.reports.metrics(), metrics.CONTENT_TYPE)
                case _:
                    self.send_error(HTTPStatus.NOT_FOUND)
        except IcpError as error:
            self.send_error(HTTPStatus.INTERNAL_SERVER_ERROR, explain=str(error))

    def log_message(self, format: str, *args: object) -> None:
        """Polls and scrapes would fill the terminal."""

    def _asked_host(self) -> str:
        """The Host header, without its port."""
        address = self.headers.get("Host", "")
        if address.startswith("["):  # as in [::1]:8000
            host, _, _ = address.removeprefix("[").partition("]")
        else:
            host, _, _ = address.partition(":")
        return host

    def _send_page(self) -> None:
        status = status_data(self.server.reports.snapshot().status)
        page = render_page(status, self.server.job.title, poll_seconds=self.server.poll_seconds)
        self._send(b"".join(page), "text/html; charset=utf-8")

    def _send_data(self, groups: list[str] | None) -> None:
        etag = f'"{self.server.reports.snapshot().version}"'
        body = None
        if self.headers.get("If-None-Match") != etag:
            body = orjson.dumps(self.server.reports.data(groups))
        self._send(body, "application/json", etag)

    def _send(self, body: bytes | None, content_type: str, etag: str | None = None) -> None:
        """No body means that the reader's copy still holds."""
        self.send_response(HTTPStatus.NOT_MODIFIED if body is None else HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        if body is not None:
            self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-cache")
        self.send_header("X-Content-Type-Options", "nosniff")
        if etag:
            self.send_header("ETag", etag)
        try:
            self.end_headers()
            self.wfile.write(body or b"")
        except ConnectionError:  # the reader closed the tab
            self.close_connection = True


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
