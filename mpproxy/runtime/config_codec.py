"""Turns a validated configuration into bytes and back, to pass it between processes on a reload.

The processes cannot each read the file: workers may not be allowed to read the keys, and a large
AS table takes seconds to parse. The bytes are JSON, followed by the binary values that it refers
to. In the JSON, anything but a scalar is a list that begins with its type's name. Decoding builds
only the types that are named here, and calls nothing that the data chooses.

Equal objects are written once, and decoded as one, so the defaults of a thousand sites cost little.
Tables are not copied: the decoded ones are views of the bytes, which processes can then share.
"""

import gc
import io
import json
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from itertools import chain
from pathlib import Path, PosixPath
from typing import Any, NamedTuple

import numpy as np

from mpproxy.config.base import Section
from mpproxy.config.network_files import NetworkFile
from mpproxy.config.page_files import PageFile
from mpproxy.config.schema.admin import RedisUrl
from mpproxy.config.schema.blocks import BlockEntries
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import AsData, MboxConfig
from mpproxy.config.schema.multipath import PathData
from mpproxy.config.schema.numbering import Numbering
from mpproxy.config.schema.policy import PolicyName
from mpproxy.config.values import Endpoint, Origin, Secret, Service
from mpproxy.core.base.network_list import NetworkList
from mpproxy.routing.paths import RoutedPaths, TracedPaths
from mpproxy.routing.ranges import RangeTable
from mpproxy.routing.tables import MmdbTable, read_mmdb
from mpproxy.runtime.steps import Steps

Config = MboxConfig | ChmConfig

_LENGTH_BYTES = _ALIGNMENT_BYTES = 8
_OBJECT, _VIEW = "@", "#"  # In place of a type's name: one of the objects, or some binary values.
_OBJECTS_PER_STEP = 64
_SCALARS = frozenset((str, int, float, bool, type(None)))


class _Form(NamedTuple):
    """How to take a value of one type apart, and how to put it together again."""

    parts: Callable[[Any], Any]
    build: Callable[..., Any]


def _dataclass_form(kind: type) -> _Form:
    names = [field.name for field in fields(kind)]
    return _Form(lambda value: [getattr(value, name) for name in names], kind)


def _attributes_form(kind: type) -> _Form:
    def build(attributes: dict[str, Any]) -> Any:
        value: Any = object.__new__(kind)
        vars(value).update(attributes)
        return value

    return _Form(lambda value: [vars(value)], build)


def _section_form(kind: type[Section]) -> _Form:
    names = list(kind.model_fields)

    def parts(section: Section) -> list[Any]:
        given = " ".join(sorted(section.model_fields_set))
        return [given, section.__pydantic_private__, *(getattr(section, name) for name in names)]

    def build(given: str, private: Any, *values: Any) -> Section:
        section = kind.__new__(kind)  # It has been validated already.
        section.__setstate__(
            {
                "__dict__": dict(zip(names, values, strict=True)),
                "__pydantic_fields_set__": set(given.split()),
                "__pydantic_private__": private,
            }
        )
        return section

    return _Form(parts, build)


def _network_form(kind: type) -> _Form:
    return _Form(lambda net: [int(net.network_address), net.prefixlen], lambda *pair: kind(pair))


