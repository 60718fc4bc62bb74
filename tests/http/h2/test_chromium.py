"""A real browser, with tokens and policing as they are by default."""

import base64
import hashlib
import threading
import time

import pytest

from mpproxy.lab.testbed.addresses import SITE
from tests.support.browser import chromium, trusting
from tests.support.h2_wire import needs_http2
from tests.support.mbox import Mbox
from tests.support.wire import response

pytestmark = [needs_http2, pytest.mark.long]
ASSETS = 200
PAGE = b"<script>n = 0</script>" + b"".join(
    b'<script async src="/%d.js"></script>' % number for number in range(ASSETS)
)
SOCKET = """() => new Promise((resolve) => {
  new WebSocket(`wss://${location.host}/socket`).onmessage = (event) => resolve(event.data);
})"""
_WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"  # RFC 6455, section 1.3.


def test_a_large_page_loads_from_a_small_origin_and_opens_a_websocket(origin):
    origin_workers = threading.Semaphore(4)

    def answer(wire, seen):
        if key := seen["Sec-WebSocket-Key"]:
            proof = base64.b64encode(hashlib.sha1(key.encode() + _WEBSOCKET_GUID).digest())
            wire.send(b"HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n")
            return wire.send(b"Sec-WebSocket-Accept: %b\r\n\r\n\x81\x02hi" % proof).file.read(0)
        if seen.target == "/":
            return wire.send(response(200, ["Content-Type: text/html"], PAGE))
        with origin_workers:
            time.sleep(0.02)  # The origin's work.
        return wire.send(response(200, ["Content-Type: text/javascript"], b"n++"))

    origin.answer = answer
    with Mbox(origin, https=True) as mbox:
        cert_file = mbox.folder / mbox.settings()["tls"]["certificates"][0]["cert_file"]
        with chromium(trusting(cert_file)) as page:
            for _ in range(2):
                page.goto(f"https://{SITE}:{mbox.tls_port}/")
                assert page.evaluate("n") == ASSETS
            assert page.evaluate("performance.getEntries()[0].nextHopProtocol") == "h2"
            assert page.evaluate(SOCKET) == "hi"
