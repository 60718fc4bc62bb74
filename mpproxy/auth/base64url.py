"""Bytes as they stand in a URL."""

import base64


def b64url_encode(data: bytes) -> bytes:
    return base64.urlsafe_b64encode(data).rstrip(b"=")


def b64url_decode(text: bytes) -> bytes:
    """Empty, unless this is the one way to spell some bytes."""
    try:
        data = base64.urlsafe_b64decode(text + b"==")
    except ValueError:
        return b""
    return data if b64url_encode(data) == text else b""
