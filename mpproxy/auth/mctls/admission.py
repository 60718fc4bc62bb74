"""What a client and an mbox say to each other before the victim hears of it."""

from typing import NamedTuple

from mpproxy.auth.mctls.errors import ContextError, word
from mpproxy.auth.mctls.frames import Frame, FrameKind, pack, unpack

#: Under this path are the steps of a proof, and the trade of a credential.
STEPS = b"/.well-known/mpproxy/"


class AdmissionRequest(NamedTuple):
    """What is not wanted is empty."""

    host: bytes
    pseudonym: bytes = b""
    path: bytes = b"/"
    credential: bytes = b""
    session_id: bytes = b""
    hello: bytes = b""  # The inner session's.

    def encode(self) -> bytes:
        return Frame(FrameKind.KNOCK, pack(*self)).encode()

    @classmethod
    def read(cls, payload: bytes) -> "AdmissionRequest":
        admission = cls(*unpack(payload, len(cls._fields)))
        if admission.path != b"/" and not admission.path.startswith(STEPS):
            raise ContextError("malformed", "a knock has another path than the mbox's own")
        return admission


class AdmissionResponse(NamedTuple):
    """The mbox's own, which says nothing of the site."""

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
