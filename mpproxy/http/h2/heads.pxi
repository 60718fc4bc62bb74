# Included by nghttp2.pyx: collects the heads that arrive, and lays out those that we send.

cdef enum:
    MOST_FIELDS = 256  # As for HTTP/1.1. All the cookie crumbs are one field.
    FIELD_FRAMING_BYTES = 4  # The ": " and the CRLF that a field would have in HTTP/1.1.


@cython.final
@cython.no_gc
@cython.freelist(64)
cdef class H2Head:
    cdef readonly bytes method, authority, path, host
    cdef readonly int status
    cdef readonly list fields
    cdef readonly long long content_length
    cdef readonly size_t size_bytes
    cdef readonly bint is_too_large, ends_stream
    cdef list crumbs

    def __cinit__(self):
        self.method = self.authority = self.path = self.host = b""
        self.fields = []
        self.content_length = -1

    cdef int add(self, const char *name, size_t name_bytes, bytes value) except -1:
        """The library has checked the field, and ends its name with a NUL."""
        if name[0] == b":":
            if strcmp(name, ":method") == 0:
                self.method = value
            elif strcmp(name, ":path") == 0:
                self.path = value
            elif strcmp(name, ":authority") == 0:
                self.authority = value
            elif strcmp(name, ":status") == 0:
                self.status = atoi(value)
        elif is_named(name, name_bytes, "cookie"):
            if self.crumbs is None:
                self.crumbs = []
            self.crumbs.append(value)
        elif is_named(name, name_bytes, "host"):
            self.host = value
        elif len(self.fields) >= MOST_FIELDS:
            self.is_too_large = True
        else:
            if is_named(name, name_bytes, "content-length"):
                self.content_length = atoll(value)
            self.fields.append((name[:name_bytes], value))
        return 0

    cdef int finish(self, bint ends_stream) except -1:
        self.ends_stream = ends_stream
        if self.crumbs is not None:
            self.fields.append((b"cookie", b"; ".join(self.crumbs)))
            self.crumbs = None
        return 0


cdef inline bint is_named(const char *name, size_t name_bytes, const char *wanted) noexcept:
    return name_bytes == strlen(wanted) and strncasecmp(name, wanted, name_bytes) == 0


cdef inline bint is_for_http1(const char *name, size_t size) noexcept:
    """RFC 9113, section 8.2.2. The place of Host is taken by :authority."""
    return (
        is_named(name, size, "connection")
        or is_named(name, size, "keep-alive")
        or is_named(name, size, "proxy-connection")
        or is_named(name, size, "transfer-encoding")
        or is_named(name, size, "upgrade")
        or is_named(name, size, "host")
    )


cdef inline bint is_secret(const char *name, size_t size) noexcept:
    """Compression against earlier heads would let the size of a later one confirm a guess."""
    return (
        is_named(name, size, "cookie")
        or is_named(name, size, "set-cookie")
        or is_named(name, size, "authorization")
        or is_named(name, size, "proxy-authorization")
    )


@cython.final
cdef class FieldList:
    """Points into the bytes of one outgoing head. The library copies it, and lower-cases names."""

    cdef nghttp2_nv *items
    cdef size_t count, room

    cdef int add(
        self, const char *name, size_t name_bytes, const char *value, size_t size
    ) except -1:
        cdef void *larger
        if self.count == self.room:
            larger = PyMem_Realloc(self.items, (2 * self.room + 64) * sizeof(nghttp2_nv))
            if not larger:
                raise MemoryError
            self.items = <nghttp2_nv *>larger
            self.room = 2 * self.room + 64
        self.items[self.count] = nghttp2_nv(
            <uint8_t *>name,
            <uint8_t *>value,
            name_bytes,
            size,
            NGHTTP2_NV_FLAG_NO_INDEX if is_secret(name, name_bytes) else 0,
        )
        self.count += 1
        return 0

    cdef int add_pseudo(self, const char *name, bytes value) except -1:
        return self.add(name, strlen(name), value, len(value))

    cdef int add_lines(self, bytes lines, bint may_have_length) except -1:
        """Adds `Name: value` lines. A line with no name is skipped."""
        cdef const char *line = lines
        cdef const char *last = line + len(lines)
        cdef const char *end
        cdef const char *colon
        while line < last:
            end = <const char *>memchr(line, b"\n", last - line)
            if not end:
                end = last
            colon = <const char *>memchr(line, b":", end - line)
            if colon and colon > line:
                if may_have_length or not is_named(line, colon - line, "content-length"):
                    self.add_line(line, colon - line, colon + 1, end)
            line = end + 1
        return 0

    cdef int add_line(
        self, const char *name, size_t size, const char *value, const char *end
    ) except -1:
        while value < end and value[0] in b" \t":
            value += 1
        while value < end and end[-1] in b" \t\r":
            end -= 1
        if is_for_http1(name, size):
            return 0
        if is_named(name, size, "te") and not is_named(value, end - value, "trailers"):
            return 0
        return self.add(name, size, value, end - value)


cdef FieldList outgoing = FieldList()  # Shared, since each use ends before the next begins.
