"""An origin that logs each request's client address, as the mbox gives it in X-Forwarded-For."""

import signal
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from mpproxy.lab.testbed.addresses import LONGEST_RUN_S, ORIGIN_PORT, require_testbed


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        print(self.headers["X-Forwarded-For"], file=sys.stderr, flush=True)
        self.send_response_only(204)
        self.end_headers()


if __name__ == "__main__":
    require_testbed()
    signal.alarm(LONGEST_RUN_S)
    with ThreadingHTTPServer(("", ORIGIN_PORT), _Handler) as server:
        print("ready", file=sys.stderr, flush=True)
        server.serve_forever()
