"""Why a signed object or a registration was refused."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum, auto

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

_LONGEST_DETAIL = 400
# What the ASN.1 libraries raise for malformed input. They parse lazily, so any access may raise.
_DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    OverflowError,
    RecursionError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)


class Check(StrEnum):
    """The check that failed. The values are spelled the same in responses, logs and the docs."""

    RATE = auto()
    SIZE = auto()
    NESTING = auto()
    FORMAT = auto()
    DIGEST = auto()
    SIGNATURE = auto()
    PROFILE = auto()
    CHAIN = auto()
    ANCHOR = auto()
    DATES = auto()
    CRL = auto()
    REVOKED = auto()
    RESOURCES = auto()
    FILE_HASH = auto()
    ASN = auto()
    PREFIX = auto()
    DEPLOYMENT = auto()
    CONTROL_ADDRESS = auto()
    SERIAL = auto()
    CAPACITY = auto()
    STORAGE = auto()


class CheckFailed(Exception):
    """The only exception that reading or validating a signed object or a registration raises."""

    def __init__(self, check: Check, detail: str) -> None:
        self.check = check
        # The detail may quote untrusted input, so keep it short and printable.
        self.detail = "".join(c if " " <= c <= "~" else "?" for c in detail[:_LONGEST_DETAIL])
        super().__init__(f"{check}: {self.detail}")


def require(condition: object, check: Check, detail: str) -> None:
    """Raises `CheckFailed` unless `condition` is true."""
    if not condition:
        raise CheckFailed(check, detail)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turns the parsing libraries' exceptions into a `CheckFailed` that names `what`."""
    try:
        yield
    except _DAMAGE:
        raise CheckFailed(Check.FORMAT, f"{what} is malformed") from None
