"""The messages by which a client passes the mbox's gate, before the victim is contacted."""

from typing import NamedTuple

from mpproxy.auth.mctls.errors import ContextError, word
from mpproxy.auth.mctls.frames import Frame, FrameKind, pack, unpack

#: The prefix of the paths for a challenge's steps, and for exchanging a credential for a pseudonym.
STEPS = b"/.well-known/mpproxy/"


class AdmissionRequest(NamedTuple):
    """A client's request to be admitted, sent in a KNOCK frame. Unused fields are empty."""

    host: bytes
    pseudonym: bytes = b""
    path: bytes = b"/"
    credential: bytes = b""
    session_id: bytes = b""
    hello: bytes = b""  # The ClientHello of the inner session.

    def encode(self) -> bytes:
        return Frame(FrameKind.KNOCK, pack(*self)).encode()

    @classmethod
    def read(cls, payload: bytes) -> "AdmissionRequest":
        admission = cls(*unpack(payload, len(cls._fields)))
        if admission.path != b"/" and not admission.path.startswith(STEPS):
            raise ContextError("malformed", "a knock has another path than the mbox's own")
        return admission


class AdmissionResponse(NamedTuple):
    """The mbox's own response, sent in a REPLY frame. It is not authenticated by the site."""

    status: int
    reason: str
    location: bytes = b""
    body: bytes = b""

    def encode(self) -> bytes:
        strings = self.status.to_bytes(2), self.reason.encode(), self.location, self.body
        return Frame(FrameKind.REPLY, pack(*strings)).encode()

    @classmethod
    def read(cls, payload: bytes) -> "AdmissionResponse":
        status, reason, location, body = unpack(payload, 4)
        return cls(int.from_bytes(status[:2]), word(reason), location, body)
