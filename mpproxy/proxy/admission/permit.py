"""One request's turn at the origin: when it counts as load, and when as an open stream."""

import math

from mpproxy.core.requests.admission import QueuedRequest
from mpproxy.core.requests.admission_state import ANSWERED, FAILED
from mpproxy.core.requests.usage import SenderUsage
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import Request
from mpproxy.http.replies import CONTINUE
from mpproxy.net.connection import BufferedConnection, ConnectionFailed
from mpproxy.proxy.admission.queue import SiteQueue

SMALL_BODY_BYTES = 64 * 1024
_GATHER_S = 0.25
_EAGER_STREAMS = 4  # A sender with more must send a small body's worth before it gets another.
_GAVE_UP_S = 0.5  # A client that has waited so long and finished sending is not waiting now.
_LEAST_RATE = 2000  # Bytes a second.
_FAILURES = (502, 503, 504)


class Permit:
    """Where requests are not policed: there is nothing to count."""

    __slots__ = ()

    @property
    def is_overloaded(self) -> bool:
        return False

    def uploaded(self) -> None:
        """The origin now has the whole request."""

    def becomes_stream(self, *, by_choice: bool) -> bool:
        """False if the sender has too many. `by_choice`: by its nature, not for being long."""
        return True

    def end(self, status: int) -> None:
        """Zero if the origin's time says nothing of the origin."""


UNPOLICED = Permit()


class PolicedPermit(QueuedRequest, Permit):
    __slots__ = (
        "_body",
        "_connection",
        "_is_stream",
        "_opened_at",
        "_request",
        "_site_queue",
        "waived",
    )

    def __init__(
        self,
        site_queue: SiteQueue,
        usage: SenderUsage,
        connection: BufferedConnection,
        request: Request,
        body: Body,
    ) -> None:
        QueuedRequest.__init__(
            self, usage, site_queue.classifier.of(request.method, request.target)
        )
        self._site_queue, self._connection, self._request, self._body = (
            site_queue,
            connection,
            request,
            body,
        )
        self._is_stream = False
        self.waived = ""  # In a dry run, the refusal that it would have met.

    @property
    def is_overloaded(self) -> bool:
        return bool(self._site_queue.queue.limits.overloaded)

    async def gather(self, silence_s: float) -> None:
        """Reads a small body before the origin hears of it, so that a slow one holds no worker."""
        streams, now = self._site_queue.streams, self._connection.loop.time()
        is_eager = streams.count(self.usage.sender.identity) < _EAGER_STREAMS
        must_wait = 0 < self._request.length <= SMALL_BODY_BYTES
        must_wait |= streams.was_pinned(now) or not is_eager
        if "Expect" in self._request.headers:
            if not must_wait:
                return  # The origin may want to refuse it unsent.
            self._ask_for_the_body()
        await self._body.gather(
            SMALL_BODY_BYTES, silence_s, math.inf if must_wait else now + _GATHER_S
        )

    def _ask_for_the_body(self) -> None:
        request = self._request
        request.fields = tuple(field for field in request.fields if field[0].lower() != b"expect")
        if request.is_http11 and not self._connection.buffer:
            self._connection.write(CONTINUE)

    async def wait(self) -> bool:
        """Whether it is admitted."""
        if self._site_queue.is_dry:
            if self._site_queue.queue.admit_dry_run(self, self._connection.loop.time()):
                self.waived = "over_share"
            return True
        connection, held_bytes = (
            self._connection,
            3 * self._request.head_bytes + self._body.taken_bytes,
        )
        if not await self._site_queue.wait(self, held_bytes):  # A head is held in three forms.
            return False
        if connection.lost or (connection.at_eof and self.began - self.since > _GAVE_UP_S):
            raise ConnectionFailed(connection)
        return True

    def _has_room_for_a_stream(self) -> bool:
        streams = self._site_queue.streams
        is_heavy = self.is_overloaded and not self.is_light
        allowance = streams.allowance(self._connection.loop.time(), is_heavy=is_heavy)
        return streams.count(self.usage.sender.identity) < allowance

    def uploaded(self) -> None:
        if not self.began:
            self._site_queue.queue.resume(self, self._connection.loop.time())

    def becomes_stream(self, *, by_choice: bool, state: int | None = ANSWERED) -> bool:
        streams, sender, now = (
            self._site_queue.streams,
            self.usage.sender.identity,
            self._connection.loop.time(),
        )
        if self.began:
            self._site_queue.queue.end(self, now, state)
        if not self._is_stream:
            if not (
                self._has_room_for_a_stream() if by_choice else streams.count(sender) < streams.most
            ):
                if not self._site_queue.is_dry:
                    return False
                self.waived = "sender_streams"
            self._is_stream, self._opened_at = True, now
            streams.add(self, sender)
        return True

    def end(self, status: int) -> None:
        if self.began:
            state = FAILED if status in _FAILURES else ANSWERED if status else None
            self._site_queue.queue.end(self, self._connection.loop.time(), state)
        if self._is_stream:
            self._site_queue.streams.discard(self)

    def may_pin_a_worker(self) -> bool:
        return not self._request.upgrade  # A server that takes upgrades is built for waiting.

    def is_below_min_rate(self, now: float) -> bool:
        return not self._body.done and self._body.taken_bytes < _LEAST_RATE * (
            now - self._opened_at - 1
        )

    def cut(self) -> None:
        self._connection.reset()
