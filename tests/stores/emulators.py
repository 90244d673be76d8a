"""An emulated store behind a proxy that counts its requests and makes chosen ones fail."""

import http.client
import re
import socket
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

HOST = "127.0.0.1"
CUT_SHORT = "cut short"


@dataclass
class Request:
    kind: str  # list, head, get, put, copy or delete
    text: str  # the address and the start of the body, one of which names the object
    size: int = 0  # of the object's bytes that went either way


@dataclass
class Fault:
    kind: str
    pattern: str
    status: int | str
    times: float
    after: int
    hits: int = 0


class Proxy(ThreadingHTTPServer):
    def __init__(self, scheme, port):
        super().__init__((HOST, 0), _Forward)
        self.scheme, self.emulator_port = scheme, port
        self.url = f"http://{HOST}:{self.server_port}"
        self.requests, self.faults, self.lock = [], [], threading.Lock()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def fail(self, kind, pattern="", status=503, times=float("inf"), after=0):
        """Requests of the kinds that `kind` matches fail, once `after` of them have passed."""
        self.faults.append(fault := Fault(kind, pattern, status, times, after))
        return fault

    def count(self, kind=".*", pattern=""):
        return len(self._matching(kind, pattern))

    def size(self, kind, pattern=""):
        return sum(request.size for request in self._matching(kind, pattern))

    def reset(self):
        self.requests, self.faults = [], []

    def failure_of(self, request):
        with self.lock:
            self.requests.append(request)
            for fault in self.faults:
                if _is_match(request, fault.kind, fault.pattern):
                    fault.after -= 1
                    if fault.after < 0 and fault.hits < fault.times:
                        fault.hits += 1
                        return fault.status
        return None

    def _matching(self, kind, pattern):
        return [request for request in self.requests if _is_match(request, kind, pattern)]


def _is_match(request, kind, pattern):
    return re.fullmatch(kind, request.kind) and re.search(pattern, request.text)


class _Forward(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.kind(), unquote(self.path) + " " + body[:300].decode("latin-1"))
        failure = self.server.failure_of(request)
        is_refused = isinstance(failure, int)
        status, headers, content = self.refusal(failure) if is_refused else self.answer(body)
        if not is_refused:
            request.size = len(content) if request.kind == "get" else len(body)
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        if not any(name.lower() == "content-length" for name, _ in headers):
            self.send_header("Content-Length", len(content))
        self.end_headers()
        if failure == CUT_SHORT:
            content, self.close_connection = content[: len(content) // 2], True
        if self.command != "HEAD":
            self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def kind(self):
        if "x-amz-copy-source" in self.headers or "/rewriteTo/" in self.path:
            return "copy"
        if self.command != "GET":
            return {"HEAD": "head", "DELETE": "delete"}.get(self.command, "put")
        if re.search(r"list-type=2|/o(\?|$)", self.path):
            return "list"
        return "head" if self.path.startswith("/storage/v1/") else "get"

    def answer(self, body):
        connection = http.client.HTTPConnection(HOST, self.server.emulator_port)
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        connection.request(self.command, self.path, body, headers)
        response = connection.getresponse()
        answer = response.status, response.getheaders(), response.read()
        connection.close()
        return answer

    def refusal(self, status):
        words = "Access denied" if status == 403 else "Try again"
        if self.server.scheme == "gs":
            content = f'{{"error": {{"code": {status}, "message": "{words}"}}}}'
            return status, [("Content-Type", "application/json")], content.encode()
        return (
            status,
            [],
            f"<Error><Code>{status}</Code><Message>{words}</Message></Error>".encode(),
        )

    def log_message(self, *_):
        pass


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def start_s3(port):
    """Starts the emulator, and gives the function that stops it."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(HOST, port, verbose=False)
    server.start()
    return server.stop


def start_gs(port):
    from gcp_storage_emulator.server import create_server

    server = create_server(HOST, port, in_memory=True)
    server.start()
    return server.stop


def make_bucket(proxy, name):
    connection = http.client.HTTPConnection(HOST, proxy.emulator_port)
    if proxy.scheme == "s3":
        connection.request("PUT", f"/{name}")
    else:
        json = {"Content-Type": "application/json"}
        connection.request("POST", "/storage/v1/b", f'{{"name": "{name}"}}', json)
    assert connection.getresponse().status == 200
    connection.close()
    return f"{proxy.scheme}://{name}"
