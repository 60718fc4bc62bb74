"""Which requests need no token. No I/O."""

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
# Servers differ on backslashes, on what may follow two dots, and on where a path ends.
_MAY_CLIMB = re.compile(r"[/\\]\s*\.\s*\.|[\x00-\x1f\x7f]|%u[0-9a-f]{4}", re.IGNORECASE)
_MOST_DECODINGS = 3
_LONGEST_PATH = 2048  # Bounds the work of looking.


@dataclass(frozen=True, slots=True)
class _Rule:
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
    def __init__(self, settings: RedirectSettings) -> None:
        self._usual = settings.usual_exemptions
        self._rules = [_Rule.of(e) for e in settings.exempt + _USUAL * self._usual]

    def cover(self, request: Request, address: Address) -> bool:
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
        return request.method == "OPTIONS" and self._usual and _is_preflight(request)

    def name_network_of(self, address: Address) -> bool:
        return any(rule.networks and address in rule.networks for rule in self._rules)

    def cover_upgrade(self, request: Request) -> bool:
        return self._usual and request.method == "GET"


def stays_in_place(path: bytes) -> bool:
    """Whether no server, however it decodes this path, can take it to leave its own prefix."""
    if len(path) > _LONGEST_PATH:
        return False
    try:
        text = path.decode()
        for _ in range(_MOST_DECODINGS):
            if _MAY_CLIMB.search(text):
                return False
            before, text = text, unquote(text, errors="strict")
            if not text.isascii():  # One at a time, since a run of accents takes quadratic time.
                text = text.translate({ord(c): unicodedata.normalize("NFKD", c) for c in set(text)})
            if text == before:
                return True
    except UnicodeDecodeError:  # An overlong form of a dot, perhaps.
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
