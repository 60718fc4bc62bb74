"""A trust anchor locator (RFC 8630)."""

import base64
import textwrap
from dataclasses import dataclass

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_public_key


@dataclass(frozen=True)
class Locator:
    """A TAL: where a trust anchor's certificate is published, and the key that it must have."""

    uris: tuple[str, ...]
    key_info: bytes  # The SubjectPublicKeyInfo, in DER.

    @classmethod
    def parse(cls, text: str) -> "Locator":
        """Parses the text of a TAL file. Raises ValueError."""
        lines = [line for line in map(str.strip, text.splitlines()) if not line.startswith("#")]
        uris = tuple(line for line in lines if line.startswith(("rsync://", "https://")))
        digits = "".join(line for line in lines if line not in uris)
        try:
            key = load_der_public_key(base64.b64decode(digits, validate=True))
        except (ValueError, UnsupportedAlgorithm):
            key = None
        if not (uris and key):
            raise ValueError("a TAL has URIs, an empty line and a key in base 64")
        return cls(uris, key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))

    def __str__(self) -> str:
        digits = textwrap.wrap(base64.b64encode(self.key_info).decode(), 64)
        return "\n".join((*self.uris, "", *digits, ""))
