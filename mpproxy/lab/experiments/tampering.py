"""What a dishonest mbox, and a client with no proof, get out of multi-context TLS."""

import asyncio
import secrets
import socket
import ssl
from collections import defaultdict
from contextlib import suppress

from aiohttp import web

from mpproxy.auth.mctls import frames
from mpproxy.auth.mctls.admission import AdmissionRequest, AdmissionResponse
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.client import Client, ContextError
from mpproxy.client.trust import Trust
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.loopback import LOOPBACK
from mpproxy.lab.testbed.mctls import MctlsTestbed
from mpproxy.net.tls import TlsSession

_IN_FRAMES = {
    "change": "read_part_changed",
    "flip": "frame_altered",
    "drop": "frame_missing",
    "repeat": "frame_repeated",
    "reorder": "frame_missing",
    "drop renumbered": "frame_altered",
    "repeat renumbered": "frame_altered",
    "reorder renumbered": "frame_altered",
    "truncate": "truncated",
}
#: Each kind of tampering, with the cause that the client must be given.
TRICKS = {
    "client policy other-key.json": "wrong_mbox_key",
    "client policy expired.json": "policy_expired",
    "client policy altered.json": "policy_altered",
} | {f"{toward} {t}": cause for toward in ("client", "victim") for t, cause in _IN_FRAMES.items()}


class Echo:
    """An origin that keeps what it is given, and answers with it and with a cookie."""

    def __init__(self) -> None:
        self.cookie = secrets.token_hex(32)
        # Kept by path, since a request's last bytes may arrive after the next request has begun.
        self.received: defaultdict[str, bytes] = defaultdict(bytes)
        self.completed: set[str] = set()

    async def handle(self, request: web.BaseRequest) -> web.Response:
        body = b""
        with suppress(ConnectionError):
            async for piece in request.content.iter_any():
                self.received[request.path] = body = body + piece
            self.completed.add(request.path)
        return web.Response(body=body, headers={"Set-Cookie": f"s={self.cookie}"})


def write_false_policies(bed: MctlsTestbed) -> None:
    bed.sign(name="other-key.json", mbox_key=secrets.token_bytes(32))
    bed.sign(name="expired.json", lifetime_s=-60)
    wider = bed.policy_file.read_text().replace('"request": {', '"request": {"cookie": "read",')
    (bed.folder / "altered.json").write_text(wider)


async def try_trick(bed: MctlsTestbed, port: int, origin: Echo, trick: str) -> str:
    """Returns the cause that the client is given, or else "delivered" or "unnoticed"."""
    (bed.folder / "trick").write_text(trick)
    body = secrets.token_bytes(6 * frames.MOST_DATA_BYTES)
    answer = b""
    path = f"/{secrets.token_hex(8)}"
    options = {"headers": {"User-Agent": "lab"}, "body": body}
    try:
        async with (
            Client(
                SITE, connect_to=f"{LOOPBACK}:{port}", ca_file=bed.ca_file, timeout=10
            ) as client,
            client.request("POST", path, **options) as response,  # type: ignore[arg-type]
        ):
            async for piece in response:
                answer += piece
    except ContextError as error:
        is_sound = (
            body.startswith(answer) and body.startswith(origin.received[path]) and answer != body
        )
        was_served = path in origin.completed
        return (
            error.cause
            if is_sound and not (was_served and trick.startswith("victim"))
            else "delivered"
        )
    finally:
        (bed.folder / "trick").write_text("")
    return "unnoticed"


def unproved_openings(bed: MctlsTestbed, port: int) -> list[bytes]:
    """Opening messages from clients that have no valid proof. None may reach the victim."""
    hello = TlsSession(Trust(bed.ca_file).to_victim, SITE)
    hello.decrypt(b"")
    admission = AdmissionRequest(SITE.encode(), session_id=bytes(16), hello=hello.output())
    given = first_answer(port, admission.encode(), "127.0.0.9")
    others = AdmissionResponse.read(given.payload).location.split(b"/")[2]
    forged = others[:20] + b"a" * 12 + others[32:]
    return [
        admission.encode(),
        admission._replace(host=forged).encode(),
        admission._replace(host=others).encode(),
        admission._replace(pseudonym=b"A" * 130).encode(),
        admission._replace(path=b"/.well-known/mpproxy/anything").encode(),
        Frame(FrameKind.OPEN, frames.pack(admission.session_id, admission.hello)).encode(),
        Frame(FrameKind.HANDSHAKE, admission.hello, 1).encode(),
    ]


def first_answer(port: int, sent: bytes, source: str = LOOPBACK) -> Frame:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.set_alpn_protocols([frames.ALPN_CLIENT])
    plain = socket.create_connection((LOOPBACK, port), 10, (source, 0))
    with context.wrap_socket(plain, server_hostname=SITE) as sock:
        sock.sendall(sent)
        received = b""
        while True:
            frame, received = frames.split(received)
            if frame and frame.kind is not FrameKind.POLICY:
                return frame
            if not frame:
                if not (more := sock.recv(65536)):
                    return Frame(FrameKind.ALERT)
                received += more


class DelayProxy:
    """Passes connections on to a port, counts them, and adds `delay_s` to their round trip."""

    def __init__(self) -> None:
        self.port = self.connections = 0
        self.delay_s = 0.0

    async def listen(self, target: int) -> asyncio.Server:
        async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            self.connections += 1
            await asyncio.sleep(self.delay_s)  # For TCP's own handshake, which ends here.
            with suppress(OSError, asyncio.CancelledError):
                far_reader, far_writer = await asyncio.open_connection(LOOPBACK, target)
                await asyncio.gather(
                    self._relay(reader, far_writer), self._relay(far_reader, writer)
                )
                far_writer.close()
            writer.close()

        server = await asyncio.start_server(join, LOOPBACK)
        self.port = server.sockets[0].getsockname()[1]
        return server

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def deliver(data: bytes) -> None:
            with suppress(OSError):
                if not writer.is_closing():
                    writer.write(data) if data else writer.write_eof()

        loop = asyncio.get_running_loop()
        data = b"."
        while data:
            try:
                data = await reader.read(1 << 16)
            except OSError:
                data = b""
            if self.delay_s:
                loop.call_later(self.delay_s / 2, deliver, data)
            else:
                deliver(data)
        await asyncio.sleep(self.delay_s)
