# The steps from a buffer to a head: find its lines, read its framing, have llhttp check its syntax,
# and make the object.

cdef int64_t CHUNKED = messages.CHUNKED
cdef int64_t UNTIL_CLOSE = messages.UNTIL_CLOSE


cdef struct Layout:
    Py_ssize_t head_bytes
    bint is_usual  # Each line ends with CRLF, and each but the first is one whole, trim field.
    Text start_line
    Py_ssize_t count
    Field[MOST_FIELDS] fields


cdef bint lay_out(Layout* layout, bytes buffer, Py_ssize_t most_bytes) noexcept:
    """Finds the lines of the head that the buffer begins with. Returns whether it is whole."""
    cdef Text text = text_of(buffer), line, value
    text.size = max(0, min(text.size, most_bytes, <Py_ssize_t>MOST_HEAD_BYTES))
    cdef Py_ssize_t at = 0, end, colon
    layout.is_usual = True
    layout.count = 0
    while (end := find(text, c"\n", at)) < text.size:
        line = part(text, at, end)
        if line.size and line.start[line.size - 1] == c"\r":
            line.size -= 1
        else:
            layout.is_usual = False
        if not at:
            layout.start_line = line
        elif not line.size:
            layout.head_bytes = end + 1
            return True
        elif layout.is_usual:
            colon = find(line, c":", 0)
            if colon == line.size or is_blank(line.start[0]) or layout.count == MOST_FIELDS:
                layout.is_usual = False
            else:
                value = lstripped(part(line, colon + 1, line.size))
                if value.size and is_blank(value.start[value.size - 1]):
                    layout.is_usual = False  # llhttp reads "chunked\t" as another coding.
                layout.fields[layout.count] = Field(at, colon, value.start - text.start, value.size)
                layout.count += 1
        at = end + 1
    return False


cdef Headers headers_of(bytes buffer, const Layout* layout):
    cdef Headers headers = Headers.__new__(Headers)
    # The head is copied out of a longer buffer, so that it does not keep a body in memory.
    head = buffer if layout.head_bytes == len(buffer) else buffer[: layout.head_bytes]
    headers._index(head, layout.fields, layout.count)
    return headers


cdef struct Survey:  # What a head's fields say about its framing and its connection.
    bint is_usual  # If not, the rest means nothing.
    bint repeats_a_singleton
    bint is_framed  # It has Content-Length or Transfer-Encoding.
    int64_t length  # A count or CHUNKED. It is 0 if the head is not framed.
    bint says_close
    bint says_keep_alive
    Py_ssize_t lines_bytes


cdef enum:  # The flags of the names in `KNOWN`. Each singleton has one more bit, of its own.
    LENGTH_FIELD = 1
    CODING_FIELD = 2
    CONNECTION_FIELD = 4
    UNUSUAL_FIELD = 8
    FIRST_SINGLETON = 16


cdef NameTable known_names():
    flags = {name: FIRST_SINGLETON << bit for bit, name in enumerate(plain.SINGLETONS)}
    flags[b"content-length"] |= LENGTH_FIELD
    flags[b"transfer-encoding"] |= CODING_FIELD
    flags[b"connection"] = CONNECTION_FIELD
    flags[b"proxy-connection"] = flags[b"sec-websocket-key1"] = UNUSUAL_FIELD
    return NameTable(flags, False)


cdef NameTable KNOWN = known_names()


cdef Survey survey(Headers headers) noexcept:
    cdef Survey found = Survey(True, False, False, 0, False, False, 0)
    cdef uint32_t flags, seen = 0
    cdef Py_ssize_t at
    cdef Text name, value
    for at in range(headers._count):
        name = headers.name(at)
        value = headers.value(at)
        found.lines_bytes += name.size + value.size + 4
        flags = KNOWN.entry(name).flags
        found.repeats_a_singleton |= flags & seen >= FIRST_SINGLETON
        if flags & (LENGTH_FIELD | CODING_FIELD):
            found.is_usual &= not found.is_framed
            found.is_framed = True
        if flags & LENGTH_FIELD:
            found.length = number(value)
            found.is_usual &= found.length >= 0
        elif flags & CODING_FIELD:
            found.length = CHUNKED
            found.is_usual &= reads_as(value, literal("chunked"), LOWER)
        elif flags & CONNECTION_FIELD:
            found.says_close = reads_as(value, literal("close"), LOWER)
            found.says_keep_alive = not found.says_close
            found.is_usual &= is_plain_option(value) and not seen & CONNECTION_FIELD
        elif flags & UNUSUAL_FIELD:
            found.is_usual = False
        seen |= flags
    return found


cdef inline int64_t number(Text digits) noexcept:
    """Returns -1 unless the text is a number that surely fits."""
    cdef int64_t total = 0
    cdef Py_ssize_t at
    if not 0 < digits.size <= 18:
        return -1
    for at in range(digits.size):
        if not c"0" <= digits.start[at] <= c"9":
            return -1
        total = total * 10 + (digits.start[at] - c"0")
    return total


@cython.final
cdef class SyntaxCheck:
    """Has llhttp check heads. All connections share it, since it is only given whole heads."""

    cdef object _kind
    cdef object _feed  # The `feed_data` of a parser that is between two messages, or None.

    def __cinit__(self, kind):
        self._kind = kind

    cdef bint passes(self, bytes head, bytes buffer, int64_t length) except -1:
        """`buffer` is the head and whatever came with it. `length` is the body's."""
        feed, self._feed = self._feed, None
        if feed is None:
            parser = self._kind(None)
            parser.set_dangerous_leniencies(lenient_keep_alive=True)  # Go on after a "close".
            feed = parser.feed_data
        cdef bint has_body = length > 0 and len(buffer) - len(head) == length
        try:
            feed(buffer if has_body else head)
        except httptools.HttpParserError:
            return False
        if has_body or not length:  # Otherwise it would take the next head for this one's body.
            self._feed = feed
        return True
