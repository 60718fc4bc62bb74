"""A request and its response over one connection to an origin, whatever their framing."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from mpproxy.config.schema.site import Site
from mpproxy.core.base.units import SECOND
from mpproxy.gate.gate import Pass
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import Response
from mpproxy.http.replies import Reply, page
from mpproxy.net.connection import Broken, Stream, TimedOut
from mpproxy.proxy.admission.permit import UNPOLICED, Turn
from mpproxy.proxy.upstream.failover import Origins
from mpproxy.proxy.upstream.pool import Pool, Upstream
from mpproxy.proxy.upstream.request_sender import Upload

_PAGE_S = 1.0


@dataclass(slots=True)
class Route:
    """The way to one site, with its timeouts in seconds."""

    origins: Origins
    connect_s: float
    response_s: float
    stream_s: float
    client_s: float

    @classmethod
    def to(cls, site: Site, pools: list[Pool], client_ns: int) -> "Route":
        timeouts = site.timeouts.connect, site.timeouts.response, site.timeouts.stream, client_ns
        return cls(Origins(site.host, pools), *(timeout / SECOND for timeout in timeouts))


class Unanswered(Exception):
    """The origin ended the connection without a word."""


class Leg(ABC):
    __slots__ = (
        "_body",
        "_is_private",
        "_leave",
        "_route",
        "_stream",
        "_turn",
        "_upload",
        "status",
    )

    # `run` sets these.
    _turn: Turn
    _upload: Upload
    _is_private: bool  # The connection must not be used again.

    def __init__(self, stream: Stream, body: Body, leave: Pass, route: Route) -> None:
        self.status = 0  # Until the origin's response has begun.
        self._stream, self._body, self._leave, self._route = stream, body, leave, route

    @abstractmethod
    async def run(self, turn: Turn) -> Reply | None:
        """A reply of our own if the origin's was not begun. Raises `Broken` if it was cut short,
        or if the client is at fault."""

    @abstractmethod
    def _take_response(self, upstream: Upstream) -> Response | None:
        """The final response, if its head has arrived."""

    @abstractmethod
    def _instead_of(self, response: Response) -> Reply | None:
        """Is asked about all but a plain 200."""

    @abstractmethod
    def _begin(self, upstream: Upstream, response: Response) -> Body | None:
        """Sends the head, with as much of the body as has come. Gives the body if more may."""

    @abstractmethod
    async def _switch(self, upstream: Upstream, response: Response) -> None:
        """Sends a 101, and relays what follows it."""

    async def _over(self, upstream: Upstream, release: Callable[[Upstream], None]) -> Reply | None:
        stream, upload, route = self._stream, self._upload, self._route
        stream.lead(upstream)
        reusable = False
        try:
            try:
                upload.start(upstream, route.response_s, route.client_s)
                while not (upstream.buffer and (response := self._take_response(upstream))):
                    if stream.is_stalled:  # On interim responses.
                        await stream.drain(route.client_s)
                    if not await upstream.fill(upstream.answer_by):
                        raise Broken(upstream)
            except Broken as failure:
                if stream.at_eof and upload.is_sent and self._turn is not UNPOLICED:
                    # Or a bot could keep the origin busy, uncounted, by leaving at once.
                    await upstream.see_off(tell=not self._turn.is_overloaded)
                    self._turn.end(200 if upstream.buffer else 0)
                    raise Broken(stream) from None
                return self._excuse(failure, upstream)
            if response.status != 200 or self._leave.unless_upgraded or response.is_event_stream:
                if reply := self._instead_of(response):
                    return reply
                if response.status == 101:
                    await self._switch(upstream, response)
                    return None
            if body := self._begin(upstream, response):
                await self._download(body)
            reusable = response.keep_alive and upload.is_sent and not self._is_private
            return None
        finally:
            stream.partner = None
            if reusable:
                release(upstream)
            else:
                if not upstream.transport.is_closing():
                    upstream.reset()
                await upload.stop()

    def _excuse(self, failure: Broken, upstream: Upstream) -> Reply:
        if failure.stream is not upstream:
            raise failure
        if isinstance(failure, TimedOut):
            if self._stream.at_eof:
                raise Broken(self._stream)  # It is the client that gave up.
            return page("origin_too_slow")
        if type(failure) is Broken and not upstream.buffer:
            raise Unanswered
        return page("origin_down")

    async def _download(self, body: Body) -> None:
        """It is the origin's time until the client holds it up, or it has gone on for a while."""
        stream, route = self._stream, self._route
        self._upload.forget()

        def let_go() -> None:
            if not self._turn.becomes_stream(by_choice=False):
                stream.reset()

        async def send(piece: bytes) -> None:
            if stream.write(piece):
                let_go()
                await stream.drain(route.client_s)

        timer = stream.loop.call_later(_PAGE_S, let_go)
        try:
            if stream.is_stalled:
                await send(b"")
            await body.copy(send, route.stream_s)
        finally:
            timer.cancel()
