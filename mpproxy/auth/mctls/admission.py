"""What a client and an mbox say to each other before the victim hears of it."""

from typing import NamedTuple

from mpproxy.auth.mctls.errors import ContextError, word
from mpproxy.auth.mctls.frames import Frame, Kind, pack, unpack

#: Under this path are the steps of a proof, and the trade of a credential.
STEPS = b"/.well-known/mpproxy/"


class Knock(NamedTuple):
    """What is not wanted is empty."""

    host: bytes
    pseudonym: bytes = b""
    path: bytes = b"/"
    credential: bytes = b""
    session_id: bytes = b""
    hello: bytes = b""  # The inner session's.

    def encode(self) -> bytes:
        return Frame(Kind.KNOCK, pack(*self)).encode()

    @classmethod
    def read(cls, payload: bytes) -> "Knock":
        knock = cls(*unpack(payload, len(cls._fields)))
        if knock.path != b"/" and not knock.path.startswith(STEPS):
            raise ContextError("malformed", "a knock has another path than the mbox's own")
        return knock


class Answer(NamedTuple):
    """The mbox's own, which says nothing of the site."""

    status: int
    reason: str
    location: bytes = b""
    body: bytes = b""

    def encode(self) -> bytes:
        strings = self.status.to_bytes(2), self.reason.encode(), self.location, self.body
        return Frame(Kind.REPLY, pack(*strings)).encode()

    @classmethod
    def read(cls, payload: bytes) -> "Answer":
        status, reason, location, body = unpack(payload, 4)
        return cls(int.from_bytes(status[:2]), word(reason), location, body)
