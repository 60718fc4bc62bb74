# The twin of plain_chunks.py, which says what each method does, and which checks the trailers.

cdef enum Expected:
    SIZE_LINE
    CHUNK_END
    TRAILER_LINE

cdef Py_ssize_t MOST_LINE_BYTES = plain_chunks.MOST_LINE_BYTES
cdef Py_ssize_t CHUNKS_AT_ONCE = plain_chunks.CHUNKS_AT_ONCE
cdef object BadChunk = plain_chunks.BadChunk


def chunk(bytes data not None, bint is_last=False, bytes trailers not None=b""):
    cdef char[24] size_line
    cdef Text[6] pieces
    cdef Py_ssize_t count = 0, size = 0, at
    if len(data):
        snprintf(size_line, sizeof(size_line), "%zx\r\n", <size_t>len(data))
        pieces[0], pieces[1], pieces[2] = literal(size_line), text_of(data), literal("\r\n")
        count = 3
    if is_last:
        pieces[count], pieces[count + 1] = literal("0\r\n"), text_of(trailers)
        pieces[count + 2] = literal("\r\n")
        count += 3
    for at in range(count):
        size += pieces[at].size
    framed = PyBytes_FromStringAndSize(NULL, size)
    cdef char* to = PyBytes_AS_STRING(framed)
    for at in range(count):
        memcpy(to, pieces[at].start, pieces[at].size)
        to += pieces[at].size
    return framed


@cython.final
cdef class Dechunker:
    cdef readonly bint done
    cdef uint64_t _left
    cdef Expected _expected
    cdef object _trailers  # Made at the first trailer, since few bodies have any.

    @property
    def trailers(self):
        return b"" if self._trailers is None else self._trailers.kept

    def feed(self, bytes buffer not None):
        cdef Text text = text_of(buffer)
        cdef Py_ssize_t at = 0, end, limit
        cdef list pieces = []
        while not self.done and at < text.size and len(pieces) < CHUNKS_AT_ONCE:
            if self._left:
                end = at + <Py_ssize_t>min(self._left, <uint64_t>(text.size - at))
                pieces.append(buffer if end - at == text.size else as_bytes(part(text, at, end)))
                self._left -= end - at
            else:
                limit = min(text.size, at + MOST_LINE_BYTES)
                end = find(part(text, 0, limit), c"\n", at) + 1
                if end <= limit:
                    self._line(part(text, at, end))
                elif limit - at == MOST_LINE_BYTES:
                    raise BadChunk("a line is too long")
                else:
                    break
            at = end
        return b"".join(pieces), at

    cdef int _line(self, Text line) except -1:
        if self._expected == SIZE_LINE:
            self._left = chunk_size(line)
            self._expected = CHUNK_END if self._left else TRAILER_LINE
        elif self._expected == CHUNK_END:
            if not equals(line, literal("\r\n")):
                raise BadChunk("a chunk is longer than its size")
            self._expected = SIZE_LINE
        elif equals(line, literal("\r\n")):
            self.done = True
        else:
            self._trailers = self._trailers or plain_chunks.TrailerLines()
            self._trailers.add(as_bytes(line))
        return 0


cdef uint64_t chunk_size(Text line) except? 0:
    """Reads a size line, which ends with its only LF."""
    cdef Text digits = literal("0123456789abcdef"), rest
    cdef uint64_t size = 0
    cdef Py_ssize_t at = 0, digit
    while at < 16 and (digit := find(digits, LOWER[line.start[at]], 0)) < 16:
        size = size << 4 | digit
        at += 1
    if at and line.start[line.size - 2] == c"\r":
        rest = lstripped(part(line, at, line.size - 2))
        if not rest.size or (rest.start[0] == c";" and is_all(rest, IN_VALUE)):
            return size
    raise BadChunk("not a chunk size")
