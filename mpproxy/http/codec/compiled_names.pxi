# Compares fields' names where they lie in a head, without making Python objects of them.

# Tables that `bytes.translate` could take. Each says how a name's bytes are read.
cdef bytes _LOWER_TABLE = bytes(range(256)).lower()
cdef bytes _FOLD_TABLE = plain_headers.FOLD
cdef const uint8_t* LOWER = _LOWER_TABLE
cdef const uint8_t* FOLD = _FOLD_TABLE


cdef struct Text:  # Bytes that some `bytes` object owns.
    const uint8_t* start
    Py_ssize_t size


cdef inline Text text_of(bytes data) noexcept:
    return Text(<const uint8_t*>PyBytes_AS_STRING(data), PyBytes_GET_SIZE(data))


cdef inline Text literal(const char* characters) noexcept:
    return Text(<const uint8_t*>characters, strlen(characters))


cdef inline Text part(Text text, Py_ssize_t start, Py_ssize_t end) noexcept:
    return Text(text.start + start, end - start)


cdef inline bytes as_bytes(Text text):
    return PyBytes_FromStringAndSize(<const char*>text.start, text.size)


cdef inline str as_str(Text text):
    return PyUnicode_DecodeUTF8(<const char*>text.start, text.size, "surrogateescape")


cdef inline Text utf8_of(str name) except *:
    cdef Text text
    text.start = <const uint8_t*>PyUnicode_AsUTF8AndSize(name, &text.size)
    return text


cdef inline Py_ssize_t find(Text text, uint8_t byte, Py_ssize_t start) noexcept:
    """Returns where the byte next occurs, or else the text's size."""
    cdef const uint8_t* found = <const uint8_t*>memchr(text.start + start, byte, text.size - start)
    return found - text.start if found else text.size


cdef inline bint is_blank(uint8_t byte) noexcept:
    return byte == c" " or byte == c"\t"


cdef inline Text lstripped(Text text) noexcept:
    while text.size and is_blank(text.start[0]):
        text = part(text, 1, text.size)
    return text


cdef inline Text stripped(Text text) noexcept:
    while text.size and is_blank(text.start[text.size - 1]):
        text.size -= 1
    return lstripped(text)


cdef inline bint starts_with(Text text, Text prefix) noexcept:
    return text.size >= prefix.size and memcmp(text.start, prefix.start, prefix.size) == 0


cdef inline bint equals(Text text, Text other) noexcept:
    return text.size == other.size and starts_with(text, other)


cdef inline bint starts_as(Text name, Text key, const uint8_t* table) noexcept:
    """Whether the name, when read through the table, begins with the key."""
    cdef Py_ssize_t at
    if name.size < key.size:
        return False
    for at in range(key.size):
        if table[name.start[at]] != key.start[at]:
            return False
    return True


cdef inline bint reads_as(Text name, Text key, const uint8_t* table) noexcept:
    return name.size == key.size and starts_as(name, key, table)


cdef inline bint is_same_name(Text name, Text other) noexcept:
    cdef Py_ssize_t at
    if name.size != other.size:
        return False
    for at in range(name.size):
        if LOWER[name.start[at]] != LOWER[other.start[at]]:
            return False
    return True


cdef bytes allowed_by(pattern, bytes after=b""):
    """Returns a table of the bytes that a regular expression allows, for `is_all`."""
    return bytes([bool(pattern.fullmatch(after + bytes([byte]))) for byte in range(256)])


cdef inline bint is_all(Text text, bytes allowed) noexcept:
    cdef const uint8_t* table = text_of(allowed).start
    cdef uint8_t is_allowed = 1
    cdef Py_ssize_t at
    for at in range(text.size):
        is_allowed &= table[text.start[at]]
    return is_allowed


cdef struct NameEntry:
    PyObject* key  # NULL in a free entry.
    uint32_t flags


@cython.final
cdef class NameTable:
    """A hash table from a few names to flags. Only our own names fill it, never a stranger's."""

    cdef tuple _keys  # Keeps alive what the entries point to.
    cdef NameEntry* _entries
    cdef size_t _mask
    cdef const uint8_t* _table

    def __cinit__(self, dict flags not None, bint folds):
        cdef NameEntry* entry
        cdef bytes key
        self._keys = tuple(flags)
        self._table = FOLD if folds else LOWER
        self._mask = (<size_t>8 << <size_t>(<object>len(flags)).bit_length()) - 1
        self._entries = <NameEntry*>PyMem_Calloc(self._mask + 1, sizeof(NameEntry))
        if not self._entries:
            raise MemoryError
        for key in self._keys:
            entry = self.entry(text_of(key))
            if not entry.key:
                entry[0] = NameEntry(<PyObject*>key, flags[key])

    def __dealloc__(self):
        PyMem_Free(self._entries)

    cdef inline NameEntry* entry(self, Text name) noexcept:
        """Returns the name's entry, or else a free one, whose flags are 0."""
        cdef size_t at = name.size
        cdef NameEntry* entry
        if name.size:
            at += 31 * self._table[name.start[0]] + 7 * self._table[name.start[name.size - 1]]
        while True:
            entry = &self._entries[at & self._mask]
            if not entry.key or reads_as(name, text_of(<bytes>entry.key), self._table):
                return entry
            at += 1
