"""Asks an origin over HTTP/2 whether it is well: for health checks, the dashboard and `doctor`."""

import asyncio

from mpproxy.config.schema.routes import Destination
from mpproxy.config.values import Origin
from mpproxy.http.codec import Headers, make_request
from mpproxy.http.grpc import is_grpc
from mpproxy.http.messages import ResponseHead
from mpproxy.net.channel import ConnectionFailed
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.proxy.upstream.h2.pool import StreamPool, download_windows
from mpproxy.proxy.upstream.h2.stream import OriginStream
from mpproxy.proxy.upstream.pool import KeepalivePool
from mpproxy.proxy.upstream.probe_request import probe_fields
from mpproxy.proxy.upstream.upstream import OriginHead
from mpproxy.runtime.origin_contexts import offering_http2

# gRPC's own health check: grpc/health/v1/health.proto. A message follows five bytes of framing.
_GRPC_CHECK = "/grpc.health.v1.Health/Check"
_WHOLE_SERVER = bytes(5)  # An empty request names no service.
_SERVING = b"\0\0\0\0\x02\x08\x01"


async def probe_status(
    pool: StreamPool, host: str, settings: Destination, timeout_s: float
) -> int | None:
    """Returns the status for the health check's path, or else for `/`.

    A gRPC server has no pages, so its refusal of one counts as 200. If it is asked for gRPC's own
    health check, any answer but SERVING counts as 503. Returns None if the origin chooses HTTP/1.1.
    Raises OSError or `ConnectionFailed`.
    """
    deadline = asyncio.get_running_loop().time() + timeout_s
    wanted, fields = settings.health_check.path or "/", probe_fields(host, settings)
    path = wanted
    was_refused = False
    while stream := pool.take() or await pool.connect(timeout_s):
        try:
            response = await _ask(stream, path, fields, deadline)
            if wanted == _GRPC_CHECK:
                body = stream.body_of(response)
                await body.gather(len(_SERVING), timeout_s, deadline)
                return 200 if body.take() == _SERVING else 503
            if is_grpc(response.headers) and response.status < 500:
                return 200
            return response.status if path == wanted else 502
        except ConnectionFailed:
            if stream.has_missed_request and not was_refused:  # The connection was retiring.
                was_refused = True
            elif stream.is_reset and path != _GRPC_CHECK:
                path = _GRPC_CHECK  # Some gRPC servers reset any request that is not a call.
            else:
                raise
        finally:
            stream.abandon()
    return None


async def answers_in_grpc(stream: OriginStream, host: str, timeout_s: float) -> bool:
    """Makes a call, which a gRPC server answers as such even if it has no health service."""
    try:
        deadline = stream.loop.time() + timeout_s
        return is_grpc((await _ask(stream, _GRPC_CHECK, {"host": host}, deadline)).headers)
    finally:
        stream.abandon()


async def _ask(
    stream: OriginStream, path: str, fields: dict[str, str], deadline: float
) -> ResponseHead:
    method, body = "GET", b""
    if path == _GRPC_CHECK:
        method, body = "POST", _WHOLE_SERVER
        fields = fields | {"content-type": "application/grpc", "te": "trailers"}
    # The binding leaves Host out of the lines.
    lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items()).encode()
    request = make_request(method.encode(), path.encode(), b"", Headers(), 0)
    stream.answer_by = deadline
    stream.write_head(OriginHead(request, fields["host"].encode(), lines))
    stream.write_body(body, True, b"")
    while not (response := stream.take_head(method)) or response.status < 200:
        if not (response or await stream.fill(deadline)):
            raise ConnectionFailed(stream)
    return response


async def probe_once(
    origin: Origin, host: str, settings: Destination, timeout_s: float
) -> int | None:
    """Does `probe_status` outside a worker. Also raises ValueError, for a bad `ca_file`."""
    context = None
    if origin.scheme == "https":
        context = await asyncio.to_thread(offering_http2, settings.origin_tls.ca_file)
    connections = ConnectionSet()
    dialer = KeepalivePool(origin, settings.origin_tls, connections, context=context)
    pool = StreamPool(dialer, connections, download_windows(), timeout_s)
    try:
        return await probe_status(pool, host, settings, timeout_s)
    finally:
        connections.close()
