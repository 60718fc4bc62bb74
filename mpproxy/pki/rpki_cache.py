"""The files that an RPKI validator keeps, laid out as HOST/PATH after their URIs."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpproxy.auth.refusals import CheckFailed
from mpproxy.auth.rpki.certificates import ResourceCertificate
from mpproxy.auth.rpki.locators import Locator
from mpproxy.system.text_files import read_text

USUAL_CACHE = Path("/var/cache/rpki-client")

# No path segment may begin with a dot. Such a segment could escape the cache, or reach the hidden
# folders that hold files which the validator has not accepted.
_URI = re.compile(r"(?:rsync|https)://((?:[!-\-0-~][!-.0-~]*/)+[!-\-0-~][!-.0-~]*)")
_MOST_BYTES = 8 << 20  # rpki-client itself accepts no file of over 4 MB.


class RpkiCache:
    """Reads RPKI objects, by their URIs, from a validator's cache folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, uri: str) -> Path | None:
        """Returns the path of this URI's file, or None if the URI is unsafe or invalid."""
        return self._folder / match[1] if (match := _URI.fullmatch(uri)) else None

    def get(self, uri: str) -> bytes | None:
        """Returns the file's contents, or None if it is missing, unreadable or too large."""
        return _read(path) if (path := self.path(uri)) else None

    def uri_of(self, key_info: bytes, folder_uri: str) -> str | None:
        """Returns the URI of the certificate in one published folder that has this key, if any."""
        if not (sibling := self.path(f"{folder_uri}any.cer")):
            return None
        for path in sorted(sibling.parent.glob("*.cer")):
            # A registry's folder has tens of thousands, so parse only those that may match.
            if key_info in (der := _read(path) or b"") and self.path(folder_uri + path.name):
                with suppress(CheckFailed):
                    if ResourceCertificate(der, path.name).key_info == key_info:
                        return folder_uri + path.name
        return None

    def has_anchor(self, tal: Path) -> bool:
        """Whether the TAL can be read, and a certificate here has its key. Nothing is validated."""
        try:
            locator = read_locator(tal)
        except ValueError:
            return False
        return any(locator.key_info in der for der in self.anchors(locator))

    def anchors(self, locator: Locator) -> Iterator[bytes]:
        """Yields the certificates that may be the locator's trust anchor.

        rpki-client keeps trust anchors separately, in ta/TAL_NAME/, so all of those are candidates,
        as well as the files at the locator's own URIs.
        """
        apart = map(_read, sorted(self._folder.glob("ta/*/*.cer")))
        return filter(None, (*apart, *map(self.get, locator.uris)))


def read_locator(path: Path) -> Locator:
    """Reads a trust anchor locator (TAL) file. Raises ValueError."""
    try:
        return Locator.parse(read_text(path))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; correct the path") from None
    except ValueError as error:
        raise ValueError(f"cannot use {path}: {error}") from None


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes() if path.is_file() and path.stat().st_size <= _MOST_BYTES else None
    except OSError:
        return None
