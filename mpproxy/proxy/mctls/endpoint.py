"""The victim's part in one mcTLS session: has the pipeline answer each verified request."""

import time
from contextlib import suppress
from dataclasses import replace

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.mctls.session import Head, Session
from mpproxy.auth.peer_keys import key_in
from mpproxy.http.body import NO_BODY, UNWANTED_BODY_S, Body
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.codec import Headers
from mpproxy.http.messages import CHUNKED, HIDES_REQUESTS, BadHead, Request, encode
from mpproxy.http.replies import error_response
from mpproxy.http.tracked_client import REFUSAL_S, TrackedClient
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net.channel import ConnectionFailed, ProtocolError, TimedOut
from mpproxy.net.tls import TlsSession
from mpproxy.proxy.credentials import Credentials
from mpproxy.proxy.mctls.fields import headers_of, request_of
from mpproxy.proxy.mctls.framed import read_frame
from mpproxy.proxy.mctls.verified import SealedDownstream, SessionOnHop, VerifiedBody
from mpproxy.proxy.pipeline import Pipeline
from mpproxy.system.throttle import log_throttled


class EndpointSession:
    """Serves the session that an mbox has opened for `client`. `hop` is the mbox's connection."""

    _session: SessionOnHop

    def __init__(
        self,
        pipeline: Pipeline,
        vhost: HostMatch,
        hop: TrackedClient,
        client: ClientInfo,
        credentials: Credentials,
    ) -> None:
        self._pipeline = pipeline
        self._vhost = vhost
        self._hop = hop
        self._client = client
        self._credentials = credentials

    async def run(self, deadline: float) -> None:
        """Returns when the connection is to be closed. The first request is due by `deadline`."""
        hop, server = self._hop, self._hop.server
        if not await self._open(deadline):
            return
        try:
            while await self._serve_one(deadline):
                hop.is_streaming = False
                hop.since = hop.loop.time()
                deadline = hop.since + server.idle_s
        except ConnectionFailed:
            if not self._session.has_failed:
                raise
        else:
            return
        await hop.linger(hop.loop.time() + REFUSAL_S)  # A reset could lose the alert.

    async def _open(self, deadline: float) -> bool:
        """Does the handshake with the mbox, and answers the client's inner ClientHello."""
        hop = self._hop
        own = self._credentials.endpoints[self._vhost.number].value
        try:
            tls = await hop.start_tls(own.to_mboxes, None, deadline)
            frame = await read_frame(hop, deadline, frames.MOST_EARLY_BYTES)
            if frame.kind is not FrameKind.OPEN:
                raise ContextError("malformed", "no OPEN frame")
            session_id, hello = frames.unpack(frame.payload, 2)
            inner = TlsSession(own.to_clients, None)
            key = key_in(tls.peer_certificate)
            session = Session(inner, own.policies, key, session_id, is_client=False)
            session.greet(hello)
        except ProtocolError as failure:
            self._log_failure(ContextError("wrong_mbox_key", str(failure)))
            return False
        except ContextError as error:
            hop.write(Frame(FrameKind.ALERT, error.cause.encode()).encode())
            self._log_failure(error)
            return False
        hop.write(session.output())
        self._session = SessionOnHop(hop, session, self._policies, self._log_failure)
        return True

    async def _serve_one(self, deadline: float) -> bool:
        """Reads a request, and has it answered. Returns True if another may follow."""
        hop, server, session = self._hop, self._hop.server, self._session
        if not (head := await self._read_head(deadline)):
            return False
        try:
            request = _request_in(head, server.header_bytes)
            refusal = "mbox_full" if server.refuses_stream(request, self._client) else ""
        except BadHead as error:
            refusal = error.reason
        if refusal:
            await self._refuse(head.get(parts.METHOD).decode(), refusal)
            return False
        del head  # A slow client must not keep a large head in memory.
        if not request.length:
            session.take_pieces()  # This refuses a second request that has come with the first.
        hop.is_idle = hop.is_new = False
        hop.request = request
        request.keep_alive &= not server.draining
        body = VerifiedBody(session, request.length)
        try:
            if work := self._pipeline.answer(self._vouched(request, body)):
                await work
        except ConnectionFailed:
            if hop.at_eof and not hop.lost and not body.done:
                session.fail(ContextError("truncated"))
            raise
        hop.request = None
        await hop.drain(server.body_s)
        hop.is_idle = True
        if request.keep_alive and not server.draining:
            return True
        if hop.buffer or not body.done:
            await hop.linger(hop.loop.time() + UNWANTED_BODY_S)
        return False

    async def _read_head(self, deadline: float) -> Head | None:
        """Returns None if the session has ended between requests, or has been idle too long."""
        hop = self._hop
        with suppress(TimedOut):
            while not isinstance(head := self._session.take(), Head):
                if not await hop.fill(deadline):
                    if hop.buffer:
                        self._session.fail(ContextError("truncated"))
                    return None
            return head
        return None

    def _vouched(self, request: Request, body: Body) -> SealedDownstream:
        """Marks the request as one whose client the mbox has already verified and policed."""
        vhost = self._pipeline.sites.hosts.match(request.authority)
        # The mbox vouches for the client only at the session's site, so any other Host is blanked.
        # A token is dropped from the name, so that no response shows it to the client, which has
        # seen none.
        is_ours = vhost and vhost.number == self._vhost.number
        request.authority = vhost.authority.decode() if vhost and is_ours else ""
        context = self._session.session.policy.request.get(parts.FORWARDED_FOR)
        written = context is parts.Context.WRITE and request.headers.get("X-Forwarded-For")
        mbox = self._hop.transport.get_extra_info("peername", ("",))[0]
        client = replace(
            self._client, forwarded_for=encode(written or mbox), trusted=False, is_vouched_for=True
        )
        return SealedDownstream(request, body, client, self._session)

    async def _refuse(self, method: str, reason: str) -> None:
        """Answers a head that will not reach the pipeline, and does a lingering close."""
        hop, reply = self._hop, error_response(reason)
        hop.server.outcomes.record(self._client, reply.status, reason)
        stand_in = Request(method, b"/", "", Headers(), 0, True, False, 0, b"")
        downstream = SealedDownstream(stand_in, NO_BODY, self._client, self._session)
        downstream.send_reply(reply, int(time.time()))
        await hop.linger(hop.loop.time() + REFUSAL_S)

    def _policies(self) -> list[ContextPolicy]:
        """Returns those that are honoured now. A reload may have removed the site."""
        current = self._credentials.endpoints.get(self._vhost.number)
        return current.value.policies if current else []

    def _log_failure(self, error: ContextError) -> None:
        site = self._vhost.site.host
        log_throttled(f"a session has failed: {error.cause}", site=site, cause=str(error))


def _request_in(head: Head, most_bytes: int) -> Request:
    """Raises `BadHead` if the same request would be refused in HTTP/1.1."""
    length = 0 if head.kind is FrameKind.WHOLE else int(head.get(parts.LENGTH) or CHUNKED)
    request = request_of(head.get(parts.METHOD), head.get(parts.PATH), headers_of(head), length)
    if request.head_bytes > most_bytes:
        raise BadHead("head_too_large")
    headers = request.headers
    options = [each.strip() for each in ",".join(headers.getall("Connection")).lower().split(",")]
    request.keep_alive = "close" not in options
    upgrade = headers.get("Upgrade", "")
    if "upgrade" in options and not length and not HIDES_REQUESTS.search(upgrade):
        request.upgrade = encode(upgrade)
    return request
