# The twin of plain_headers.py, which says what each method does.

cdef enum:
    MOST_FIELDS = 256
    MOST_HEAD_BYTES = 1 << 30  # So that an offset fits in a `Field`.

cdef enum:  # What `FieldRules` says of a name.
    DROPPED = 1
    REWRITTEN = 2
    IS_COOKIE = 4
    IS_LENGTH = 8

assert MOST_FIELDS == plain_headers.MOST_FIELDS
cdef Py_ssize_t MOST_COOKIE_VALUES = plain_headers.MOST_COOKIE_VALUES
cdef bytes IN_NAME = allowed_by(plain_headers.NAME)
cdef bytes IN_VALUE = allowed_by(plain_headers.VALUE)


cdef struct Field:  # Where a field lies in its head's buffer.
    uint32_t name_at
    uint32_t name_bytes
    uint32_t value_at
    uint32_t value_bytes


cdef struct Output:  # Bytes that are being gathered. Its owner frees `start`.
    uint8_t* start
    Py_ssize_t size
    Py_ssize_t capacity


cdef int reserve(Output* output, Py_ssize_t capacity) except -1:
    cdef void* start = PyMem_Realloc(output.start, capacity)
    if not start:
        raise MemoryError
    output.start = <uint8_t*>start
    output.capacity = capacity
    return 0


cdef inline int write(Output* output, Text text) except -1:
    if output.size + text.size > output.capacity:
        reserve(output, 2 * (output.size + text.size))
    memcpy(output.start + output.size, text.start, text.size)
    output.size += text.size
    return 0


@cython.final
cdef class FieldRules:
    cdef bint _is_request
    cdef const uint8_t* _table
    cdef NameTable _names
    cdef tuple _dropped_prefixes
    cdef tuple _dropped_cookies

    def __cinit__(
        self, *, bint is_request, dropped=(), dropped_prefixes=(), rewritten=(), dropped_cookies=()
    ):
        flags = {b"cookie": IS_COOKIE, b"content-length": IS_LENGTH}
        for names, flag in (dropped, DROPPED), (rewritten, REWRITTEN):
            for name in all_bytes(names):
                flags[name] = flags.get(name, 0) | flag
        self._is_request = is_request
        self._table = FOLD if is_request else LOWER
        self._names = NameTable(flags, is_request)
        self._dropped_prefixes = all_bytes(dropped_prefixes)
        self._dropped_cookies = all_bytes(dropped_cookies)

    cdef inline bint drops(self, Text name, uint32_t flags) noexcept:
        cdef Py_ssize_t at
        if flags & DROPPED:
            return True
        if flags & IS_LENGTH and not reads_as(name, literal("content-length"), LOWER):
            return True
        for at in range(PyTuple_GET_SIZE(self._dropped_prefixes)):
            if starts_as(name, text_in(self._dropped_prefixes, at), self._table):
                return True
        return False

    cdef inline bint drops_cookie(self, Text pair) noexcept:
        cdef Py_ssize_t at
        for at in range(PyTuple_GET_SIZE(self._dropped_cookies)):
            if is_cookie(pair, text_in(self._dropped_cookies, at)):
                return True
        return False

    cdef bytes without_cookies(self, Text value):
        cdef Output kept = Output(NULL, 0, 0)
        cdef Py_ssize_t at = 0, end
        cdef bint has_dropped = False
        try:
            reserve(&kept, value.size + 1)
            while at <= value.size:
                end = find(value, c";", at)
                if self.drops_cookie(lstripped(part(value, at, end))):
                    has_dropped = True
                else:
                    write(&kept, part(value, at - 1 if at else 0, end))
                at = end + 1
            at = 0
            while at < kept.size and kept.start[at] in b"; ":
                at += 1
            if at and not has_dropped and not occurs_in(self._dropped_cookies, as_bytes(value)):
                at = 0
            return as_bytes(Text(kept.start + at, kept.size - at))
        finally:
            PyMem_Free(kept.start)


cdef tuple all_bytes(names):
    return tuple([bytes(name) for name in names])


cdef inline Text text_in(tuple names, Py_ssize_t at) noexcept:
    return text_of(<bytes>PyTuple_GET_ITEM(names, at))


cdef bint occurs_in(tuple names, bytes value) except -1:
    return any([name in value for name in names])


cdef inline bint is_cookie(Text pair, Text name) noexcept:
    return pair.size > name.size and pair.start[name.size] == c"=" and starts_with(pair, name)


