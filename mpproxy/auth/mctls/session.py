"""The state machine of either end: frames in, verified HTTP out, and the reverse."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.errors import CAUSES, ContextError, word
from mpproxy.auth.mctls.frames import (
    HEADS,
    MOST_DATA_BYTES,
    MOST_HEAD_BYTES,
    Frame,
    FrameKind,
    pack,
    unpack,
)
from mpproxy.auth.mctls.parts import BODY, Context, Contexts, Field, Part
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.mctls.sealing import Cipher, Opened, Sealing

_REQUEST_LINE, _STATUS_LINE = (parts.METHOD, parts.PATH), (parts.STATUS, parts.REASON)


@dataclass(slots=True)
class Head:
    """The head of an HTTP request or response."""

    kind: FrameKind
    fields: list[Field]  # Includes the first line, as pseudo-fields such as `:method`.
    changed: list[bytes] = field(default_factory=list)  # The parts that the mbox changed.

    def get(self, name: bytes) -> bytes:
        return next((value for key, value in self.fields if key.lower() == name), b"")


@dataclass(slots=True)
class Piece:
    """A piece of a body. `is_changed` says that the mbox changed it."""

    data: bytes
    is_last: bool
    trailers: Sequence[Field] = ()
    is_changed: bool = False


class Session:
    """One end of an mcTLS session. After a `ContextError`, only `alert` may be used."""

    def __init__(
        self,
        tls: Cipher,
        policies: Sequence[ContextPolicy],
        mbox_key: bytes,
        session_id: bytes,
        *,
        is_client: bool,
    ) -> None:
        """A client passes the one policy that it has verified. A victim passes all it honours."""
        self.policy = policies[0]
        self.is_confirmed = False
        self._sealing = Sealing(tls)
        self.policies = policies
        self._is_client = is_client
        self._mbox_key = mbox_key
        self._id = session_id
        self._output = b""
        self._failure: ContextError | None = None
        self._has_confirmed = self._is_receiving = False
        self._left: int | None = None  # The bytes still due in the incoming body, if that is known.

    @property
    def can_send(self) -> bool:
        return self._has_confirmed and not self._failure

    def hello(self) -> bytes:
        """Returns a client's inner ClientHello, which goes in the `AdmissionRequest`."""
        return self._sealing.shake_hands(b"")

    def greet(self, hello: bytes) -> None:
        """Takes one flight of the peer's handshake. Any answer is added to `output`."""
        if answer := self._sealing.shake_hands(hello):
            self._output += self._sealing.frame(FrameKind.HANDSHAKE, answer)
        elif not self._sealing.is_established:
            raise ContextError("malformed", "a flight of the handshake is not whole")
        if self._is_client and self._sealing.is_established:
            self._confirm()

    def output(self) -> bytes:
        """Returns and clears the bytes that `greet` and `receive` have queued for the peer."""
        output, self._output = self._output, b""
        return output

    def send_head(self, head: Head) -> tuple[bytes, bytes]:
        """Returns a head's visible frames, and its sealed frame.

        The peer delivers nothing until the sealed frame arrives.
        """
        contexts = self._contexts(is_request=self._is_client)
        parts.check(head.fields, _REQUEST_LINE if self._is_client else _STATUS_LINE)
        if sum(len(name) + len(value) + 6 for name, value in head.fields) > MOST_HEAD_BYTES:
            raise ContextError("too_large", f"a head may have {MOST_HEAD_BYTES} bytes")
        visible = {name: Part(contexts[name], name, []) for name in parts.in_heads(contexts)}
        private: list[Field] = []
        for name, value in head.fields:
            if part := visible.get(name.lower()):
                part.values.append(value)
            else:
                private.append((name, value))
        _refuse_copies(private, contexts)
        if head.kind is FrameKind.SWITCH:
            self._is_receiving = True
            self._left = None
        return self._sealing.seal(head.kind, pack(*_flat(private)), visible.values())

    def send_body(self, data: bytes, *, is_last: bool, trailers: Sequence[Field] = ()) -> bytes:
        """Returns the encoded frames for a piece of a body."""
        context = self._contexts(is_request=self._is_client).get(BODY)
        frames: list[bytes] = []
        for at in range(0, len(data) or is_last, MOST_DATA_BYTES):
            piece = data[at : at + MOST_DATA_BYTES]
            ends = at + MOST_DATA_BYTES >= len(data)
            kind = FrameKind.END if is_last and ends else FrameKind.DATA
            content = pack(
                b"" if context else piece, *_flat(trailers if kind is FrameKind.END else ())
            )
            visible = [Part(context, BODY, [piece])] if context else []
            frames += filter(None, self._sealing.seal(kind, content, visible))
        return b"".join(frames)

    def alert(self, error: ContextError) -> bytes:
        """Returns the frame that tells the peer the cause of an error.

        If the inner session cannot be used, the frame is not sealed, so the peer cannot verify it.
        """
        cause = error.cause.encode()
        with suppress(ContextError):
            if self._sealing.is_established:
                return self.output() + self._sealing.seal(FrameKind.ALERT, cause)[1]
        return Frame(FrameKind.ALERT, cause).encode()

    def receive(self, frame: Frame, now_s: float) -> Head | Piece | None:
        """Takes a frame, and returns the verified head or piece that it completes, if any."""
        if self._failure:
            raise self._failure
        try:
            return self._receive(frame, now_s)
        except ContextError as error:
            self._failure = error
            raise

    def _receive(self, frame: Frame, now_s: float) -> Head | Piece | None:
        if frame.kind is FrameKind.ALERT and not frame.number:
            raise _reported(frame.payload, "says the mbox")
        self._sealing.count(frame)
        if frame.kind is FrameKind.HANDSHAKE and not self.is_confirmed:
            self.greet(frame.payload)
        elif frame.kind is FrameKind.PART:
            self._sealing.hold(frame)
        else:
            return self._take(self._sealing.open(frame), now_s)
        return None

    def _take(self, opened: Opened, now_s: float) -> Head | Piece | None:
        if opened.kind is FrameKind.ALERT:
            raise _reported(
                opened.content, "says the site" if self._is_client else "says the client"
            )
        if not self.is_confirmed and opened.kind is FrameKind.CONFIRM:
            self._take_confirmation(opened, now_s)
            return None
        if self.is_confirmed and not self._is_receiving and opened.kind in HEADS:
            return self._take_head(opened, now_s)
        if self._is_receiving and opened.kind in (FrameKind.DATA, FrameKind.END):
            return self._take_piece(opened)
        raise ContextError("malformed", f"a {opened.kind.name} frame is out of place")

    def _confirm(self) -> None:
        """Sends CONFIRM once, with our view of the policy, the mbox's key and the session id."""
        if not self._has_confirmed:
            self._has_confirmed = True
            content = pack(self.policy.digest, self._mbox_key, self._id)
            self._output += self._sealing.seal(FrameKind.CONFIRM, content)[1]

    def _take_confirmation(self, opened: Opened, now_s: float) -> None:
        digest, mbox_key, session_id = unpack(opened.content, 3)
        self._agree_on(digest, now_s)
        if mbox_key != self._mbox_key or mbox_key not in self.policy.mboxes:
            raise ContextError("wrong_mbox_key", "the two ends see different ones")
        if session_id != self._id or opened.visible:
            raise ContextError("wrong_session")
        self._confirm()
        self.is_confirmed = True

    def _agree_on(self, digest: bytes, now_s: float) -> None:
        """Selects the latest-expiring policy with this digest. Raises if none is valid."""
        if not (alike := [policy for policy in self.policies if policy.digest == digest]):
            raise ContextError("policy_differs")
        self.policy = max(alike, key=lambda policy: policy.expiry_s)
        self.policy.check_date(now_s)

    def _take_head(self, opened: Opened, now_s: float) -> Head:
        is_request = not self._is_client
        contexts = self._contexts(is_request=is_request)
        private = _pairs(unpack(opened.content))
        if is_request:
            self._agree_on(self.policy.digest, now_s)  # The victim may since have withdrawn it.
        _refuse_copies(private, contexts)
        head = Head(opened.kind, [])
        for part, is_changed in _visible(opened, parts.in_heads(contexts), contexts):
            name = part.name if part.name.startswith(b":") else part.name.title()
            head.fields += [(name, value) for value in part.values]
            head.changed += [part.name] * is_changed
        head.fields += private
        parts.check(head.fields, _REQUEST_LINE if is_request else _STATUS_LINE)
        length = head.get(parts.LENGTH)
        # The mbox times the origin from the end of the request, so the framing must show that end.
        is_misframed = length and bool(int(length)) != (head.kind is FrameKind.HEAD)
        if is_request and (head.kind is FrameKind.SWITCH or is_misframed):
            raise ContextError("malformed", "a request's framing contradicts its head")
        self._is_receiving = head.kind is not FrameKind.WHOLE
        may_change = self._is_receiving and contexts.get(BODY) is Context.WRITE
        self._left = (
            int(length) if length and head.kind is FrameKind.HEAD and not may_change else None
        )
        head.fields = _without(head.fields, parts.MARK, *[parts.LENGTH] * may_change)
        return head

    def _take_piece(self, opened: Opened) -> Piece:
        contexts = self._contexts(is_request=not self._is_client)
        data, *rest = unpack(opened.content) or [b""]
        piece = Piece(data, opened.kind is FrameKind.END)
        if BODY in contexts or opened.visible:
            names = [BODY] * (BODY in contexts)
            for part, piece.is_changed in _visible(opened, names, contexts):
                if data:
                    raise ContextError("private_copy", "of the body")
                piece.data = part.values[0]
        if rest:
            parts.check(trailers := _pairs(rest))
            _refuse_copies(trailers, contexts)
            piece.trailers = _without(trailers, parts.MARK)
        if self._left is not None:
            self._left -= len(piece.data)
            # The last byte must come in the END frame, so a truncated message never looks complete.
            if self._left < 0 or piece.is_last != (self._left == 0):
                raise ContextError("malformed", "a body differs from its length")
        self._is_receiving = not piece.is_last
        return piece

    def _contexts(self, *, is_request: bool) -> Contexts:
        return self.policy.request if is_request else self.policy.response


