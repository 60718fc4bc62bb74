"""One end of the inner session: the TLS session between the client and the victim.

A sealed frame is encrypted in that session. It also holds a seal for each visible frame since the
last sealed one: that frame's number, context and hash. So the receiver can tell what the mbox
changed.
"""

import hashlib
import ssl
import struct
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import ALPN_INNER, MOST_BYTES, Frame, FrameKind
from mpproxy.auth.mctls.parts import Context, Part
from mpproxy.core.base.units import U32

_RECORD = struct.Struct("!BBI")  # The frame's kind, the count of seals, the content's length.
_SEAL = struct.Struct("!IB32s")  # A visible frame's number, context and hash.
_MOST_UNSEALED = 32  # The visible frames that may wait for their seals.
_MOST_HANDSHAKES = 8  # The flights of the handshake that are accepted.


class Cipher(Protocol):
    """A TLS session that works on memory buffers, with no socket."""

    established: bool

    @property
    def protocol(self) -> str | None: ...

    def decrypt(self, data: bytes) -> bytes: ...

    def encrypt(self, data: bytes) -> bytes: ...

    def output(self) -> bytes: ...


class Opened(NamedTuple):
    """A decrypted frame."""

    kind: FrameKind
    content: bytes
    #: The payloads of the visible frames that it seals, each with whether the mbox changed it.
    visible: list[tuple[bytes, bool]]


class Sealing:
    """Numbers, seals and opens the frames of one session. Its methods raise `ContextError`."""

    def __init__(self, tls: Cipher) -> None:
        self._tls = tls
        self._sent = self._received = self._handshakes = 0
        self._unsealed: list[Frame] = []

    @property
    def is_established(self) -> bool:
        return self._tls.established and self._tls.protocol == ALPN_INNER

    def shake_hands(self, data: bytes) -> bytes:
        """Takes the peer's handshake data, and returns the unframed TLS data to send back."""
        self._handshakes += 1
        try:
            if self._handshakes > _MOST_HANDSHAKES or self._tls.decrypt(data):
                raise ContextError("frame_altered", "in the handshake")
        except ssl.SSLCertVerificationError as error:
            raise ContextError("wrong_victim", error.verify_message) from None
        except ssl.SSLError as error:
            raise ContextError("frame_altered", f"in the handshake: {error.reason}") from None
        if self._tls.established and not self.is_established:
            raise ContextError("wrong_victim", "it speaks another protocol")
        return self._tls.output()

    def frame(self, kind: FrameKind, payload: bytes) -> bytes:
        """Returns an encoded frame with the next number."""
        self._sent = self._sent + 1 & U32
        return Frame(kind, payload, self._sent).encode()

    def seal(
        self, kind: FrameKind, content: bytes, visible: Iterable[Part] = ()
    ) -> tuple[bytes, bytes]:
        """Returns the encoded visible frames, and the sealed frame that must follow them."""
        frames, seals = [], []
        for part in visible:
            frames.append(self.frame(FrameKind.PART, payload := part.encode()))
            seals.append(_SEAL.pack(self._sent, part.context, hashlib.sha256(payload).digest()))
        record = b"".join((_RECORD.pack(kind, len(seals), len(content)), *seals, content))
        try:
            return b"".join(frames), self.frame(kind, self._tls.encrypt(record))
        except ssl.SSLError:
            raise ContextError("frame_altered", "the inner session has failed") from None

    def count(self, frame: Frame) -> None:
        """Checks that a received frame has the next number.

        The numbers are not authenticated. They only give an earlier and more exact error than the
        seals would.
        """
        if frame.kind < FrameKind.HANDSHAKE:
            raise ContextError("malformed", f"a {frame.kind.name} frame is out of place")
        due = self._received = self._received + 1 & U32
        if frame.number != due:
            cause = "frame_repeated" if frame.number < due else "frame_missing"
            raise ContextError(cause, f"number {frame.number} came in place of {due}")

    def hold(self, frame: Frame) -> None:
        """Keeps a visible frame until the sealed frame that authenticates it arrives."""
        self._unsealed.append(frame)
        held_bytes = sum(len(each.payload) for each in self._unsealed)
        if len(self._unsealed) > _MOST_UNSEALED or held_bytes > MOST_BYTES:
            raise ContextError("too_large", "visible frames with no seal")

    def open(self, frame: Frame) -> Opened:
        """Decrypts a sealed frame, and checks the held visible frames against its seals."""
        try:
            record = self._tls.decrypt(frame.payload) if self.is_established else b""
        except ssl.SSLError:
            raise ContextError("frame_altered") from None
        # TLS alone would let the mbox move whole records from one frame to the next. The encrypted
        # length detects that.
        kind, count, size = _RECORD.unpack(record[: _RECORD.size].ljust(_RECORD.size, b"\0"))
        start = _RECORD.size + count * _SEAL.size
        if kind != frame.kind or len(record) != start + size:
            raise ContextError("frame_altered")
        frames, self._unsealed = self._unsealed, []
        if len(frames) != count:
            cause = "frame_missing" if len(frames) < count else "frame_repeated"
            raise ContextError(cause, f"{len(frames)} visible frames came in place of {count}")
        seals = _SEAL.iter_unpack(record[_RECORD.size : start])
        visible = [
            (each.payload, _is_changed(each, *seal))
            for each, seal in zip(frames, seals, strict=True)
        ]
        return Opened(frame.kind, record[start:], visible)


def _is_changed(frame: Frame, number: int, context: int, digest: bytes) -> bool:
    """Whether a visible frame differs from its seal. Raises if the mbox may not change it."""
    if frame.number != number:
        raise ContextError("frame_missing", f"number {frame.number} is sealed as {number}")
    is_changed = hashlib.sha256(frame.payload).digest() != digest
    if is_changed and context != Context.WRITE:
        raise ContextError("read_part_changed", f"in frame {number}")
    return is_changed
