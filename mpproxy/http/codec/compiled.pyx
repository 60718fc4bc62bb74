# cython: language_level=3, binding=False, auto_pickle=False
"""The twin of plain.py, which says what each function does.

Only the usual head is made here: one with CRLF line ends, plain framing, and no upgrade. llhttp
checks its syntax without calling back, and we note where its fields lie. Any other head goes to the
plain codec, so every refusal and every leniency is written once.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Malloc, PyMem_Realloc
from cpython.object cimport PyObject
from cpython.tuple cimport PyTuple_GET_ITEM, PyTuple_GET_SIZE
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeUTF8
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdio cimport snprintf
from libc.string cimport memchr, memcmp, memcpy, strlen

import httptools

from mpproxy.http import messages
from mpproxy.http.codec import plain, plain_chunks, plain_headers
from mpproxy.http.messages import BadHead

include "compiled_names.pxi"
include "compiled_headers.pxi"
include "compiled_chunks.pxi"
include "compiled_heads.pxi"

cdef object Request = messages.Request
cdef object ResponseHead = messages.ResponseHead
cdef SyntaxCheck REQUEST_SYNTAX = SyntaxCheck(httptools.HttpRequestParser)
cdef SyntaxCheck RESPONSE_SYNTAX = SyntaxCheck(httptools.HttpResponseParser)
cdef bytes IN_TARGET = allowed_by(plain.PATH, b"/")
cdef dict REASONS = messages.REASONS


def read_request(bytes buffer not None, Py_ssize_t most_bytes):
    cdef Layout layout
    if not lay_out(&layout, buffer, most_bytes):
        return None
    request = usual_request(buffer, &layout)
    if request is None:
        return with_our_headers(plain.parse_request(buffer[: layout.head_bytes]))
    return request


def read_response(bytes buffer not None, Py_ssize_t most_bytes, str method not None):
    cdef Layout layout
    if not lay_out(&layout, buffer, most_bytes):
        return None
    response = usual_response(buffer, &layout, method)
    if response is None:
        return with_our_headers(plain.parse_response(buffer[: layout.head_bytes], method))
    return response


def parse_request(bytes head not None):
    cdef Layout layout
    if lay_out(&layout, head, len(head)) and layout.head_bytes == len(head):
        if (request := usual_request(head, &layout)) is not None:
            return request
    return with_our_headers(plain.parse_request(head))


def parse_response(bytes head not None, str method not None):
    cdef Layout layout
    if lay_out(&layout, head, len(head)) and layout.head_bytes == len(head):
        if (response := usual_response(head, &layout, method)) is not None:
            return response
    return with_our_headers(plain.parse_response(head, method))


def make_request(
    bytes method not None,
    bytes target not None,
    bytes authority not None,
    Headers headers not None,
    length,
):
    cdef Survey fields = survey(headers)
    cdef Text path = text_of(target), host = text_of(authority)
    name = usual_method(text_of(method))
    if (
        name is None
        or not (starts_with(path, literal("/")) and is_all(path, IN_TARGET))
        or not is_all(host, IN_TARGET)
        or not fields.is_usual
        or fields.repeats_a_singleton
        or length != (fields.length if fields.is_framed else CHUNKED if length else 0)
    ):
        return plain.make_request(method, target, authority, headers, length)
    head_bytes = len(method) + path.size + host.size + fields.lines_bytes
    return Request(name, target, as_str(host), headers, length, True, True, head_bytes, b"")


def make_response(status, Headers headers not None, length):
    cdef Survey fields = survey(headers)
    reason = REASONS.get(status)
    if (
        reason is None
        or not fields.is_usual
        or (length != fields.length if fields.is_framed else length > 0)
    ):
        return plain.make_response(status, headers, length)
    return ResponseHead(status, reason, headers, length, True, is_event_stream(headers), 0)


cdef object usual_request(bytes buffer, const Layout* layout):
    """Returns None if the plain codec must judge this head."""
    cdef Text line = layout.start_line
    cdef Py_ssize_t space = find(line, c" ", 0), target_end = line.size - len(b" HTTP/1.1")
    if not layout.is_usual or target_end <= space + 1 or line.start[target_end] != c" ":
        return None
    cdef Text target = part(line, space + 1, target_end)
    cdef int minor = minor_version(part(line, target_end + 1, line.size))
    method = usual_method(part(line, 0, space))
    if method is None or minor < 0 or target.start[0] != c"/" or not is_all(target, IN_TARGET):
        return None
    cdef Headers headers = headers_of(buffer, layout)
    cdef Survey fields = survey(headers)
    cdef Py_ssize_t host = headers.next(literal("host"), 0)
    if not fields.is_usual or fields.repeats_a_singleton or host < 0:
        return None
    if fields.length == CHUNKED and not minor:
        return None
    if not REQUEST_SYNTAX.passes(headers._buffer, buffer, fields.length):
        return None
    return Request(
        method,
        as_bytes(target),
        as_str(headers.value(host)),
        headers,
        fields.length,
        minor == 1,
        keeps_alive(&fields, minor),
        layout.head_bytes,
        b"",
    )


cdef object usual_response(bytes buffer, const Layout* layout, str method):
    """Returns None if the plain codec must judge this head."""
    cdef Text line = layout.start_line
    if not layout.is_usual or line.size < len(b"HTTP/1.1 200 "):
        return None
    cdef int minor = minor_version(part(line, 0, 8))
    cdef int64_t status = number(part(line, 9, 12))
    if minor < 0 or line.start[8] != c" " or status < 200 or line.start[12] != c" ":
        return None
    cdef Headers headers = headers_of(buffer, layout)
    cdef Survey fields = survey(headers)
    cdef bint is_bodiless = status == 204 or status == 304
    cdef int64_t length = fields.length if fields.is_framed or is_bodiless else UNTIL_CLOSE
    if not fields.is_usual:
        return None
    # llhttp is never shown a body after a status that has none, whatever the fields say.
    if not RESPONSE_SYNTAX.passes(headers._buffer, b"" if is_bodiless else buffer, length):
        return None
    return ResponseHead(
        status,
        as_bytes(part(line, 13, line.size)),
        headers,
        0 if is_bodiless or method == "HEAD" else length,
        length != UNTIL_CLOSE and keeps_alive(&fields, minor),
        is_event_stream(headers),
        layout.head_bytes,
    )


cdef object with_our_headers(message):
    message.headers = Headers.unchecked(message.headers.pairs())
    return message


cdef str usual_method(Text method):
    if equals(method, literal("GET")):
        return "GET"
    if equals(method, literal("POST")):
        return "POST"
    name = as_str(method)
    return name if name in ("HEAD", "PUT", "DELETE", "OPTIONS", "PATCH") else None


cdef inline int minor_version(Text version) noexcept:
    if equals(version, literal("HTTP/1.1")):
        return 1
    return 0 if equals(version, literal("HTTP/1.0")) else -1


cdef inline bint keeps_alive(const Survey* fields, int minor) noexcept:
    return not fields.says_close if minor else fields.says_keep_alive


cdef inline bint is_event_stream(Headers headers) noexcept:
    cdef Py_ssize_t at = headers.next(literal("content-type"), 0)
    return at >= 0 and starts_with(headers.value(at), literal("text/event-stream"))
