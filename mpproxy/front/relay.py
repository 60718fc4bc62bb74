"""One exchange: a request to an origin and its response back, both streamed."""

import errno
from dataclasses import dataclass

from mpproxy.config.site import Site
from mpproxy.core.units import SECOND
from mpproxy.front.bodies import Body
from mpproxy.front.gate import Pass
from mpproxy.front.heads import HEAD_END, HIDES_REQUESTS, BadHead, Response, encode, parse_response
from mpproxy.front.origins import Origins
from mpproxy.front.replies import Reply, page
from mpproxy.front.rewrite import CHUNKS, CLOSE, UPGRADE, Translation, connection_field
from mpproxy.front.splice import splice
from mpproxy.front.stream import Broken, Garbled, Stream, TimedOut
from mpproxy.front.turn import UNPOLICED, Turn
from mpproxy.front.upload import Upload
from mpproxy.front.upstream import IDLE_S, Pool, Upstream

# Servers close idle connections after 2 s or more. What cannot be repeated must not meet that.
_SAFELY_IDLE_S = 1.0
_HEAD_BYTES = 256 * 1024
_PAGE_S = 1.0
_WITHOUT_BODY = frozenset(("GET", "HEAD", "OPTIONS", "TRACE", "DELETE"))
_OUR_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM, errno.EADDRNOTAVAIL)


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


class _Unanswered(Exception):
    """The origin ended the connection without a word."""


class Exchange:
    __slots__ = (
        "_body",
        "_heads",
        "_is_private",
        "_leave",
        "_route",
        "_stream",
        "_turn",
        "_upload",
        "status",
    )

    def __init__(
        self, stream: Stream, body: Body, heads: Translation, leave: Pass, route: Route
    ) -> None:
        self.status = 0  # Until the origin's response has begun.
        self._stream, self._heads, self._leave, self._route = stream, heads, leave, route
        self._body = body

    async def run(self, turn: Turn) -> Reply | None:
        """A reply of our own if the origin's was not begun. Raises `Broken` if it was cut short,
        or if the client is at fault."""
        origins, loop, who = self._route.origins, self._stream.loop, self._leave.who
        request, reason = self._heads.request, "origin_down"
        self._turn, self._is_private = turn, self._needs_its_own_connection()
        head = self._heads.to_origin(CLOSE if self._is_private and request.length else b"")
        upload = self._upload = Upload(request, head, self._body, self._turn)
        del head
        for pool in origins.in_order(loop.time()):
            idle_s = IDLE_S if upload.is_safe else _SAFELY_IDLE_S
            if not origins.is_down(pool) and (upstream := pool.reuse(who, idle_s)):
                try:
                    return await self._over(pool, upstream)
                except _Unanswered:
                    if not upload.can_repeat:
                        break
            try:
                upstream = await pool.connect(who, self._route.connect_s)
            except (OSError, Broken) as error:
                if isinstance(error, OSError) and error.errno in _OUR_SHORTAGES:
                    return page("mbox_full")
                slow = isinstance(error, TimeoutError | TimedOut)
                reason = "origin_too_slow" if slow else "origin_down"
                origins.failed(pool, str(error) or "timed out", loop.time())
                continue
            origins.worked(pool)
            try:
                return await self._over(pool, upstream)
            except _Unanswered:  # The request may be what killed it, so it does not count as down.
                if not upload.can_repeat:
                    break
        return page(reason)

    def _needs_its_own_connection(self) -> bool:
        """Some origins leave a body unread that they did not expect, and take it for the next
        request. NTLM and Negotiate log the connection in, not the request."""
        request = self._heads.request
        if request.length and (not self._leave.is_proved or request.method in _WITHOUT_BODY):
            return True
        credentials = request.headers.get("Authorization")
        return bool(credentials and credentials.lower().startswith(("ntlm", "negotiate")))

    async def _over(self, pool: Pool, upstream: Upstream) -> Reply | None:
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
                pool.release(upstream)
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
            raise _Unanswered
        return page("origin_down")

    def _take_response(self, upstream: Upstream) -> Response | None:
        """The final response, if its head has arrived. Interim ones are passed on."""
        request = self._heads.request
        while head := upstream.take_until(HEAD_END, _HEAD_BYTES):
            try:
                response = parse_response(head, request.method)
            except BadHead:
                raise Garbled(upstream) from None
            if response.status == 408 and upstream.reused and self._upload.is_safe:
                raise _Unanswered  # Some servers say this as they close an idle connection.
            if response.status >= 200 or (response.status == 101 and request.upgrade):
                upstream.answer_by = 0
                return response
            if response.status == 101:
                raise Garbled(upstream)
            if request.modern:
                self._stream.write(self._heads.to_client(response, b""))
        if len(upstream.buffer) >= _HEAD_BYTES:
            raise Garbled(upstream)
        return None

    def _instead_of(self, response: Response) -> Reply | None:
        if response.status == 101:
            hides_requests = HIDES_REQUESTS.search(",".join(response.headers.getall("Upgrade", ())))
            if hides_requests:
                return page("origin_down")
        elif response.status >= 300:
            return page("origin_insists") if self._heads.would_loop(response) else None
        elif self._leave.unless_upgraded:
            return self._leave.unless_upgraded
        elif not response.is_event_stream:
            return None
        return None if self._turn.becomes_stream(by_choice=True) else page("sender_streams")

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

    def _begin(self, upstream: Upstream, response: Response) -> Body | None:
        """Sends the head, with as much of the body as has come. Gives the body if more may."""
        request, length, self.status = self._heads.request, response.length, response.status
        chunk = length < 0 and request.modern
        if (length < 0 and not chunk) or not self._body.done:
            request.keep_alive = False
        head = self._heads.to_client(response, connection_field(request) + CHUNKS * chunk)
        if length == len(upstream.buffer):
            self._stream.write(head + upstream.buffer)
            upstream.buffer = b""
            return None
        body = Body(upstream, length, chunk)
        self._stream.write(head + body.take())
        return body

    async def _switch(self, upstream: Upstream, response: Response) -> None:
        self.status, self._heads.request.keep_alive = response.status, False
        protocol = encode(response.headers.get("Upgrade", ""))
        self._stream.write(self._heads.to_client(response, UPGRADE % protocol))
        self._upload.forget()
        await splice(self._stream, upstream, self._route.stream_s)
        upstream.close(self._route.response_s)
