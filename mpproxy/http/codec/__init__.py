"""Turns HTTP's bytes into heads and bodies, and back. No I/O.

There are two codecs, which give the same answers. The `plain` modules are Python, and are the ones
to read first. The `compiled` ones are Cython, and are used if they could be built at installation.
"""

import os
from contextlib import suppress

from mpproxy.http.codec.plain import (
    make_request,
    make_response,
    parse_request,
    parse_response,
    read_request,
    read_response,
)
from mpproxy.http.codec.plain_chunks import BadChunk, Dechunker, chunk, safe_trailers
from mpproxy.http.codec.plain_headers import FOLD, FieldRules, Headers, connection_options

IS_PLAIN_FORCED = os.environ.get("MPPROXY_NO_EXTENSIONS", "") not in ("", "0")
IS_COMPILED = False
if not IS_PLAIN_FORCED:
    with suppress(ImportError):
        from mpproxy.http.codec.compiled import (
            Dechunker,
            FieldRules,
            Headers,
            chunk,
            make_request,
            make_response,
            parse_request,
            parse_response,
            read_request,
            read_response,
        )

        IS_COMPILED = True

__all__ = [
    "FOLD",
    "IS_COMPILED",
    "IS_PLAIN_FORCED",
    "BadChunk",
    "Dechunker",
    "FieldRules",
    "Headers",
    "chunk",
    "connection_options",
    "make_request",
    "make_response",
    "parse_request",
    "parse_response",
    "read_request",
    "read_response",
    "safe_trailers",
]
