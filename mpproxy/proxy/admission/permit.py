"""One request's permit to use the origin: waiting for it, holding it, and giving it back."""

import math
from typing import Protocol

from mpproxy.core.requests.admission_state import ANSWERED, FAILED
from mpproxy.core.requests.usage import QueuedRequest, SenderUsage
from mpproxy.gate.gate import Allow
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import Request
from mpproxy.http.replies import CONTINUE, Reply, error_response
from mpproxy.net.connection import BufferedConnection, ConnectionFailed
from mpproxy.proxy.admission.queue import SiteQueue

SMALL_BODY_BYTES = 64 * 1024
_GATHER_S = 0.25  # How long a large body is read ahead, before the request goes on without it.
# A sender with this many long-lived requests must send a small body's worth to get another.
_FEW_LONG_LIVED = 4
_GAVE_UP_S = 0.5  # A client that half-closes during a wait this long has probably left.
_MIN_RATE = 2000  # Bytes a second.
_FAILURES = (502, 503, 504)


class Permit:
    """What an exchange reports its progress to. This base class is for sites with no policing."""

    __slots__ = ()

    @property
    def is_overloaded(self) -> bool:
        return False

    def uploaded(self) -> None:
        """The origin now has the whole request."""

    def become_long_lived(self, *, by_choice: bool) -> bool:
        """Gives the place at the origin back. False if the sender has too many such requests.

        `by_choice` is for a request that is long-lived by its nature, such as a WebSocket, and not
        for a download that has turned out to be slow.
        """
        return True

    def end(self, status: int) -> None:
        """The status is zero if the time that the request took says nothing about the origin."""


UNPOLICED = Permit()


class UpstreamCall(Protocol):
    """Anything that takes the origin's time, such as an `Exchange`."""

    status: int

    async def run(self, permit: Permit) -> Reply | None: ...


async def with_permit(
    queue: SiteQueue | None,
    call: UpstreamCall,
    connection: BufferedConnection,
    request: Request,
    body: Body,
    decision: Allow,
    client_s: float,
) -> Reply | None:
    """Runs the call once the request is admitted. Returns our own reply, if the client needs one.

    `client_s` is how long the client may be silent in the middle of its body.
    """
    if queue is None:
        return await call.run(UNPOLICED)
    usage = queue.usages.get(decision.sender) or await queue.start_usage(decision.sender)
    permit = PolicedPermit(queue, usage, connection, request, body, decision)
    status = 0
    try:
        if request.length:
            await permit.gather(client_s)
            queue.keep_ticking()  # The timer may have stopped while the body arrived.
        if not queue.admission.arrive(permit, connection.loop.time()) and not await permit.wait():
            return error_response("over_share")
        if not body.done and not permit.become_long_lived(by_choice=True, state=None):
            return error_response("sender_streams")
        reply = await call.run(permit)
        status = reply.status if reply else call.status
        return reply
    finally:
        permit.end(status)


class PolicedPermit(QueuedRequest, Permit):
    """A policed request's permit. It also serves as the request's `LongLivedRequest`."""

    __slots__ = (
        "_body",
        "_connection",
        "_decision",
        "_is_long_lived",
        "_long_lived_since",
        "_queue",
        "_request",
        "_was_spared",
    )

    def __init__(
        self,
        queue: SiteQueue,
        usage: SenderUsage,
        connection: BufferedConnection,
        request: Request,
        body: Body,
        decision: Allow,
    ) -> None:
        QueuedRequest.__init__(self, usage, queue.classifier.of(request.method, request.target))
        self._queue = queue
        self._connection = connection
        self._request = request
        self._body = body
        self._decision = decision
        self._is_long_lived = self._was_spared = False

    @property
    def is_overloaded(self) -> bool:
        return bool(self._queue.admission.limits.overloaded)

    async def gather(self, silence_s: float) -> None:
        """Reads a small body before the origin hears of it, so that a slow one holds no worker."""
        long_lived = self._queue.long_lived
        now = self._connection.loop.time()
        has_few = long_lived.count(self.usage.sender.identity) < _FEW_LONG_LIVED
        must_wait = 0 < self._request.length <= SMALL_BODY_BYTES
        must_wait |= long_lived.was_pinned(now) or not has_few
        if "Expect" in self._request.headers:
            if not must_wait:
                return  # The origin may want to refuse the body before it is sent.
            self._ask_for_the_body()
        until = math.inf if must_wait else now + _GATHER_S
        await self._body.gather(SMALL_BODY_BYTES, silence_s, until)

    def _ask_for_the_body(self) -> None:
        request = self._request
        request.fields = tuple(field for field in request.fields if field[0].lower() != b"expect")
        if request.is_http11 and not self._connection.buffer:
            self._connection.write(CONTINUE)

    async def wait(self) -> bool:
        """Waits in the queue. True once the request is admitted, or False if it is refused."""
        queue = self._queue
        connection = self._connection
        if not queue.enforcer.is_enforcing:
            would_be_refused = queue.admission.admit_at_once(self, connection.loop.time())
            return not (would_be_refused and self._enforce("over_share"))
        # A head is in memory three times: as bytes, as a list of fields and as a dictionary.
        held_bytes = 3 * self._request.head_bytes + self._body.taken_bytes
        if not await queue.wait(self, held_bytes):
            return False
        if connection.lost or (connection.at_eof and self.began - self.since > _GAVE_UP_S):
            raise ConnectionFailed(connection)
        return True

    def _enforce(self, outcome: str) -> bool:
        """True if the request must be refused. A dry run counts only a request's first refusal."""
        if not self._was_spared:
            client, vhost = self._decision.client, self._decision.vhost
            self._was_spared = not self._queue.enforcer.enforce(outcome, client, vhost)
        return not self._was_spared

    def uploaded(self) -> None:
        if not self.began:
            self._queue.admission.resume(self, self._connection.loop.time())

    def become_long_lived(self, *, by_choice: bool, state: int | None = ANSWERED) -> bool:
        long_lived = self._queue.long_lived
        now = self._connection.loop.time()
        if self.began:
            self._queue.admission.end(self, now, state)
        if self._is_long_lived:
            return True
        sender = self.usage.sender.identity
        is_heavy = self.is_overloaded and not self.is_light
        most = long_lived.allowance(now, is_heavy=is_heavy) if by_choice else long_lived.most
        if long_lived.count(sender) >= most and self._enforce("sender_streams"):
            return False
        self._is_long_lived = True
        self._long_lived_since = now
        long_lived.add(self, sender)
        return True

    def end(self, status: int) -> None:
        if self.began:
            state = FAILED if status in _FAILURES else ANSWERED if status else None
            self._queue.admission.end(self, self._connection.loop.time(), state)
        if self._is_long_lived:
            self._queue.long_lived.discard(self)

    def may_pin_a_worker(self) -> bool:
        return not self._request.upgrade  # A server that takes upgrades is built for waiting.

    def is_below_min_rate(self, now: float) -> bool:
        due_bytes = _MIN_RATE * (now - self._long_lived_since - 1)
        return not self._body.done and self._body.taken_bytes < due_bytes

    def cut(self) -> None:
        self._connection.reset()
