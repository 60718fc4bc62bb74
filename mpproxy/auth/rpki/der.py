"""The little of DER (X.690) that must not be left to asn1crypto.

That library reads BER too. And its `dump` takes any header that ends in 0x80 for an indefinite
length, and then encodes all that is inside afresh. So signed bytes never go through `dump`.
"""

from asn1crypto import parser

from mpproxy.auth.refusals import Check, require

# First bytes of values. `TAGGED_0` is a constructed [0].
INTEGER, OCTET_STRING, SEQUENCE, SET, TAGGED_0 = 0x02, 0x04, 0x30, 0x31, 0xA0

_CONSTRUCTED = 0x20
_MOST_DEPTH = 16  # A real checklist is 10 deep.
_PADDED_INTEGERS = (0x00, 0), (0xFF, 1)  # The first nine bits are all the same.
_NOT_DER = "the checklist is BER, and must be DER"


def encoded(tag: int, *contents: bytes) -> bytes:
    """Returns a value that has these contents, byte for byte."""
    return bytes(parser.emit(tag >> 6, tag >> 5 & 1, tag & 0x1F, b"".join(contents)))


def check_encoding(der: bytes, *, is_strict: bool) -> None:
    """Bounds the depth without recursion, before a recursive parser reads it.

    With `is_strict`, each length, integer and string must also have the one form that DER allows.
    Call it inside `reading`.
    """
    ends = [len(der)]
    at = 0
    while at < len(der):
        start = at
        tag, length, at = der[at], der[at + 1], at + 2
        require(length != 0x80, Check.FORMAT, _NOT_DER)
        if length > 0x80:
            size = length - 0x80
            length, at = int.from_bytes(der[at : at + size]), at + size
        if at + length > ends[-1] or tag & 0x1F == 0x1F:
            raise ValueError
        if is_strict:
            require(_is_der(der, start, at, length), Check.FORMAT, _NOT_DER)
        if tag & _CONSTRUCTED:
            ends.append(at + length)
            require(len(ends) <= _MOST_DEPTH, Check.NESTING, "the checklist is nested too deeply")
        else:
            at += length
        while len(ends) > 1 and ends[-1] == at:
            ends.pop()


def _is_der(der: bytes, start: int, at: int, length: int) -> bool:
    """Judges the value that begins at `start`, and has its contents at `at`.

    A stranger's upload may have 50,000 values, so this copies and encodes nothing.
    """
    tag = der[start]
    if tag == INTEGER and length > 1 and (der[at], der[at + 1] >> 7) in _PADDED_INTEGERS:
        return False
    is_string_in_pieces = tag & 0xE0 == _CONSTRUCTED and tag not in (SEQUENCE, SET)
    is_length_shortest = at - start == 2 or (length >= 0x80 and der[start + 2] != 0)
    return is_length_shortest and not is_string_in_pieces