@cython.final
@cython.no_gc
cdef class Headers:
    cdef bytes _buffer
    cdef Field* _fields
    cdef Py_ssize_t _count
    # A bit for each size of name that is present, modulo 64. Most lookups end with it.
    cdef uint64_t _name_sizes

    def __cinit__(self, pairs=None):
        self._buffer = b""
        if pairs is not None:
            self._copy(pairs, True)

    def __dealloc__(self):
        PyMem_Free(self._fields)

    @staticmethod
    def unchecked(pairs):
        cdef Headers headers = Headers.__new__(Headers)
        headers._copy(pairs, False)
        return headers

    cdef int _copy(self, pairs, bint checks) except -1:
        cdef Output texts = Output(NULL, 0, 0)
        cdef Output fields = Output(NULL, 0, 0)
        cdef Text name, value
        cdef Field field
        cdef Py_ssize_t count = 0
        try:
            reserve(&texts, 1024)
            reserve(&fields, 32 * sizeof(Field))
            for name_bytes, value_bytes in pairs:
                name = text_of(<bytes?>name_bytes)
                value = text_of(<bytes?>value_bytes)
                if checks and count == MOST_FIELDS:
                    raise BadHead("head_too_large")
                if checks:
                    if not (name.size and is_all(name, IN_NAME) and is_all(value, IN_VALUE)):
                        raise BadHead
                    value = stripped(value)
                if texts.size + name.size + value.size > MOST_HEAD_BYTES:
                    raise BadHead("head_too_large")
                field = Field(texts.size, name.size, texts.size + name.size, value.size)
                write(&fields, Text(<uint8_t*>&field, sizeof(Field)))
                write(&texts, name)
                write(&texts, value)
                count += 1
            return self._index(as_bytes(Text(texts.start, texts.size)), <Field*>fields.start, count)
        finally:
            PyMem_Free(texts.start)
            PyMem_Free(fields.start)

    cdef int _index(self, bytes buffer, const Field* fields, Py_ssize_t count) except -1:
        cdef Py_ssize_t at
        self._fields = <Field*>PyMem_Malloc(count * sizeof(Field))
        if not self._fields:
            raise MemoryError
        for at in range(count):
            self._fields[at] = fields[at]
            self._name_sizes |= <uint64_t>1 << (fields[at].name_bytes & 63)
        self._buffer = buffer
        self._count = count
        return 0

    cdef inline Text name(self, Py_ssize_t at) noexcept:
        cdef Field* field = &self._fields[at]
        return Text(text_of(self._buffer).start + field.name_at, field.name_bytes)

    cdef inline Text value(self, Py_ssize_t at) noexcept:
        cdef Field* field = &self._fields[at]
        return Text(text_of(self._buffer).start + field.value_at, field.value_bytes)

    cdef inline Py_ssize_t next(self, Text name, Py_ssize_t start) noexcept:
        """Returns the number of the next field with this name, or -1."""
        cdef Py_ssize_t at
        if self._name_sizes >> (name.size & 63) & 1:
            for at in range(start, self._count):
                if self._fields[at].name_bytes == name.size and is_same_name(self.name(at), name):
                    return at
        return -1

    def __contains__(self, str name not None):
        return self.next(utf8_of(name), 0) >= 0

    def get(self, str name not None, default=None):
        cdef Py_ssize_t at = self.next(utf8_of(name), 0)
        return as_str(self.value(at)) if at >= 0 else default

    def getall(self, str name not None, default=()):
        cdef Text wanted = utf8_of(name)
        cdef Py_ssize_t at = self.next(wanted, 0)
        if at < 0:
            return default
        values = []
        while at >= 0:
            values.append(as_str(self.value(at)))
            at = self.next(wanted, at + 1)
        return values

    def pairs(self):
        cdef Py_ssize_t at
        return tuple(
            [(as_bytes(self.name(at)), as_bytes(self.value(at))) for at in range(self._count)]
        )

    def cookie_values(self, str name not None):
        cdef Text wanted = utf8_of(name), value, pair
        cdef Py_ssize_t field = self.next(literal("cookie"), 0), at, end
        cdef list values = []
        while field >= 0:
            value = self.value(field)
            at = 0
            while at < value.size:
                end = find(value, c";", at)
                pair = lstripped(part(value, at, end))
                if is_cookie(pair, wanted):
                    values.append(as_str(part(pair, wanted.size + 1, pair.size)))
                at = end + 1
            field = self.next(literal("cookie"), field + 1)
        if len(values) > MOST_COOKIE_VALUES:
            del values[: len(values) - MOST_COOKIE_VALUES]
        return values

    cdef frozenset _connection_options(self):
        """Returns None in the usual case, where Connection names no field."""
        cdef Py_ssize_t at = self.next(literal("connection"), 0)
        if at < 0 or (is_plain_option(self.value(at)) and self.next(self.name(at), at + 1) < 0):
            return None
        return plain_headers.connection_options(self.getall("Connection"))

    def lines(self, FieldRules rules not None, rewrite=None):
        cdef frozenset options = self._connection_options()
        cdef Output output = Output(NULL, 0, 0)
        cdef NameEntry* entry
        cdef Text name, value
        cdef Py_ssize_t at
        try:
            reserve(&output, PyBytes_GET_SIZE(self._buffer) + 4 * self._count)
            for at in range(self._count):
                name = self.name(at)
                value = self.value(at)
                entry = rules._names.entry(name)
                if rules.drops(name, entry.flags):
                    continue
                if options is not None:
                    table = _FOLD_TABLE if rules._is_request else _LOWER_TABLE
                    if as_bytes(name).translate(table) in options:
                        continue
                if entry.flags & (IS_COOKIE | REWRITTEN) and (value.size or not rules._is_request):
                    if entry.flags & IS_COOKIE:
                        changed = rules.without_cookies(value)
                    else:
                        changed = as_bytes(value)
                    if entry.flags & REWRITTEN and rewrite is not None:
                        changed = rewrite(<object>entry.key, changed)
                    value = text_of(<bytes?>changed)
                    if rules._is_request and not value.size:
                        continue
                write(&output, name)
                write(&output, literal(": "))
                write(&output, value)
                write(&output, literal("\r\n"))
            return as_bytes(Text(output.start, output.size))
        finally:
            PyMem_Free(output.start)


cdef inline bint is_plain_option(Text value) noexcept:
    return reads_as(value, literal("keep-alive"), LOWER) or reads_as(value, literal("close"), LOWER)