def _visible(opened: Opened, names: list[bytes], contexts: Contexts) -> list[tuple[Part, bool]]:
    if len(opened.visible) != len(names):
        raise ContextError("malformed", "the visible frames are not the policy's")
    return [
        (Part.read(payload, name, contexts), is_changed)
        for (payload, is_changed), name in zip(opened.visible, names, strict=True)
    ]


def _refuse_copies(private: list[Field], contexts: Contexts) -> None:
    """Refuses a private field with a visible part's name, which would evade the mbox's checks."""
    for name, _ in private:
        if (folded := parts.fold(name)) in contexts:
            raise ContextError("private_copy", f"of {parts.spell(folded)}")


def _reported(text: bytes, by: str) -> ContextError:
    """Returns the error for a received alert. `by` says who sent the alert."""
    return ContextError(cause if (cause := word(text)) in CAUSES else "malformed", by)


def _without(fields: list[Field], *names: bytes) -> list[Field]:
    unwanted = set(map(parts.fold, names))
    return [field for field in fields if parts.fold(field[0]) not in unwanted]


def _flat(fields: Sequence[Field]) -> list[bytes]:
    return [text for field in fields for text in field]


def _pairs(strings: list[bytes]) -> list[Field]:
    if len(strings) % 2:
        raise ContextError("malformed", "a field has no value")
    return list(zip(strings[::2], strings[1::2], strict=True))
