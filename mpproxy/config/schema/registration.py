"""The schema of a registration: the JSON file in which an AS tells a deployment of its proxy."""

import json
import re
from datetime import datetime
from ipaddress import ip_address
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AwareDatetime, Field, ValidationError

from mpproxy.auth.refusals import Check, CheckFailed, require
from mpproxy.auth.rpki.resources import LAST_ASN, Resources
from mpproxy.config.base import Reachable, Section
from mpproxy.config.problems import format_place
from mpproxy.config.values import IpNetwork, PeerAddress, PublicKey, Some
from mpproxy.core.base.addresses import Address
from mpproxy.core.base.prefix_map import PrefixMap

REGISTRATION_PATH = b"/.well-known/mpproxy/registration"
MOST_UPLOAD_BYTES = 128 << 10
MOST_PREFIXES = 1024

_S = TypeVar("_S", bound=Section)
_MOST_DEPTH = 4  # How deeply JSON arrays and objects may nest.
# Matches JSON strings and all other text except brackets, so that removing it leaves the nesting.
_NOT_A_BRACKET = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)


class Registration(Reachable):
    """An AS's statement that its proxy may vouch for these prefixes to one deployment."""

    type: Literal["mpproxy source-AS registration"]
    version: Literal[1]
    deployment: PublicKey  # The public key of the deployment that this is addressed to.
    asn: Annotated[int, Field(ge=1, le=LAST_ASN, strict=True)]
    prefixes: Some[IpNetwork]
    control: PeerAddress  # Where the mboxes connect to the proxy.
    key: PublicKey  # The proxy's public key.
    serial: Annotated[int, Field(ge=0, lt=2**63, strict=True)]
    not_before: AwareDatetime
    not_after: AwareDatetime

    @classmethod
    def parse(cls, file: bytes) -> "Registration":
        """Parses an untrusted file. Raises `CheckFailed`."""
        registration = parse_json(cls, file, "the registration")
        is_small = len(registration.prefixes) <= MOST_PREFIXES
        require(is_small, Check.SIZE, f"a registration has at most {MOST_PREFIXES} prefixes")
        return registration

    @property
    def resources(self) -> Resources:
        """The AS number and the prefixes, which the RPKI signatures must cover."""
        return Resources.parse([str(self.asn), *map(str, self.prefixes)])

    @property
    def control_address(self) -> Address:
        return ip_address(self.control.host)

    def is_rival_of(self, other: "Registration") -> bool:
        """Whether the two have the same proxy key, or a prefix in common.

        Of two rivals from one AS, the one with the higher serial replaces the other.
        """
        return self.key == other.key or not set(self.prefixes).isdisjoint(other.prefixes)

    def encloses(self, other: "Registration") -> bool:
        """Whether `other` has a prefix that lies strictly inside one of this registration's."""
        lengths = PrefixMap((prefix, prefix.prefixlen) for prefix in self.prefixes)
        found = ((lengths.get(each.network_address), each.prefixlen) for each in other.prefixes)
        return any(ours is not None and ours < theirs for ours, theirs in found)

    def check_terms(self, deployment: bytes, now: datetime) -> None:
        """Raises `CheckFailed` unless the registration is for this deployment and valid now."""
        detail = f"it is for {self.deployment.hex()}, and this is {deployment.hex()}"
        require(self.deployment == deployment, Check.DEPLOYMENT, detail)
        first, last = self.not_before, self.not_after
        require(first <= now, Check.DATES, f"the registration is not valid before {first}")
        require(now <= last, Check.DATES, f"the registration expired at {last}")


def parse_json(kind: type[_S], data: bytes, what: str) -> _S:
    """Validates untrusted JSON, within bounds on size and depth. Raises `CheckFailed`."""
    require(len(data) <= MOST_UPLOAD_BYTES, Check.SIZE, f"{what} is over {MOST_UPLOAD_BYTES} bytes")
    depth = 0
    for bracket in _NOT_A_BRACKET.sub(b"", data):
        depth += 1 if bracket in b"[{" else -1
        require(depth <= _MOST_DEPTH, Check.NESTING, f"{what} is nested too deeply")
    try:
        return kind.model_validate(json.loads(data.decode("utf-8-sig"), object_pairs_hook=_unique))
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{format_place(first['loc'])}: {first['msg'].removeprefix('Value error, ')}"
        raise CheckFailed(Check.FORMAT, f"in {what}, {cause.removeprefix(': ')}") from None
    except ValueError as error:
        raise CheckFailed(Check.FORMAT, f"{what} is not JSON: {error}") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a name is repeated")
    return found
