"""The little that a proxy must know of gRPC."""

from mpproxy.http.body import Body
from mpproxy.http.codec import Headers

_PREFIX_BYTES = 5  # Each message follows a flag and its length.


def is_grpc(headers: Headers) -> bool:
    """Whether a message claims to be gRPC. gRPC-Web is ordinary HTTP, and does not count."""
    kind = headers.get("Content-Type", "")
    return kind.startswith("application/grpc") and not kind.startswith("application/grpc-")


class GrpcRecord:
    """Whether to believe the requests on one route that claim to be gRPC, as anyone's can."""

    def __init__(self, is_http2: bool) -> None:
        #: False while all of the origins' responses have been something else.
        self.is_plausible = is_http2
        self._is_certain = False

    def note_response(self, is_grpc: bool) -> None:
        self._is_certain |= is_grpc
        self.is_plausible = self._is_certain


async def gather_first_message(body: Body, most_bytes: int, silence_s: float, until: float) -> None:
    """Like `Body.gather`, but stops after one message: the next may wait for an answer to it."""
    await body.gather(_PREFIX_BYTES, silence_s, until)
    if len(body.gathered) >= _PREFIX_BYTES:
        size_bytes = _PREFIX_BYTES + int.from_bytes(body.gathered[1:_PREFIX_BYTES])
        await body.gather(min(size_bytes, most_bytes), silence_s, until)
