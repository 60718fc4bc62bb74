"""Asks an origin over HTTP/2 whether it is well: for health checks, the dashboard and `doctor`."""

import asyncio

from mpproxy.config.schema.routes import Destination
from mpproxy.config.values import Origin
from mpproxy.http.codec import Headers, make_request
from mpproxy.http.grpc import is_grpc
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
    stream: OriginStream, host: str, settings: Destination, deadline: float
) -> int:
    """Returns the status for the health check's path, or else for `/`. Raises `ConnectionFailed`.

    A gRPC server has no pages, so its refusal of one counts as 200. If it is asked for gRPC's own
    health check, any answer but SERVING counts as 503.
    """
    path = settings.health_check.path or "/"
    fields = probe_fields(host, settings)
    authority = fields.pop("host").encode()
    method = "GET"  # gRPC servers log a HEAD as an error.
    if path == _GRPC_CHECK:
        method = "POST"
        fields |= {"content-type": "application/grpc", "te": "trailers"}
    lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items()).encode()
    request = make_request(method.encode(), path.encode(), b"", Headers(), 0)
    stream.answer_by = deadline
    try:
        stream.write_head(OriginHead(request, authority, lines))
        stream.write_body(_WHOLE_SERVER if path == _GRPC_CHECK else b"", True, b"")
        while not (response := stream.take_head(method)) or response.status < 200:
            if not (response or await stream.fill(deadline)):
                raise ConnectionFailed(stream)
        if path == _GRPC_CHECK:
            body = stream.body_of(response)
            await body.gather(len(_SERVING), deadline - stream.loop.time(), deadline)
            return 200 if body.take() == _SERVING else 503
        return 200 if is_grpc(response.headers) and response.status < 500 else response.status
    finally:
        stream.abandon()


async def probe_once(
    origin: Origin, host: str, settings: Destination, timeout_s: float
) -> int | None:
    """Does `probe_status` outside a worker. Returns None if the origin chooses HTTP/1.1.

    Also raises OSError and ValueError.
    """
    context = None
    if origin.scheme == "https":
        context = await asyncio.to_thread(offering_http2, settings.origin_tls.ca_file)
    connections = ConnectionSet()
    deadline = connections.loop.time() + timeout_s
    dialer = KeepalivePool(origin, settings.origin_tls, connections, context=context)
    pool = StreamPool(dialer, connections, download_windows(), timeout_s)
    try:
        stream = await pool.connect(timeout_s)
        return await probe_status(stream, host, settings, deadline) if stream else None
    finally:
        connections.close()
