"""Serves HTTP/2 to one client: its timeouts, its limits on floods, and its graceful end."""

import asyncio
import math
import time
from typing import Any

from mpproxy.http import h2
from mpproxy.http.auto_retry import PASSING_STATUSES, with_retry
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.downstream import Downstream, RequestHandler
from mpproxy.http.h2.events import ANSWERED_EARLY, HEAD, MALFORMED, PONG, RESET
from mpproxy.http.h2.flood_guard import IDLE_FRAMES, LARGE_HEADS, FloodGuard
from mpproxy.http.h2.multiplexer import Multiplexer
from mpproxy.http.h2.request_stream import RequestStream
from mpproxy.http.h2.requests import MOST_STREAMS, Requests
from mpproxy.http.replies import ERROR_PAGES, error_response
from mpproxy.http.tracked_client import MOST_REFUSING, REFUSAL_S, TrackedClient
from mpproxy.net.connection_limiter import ConnectionUse
from mpproxy.net.connection_set import SMALL_BYTES
from mpproxy.system.sockets import unacknowledged_bytes

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"  # A client's first bytes.
_ROUND_TRIP_S = 1.0  # How long after the first GOAWAY we wait for requests that are on their way.


class H2Server(Multiplexer):
    """It is in the `ConnectionSet` itself, which calls `expire` once `read_deadline` has passed."""

    write_deadline = math.inf

    def __init__(
        self, connection: TrackedClient, answer: RequestHandler, peer: ClientInfo, deadline: float
    ) -> None:
        """The first request is due by `deadline`."""
        self._client = connection
        server = self._server = connection.server
        self._guard = FloodGuard(self._fail)
        self.requests = Requests(connection, answer, peer, self._guard, self._on_request_ended)
        session = h2.nghttp2.H2Session(True, server.header_bytes, MOST_STREAMS)
        windows, owner = server.limiter.streams.windows, self.requests.owner
        super().__init__(connection, server.connections, session, windows, owner, server.body_s)
        self.read_deadline = deadline
        self._idle_by = deadline
        self._head_by = self._last_goaway_by = math.inf
        self._is_going_away = self._is_start_due = self._is_head_watched = False

    async def serve(self) -> None:
        """Returns when the connection is to be closed."""
        self._client.protocol = self
        self.connections.open.add(self)
        try:
            await self.run()
        finally:
            self.connections.open.discard(self)
            self.connections.remove_large_buffer(self)
            self._client.protocol = None
        if failure := self.session.failure:
            self.requests.record(failure, ERROR_PAGES.get(failure, (0,))[0])
        await self._linger()

    def _on_request_ended(self) -> None:
        if self.requests.waiting:
            if not self._is_start_due:  # Not now: the caller may be in the middle of a request.
                self._is_start_due = True
                self._client.loop.call_soon(self._start_requests)
        elif not self.requests.running:
            connection = self._client
            connection.is_idle = True
            connection.since = connection.loop.time()
            self._idle_by = connection.since + self._server.idle_s
            self.read_deadline = min(self.read_deadline, self._idle_by)

    def _on_event(self, kind: int, stream_id: int, value: Any) -> None:
        if kind == HEAD:
            stream = RequestStream(self, self.requests, value.ends_stream)
            stream.open(stream_id)
            self.requests.waiting[stream] = value
            self._client.is_idle = self._client.is_new = False
            self._idle_by = self._head_by = math.inf
        elif kind == ANSWERED_EARLY:
            if isinstance(answered := self.streams.get(stream_id), RequestStream):
                answered.on_answered_early()
        elif kind in (MALFORMED, RESET):  # Before its head was whole.
            self.requests.record("bad_request", 400)
            self._guard.count_reset(self._client.loop.time())
        elif kind == PONG and self._last_goaway_by < math.inf:
            self.stop_accepting()

    def _on_turn(self) -> None:
        session = self.session
        if session.idle_frames > 0:
            self._guard.count(IDLE_FRAMES, session.idle_frames, self._client.loop.time())
            session.idle_frames = 0
        if session.large_heads:
            self._guard.count(LARGE_HEADS, session.large_heads, self._client.loop.time())
            session.large_heads = 0
        if session.is_in_head:
            self._watch_unfinished_head()
        elif self._is_head_watched:
            self._is_head_watched = False
            self._head_by = math.inf
            self.connections.remove_large_buffer(self)
        if self.requests.waiting:
            # Only now, so that a request that was reset in the same read costs the origin nothing.
            self._start_requests()

    def _watch_unfinished_head(self) -> None:
        self._is_head_watched = True
        self._head_by = min(self._head_by, self._client.loop.time() + self._server.header_s)
        self.read_deadline = min(self.read_deadline, self._head_by)
        if self.session.unfinished_head_bytes > SMALL_BYTES:
            self.connections.add_large_buffer(self)

    def _start_requests(self) -> None:
        self._is_start_due = False
        if not (self.is_over or self.session.failure):
            self.requests.start_waiting()
            if self.requests.waiting:
                self.read_deadline = 0.0  # Another connection may free a place: try at each sweep.

    def _fail(self, outcome: str) -> None:
        self.session.fail(outcome)
        self.flush_soon()

    def expire(self, now: float) -> None:
        if self._head_by < now:
            self.time_out()
        elif self._last_goaway_by < now:
            self.stop_accepting()
        elif self._idle_by < now:
            self._idle_by = math.inf
            self.begin_drain(_ROUND_TRIP_S)
        self.read_deadline = min(self._head_by, self._last_goaway_by, self._idle_by)
        self._start_requests()

    def time_out(self) -> None:
        """A head is taking too long. No other frame can pass it, so the connection must end."""
        self._fail("client_too_slow")

    def reset(self) -> None:
        self._client.reset()

    @property
    def use(self) -> ConnectionUse:
        running = self.requests.running
        if self.requests.waiting or not all(stream.is_streaming for stream in running):
            return ConnectionUse.BUSY
        if running:
            return ConnectionUse.STREAMING
        is_unused = self._client.is_new or self.session.is_in_head
        return ConnectionUse.UNUSED if is_unused else ConnectionUse.IDLE

    def begin_drain(self, grace_s: float) -> None:
        """Ends the connection in two steps, so that no request is lost (RFC 9113, section 6.8).

        The answer to the PING shows that all the requests sent before the first GOAWAY have come.
        """
        if not self._is_going_away:
            self._is_going_away = True
            self.session.announce_goaway()
            self.flush()  # The library would send the PING first.
            self.session.ping()
            self.flush_soon()
            self._last_goaway_by = self._client.loop.time() + grace_s
            self.read_deadline = min(self.read_deadline, self._last_goaway_by)

    def evict(self) -> None:
        """The GOAWAY says which requests to send again. The others get a moment to finish."""
        server, is_idle = self._server, self._client.is_idle
        self.stop_accepting()
        self.flush()
        if is_idle:
            self._client.close(REFUSAL_S)
        elif server.refusing < MOST_REFUSING:
            server.refusing += 1
            self._client.loop.call_later(REFUSAL_S, self._end_eviction)
        else:
            self.reset()

    def _end_eviction(self) -> None:
        self._server.refusing -= 1
        self.reset()

    def stop_accepting(self) -> None:
        """Sends the last GOAWAY. The connection ends when its open streams have."""
        self._is_going_away = True
        self._last_goaway_by = math.inf
        self.session.goaway()
        self.flush_soon()

    async def _linger(self) -> None:
        """A client sends WINDOW_UPDATEs as it reads. After a close, one would bring a TCP reset."""
        connection = self._client
        now = connection.loop.time
        deadline = now() + self._server.body_s
        if self.session.failure:
            # The client gets a moment to read why. Its input is not worth reading meanwhile.
            connection.finish()
            await asyncio.sleep(_ROUND_TRIP_S)
            return
        while now() < deadline:
            await connection.linger(min(now() + REFUSAL_S, deadline))
            if connection.at_eof or connection.transport.is_closing():
                return
            if not unacknowledged_bytes(connection.transport.get_extra_info("socket").fileno()):
                return


async def refuse_h2(connection: TrackedClient, peer: ClientInfo, reason: str) -> None:
    """Sends an error page for the first requests of a connection that the limiter has refused."""
    reply = error_response(reason)
    connection.server.outcomes.record(peer, reply.status, reason)

    def answer(downstream: Downstream) -> None:
        request = downstream.request
        may_retry = request.method == "GET" and reply.status in PASSING_STATUSES
        page = with_retry(reply, request.target) if may_retry else reply
        downstream.send_reply(page, int(time.time()))
        server.stop_accepting()

    server = H2Server(connection, answer, peer, math.inf)
    timer = connection.loop.call_later(REFUSAL_S, connection.reset)
    try:
        await server.serve()
    finally:
        timer.cancel()
