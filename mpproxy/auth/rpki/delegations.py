"""Encodes and decodes resources in the DER structures of RFC 3779."""

from typing import Any, ClassVar

from asn1crypto import core

from mpproxy.auth.refusals import Check, require
from mpproxy.auth.rpki.resources import LAST_ASN, Resources, Span, Spans, merged, prefix_length

_Fields = list[tuple[Any, ...]]
_FAMILIES = {b"\0\1": 32, b"\0\2": 128}  # The bits in an address, by address family identifier.
_NOT_CANONICAL = "resources are not sorted, merged, and written as prefixes where they can be"


class _AddressRange(core.Sequence):
    _fields: ClassVar[_Fields] = [("min", core.BitString), ("max", core.BitString)]


class _AddressOrRange(core.Choice):
    _alternatives: ClassVar[_Fields] = [("one", core.BitString), ("range", _AddressRange)]


class _Addresses(core.SequenceOf):
    _child_spec = _AddressOrRange


class _AddressChoice(core.Choice):
    _alternatives: ClassVar[_Fields] = [("inherit", core.Null), ("listed", _Addresses)]


class _Family(core.Sequence):
    _fields: ClassVar[_Fields] = [("family", core.OctetString), ("choice", _AddressChoice)]


class AddressBlocks(core.SequenceOf):
    """RFC 3779's IPAddrBlocks."""

    _child_spec = _Family


class _AsRange(core.Sequence):
    _fields: ClassVar[_Fields] = [("min", core.Integer), ("max", core.Integer)]


class _AsOrRange(core.Choice):
    _alternatives: ClassVar[_Fields] = [("one", core.Integer), ("range", _AsRange)]


class _Ases(core.SequenceOf):
    _child_spec = _AsOrRange


class _AsChoice(core.Choice):
    _alternatives: ClassVar[_Fields] = [("inherit", core.Null), ("listed", _Ases)]


class AsIdentifiers(core.Sequence):
    """RFC 3779's ASIdentifiers, without routing domain identifiers."""

    _fields: ClassVar[_Fields] = [("asnum", _AsChoice, {"explicit": 0})]


def decode(asns: AsIdentifiers | None, blocks: AddressBlocks | None) -> Resources:
    """Returns the resources. Call it inside `reading`, which converts the parser's exceptions."""
    by_bits: dict[int, Spans] = {}
    for block in blocks or ():
        bits = _FAMILIES.get(block["family"].native, 0)
        require(bits, Check.PROFILE, "an address family is unknown, or has a SAFI")
        require(len(block) == 2 and bits > max(by_bits, default=0), Check.PROFILE, _NOT_CANONICAL)
        by_bits[bits] = _spans(block["choice"], bits)
    require(blocks is None or by_bits, Check.PROFILE, "a list of address families is empty")
    require(asns is None or len(asns) == 1, Check.PROFILE, "there are routing domain identifiers")
    numbers = () if asns is None else _spans(asns["asnum"], None)
    return Resources(numbers, by_bits.get(32, ()), by_bits.get(128, ()))


def encode(resources: Resources) -> tuple[AsIdentifiers | None, AddressBlocks | None]:
    """Returns the structures for the AS numbers and the addresses. Each is None if it is empty."""
    blocks = [
        {"family": family, "choice": _choice(spans, bits)}
        for (family, bits), spans in zip(_FAMILIES.items(), list(resources)[1:], strict=True)
        if spans != ()
    ]
    asns = None if resources.asns == () else AsIdentifiers({"asnum": _choice(resources.asns, None)})
    return asns, AddressBlocks(blocks) if blocks else None


def _spans(choice: core.Choice, bits: int | None) -> Spans:
    """Decodes a list of ranges. `bits` is the length of an address, or None for AS numbers."""
    if choice.name == "inherit":
        return None
    spans = tuple(_span(item, bits) for item in choice.chosen)
    require(spans and spans == merged(spans), Check.PROFILE, _NOT_CANONICAL)
    return spans


def _span(item: core.Choice, bits: int | None) -> Span:
    is_range = item.name == "range"
    low, high = (item.chosen["min"], item.chosen["max"]) if is_range else (item.chosen,) * 2
    if bits is None:
        span = low.native, high.native
        require(0 <= span[0] <= span[1] - is_range, Check.PROFILE, _NOT_CANONICAL)
        require(span[1] <= LAST_ASN, Check.PROFILE, "an AS number is out of range")
        return span
    span = _prefix(low, bits)[0], _prefix(high, bits)[1]
    is_sound = span[0] < span[1] and prefix_length(span, bits) is None
    require(is_sound or not is_range, Check.PROFILE, _NOT_CANONICAL)
    return span


def _prefix(string: core.BitString, bits: int) -> Span:
    unused, data = string.contents[0], string.contents[1:]
    host_bits = bits - 8 * len(data) + unused
    value = int.from_bytes(data)
    if unused > (7 if data else 0) or host_bits < 0 or value % (1 << unused):
        raise ValueError
    first = value >> unused << host_bits
    return first, first + (1 << host_bits) - 1


def _choice(spans: Spans, bits: int | None) -> dict[str, Any]:
    if spans is None:
        return {"inherit": core.Null()}
    kind = _AsOrRange if bits is None else _AddressOrRange
    return {"listed": [kind(_item(span, bits)) for span in spans]}


def _item(span: Span, bits: int | None) -> dict[str, Any]:
    first, last = span
    if bits is None:
        return {"one": first} if first == last else {"range": {"min": first, "max": last}}
    low, high = (f"{end:0{bits}b}" for end in span)
    if (length := prefix_length(span, bits)) is not None:
        return {"one": _bit_string(low[:length])}
    return {"range": {"min": _bit_string(low.rstrip("0")), "max": _bit_string(high.rstrip("1"))}}


def _bit_string(digits: str) -> core.BitString:
    unused = -len(digits) % 8
    data = (int(digits or "0", 2) << unused).to_bytes((len(digits) + unused) // 8)
    return core.BitString(contents=bytes((unused,)) + data)
