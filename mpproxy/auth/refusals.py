"""Why a signed object or a registration was refused."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum, auto

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

_LONGEST_DETAIL = 400
# What the ASN.1 libraries raise when they meet damage, which they may do at any later access.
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
    """Spelled the same in answers, logs and the docs."""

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
    """The one exception that reading or validating raises."""

    def __init__(self, check: Check, detail: str) -> None:
        self.check = check
        # It may quote a stranger.
        self.detail = "".join(c if " " <= c <= "~" else "?" for c in detail[:_LONGEST_DETAIL])
        super().__init__(f"{check}: {self.detail}")


def require(condition: object, check: Check, detail: str) -> None:
    if not condition:
        raise CheckFailed(check, detail)


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE:
        raise CheckFailed(Check.FORMAT, f"{what} is malformed") from None
