"""A client that follows redirects from port to port of loopback, one step at a time."""

import re
import socket
from http.cookies import SimpleCookie
from urllib.parse import urlsplit

from tests.support.mbox import HOME, with_tls
from tests.support.versions import Spoken
from tests.support.wire import Wire


class Visitor:
    def __init__(self, source=HOME, ca_file=None):
        self.source, self.jar, self.urls = source, {}, []
        self._ca_file = ca_file

    def ask(self, url, source=None, port=None, **options):
        parts = urlsplit(url)
        self.urls.append(url)
        there, here = ("127.0.0.1", port or parts.port), (source or self.source, 0)
        sock = socket.create_connection(there, 20, here)
        if parts.scheme == "https":
            sock = with_tls(sock, parts.hostname, self._ca_file, [Spoken.version.alpn])
        cookies = [f"Cookie: {name}={value}" for name, value in self.jar.items()]
        target = url[url.index("/", 8) :]
        with Wire(sock) as wire:
            answer = Spoken.version.prepare(parts.netloc, target, fields=cookies, **options)(wire)
        for line in answer.all("Set-Cookie"):
            self.jar |= {name: morsel.value for name, morsel in SimpleCookie(line).items()}
        return answer

    def walk(self, url, until, **options):
        """The first URL on the way that has this in it. It is not visited."""
        while until not in url:
            url = self.ask(url, **options)["Location"]
        return url

    def visit(self, url, source_for=lambda _: None, **options):
        """`ok`, or the reason on the page at which it ends."""
        for _ in range(20):
            answer = self.ask(url, source_for(url), **options)
            if not (url := answer["Location"]):
                found = re.search(rb"mpproxy: (\w+)", answer.body)
                return (found[1] if found else answer.body).decode()
        return "a loop"
