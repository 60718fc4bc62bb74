"""Matches paths against patterns, when the origin may read a path otherwise than we do. No I/O.

A rule that grants something holds only if every server would read the path as matching. A rule that
takes something away holds if any server might.
"""

import re
import unicodedata
from binascii import unhexlify
from collections.abc import Iterable, Iterator
from functools import lru_cache
from urllib.parse import unquote, unquote_to_bytes

# Anything that some server might read as directory traversal. Servers differ on backslashes, on
# what may follow two dots, and on where a path ends.
_TRAVERSAL = re.compile(r"[/\\]\s*\.\s*\.|[\x00-\x1f\x7f]|%u[0-9a-f]{4}", re.IGNORECASE)
_MOST_DECODINGS = 3  # A path that still changes on this round of decoding is granted nothing.
_LONGEST_PATH = 2048  # Bounds the work of checking a path. A longer path is granted nothing.
# At each of these, some server would end the path or drop a segment. What it serves might then
# not have the text that follows a `*`.
_NO_HIDDEN_END = (
    rb"(?i:(?!.*(?:[;#\\]|//|/(?:\.|%2e)(?:/|\Z)|%(?:2[35f]|3[bf]|5c|(?![0-9a-f]{2})))))"
)
_HAS_OTHER_SEGMENTS = re.compile(rb"[\\;#]|/[/.]")
# These bound the work for a block. Few servers take a path that is longer than the first.
_LONGEST_DECODED, _LONGEST_RESOLVED = 8192, 256
_ESCAPE = re.compile(rb"%[0-9a-f]{2}")
_PARAMETERS = re.compile(rb";[^/]*")


class StrictPaths:
    """Patterns for a rule that grants something."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._regex = _any_of(
            _NO_HIDDEN_END * ("*" in pattern.rstrip("*")) + _translate(pattern.encode())
            for pattern in patterns
        )

    def __call__(self, path: bytes) -> bool:
        return bool(self._regex.match(path)) and stays_in_place(path)


class BroadPaths:
    """Patterns for a rule that takes something away. Each also covers the paths under it."""

    def __init__(self, patterns: Iterable[str]) -> None:
        decoded = [unquote_to_bytes(pattern).lower() for pattern in patterns]
        self._regex = _any_of(
            _translate(each if each.endswith(b"/") else each + b"/**") for each in decoded
        )
        # No reading of a path can match a pattern unless it has the pattern's longest word.
        self._words = [max(re.split(rb"[/*]", each), key=len) for each in decoded]

    def __call__(self, path: bytes) -> bool:
        if len(path) > _LONGEST_DECODED and b"%" in path:
            return True
        forms = _decodings(path)
        if not any(word in form for form in forms for word in self._words):
            return False
        if not any(map(_HAS_OTHER_SEGMENTS.search, forms)):
            return any(map(self._regex.match, forms))
        return len(path) > _LONGEST_RESOLVED or any(map(self._regex.match, _readings(path)))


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


@lru_cache(2)  # For a request that meets several rules.
def _decodings(path: bytes) -> list[bytes]:
    """Returns the path in lower case, as it is and after each round of decoding."""
    forms = [path.lower()]
    while len(forms) <= _MOST_DECODINGS and _ESCAPE.search(forms[-1]):
        # `unquote_to_bytes` is slow on a % that begins no escape.
        decoded = _ESCAPE.sub(lambda escape: unhexlify(escape[0][1:]), forms[-1])
        forms.append(decoded.lower())
    return forms


@lru_cache(2)
def _readings(path: bytes) -> set[bytes]:
    """Returns, in lower case, what common servers might take the path for."""
    readings: set[bytes] = set()
    forms = {path, path.partition(b"#")[0]}
    for _ in range(_MOST_DECODINGS):
        for form in forms - readings:
            cleaned = _PARAMETERS.sub(b"", form.replace(b"\\", b"/"))
            readings |= {form, *_resolved(form), *_resolved(cleaned)}
        forms = set(map(unquote_to_bytes, forms))
    return {each.lower() for each in readings | set(map(unquote_to_bytes, readings))}


def _resolved(path: bytes) -> Iterator[bytes]:
    """Yields the path with its slashes merged, and with its dot segments removed too."""
    segments = [segment for segment in path.split(b"/") if segment]
    end = b"/" * path.endswith((b"/", b"/.", b"/.."))
    yield b"/" + b"/".join(segments) + end
    # Whether a server merges slashes first decides what `//..` removes.
    for each in (segments, path.split(b"/")):
        kept: list[bytes] = []
        for segment in each:
            if segment == b"..":
                del kept[-1:]
            elif segment != b".":
                kept.append(segment)
        yield b"/" + b"/".join(filter(None, kept)) + end


def _any_of(regexes: Iterable[bytes]) -> re.Pattern[bytes]:
    return re.compile(b"|".join(regexes), re.DOTALL)


def _translate(pattern: bytes) -> bytes:
    """Returns a regex for a pattern. Atomic groups keep its time linear in the path's length."""
    if not pattern.startswith(b"/"):
        pattern = b"/**/" + pattern
    if pattern.endswith((b"/", b"*")) and not pattern.endswith(b"/**"):
        pattern += b"*/**"
        pattern = re.sub(rb"\*+/\*\*\Z", b"*/**", pattern)
    pattern = re.sub(rb"/\*\*+(?=[^/*])", b"/**/*", pattern)
    first, *others = (
        b"/".join(glob_regex(segment, rb"[^/]") for segment in run.split(b"/"))
        for run in re.split(rb"/\*\*+(?=/|\Z)", pattern)
    )
    if not others:
        return first + rb"\Z"
    middle = b"".join(rb"(?>.*?%b(?=/|\Z))" % run for run in others[:-1])
    return rb"%b(?=/|\Z)%b.*%b\Z" % (first, middle, others[-1])


def glob_regex(pattern: bytes, wild: bytes) -> bytes:
    """Returns a regex in which each `*` of the pattern stands for any run of `wild`."""
    first, *others = map(re.escape, pattern.split(b"*"))
    middle = b"".join(rb"(?>%b*?%b)" % (wild, text) for text in others[:-1])
    return first + middle + (rb"%b*%b" % (wild, others[-1]) if others else b"")
