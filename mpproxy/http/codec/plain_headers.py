"""A head's fields: looking them up, and writing them out for the next hop."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Self, overload

from mpproxy.http.messages import BadHead, Fields, encode

MOST_FIELDS = 256
MOST_COOKIE_VALUES = 4  # Bounds the values of one cookie that a request can make us verify.
#: Normalises a field's name. CGI and PHP read X_Forwarded_For and X.Forwarded.For as the real one.
#: Some servers do the same with any other punctuation.
FOLD = re.sub(rb"[^a-z0-9]", b"-", bytes(range(256)).lower())
# What llhttp allows in a field's name, and in its value: RFC 9110, sections 5.1 and 5.5.
NAME = re.compile(rb"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
VALUE = re.compile(rb"[\t\x20-\x7e\x80-\xff]*")


class FieldRules:
    """Says what `Headers.lines` leaves out and rewrites. Fields' names are given in lower case.

    With `is_request`, names are compared after `FOLD`, and a field that would only pass for
    Content-Length is dropped. An empty value is then not rewritten, and a field is dropped if
    rewriting empties it.
    """

    def __init__(
        self,
        *,
        is_request: bool,
        dropped: Iterable[bytes] = (),
        dropped_prefixes: Iterable[bytes] = (),
        rewritten: Iterable[bytes] = (),
        dropped_cookies: Iterable[bytes] = (),
    ) -> None:
        self._is_request = is_request
        self._dropped = frozenset(dropped)
        self._dropped_prefixes = tuple(dropped_prefixes)
        self._rewritten = frozenset(rewritten)
        self._dropped_cookies = tuple(dropped_cookies)
        self._cookie_starts = tuple(name + b"=" for name in self._dropped_cookies)

    def _without_cookies(self, value: bytes) -> bytes:
        if not any(name in value for name in self._dropped_cookies):
            return value
        starts = self._cookie_starts
        kept = [pair for pair in value.split(b";") if not pair.lstrip(b" \t").startswith(starts)]
        return b";".join(kept).lstrip(b"; ")


class Headers:
    """A head's fields, in order. They never change, and are looked up in any letter case."""

    __slots__ = ("_by_name", "_pairs")

    def __init__(self, pairs: Iterable[tuple[bytes, bytes]] = ()) -> None:
        """Raises `BadHead` unless each pair would be exactly one field of an HTTP/1.1 head."""
        checked: list[tuple[bytes, bytes]] = []
        for name, value in pairs:
            if len(checked) == MOST_FIELDS:
                raise BadHead("head_too_large")
            if not NAME.fullmatch(name) or not VALUE.fullmatch(value):
                raise BadHead
            checked.append((name, value.strip(b" \t")))
        self._index(checked)

    @classmethod
    def unchecked(cls, pairs: Iterable[tuple[bytes, bytes]]) -> Self:
        """Takes fields that a parser or the configuration's schema has checked already."""
        headers = cls.__new__(cls)
        headers._index(pairs)
        return headers

    def _index(self, pairs: Iterable[tuple[bytes, bytes]]) -> None:
        self._pairs = tuple(pairs)
        self._by_name: dict[bytes, list[bytes]] = {}
        for name, value in self._pairs:
            self._by_name.setdefault(name.lower(), []).append(value)

    def __contains__(self, name: str) -> bool:
        return name.encode().lower() in self._by_name

    @overload
    def get(self, name: str) -> str | None: ...
    @overload
    def get(self, name: str, default: str) -> str: ...
    def get(self, name: str, default: str | None = None) -> str | None:
        """Returns the value of the first field with this name."""
        values = self._by_name.get(name.encode().lower())
        return values[0].decode("utf-8", "surrogateescape") if values else default

    def getall(self, name: str, default: Sequence[str] = ()) -> Sequence[str]:
        values = self._by_name.get(name.encode().lower())
        return [value.decode("utf-8", "surrogateescape") for value in values] if values else default

    def pairs(self) -> Fields:
        return self._pairs

    def cookie_values(self, name: str) -> list[str]:
        """Returns the last few values of a cookie.

        A request may have several, since a sibling host can set a cookie of the same name.
        """
        start = name + "="
        pairs = (pair.lstrip(" \t") for pair in ";".join(self.getall("Cookie")).split(";"))
        values = [pair[len(start) :] for pair in pairs if pair.startswith(start)]
        return values[-MOST_COOKIE_VALUES:]

    def lines(
        self, rules: FieldRules, rewrite: Callable[[bytes, bytes], bytes] | None = None
    ) -> bytes:
        """Returns whole lines for the next hop, without the fields that Connection names.

        `rewrite` is given a field's name, as the rules spell it, and its value.
        """
        options = connection_options(self.getall("Connection"))
        is_request = rules._is_request
        lines: list[bytes] = []
        for name, value in self._pairs:
            key = name.translate(FOLD) if is_request else name.lower()
            if key in rules._dropped or key in options or key.startswith(rules._dropped_prefixes):
                continue
            if key == b"content-length" and name.lower() != key:
                continue
            if value or not is_request:
                if key == b"cookie":
                    value = rules._without_cookies(value)
                if rewrite and key in rules._rewritten:
                    value = rewrite(key, value)
                if is_request and not value:
                    continue
            lines += name, b": ", value, b"\r\n"
        return b"".join(lines)


def connection_options(values: Iterable[str]) -> frozenset[bytes]:
    """Returns the folded names of the fields that these values of Connection make hop-by-hop."""
    options = ",".join(values).lower()
    if options in ("", "keep-alive", "close"):
        return frozenset()
    named = frozenset(encode(option.strip()).translate(FOLD) for option in options.split(","))
    # Content-Length is never dropped, or the next hop would read the body as another message.
    return named - {b"content-length"}
