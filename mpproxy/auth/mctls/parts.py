"""The parts of an HTTP message, and the frames in which the mbox sees some of them."""

import re
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple

from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import pack, unpack

METHOD, PATH, STATUS, REASON, BODY = b":method", b":path", b":status", b":reason", b":body"
HOST, PSEUDONYM, FORWARDED_FOR = b"host", b"x-pseudonym", b"x-forwarded-for"
LENGTH = b"content-length"
#: The header that lists the parts that the mbox has changed. Only the receiving end may add it.
MARK = b"Mpproxy-Changed"

NAME = re.compile(rb"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_VALUE = re.compile(rb"[\t\x20-\x7e\x80-\xff]*")
_SHAPES = {
    METHOD: re.compile(rb"[A-Z][A-Z_-]{0,31}"),
    PATH: re.compile(rb"/[!-~\x80-\xff]*|\*"),  # An absolute URL would be a second Host.
    STATUS: re.compile(rb"101|[2-9][0-9][0-9]"),
    REASON: _VALUE,
    LENGTH: re.compile(rb"[0-9]{1,18}"),
}

Field = tuple[bytes, bytes]


class Context(IntEnum):
    """What the mbox may do with a visible part."""

    READ = 1
    WRITE = 2


#: One direction's visible parts, in the order of their frames. All others are private.
Contexts = Mapping[bytes, Context]


class Part(NamedTuple):
    """A part that the mbox may see: the payload of a PART frame."""

    context: Context
    name: bytes
    values: list[bytes]  # Empty if the message lacks this field.

    def encode(self) -> bytes:
        return bytes((self.context,)) + pack(self.name, *self.values)

    @classmethod
    def read(cls, payload: bytes, name: bytes, contexts: Contexts) -> "Part":
        """Parses a PART frame, which must have this name and the policy's context for it."""
        strings = unpack(payload, 2 if name == BODY else None, at=1)
        if strings[:1] != [name] or payload[0] != contexts[name]:
            raise ContextError("malformed", f"the frame for {spell(name)} is another's")
        return cls(contexts[name], name, strings[1:])


def in_heads(contexts: Contexts) -> list[bytes]:
    """Returns the names of the visible parts other than the body."""
    return [name for name in contexts if name != BODY]


def fold(name: bytes) -> bytes:
    """Normalises a field name. CGI and similar interfaces read X_Pseudonym as X-Pseudonym."""
    return name.lower().replace(b"_", b"-")


def spell(name: bytes) -> str:
    """Returns a part's name for display, without a leading colon."""
    return name.decode().removeprefix(":")


def check(fields: Iterable[Field], line: Iterable[bytes] = ()) -> None:
    """Raises `ContextError` unless the fields make a valid, unambiguous HTTP head.

    `line` names the pseudo-fields of the first line, each of which must appear exactly once.
    """
    missing = set(line)
    has_length = False
    for name, value in fields:
        if name in missing:
            missing.remove(name)
        elif not NAME.fullmatch(name) or fold(name) == b"transfer-encoding":
            raise ContextError("malformed", "a field's name is not allowed")
        if name.lower() == LENGTH:
            if has_length:
                raise ContextError("malformed", "two lengths")
            has_length = True
        if not _SHAPES.get(name.lower(), _VALUE).fullmatch(value):
            raise ContextError("malformed", f"the value of {spell(name[:64])} is not allowed")
    if missing:
        raise ContextError("malformed", f"no {spell(min(missing))}")
