from mpproxy.http.h2.events import Event

class H2Head:
    """A head, or trailers. The library has checked its characters and its pseudo-fields."""

    method: bytes  # These three are the pseudo-fields of a request, and otherwise empty.
    authority: bytes
    path: bytes
    status: int  # Of a response, and otherwise 0.
    host: bytes  # The Host field, if there is one. It is not in `fields`.
    fields: list[tuple[bytes, bytes]]  # Names are in lower case. Cookie crumbs are joined.
    content_length: int  # -1 if there is none. The library holds the body to it.
    size_bytes: int  # About what it would take in HTTP/1.1.
    is_too_large: bool  # In bytes, in fields, or for its size on the wire. Some is then missing.
    ends_stream: bool

class H2Session:
    """One connection's state. A call for a stream that has closed does nothing.

    `lines` and `trailers` are `Name: value` lines, each with its CRLF. Fields that belong to an
    HTTP/1.1 connection are left out, and so is Host.
    """

    #: Empty, or the outcome for which the session has ended: `bad_request`, `header_flood` or
    #: `frame_flood`. Look after `output`, send that, and close.
    failure: str
    #: Frames that brought no head and no data, less those that useful frames have earned. It is the
    #: caller that sets a limit, and it may clear the count.
    idle_frames: int
    large_heads: int  # Likewise. It includes trailers, and heads that prove to be malformed.
    sent_data_bytes: int  # Of all streams' bodies.
    has_more_input: bool  # `feed` stopped, to give others a turn. Call it again, with b"".
    has_more_output: bool  # `output` stopped at `data_bytes`.
    is_in_head: bool  # Part of a head has arrived. No other frame can come until the rest has.

    def __init__(self, is_server: bool, most_head_bytes: int, most_streams: int = 0) -> None:
        """`most_streams` is how many a server lets its client have open."""

    def feed(self, data: bytes) -> list[Event]:
        """Takes bytes from the peer. Call `output` afterwards, since frames may need answers."""

    def output(self, data_bytes: int = 65536) -> bytes:
        """Returns frames to send, with bodies until `data_bytes` is reached. It may make events."""

    def take_events(self) -> list[Event]: ...
    @property
    def is_over(self) -> bool:
        """Whether a GOAWAY has passed, and nothing is left to read or to send."""

    @property
    def has_output(self) -> bool: ...
    @property
    def unfinished_head_bytes(self) -> int: ...
    @property
    def shared_window_bytes(self) -> int:
        """How much the connection's window would let us send, on all streams together."""

    @property
    def peer_most_streams(self) -> int: ...
    def send_request(
        self,
        method: bytes,
        scheme: bytes,
        authority: bytes,
        path: bytes,
        lines: bytes,
        body: bytes,
        ends: bool,
    ) -> int:
        """Returns the new stream's id, or 0 if the connection has run out of ids."""

    def send_response(
        self, stream_id: int, status: int, lines: bytes, body: bytes, ends: bool
    ) -> None:
        """An interim response, with a status under 200, ignores `body` and `ends`."""

    def send_data(
        self, stream_id: int, data: bytes, ends: bool = False, trailers: bytes = b""
    ) -> int:
        """Queues more of a body, and returns how many of the stream's bytes are now queued."""

    def notify_when_sent(self, stream_id: int) -> int:
        """Returns how many of the stream's bytes are queued. If any are, `SENT` will follow."""

    def send_window_bytes(self, stream_id: int) -> int:
        """Returns how much the stream's own window would let us send."""

    def consume(self, stream_id: int, size_bytes: int) -> None:
        """Reopens a stream's window, which is 65,535 bytes at first.

        The connection's window reopens as data arrives, so the streams' windows bound memory.
        """

    def set_window(self, stream_id: int, size_bytes: int) -> None: ...
    def reset(self, stream_id: int, code: int) -> None: ...
    def ping(self) -> None: ...
    def announce_goaway(self) -> None:
        """Tells a client to open no more streams. Those already on their way are still accepted."""

    def goaway(self) -> None:
        """Accepts no more streams. Those that are open go on."""

    def fail(self, failure: str) -> None:
        """Ends the session at once, with a GOAWAY that carries an error."""
