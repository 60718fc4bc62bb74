"""Decides which requests need no token. No I/O."""

import re
import unicodedata
from dataclasses import dataclass
from urllib.parse import unquote

from mpproxy.config.schema.redirect import Exemption, RedirectSettings
from mpproxy.core.base.addresses import Address
from mpproxy.core.base.prefix_map import PrefixMap, prefix_set
from mpproxy.http.h1_parser import Request

_USUAL = [
    Exemption.model_validate(rule)
    for rule in ({"path": "/.well-known/"}, {"path": "/robots.txt", "method": ["GET", "HEAD"]})
]
# Some frameworks take the path or the method from these, and not from the request line.
_OVERRIDE = re.compile(rb"x.((original|rewrite).url|(http.)?method(.override)?)", re.IGNORECASE)
# Anything that some server might read as directory traversal. Servers differ on backslashes, on
# what may follow two dots, and on where a path ends.
_TRAVERSAL = re.compile(r"[/\\]\s*\.\s*\.|[\x00-\x1f\x7f]|%u[0-9a-f]{4}", re.IGNORECASE)
_MOST_DECODINGS = 3  # A path that still changes on this round of decoding is not exempt.
_LONGEST_PATH = 2048  # Bounds the work of checking a path. A longer path is not exempt.


@dataclass(frozen=True, slots=True)
class _Rule:
    """One exemption, ready for matching. A criterion that is empty matches every request."""

    paths: frozenset[bytes]
    prefixes: tuple[bytes, ...]
    methods: frozenset[str]
    networks: PrefixMap[bool] | None

    @classmethod
    def of(cls, exemption: Exemption) -> "_Rule":
        paths = frozenset(path.encode() for path in exemption.path)
        return cls(
            paths,
            tuple(path for path in paths if path.endswith(b"/")),
            frozenset(exemption.method),
            prefix_set(exemption.network) if exemption.network else None,
        )


class Exemptions:
    """One site's exemptions: those in its settings, and the usual ones unless they are off."""

    def __init__(self, settings: RedirectSettings) -> None:
        self._usual = settings.usual_exemptions
        self._rules = [_Rule.of(e) for e in settings.exempt + _USUAL * self._usual]
        # A target that starts with none of these matches no rule, as is true of nearly every one.
        self._starts = tuple(path for rule in self._rules for path in rule.paths or [b""])

    def cover(self, request: Request, address: Address) -> bool:
        """Whether a request from this address needs no token."""
        if request.target.startswith(self._starts) and self._match_a_rule(request, address):
            return True
        return request.method == "OPTIONS" and self._usual and _is_preflight(request)

    def _match_a_rule(self, request: Request, address: Address) -> bool:
        path = request.target.partition(b"?")[0]
        for rule in self._rules:
            if rule.paths and path not in rule.paths and not path.startswith(rule.prefixes):
                continue
            if rule.methods and request.method not in rule.methods:
                continue
            if rule.networks and address not in rule.networks:
                continue
            if not (rule.paths or rule.methods):
                return True
            if not _is_overridden(request) and (not rule.paths or stays_in_place(path)):
                return True
        return False

    def lists_network_of(self, address: Address) -> bool:
        """Whether any exemption lists a network that contains this address."""
        return any(rule.networks and address in rule.networks for rule in self._rules)

    def cover_upgrade(self, request: Request) -> bool:
        """Whether a request that asks for a protocol upgrade needs no token."""
        return self._usual and request.method == "GET"


def stays_in_place(path: bytes) -> bool:
    """Whether the path is free of directory traversal, however a server decodes it."""
    if len(path) > _LONGEST_PATH:
        return False
    try:
        text = path.decode()
        for _ in range(_MOST_DECODINGS):
            if _TRAVERSAL.search(text):
                return False
            before, text = text, unquote(text, errors="strict")
            # Normalise each character alone, since a run of accents takes quadratic time.
            if not text.isascii():
                text = text.translate({ord(c): unicodedata.normalize("NFKD", c) for c in set(text)})
            if text == before:
                return True
    except UnicodeDecodeError:  # Invalid UTF-8 could be an overlong encoding of a dot.
        pass
    return False


def _is_overridden(request: Request) -> bool:
    return any(_OVERRIDE.fullmatch(name) for name, _ in request.fields)


def _is_preflight(request: Request) -> bool:
    headers = request.headers
    return (
        not request.length
        and "Origin" in headers
        and "Access-Control-Request-Method" in headers
        and not _is_overridden(request)
    )
