"""A request and its response over one connection to an origin, whatever their framing."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from mpproxy.gate.gate import Allow
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import ResponseHead
from mpproxy.http.replies import Reply, error_response
from mpproxy.net.connection import BufferedConnection, ConnectionFailed, TimedOut
from mpproxy.proxy.admission.permit import UNPOLICED, Permit
from mpproxy.proxy.upstream.pool import Upstream
from mpproxy.proxy.upstream.request_sender import RequestSender
from mpproxy.proxy.upstream.routes import Route

_PAGE_S = 1.0


class Unanswered(Exception):
    """The origin ended the connection without a word."""


class Exchange(ABC):
    __slots__ = (
        "_body",
        "_connection",
        "_decision",
        "_is_private",
        "_permit",
        "_request_sender",
        "_route",
        "status",
    )

    # `run` sets these.
    _permit: Permit
    _request_sender: RequestSender
    _is_private: bool  # The connection must not be used again.

    def __init__(
        self, connection: BufferedConnection, body: Body, decision: Allow, route: Route
    ) -> None:
        self.status = 0  # Until the origin's response has begun.
        self._connection, self._body, self._decision, self._route = (
            connection,
            body,
            decision,
            route,
        )

    @abstractmethod
    async def run(self, permit: Permit) -> Reply | None:
        """A reply of our own if the origin's was not begun. Raises `ConnectionFailed` if it was
        cut short, or if the client is at fault."""

    @abstractmethod
    def _take_response(self, upstream: Upstream) -> ResponseHead | None:
        """The final response, if its head has arrived."""

    @abstractmethod
    def _override(self, response: ResponseHead) -> Reply | None:
        """Is asked about all but a plain 200."""

    @abstractmethod
    def _begin(self, upstream: Upstream, response: ResponseHead) -> Body | None:
        """Sends the head, with as much of the body as has come. Gives the body if more may."""

    @abstractmethod
    async def _switch(self, upstream: Upstream, response: ResponseHead) -> None:
        """Sends a 101, and relays what follows it."""

    async def _relay_on(
        self, upstream: Upstream, release: Callable[[Upstream], None]
    ) -> Reply | None:
        connection, request_sender, route = self._connection, self._request_sender, self._route
        connection.link_to(upstream)
        reusable = False
        try:
            try:
                request_sender.start(upstream, route.response_s, route.client_s)
                while not (upstream.buffer and (response := self._take_response(upstream))):
                    if connection.is_stalled:  # On interim responses.
                        await connection.drain(route.client_s)
                    if not await upstream.fill(upstream.answer_by):
                        raise ConnectionFailed(upstream)
            except ConnectionFailed as failure:
                if connection.at_eof and request_sender.is_sent and self._permit is not UNPOLICED:
                    # Or a bot could keep the origin busy, uncounted, by leaving at once.
                    await upstream.wait_after_abort(tell=not self._permit.is_overloaded)
                    self._permit.end(200 if upstream.buffer else 0)
                    raise ConnectionFailed(connection) from None
                return self._error_for(failure, upstream)
            if response.status != 200 or self._decision.unless_upgraded or response.is_event_stream:
                if reply := self._override(response):
                    return reply
                if response.status == 101:
                    await self._switch(upstream, response)
                    return None
            if body := self._begin(upstream, response):
                await self._download(body)
            reusable = response.keep_alive and request_sender.is_sent and not self._is_private
            return None
        finally:
            connection.linked = None
            if reusable:
                release(upstream)
            else:
                if not upstream.transport.is_closing():
                    upstream.reset()
                await request_sender.stop()

    def _error_for(self, failure: ConnectionFailed, upstream: Upstream) -> Reply:
        if failure.connection is not upstream:
            raise failure
        if isinstance(failure, TimedOut):
            if self._connection.at_eof:
                raise ConnectionFailed(self._connection)  # It is the client that gave up.
            return error_response("origin_too_slow")
        if type(failure) is ConnectionFailed and not upstream.buffer:
            raise Unanswered
        return error_response("origin_down")

    async def _download(self, body: Body) -> None:
        """It is the origin's time until the client holds it up, or it has gone on for a while."""
        connection, route = self._connection, self._route
        self._request_sender.forget()

        def let_go() -> None:
            if not self._permit.become_long_lived(by_choice=False):
                connection.reset()

        async def send(piece: bytes) -> None:
            if connection.write(piece):
                let_go()
                await connection.drain(route.client_s)

        timer = connection.loop.call_later(_PAGE_S, let_go)
        try:
            if connection.is_stalled:
                await send(b"")
            await body.copy(send, route.stream_s)
        finally:
            timer.cancel()
