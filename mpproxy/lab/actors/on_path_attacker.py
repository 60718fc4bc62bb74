"""A router that has taken the client's address, and knows how the proofs work.

Each public method of `OnPathAttacker` is one attack, which the command line names.
"""

import json
import re
import select
import signal
import socket
import ssl
import struct
import sys
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from urllib.parse import urlsplit

from mpproxy.lab.testbed.addresses import require_testbed
from mpproxy.lab.testbed.internet_addresses import DOMAIN, TREE, address_of

_STOLEN = address_of("client")
_OWN = address_of("attacker")
_CONNECT_TIMEOUT_S = 0.5
_LONGEST_RUN_S = 60
_MOST_STEPS = 20
_ALL_PROTOCOLS = 3


class OnPathAttacker:
    def __init__(self, folder: Path, url: str, entry: str) -> None:
        self._folder = folder
        self._url = url
        self._entry = entry
        self._context = ssl.create_default_context(cafile=folder / "ca.crt")
        self._cookie = ""

    def follow(self) -> None:
        """Follows the redirects, as an honest client would."""
        self._walk(self._url)

    def as_itself(self) -> None:
        """Uses the attacker's own address for the step that the stolen address cannot take."""
        self._walk(self._ask(self._last_reachable_url(), _OWN))

    def ask_another(self) -> None:
        """Sends the step that is out of the attacker's reach to an mbox that is within it."""
        self._walk(self._ask(self._last_reachable_url(), machine=self._entry))

    def skip(self) -> None:
        """Presents an incomplete chain of attestations."""
        self._arrive(self._collect_proofs())

    def repeat(self) -> None:
        """Fills the gap in the chain with copies of the last attestation."""
        parts = self._collect_proofs()
        self._arrive([*parts, *parts[-1:] * 2][:4])

    def lend(self) -> None:
        """Gets a token for the attacker's own address, and presents it from the stolen one."""
        self._walk(self._walk(self._url, _OWN))

    def mix(self) -> None:
        """Fills the gap from a chain that was completed with the attacker's own address."""
        parts = self._collect_proofs()
        own = self._walk(self._url, _OWN, until="/arrive?")
        self._arrive(parts + urlsplit(own).query.split(".")[len(parts) :])

    def replay(self) -> None:
        """Sends each of the client's streams again, and tries all that looks like a token."""
        streams = json.loads((self._folder / "heard.json").read_text())
        for source, destination, port, data in streams:
            if source == _STOLEN:
                there, here = (destination, port), (_STOLEN, 0)
                with (
                    suppress(OSError),
                    socket.create_connection(there, _CONNECT_TIMEOUT_S, here) as sock,
                ):
                    sock.sendall(data.encode("latin-1"))
                    while sock.recv(65536):
                        pass
        heard = " ".join(stream[3] for stream in streams)
        url = urlsplit(self._url)
        for token in set(re.findall(r"(?=([a-z2-7]{32})[.;\r])", heard)):
            self._cookie = f"mpproxy={token}; __Host-mpproxy={token}"
            self._ask(self._url)
            self._ask(f"{url.scheme}://{token}.{url.netloc}/")

    def _last_reachable_url(self) -> str:
        return self._walk(self._url)

    def _collect_proofs(self) -> list[str]:
        """The ticket and attestations that the stolen address can collect, or else the seal."""
        return urlsplit(self._last_reachable_url()).query.split(".")

    def _arrive(self, parts: list[str]) -> None:
        self._walk(f"{self._url}.well-known/mpproxy/arrive?{'.'.join(parts)}")

    def _walk(self, url: str, source: str = _STOLEN, until: str = " ") -> str:
        """Follows redirects until one fails. Returns the last URL."""
        for _ in range(_MOST_STEPS):
            if not url or until in url or not (further := self._ask(url, source)):
                break
            url = further
        return url

    def _ask(self, url: str, source: str = _STOLEN, machine: str = "") -> str:
        """Requests the URL. Returns the redirect's target, or an empty string."""
        parts = urlsplit(url)
        named = parts.netloc.removesuffix(f".{DOMAIN}")
        address = address_of(machine or (named if named in TREE else self._entry))
        target = parts._replace(scheme="", netloc="").geturl()
        with suppress(OSError, HTTPException), closing(HTTPConnection(parts.netloc)) as connection:
            there = address, 443 if parts.scheme == "https" else 80
            connection.sock = socket.create_connection(there, _CONNECT_TIMEOUT_S, (source, 0))
            connection.sock.settimeout(10)  # A busy mbox may be slow to finish the TLS handshake.
            if parts.scheme == "https":
                connection.sock = self._context.wrap_socket(
                    connection.sock, server_hostname=parts.netloc
                )
            connection.request("GET", target, headers={"Cookie": self._cookie})
            response = connection.getresponse()
            self._cookie = response.getheader("Set-Cookie", self._cookie).partition(";")[0]
            return response.getheader("Location", "")
        return ""


def listen(folder: Path) -> None:
    """Records every TCP stream that passes, until standard input ends."""
    streams: dict[tuple[str, str, int, int], dict[int, bytes]] = {}
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as tap:
        tap.bind(("uplink", _ALL_PROTOCOLS))
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        print("ready", file=sys.stderr, flush=True)
        while tap in select.select([tap, sys.stdin], [], [])[0]:
            packet = tap.recv(1 << 17)
            if packet[0] == 0x45 and packet[9] == socket.IPPROTO_TCP:
                from_port, to_port, place = struct.unpack_from("!HHI", packet, 20)
                ends = socket.inet_ntoa(packet[12:16]), socket.inet_ntoa(packet[16:20])
                if data := packet[20 + (packet[32] >> 4) * 4 :]:
                    streams.setdefault((*ends, to_port, from_port), {})[place] = data
    heard = [
        (*flow[:3], b"".join(parts.values()).decode("latin-1")) for flow, parts in streams.items()
    ]
    (folder / "heard.json").write_text(json.dumps(heard))


def main(folder: str, trick: str, *target: str) -> None:
    require_testbed()
    signal.alarm(_LONGEST_RUN_S)
    if trick == "listen":
        listen(Path(folder))
    else:
        getattr(OnPathAttacker(Path(folder), *target), trick)()


if __name__ == "__main__":
    main(*sys.argv[1:])
