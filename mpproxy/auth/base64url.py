"""URL-safe base 64 with no padding (RFC 4648, section 5)."""

import base64


def b64url_encode(data: bytes) -> bytes:
    return base64.urlsafe_b64encode(data).rstrip(b"=")


def b64url_decode(text: bytes) -> bytes:
    """Returns the decoded bytes, or b"" unless `text` is their canonical encoding."""
    try:
        data = base64.urlsafe_b64decode(text + b"==")
    except ValueError:
        return b""
    return data if b64url_encode(data) == text else b""
