"""Turns a validated configuration into bytes and back, to pass it between processes on a reload.

The processes cannot each read the file: workers may not be allowed to read the keys, and a large
AS table takes seconds to parse. The bytes are a JSON tree, followed by the binary values that the
tree refers to. In the tree, anything but a scalar is a list that begins with its type's name.
Decoding builds only the types that are named here, and calls nothing that the data chooses.
"""

import gc
import io
import json
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from pathlib import Path, PosixPath
from typing import Any, NamedTuple

import numpy as np

from mpproxy.config.base import Section
from mpproxy.config.network_files import NetworkFile
from mpproxy.config.page_files import PageFile
from mpproxy.config.schema.admin import RedisUrl
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import AsData, MboxConfig
from mpproxy.config.schema.multipath import PathData
from mpproxy.config.schema.numbering import Numbering
from mpproxy.config.schema.policy import Blocked, PolicyName
from mpproxy.config.values import Endpoint, Origin, Secret, Service
from mpproxy.routing.paths import RoutedPaths, TracedPaths
from mpproxy.routing.ranges import RangeTable
from mpproxy.routing.tables import MmdbTable, read_mmdb
from mpproxy.state.shared_value import Codec

Config = MboxConfig | ChmConfig

_LENGTH_BYTES = 8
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
    def build(state: dict[str, Any]) -> Section:
        (section := kind.__new__(kind)).__setstate__(state)  # It has been validated already.
        return section

    return _Form(lambda section: [section.__getstate__()], build)


def _network_form(kind: type) -> _Form:
    return _Form(lambda net: [int(net.network_address), net.prefixlen], lambda *pair: kind(pair))


def _sections(kind: type[Section] = Section) -> Iterator[type[Section]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _sections(subclass)


# A setting of a new type needs a line here. The tests try every setting.
_DATACLASSES = (
    *(AsData, Blocked, Endpoint, NetworkFile, Numbering, Origin),
    *(PageFile, PathData, PolicyName, RedisUrl, Secret, Service),
)
_FORMS: dict[type, _Form] = {
    list: _Form(iter, lambda *items: list(items)),
    tuple: _Form(iter, lambda *items: items),
    set: _Form(iter, lambda *items: set(items)),
    dict: _Form(dict.items, lambda *pairs: dict(pairs)),
    PosixPath: _Form(lambda path: [str(path)], Path),
    array: _Form(lambda values: [values.typecode, values.tobytes()], array),
    np.ndarray: _Form(lambda values: [values.tobytes(), values.dtype.str], np.frombuffer),
    MmdbTable: _Form(lambda table: [table.content[:]], lambda data: read_mmdb(io.BytesIO(data))),
    **{kind: _Form(lambda address: [int(address)], kind) for kind in (IPv4Address, IPv6Address)},
    **{kind: _network_form(kind) for kind in (IPv4Network, IPv6Network)},
    **{kind: _attributes_form(kind) for kind in (RangeTable, RoutedPaths, TracedPaths)},
    **{kind: _dataclass_form(kind) for kind in _DATACLASSES},
    **{kind: _section_form(kind) for kind in _sections()},
}
_BUILDERS = {kind.__name__: form.build for kind, form in _FORMS.items()}


def _pack(value: Any, binary: bytearray) -> Any:
    if (kind := type(value)) in _SCALARS:
        return value
    if kind is bytes:
        binary.extend(value)
        return ["bytes", len(binary) - len(value), len(binary)]
    return [kind.__name__, *[_pack(part, binary) for part in _FORMS[kind].parts(value)]]


def _unpack(node: Any, binary: memoryview) -> Any:
    if type(node) is not list:
        return node
    if node[0] == "bytes":
        return bytes(binary[node[1] : node[2]])
    return _BUILDERS[node[0]](*[_unpack(part, binary) for part in node[1:]])


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A tree is many small lists with no cycles. Scanning them would take half of the time."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@_collector_paused()
def _encode(config: Any) -> bytes:
    binary = bytearray()
    tree = json.dumps(_pack(config, binary), separators=(",", ":")).encode()
    return b"".join((len(tree).to_bytes(_LENGTH_BYTES), tree, binary))


@_collector_paused()
def _decode(data: bytes) -> Any:
    end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES])
    try:
        return _unpack(json.loads(data[_LENGTH_BYTES:end]), memoryview(data)[end:])
    except (LookupError, TypeError) as error:
        raise ValueError(f"not an encoded configuration: {error!r}") from None


#: For a configuration, alone or inside lists and tuples.
CONFIG_CODEC: Codec[Any] = Codec(_encode, _decode)
MOST_CONFIG_BYTES = 1 << 30