def _sections(kind: type[Section] = Section) -> Iterator[type[Section]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _sections(subclass)


# A setting of a new type needs a line here. The tests try every setting.
_DATACLASSES = (
    *(AsData, BlockEntries, Endpoint, NetworkFile, Numbering, Origin),
    *(PageFile, PathData, PolicyName, RedisUrl, Secret, Service),
)
# These may be changed in place, or are small, so each is written where it is used.
_CONTAINERS: dict[type, _Form] = {
    list: _Form(iter, lambda *items: list(items)),
    tuple: _Form(iter, lambda *items: items),
    set: _Form(iter, lambda *items: set(items)),
    dict: _Form(
        lambda mapping: chain(mapping, mapping.values()),
        lambda *items: dict(zip(items, items[len(items) // 2 :], strict=False)),
    ),
}
_FORMS: dict[type, _Form] = {
    **_CONTAINERS,
    PosixPath: _Form(lambda path: [str(path)], Path),
    bytes: _Form(lambda data: [memoryview(data)], bytes),
    array: _Form(lambda values: [memoryview(values).cast("B"), values.typecode], memoryview.cast),
    np.ndarray: _Form(
        lambda values: [memoryview(values.tobytes()), values.dtype.str], np.frombuffer
    ),
    NetworkList: _Form(lambda networks: [networks.packed], NetworkList.from_packed),
    MmdbTable: _Form(lambda table: [table.content[:]], lambda data: read_mmdb(io.BytesIO(data))),
    **{kind: _Form(lambda address: [int(address)], kind) for kind in (IPv4Address, IPv6Address)},
    **{kind: _network_form(kind) for kind in (IPv4Network, IPv6Network)},
    **{kind: _attributes_form(kind) for kind in (RangeTable, RoutedPaths, TracedPaths)},
    **{kind: _dataclass_form(kind) for kind in _DATACLASSES},
    **{kind: _section_form(kind) for kind in _sections()},
}
_BUILDERS = {kind.__name__: form.build for kind, form in _FORMS.items()}


class _Encoder:
    """Takes values apart. `objects` has each distinct object, after those that it refers to."""

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.binary = bytearray()
        self._by_content: dict[str, int] = {}
        self._by_id: dict[int, tuple[int, Any]] = {}  # Holds each object, so its id stays its own.
        self._spans: dict[bytes, list[Any]] = {}

    def pack(self, value: Any) -> Any:
        if (kind := type(value)) in _SCALARS:
            return value
        if kind is memoryview:
            return [_VIEW, *self._span_of(value.tobytes()), value.format]
        if kind in _CONTAINERS:
            return self._node(value)
        if id(value) not in self._by_id:
            node = self._node(value)
            number = self._by_content.setdefault(repr(node), len(self.objects))
            if number == len(self.objects):
                self.objects.append(node)
            self._by_id[id(value)] = number, value
        return [_OBJECT, self._by_id[id(value)][0]]

    def _node(self, value: Any) -> list[Any]:
        kind = type(value)
        return [kind.__name__, *map(self.pack, _FORMS[kind].parts(value))]

    def _span_of(self, data: bytes) -> list[int]:
        if data not in self._spans:
            self._spans[data] = [len(self.binary), len(self.binary) + len(data)]
            self.binary += data + bytes(-len(data) % _ALIGNMENT_BYTES)
        return self._spans[data]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A tree is many small lists with no cycles. Scanning them would take half of the time."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@_collector_paused()
def encode_config(config: Any) -> bytes:
    """Takes a configuration, alone or inside lists and tuples."""
    encoder = _Encoder()
    root = encoder.pack(config)
    text = json.dumps([encoder.objects, root], separators=(",", ":")).encode()
    text += b" " * (-len(text) % _ALIGNMENT_BYTES)
    return b"".join((len(text).to_bytes(_LENGTH_BYTES), text, encoder.binary))


def decode_config(data: bytes | memoryview) -> Steps[Any]:
    """The result's tables are views of `data`. Raises ValueError."""
    end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES])
    try:
        with _collector_paused():
            nodes, root = json.loads(bytes(data[_LENGTH_BYTES:end]))
        objects: list[Any] = []
        binary = memoryview(data)[end:]
        for node in nodes:
            objects.append(_unpack(node, objects, binary))
            if not len(objects) % _OBJECTS_PER_STEP:
                yield
        return _unpack(root, objects, binary) if type(root) is list else root
    except (LookupError, TypeError) as error:
        raise ValueError(f"not an encoded configuration: {error!r}") from None


def _unpack(node: list[Any], objects: list[Any], binary: memoryview) -> Any:
    name, *parts = node
    if name == _OBJECT:
        return objects[parts[0]]
    if name == _VIEW:
        return binary[parts[0] : parts[1]].cast(parts[2])
    return _BUILDERS[name](
        *[_unpack(part, objects, binary) if type(part) is list else part for part in parts]
    )
