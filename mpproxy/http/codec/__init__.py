"""Turns HTTP's bytes into heads and bodies, and back. No I/O.

There are two codecs, which give the same answers. The `plain` modules are Python, and are the ones
to read first. The `compiled` ones are Cython, and are used if they could be built at installation.
"""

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
from mpproxy.system import extensions

IS_COMPILED = False
if not extensions.ARE_OFF:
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
