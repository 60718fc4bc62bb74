"""The schema of the front end's limits."""

from typing import Annotated

from pydantic import AfterValidator, Field

from mpproxy.config.base import Section, default
from mpproxy.config.values import Duration, Size


def _fits_a_head(size_bytes: int) -> int:
    if not 1 << 10 <= size_bytes <= 1 << 20:
        raise ValueError('out of range; write from "1KB" to "1MB"')
    return size_bytes


class Limits(Section):
    header_size: Annotated[Size, AfterValidator(_fits_a_head)] = default("64KB")
    """A request's first line and headers together. Past it: 431."""
    header_timeout: Duration = default("20s")
    """For a request's headers to arrive, with any TLS handshake before them. Past it: 408."""
    body_timeout: Duration = default("60s")
    """How long a client may send none of its body (408), or read none of its response."""
    idle_timeout: Duration = default("60s")
    """How long a connection is kept between requests."""
    connections_per_sender: int = Field(default=1000, ge=1, le=10_000_000)
    """Over all workers. A carrier NAT needs hundreds. Past it: 429."""
    connections: int = Field(default=20_000, ge=1, le=10_000_000)
    """Over all workers. Past it, the sender with most loses one, or the newcomer gets 503."""
    streams_per_sender: int = Field(default=512, ge=1, le=10_000_000)
    """Long uploads, downloads, event streams and WebSockets, over all workers. Past it: 429."""
    shun_after: int = Field(default=1000, ge=0, le=1_000_000_000)
    """With the eBPF engine: so many 429s or blocks from one worker in 5 s, and nine for each
    request served, have a sender's packets dropped. 0 never does."""
    shun_time: Duration = default("10s")
    """For how long."""
    drain_timeout: Duration = default("30s")
    """How long requests in progress may take to finish after SIGTERM."""


class Timeouts(Section):
    connect: Duration = default("5s")
    """For a connection to an origin. Then the next origin is tried, or the client gets 504."""
    response: Duration = default("100s")
    """For the origin to read more of a request, or to begin its response. Past it: 504."""
    stream: Duration = default("1h")
    """How long a response that has begun, or a WebSocket, may be silent."""
