"""Serves moto's S3 on loopback, and prints the port.

moto's own server starts a thread and a connection for each request, and logs it, which together take longer
than the request itself. This one keeps its connections open.
"""

import gc
import io
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.test import run_wsgi_app

app = create_backend_app("s3")


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def read_exactly(self, size):
        data = self.rfile.read(size)
        if len(data) < size:
            raise ConnectionAbortedError
        return data

    def read_body(self):
        """The whole body. As in S3, a request whose sender dies before its end has no effect."""
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.read_exactly(int(self.headers.get("Content-Length", 0)))
        chunks = []
        while True:
            line = self.rfile.readline()
            if not line.endswith(b"\n"):
                raise ConnectionAbortedError
            size = int(line, 16)
            chunks.append(self.read_exactly(size))
            self.read_exactly(len(b"\r\n"))
            if size == 0:
                return b"".join(chunks)

    def make_environ(self):
        path, _, query = self.path.partition("?")
        environ = {f"HTTP_{name.upper().replace('-', '_')}": value for name, value in self.headers.items()}
        for name in ("CONTENT_TYPE", "CONTENT_LENGTH"):
            if f"HTTP_{name}" in environ:
                environ[name] = environ.pop(f"HTTP_{name}")
        return environ | {
            "REQUEST_METHOD": self.command,
            "PATH_INFO": unquote(path, "latin-1"),
            "QUERY_STRING": query,
            "RAW_URI": self.path,
            "SERVER_NAME": "127.0.0.1",
            "SERVER_PORT": str(self.server.server_port),
            "SERVER_PROTOCOL": self.request_version,
            "wsgi.url_scheme": "http",
            "wsgi.input": io.BytesIO(self.read_body()),
            "wsgi.input_terminated": True,
            "wsgi.errors": sys.stderr,
        }

    def answer(self):
        chunks, status, headers = run_wsgi_app(app, self.make_environ(), buffered=True)
        body = b"".join(chunks)
        if self.command != "HEAD":
            headers["Content-Length"] = str(len(body))
        lines = [f"HTTP/1.1 {status}", *(f"{name}: {value}" for name, value in headers)]
        self.wfile.write("\r\n".join([*lines, "", ""]).encode("latin-1") + body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, request, client_address):
        # Tests kill clients on purpose.
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


server = Server(("127.0.0.1", 0), Handler)
# The collector need not walk moto's modules again and again.
gc.freeze()
print(server.server_port, flush=True)
server.serve_forever()
