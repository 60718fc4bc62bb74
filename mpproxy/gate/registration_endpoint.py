"""Receives an AS's registration upload at a worker, and passes it to the registrar."""

import asyncio
import ctypes
import json
import socket
import time

from mpproxy.auth.refusals import Check, CheckFailed, require
from mpproxy.config.schema.registration import MOST_UPLOAD_BYTES
from mpproxy.core.base.memory import Memory, Process
from mpproxy.http.downstream import Downstream
from mpproxy.http.replies import Reply
from mpproxy.net.channel import ProtocolError, TimedOut

_UPLOAD_S = _ANSWER_S = 10.0  # The time limits for the client's upload, and the registrar's answer.
_BUCKETS = 4096  # Senders are hashed into this many rate limiters.
# Rate limits, as the seconds between uploads and the size of a burst.
_SENDER_RATE = (2.0, 30)
_TOTAL_RATE = (0.05, 100)
_STATUSES = {
    Check.RATE: 429,
    Check.SIZE: 413,
    Check.SERIAL: 409,
    Check.CAPACITY: 507,
    Check.STORAGE: 503,
}


def encode_answer(refusal: CheckFailed | None, **details: object) -> bytes:
    """Returns the line of JSON that answers an upload. With no refusal, it says "accepted"."""
    if refusal:
        details = {"check": refusal.check, "detail": refusal.detail}
    return json.dumps({"accepted": not refusal} | details).encode() + b"\n"


class RegistrationEndpoint:
    """The HTTP endpoint for uploads, and the Unix socket from it to the registrar.

    It is made before the fork, so uploads wait in the backlog of `listener` while a registrar is
    being replaced.
    """

    def __init__(self, memory: Memory) -> None:
        self.listener = socket.socket(socket.AF_UNIX)
        self.listener.bind("")  # The kernel picks a name, and no file is made.
        self.listener.listen(2 * _TOTAL_RATE[1])
        self._address = self.listener.getsockname()
        # Every worker updates these token buckets with no lock. A lost update lets one more in.
        self._paid_until = memory.array(
            "upload rates", ctypes.c_double, _BUCKETS + 1, Process.WORKER
        )

    async def receive(self, downstream: Downstream) -> Reply:
        """Reads an upload if the rate limits allow, and returns the registrar's answer to it."""
        try:
            require(downstream.request.method == "POST", Check.FORMAT, "an upload must be a POST")
            bucket = hash(downstream.client.sender) % _BUCKETS
            is_allowed = self._pay(bucket, *_SENDER_RATE) and self._pay(-1, *_TOTAL_RATE)
            require(is_allowed, Check.RATE, "too many uploads; wait a minute")
            upload = await _read(downstream)
            answer = await asyncio.create_task(self.submit(upload))  # A task, for its timeout.
        except CheckFailed as refusal:
            answer = encode_answer(refusal)
        fields = b"Content-Type: application/json\r\nX-Content-Type-Options: nosniff\r\n"
        if not (check := json.loads(answer).get("check")):
            return Reply(200, "registered", fields, answer)
        fields += b"Retry-After: 60\r\n" if check == Check.RATE else b""
        return Reply(_STATUSES.get(check, 422), "not_registered", fields, answer)

    def _pay(self, bucket: int, gap_s: float, burst: int) -> bool:
        """Takes one upload from a token bucket, or returns False. Bucket -1 is for all senders."""
        now = time.monotonic()
        if (paid_until := max(self._paid_until[bucket], now) + gap_s) - now > burst * gap_s:
            return False
        self._paid_until[bucket] = paid_until
        return True

    async def submit(self, upload: bytes) -> bytes:
        """Returns the registrar's answer to an upload. Raises `CheckFailed` if it gives none."""
        loop = asyncio.get_running_loop()
        answer = b""
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as sock:
            try:
                async with asyncio.timeout(_ANSWER_S):
                    sock.connect(self._address)
                    await loop.sock_sendall(sock, upload)
                    sock.shutdown(socket.SHUT_WR)
                    while piece := await loop.sock_recv(sock, 4096):
                        answer += piece
            except OSError:
                answer = b""
        require(answer.endswith(b"\n"), Check.STORAGE, "the registrar did not answer; try again")
        return answer


async def _read(downstream: Downstream) -> bytes:
    request, body = downstream.request, downstream.body
    too_large = f"an upload has at most {MOST_UPLOAD_BYTES} bytes"
    require(request.length <= MOST_UPLOAD_BYTES, Check.SIZE, too_large)
    if request.headers.get("Expect", "").lower() == "100-continue":
        downstream.send_continue()
    try:
        await body.gather(MOST_UPLOAD_BYTES + 1, _UPLOAD_S, downstream.began + _UPLOAD_S)
        upload = body.take()
    except (ProtocolError, TimedOut):
        raise CheckFailed(Check.FORMAT, "the upload is garbled, or too slow") from None
    require(len(upload) <= MOST_UPLOAD_BYTES, Check.SIZE, too_large)
    require(body.done, Check.RATE, f"an upload must arrive within {_UPLOAD_S:g} s")
    return upload
