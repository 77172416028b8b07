"""A stand-in for PhysioNet on the loopback address."""

import hashlib
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def listing(files):
    return "".join(
        f"{hashlib.sha256(raw).hexdigest()} {name}\n" for name, raw in files.items()
    ).encode()


@contextmanager
def physionet(databases, most=None, ranges=True, busy=()):
    """``databases[name][file]`` is bytes. No more than ``most`` of a file go in one answer.

    The first answers are 429, each with one of ``busy`` as its Retry-After.
    """
    requests, waits = [], list(busy)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if waits:
                self.send_response(429)
                self.send_header("Retry-After", waits.pop(0))
                return self.end_headers()
            _, database, _, name = self.path.split("/", 3)
            files, listed = databases.get(database, {}), name == "SHA256SUMS.txt"
            start = int(self.headers.get("Range", "bytes=0-")[6:-1]) * ranges
            requests.append((name, start))
            body = files.get(name, listing(files) if listed and files else None)
            if body is None or (start and start >= len(body)):
                return self.send_error(404 if body is None else 416)
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(body) - start))
            self.end_headers()
            self.wfile.write(body[start:][: None if listed else most])

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()
