"""One exchange: a request to the origin and its response back, both streamed."""

import asyncio
import math

from mpproxy.front import rewrite
from mpproxy.front.bodies import Body
from mpproxy.front.gate import Client, Pass
from mpproxy.front.heads import CHUNKED, HEAD_END, BadHead, Request, Response, parse_response
from mpproxy.front.replies import Reply, page
from mpproxy.front.stream import Broken, Garbled, Stream, TimedOut
from mpproxy.front.upstream import Pool, Upstream

TIMEOUT_S = 60.0
HEAD_BYTES = 64 * 1024


class Exchange:
    def __init__(
        self, stream: Stream, client: Client, request: Request, leave: Pass, pool: Pool
    ) -> None:
        self.body = Body(stream, request.length, chunk=request.length == CHUNKED)
        self.keep_alive = False
        self._stream, self._client, self._request = stream, client, request
        self._leave, self._pool = leave, pool

    async def run(self) -> Reply | None:
        """A reply of our own if the origin's could not be begun. Raises if it was cut short."""
        try:
            upstream = await self._pool.lease(
                self._leave.number, self._client.sender, TIMEOUT_S, fresh=False
            )
        except OSError as error:
            return page(504 if isinstance(error, TimeoutError) else 502)
        self._stream.partner = upstream
        upload = asyncio.create_task(self._upload(upstream))
        reusable = False
        try:
            try:
                response = await self._read_response(upstream)
            except Broken as failure:
                if failure.stream is not upstream:
                    raise
                return page(504 if isinstance(failure, TimedOut) else 502)
            await self._download(upstream, response)
            reusable = response.keep_alive and upload.done()
        finally:
            self._stream.partner = None
            upload.cancel()
            if reusable:
                self._pool.release(upstream)
            else:
                upstream.reset()
        return None

    async def _upload(self, upstream: Upstream) -> None:
        try:
            head = rewrite.to_origin(self._request, self._client, self._leave)
            await upstream.send(head + self.body.take(), TIMEOUT_S)
            await self.body.copy(lambda piece: upstream.send(piece, TIMEOUT_S), TIMEOUT_S)
            upstream.read_deadline = upstream.loop.time() + TIMEOUT_S
        except Broken as failure:
            upstream.fail(failure)

    async def _read_response(self, upstream: Upstream) -> Response:
        while True:
            head = await upstream.read_until(HEAD_END, HEAD_BYTES, math.inf)
            try:
                response = parse_response(head, self._request.method)
            except BadHead:
                raise Garbled(upstream) from None
            if response.status >= 200:
                return response
            if self._request.modern:
                await self._stream.send(rewrite.to_client(response, b"", chunk=False), TIMEOUT_S)

    async def _download(self, upstream: Upstream, response: Response) -> None:
        request, stream = self._request, self._stream
        chunk = response.length < 0 and request.modern
        self.keep_alive = request.keep_alive and self.body.done and (response.length >= 0 or chunk)
        body = Body(upstream, response.length, chunk=chunk)
        head = rewrite.to_client(
            response, rewrite.connection_field(request, self.keep_alive), chunk=chunk
        )
        await stream.send(head + body.take(), TIMEOUT_S)
        await body.copy(lambda piece: stream.send(piece, TIMEOUT_S), TIMEOUT_S)
