"""A webhook on loopback that keeps what is posted to it."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer


@contextmanager
def webhook():
    """Yield a server with `url`, `posts`, their `paths` and `times`, and its answers' `status`.

    It refuses the next posts with status 429, one for each `Retry-After` in its list `limits`.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["content-length"])))
            server.paths.append(self.path)
            server.posts.append(body)
            server.times.append(time.monotonic())
            self.send_response(429 if server.limits else server.status)
            if server.limits:
                self.send_header("retry-after", server.limits.pop(0))
            self.send_header("content-length", "2")
            self.end_headers()
            self.wfile.write(b"ok")  # Slack's answer, which Apprise looks for.

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}/s3cret"
        server.posts, server.paths, server.status = [], [], 200
        server.times, server.limits = [], []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
