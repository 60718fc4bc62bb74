"""Reads the type information (BTF) in a compiled eBPF object.

libbpf finds and indexes the types. The records that it returns are those of <linux/btf.h>.
"""

import ctypes as c
import struct
from enum import IntEnum
from typing import NamedTuple

_HEAD = struct.Struct("=III")  # struct btf_type: name, info, and a size or another type's id.
_SIGNED = 1 << 24


class Kind(IntEnum):
    INT = 1
    PTR = 2
    ARRAY = 3
    STRUCT = 4
    UNION = 5
    ENUM = 6
    TYPEDEF = 8
    VOLATILE = 9
    CONST = 10
    DATASEC = 15
    FLOAT = 16


class Number(NamedTuple):
    kind: str  # "unsigned", "signed", "float" or "big-endian".
    size: int


class Array(NamedTuple):
    item: object
    length: int


class Field(NamedTuple):
    name: str
    offset: int
    type: object


class Struct(NamedTuple):
    name: str
    size: int
    fields: list[Field]
    is_union: bool = False


class MapType(NamedTuple):
    key: object  # None for a ring, as is the value.
    value: object
    flags: int


class _Record(NamedTuple):
    name: str
    kind: int
    count: int
    size_or_type: int
    rest_at: int


class Btf:
    def __init__(self, path):
        self._lib = lib = c.CDLL("libbpf.so.1")
        lib.btf__parse_elf.restype = lib.btf__type_by_id.restype = c.c_void_p
        lib.btf__name_by_offset.restype = c.c_char_p
        self._btf = c.c_void_p(lib.btf__parse_elf(bytes(path), None))
        assert self._btf, f"{path} has no BTF"

    def struct(self, name):
        return self._describe(self._find(name, Kind.STRUCT))

    def enum(self, name):
        """Its values by name, in order."""
        record = self._record(self._find(name, Kind.ENUM))
        return {self._name(at): value for at, value in self._rest(record, "=Ii", record.count)}

    def maps(self):
        section = self._record(self._find(".maps", Kind.DATASEC))
        variables = [self._record(n) for n, _, _ in self._rest(section, "=III", section.count)]
        return {each.name: self._map(self._record(each.size_or_type)) for each in variables}

    def _map(self, definition):
        # Each member is a pointer: to a type, or to an array whose length is the member's value.
        members = {
            self._name(at): self._record(pointer).size_or_type
            for at, pointer, _ in self._rest(definition, "=III", definition.count)
        }
        if "value" not in members:
            return MapType(None, None, 0)
        key, value, flags = (self._describe(members[n]) for n in ("key", "value", "map_flags"))
        return MapType(key, value, flags.length)

    def _describe(self, number):
        record = self._record(number)
        match Kind(record.kind):
            case Kind.TYPEDEF if record.name.startswith("__be"):
                return Number("big-endian", self._describe(record.size_or_type).size)
            case Kind.TYPEDEF | Kind.VOLATILE | Kind.CONST:
                return self._describe(record.size_or_type)
            case Kind.INT:
                ((encoding,),) = self._rest(record, "=I", 1)
                return Number("signed" if encoding & _SIGNED else "unsigned", record.size_or_type)
            case Kind.FLOAT:
                return Number("float", record.size_or_type)
            case Kind.PTR:
                return Number("pointer", 8)
            case Kind.ARRAY:
                ((item, _, length),) = self._rest(record, "=III", 1)
                return Array(self._describe(item), length)
            case Kind.STRUCT | Kind.UNION:
                fields = []
                for at, member, bits in self._rest(record, "=III", record.count):
                    assert bits % 8 == 0 and bits < 1 << 24, f"{record.name} has a bit field"
                    fields.append(Field(self._name(at), bits // 8, self._describe(member)))
                return Struct(record.name, record.size_or_type, fields, record.kind == Kind.UNION)
        raise NotImplementedError(record)

    def _find(self, name, kind):
        number = self._lib.btf__find_by_name_kind(self._btf, name.encode(), kind)
        assert number > 0, f"the object has no {kind.name.lower()} {name}"
        return number

    def _record(self, number):
        at = self._lib.btf__type_by_id(self._btf, number)
        name, info, size_or_type = _HEAD.unpack(c.string_at(at, _HEAD.size))
        kind, count = info >> 24 & 0x1F, info & 0xFFFF
        return _Record(self._name(name), kind, count, size_or_type, at + _HEAD.size)

    def _rest(self, record, form, count):
        return struct.iter_unpack(form, c.string_at(record.rest_at, struct.calcsize(form) * count))

    def _name(self, offset):
        return self._lib.btf__name_by_offset(self._btf, offset).decode()
