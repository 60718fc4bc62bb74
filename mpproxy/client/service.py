"""`mpproxy client`: a local HTTP proxy for the sites that it lists."""

import asyncio
import json
import re
import signal
import socket
import ssl
import time
from collections.abc import Callable
from pathlib import Path

import uvloop

from mpproxy.client.connection_pool import Switchboard
from mpproxy.client.connector import Dialler
from mpproxy.client.proxy import SILENCE_S, forward, notice
from mpproxy.config.schema.client import ClientConfig, ClientSite, read_optional
from mpproxy.config.schema.limits import Limits
from mpproxy.config.schema.pseudonyms import read_value
from mpproxy.config.values import parse_authority
from mpproxy.core.senders.identity import Grouping
from mpproxy.http.client_address import Client, Clients
from mpproxy.http.h1_connection import Connection
from mpproxy.http.h1_parser import HEAD_END, Request
from mpproxy.http.replies import Reply
from mpproxy.http.responding import body_of, respond
from mpproxy.http.server import serve
from mpproxy.http.server_context import Door
from mpproxy.net.connection import Broken, Stream
from mpproxy.pki.certificates import load_certificate
from mpproxy.pki.dev_ca import write_certificate
from mpproxy.proxy.upstream.header_rewriter import CLOSE
from mpproxy.state.sender_counters import Census
from mpproxy.system.watched_file import Watched

_LIMITS = Limits.model_validate({"drain_timeout": "2s"})
_CONNECT = b"CONNECT "
_PAC = "function FindProxyForURL(url, host) {{ return {}.indexOf(host) < 0 ? 'DIRECT' : {}; }}\n"
_UNLISTED = notice(421, "that site is not one of this proxy's; add it with --site")
_NO_AUTHORITY = notice(501, "https:// needs --certs FOLDER; or ask for the same URL with http://")


class Service:
    def __init__(self, config: ClientConfig) -> None:
        """Raises ValueError."""
        self._config = config
        self._files: list[Watched[str]] = []
        self._diallers = {each.site.host: self._dialler(each) for each in config.reach}
        self.ca_file: Path | None = None
        self._tls: ssl.SSLContext | None = None
        if config.certs_folder:
            self.ca_file, *files = write_certificate(config.certs_folder, list(self._diallers))
            self._tls = load_certificate(files[0], files[1]).context

    def _dialler(self, each: ClientSite) -> Dialler:
        file = Watched(read_value, each.pseudonym_file) if each.pseudonym_file else None
        self._files += [file] if file else []
        return Dialler(
            each.site.host,
            each.connect_to or each.site,
            each.ca_file,
            read_optional(each.credential_file),
            lambda: file.value if file else "",
        )

    def run(self, listeners: list[socket.socket], ready: Callable[[], None]) -> None:
        uvloop.run(self._main(listeners, ready))

    async def _main(self, listeners: list[socket.socket], ready: Callable[[], None]) -> None:
        asyncio.get_running_loop().add_signal_handler(
            signal.SIGINT, signal.raise_signal, signal.SIGTERM
        )
        door = _LocalDoor(_LIMITS, Clients(Grouping(), ()), (), 0, Census(1), 0)
        door.tls, door.hosts = self._tls, frozenset(self._diallers)
        self._switchboards = {
            host: Switchboard(dialler, door.streams, SILENCE_S)
            for host, dialler in self._diallers.items()
        }
        await serve(door, self._answer, dict.fromkeys(listeners), self._refresh, ready, _Local)

    def _refresh(self) -> None:
        for file in self._files:
            file.refresh()

    async def _answer(self, stream: Stream, request: Request, _: Client) -> bool:
        if switchboard := self._switchboards.get(_host_in(request.authority)):
            port = re.search(r":[0-9]+\Z|\Z", request.authority)
            return await forward(switchboard, port[0].encode() if port else b"", stream, request)
        reply = self._script() if request.target == b"/proxy.pac" else _UNLISTED
        return respond(stream, request, body_of(stream, request), reply, int(time.time()))

    def _script(self) -> Reply:
        """Has a browser send us our sites, and no others."""
        hosts, proxy = list(self._switchboards), f"PROXY {self._config.listen[0]}"
        script = _PAC.format(json.dumps(hosts), json.dumps(proxy)).encode()
        return Reply(200, "", b"Content-Type: application/x-ns-proxy-autoconfig\r\n", script)


class _LocalDoor(Door):
    tls: ssl.SSLContext | None
    hosts: frozenset[str]


class _Local(Connection):
    """It may begin with CONNECT, and we are then the site to it."""

    _door: _LocalDoor

    async def _receive(self, peer: Client, deadline: float) -> None:
        while len(self.buffer) < len(_CONNECT):
            if not await self.fill(deadline):
                raise Broken(self)
        if self.buffer.startswith(_CONNECT):
            head = await self.read_until(HEAD_END, self._door.header_bytes, deadline)
            is_listed = _host_in(head.split(b" ")[1].decode("latin-1")) in self._door.hosts
            if not (is_listed and self._door.tls):
                reply = _NO_AUTHORITY if is_listed else _UNLISTED
                self._door.complain(reply.body.decode().partition(": ")[2].strip())
                self.write(reply.encode(CLOSE, int(time.time())))
                return
            self.write(b"HTTP/1.1 200 OK\r\n\r\n")
            self._context = self._door.tls
        await super()._receive(peer, deadline)


def _host_in(authority: str) -> str:
    try:
        return parse_authority(authority).host
    except ValueError:
        return ""
