"""The file in which an AS names its proxy, and the upload that carries it with its checklists."""

import base64
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from ipaddress import ip_address
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AwareDatetime, Field, ValidationError

from mpproxy.auth.refusals import Check, CheckFailed, require
from mpproxy.auth.rpki.resources import LAST_ASN, Resources
from mpproxy.auth.rpki.validation import Validator
from mpproxy.config.base import Reachable, Section
from mpproxy.config.problems import format_place
from mpproxy.config.values import IpNetwork, PeerAddress, PublicKey, Some
from mpproxy.core.base.addresses import Address
from mpproxy.core.base.prefix_map import PrefixMap

REGISTRATION_PATH = b"/.well-known/mpproxy/registration"
MOST_UPLOAD_BYTES = 128 << 10
MOST_PREFIXES = 1024
MOST_CHECKLISTS = 8

_S = TypeVar("_S", bound=Section)
_MOST_DEPTH = 4
_NOT_A_BRACKET = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)


class Registration(Reachable):
    type: Literal["mpproxy source-AS registration"]
    version: Literal[1]
    deployment: PublicKey
    asn: Annotated[int, Field(ge=1, le=LAST_ASN, strict=True)]
    prefixes: Some[IpNetwork]
    control: PeerAddress
    key: PublicKey
    serial: Annotated[int, Field(ge=0, lt=2**63, strict=True)]
    not_before: AwareDatetime
    not_after: AwareDatetime

    @classmethod
    def parse(cls, file: bytes) -> "Registration":
        registration = _read(cls, file, "the registration")
        is_small = len(registration.prefixes) <= MOST_PREFIXES
        require(is_small, Check.SIZE, f"a registration has at most {MOST_PREFIXES} prefixes")
        return registration

    @property
    def resources(self) -> Resources:
        return Resources.parse([str(self.asn), *map(str, self.prefixes)])

    @property
    def control_address(self) -> Address:
        return ip_address(self.control.host)

    def is_rival_of(self, other: "Registration") -> bool:
        """Of two such from one AS, only the one with the higher serial stands."""
        return self.key == other.key or not set(self.prefixes).isdisjoint(other.prefixes)

    def encloses(self, other: "Registration") -> bool:
        """Whether the other has a prefix inside one of ours."""
        lengths = PrefixMap((prefix, prefix.prefixlen) for prefix in self.prefixes)
        found = ((lengths.get(each.network_address), each.prefixlen) for each in other.prefixes)
        return any(ours is not None and ours < theirs for ours, theirs in found)

    def check_terms(self, deployment: bytes, now: datetime) -> None:
        detail = f"it is for {self.deployment.hex()}, and this is {deployment.hex()}"
        require(self.deployment == deployment, Check.DEPLOYMENT, detail)
        first, last = self.not_before, self.not_after
        require(first <= now, Check.DATES, f"the registration is not valid before {first}")
        require(now <= last, Check.DATES, f"the registration expired at {last}")


class _Envelope(Section):
    version: Literal[1]
    registration: str
    checklists: list[str]


@dataclass(frozen=True)
class RegistrationUpload:
    file: bytes
    checklists: Sequence[bytes]
    registration: Registration

    @classmethod
    def of(cls, file: bytes, checklists: Sequence[bytes]) -> Self:
        detail = f"an upload has from 1 to {MOST_CHECKLISTS} checklists"
        require(0 < len(checklists) <= MOST_CHECKLISTS, Check.SIZE, detail)
        return cls(file, checklists, Registration.parse(file))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        envelope = _read(_Envelope, data, "the upload")
        try:
            file, *checklists = (
                base64.b64decode(text, validate=True)
                for text in (envelope.registration, *envelope.checklists)
            )
        except ValueError:
            raise CheckFailed(Check.FORMAT, "a file in the upload is not in base 64") from None
        return cls.of(file, checklists)

    def encode(self) -> bytes:
        file, *checklists = (base64.b64encode(d).decode() for d in (self.file, *self.checklists))
        return (
            _Envelope(version=1, registration=file, checklists=checklists)
            .model_dump_json()
            .encode()
        )

    def check_signatures(self, validator: Validator, *, has_spares: bool = False) -> None:
        """Between them, the checklists must speak for the AS number and for every prefix.

        With `has_spares`, one may be bad if the rest suffice.
        """
        held, faults = Resources(), []
        for der in self.checklists:
            try:
                held |= self._signed_by(der, validator)
            except CheckFailed as refusal:
                faults.append(refusal)
        beyond = self.registration.resources.outside(held)
        if faults and (beyond or not has_spares):
            raise faults[0]
        require(not beyond.asns, Check.ASN, f"no checklist has AS{self.registration.asn}")
        require(not beyond, Check.PREFIX, f"no checklist has all of {beyond}")

    def joined_with(self, earlier: "RegistrationUpload", validator: Validator) -> Self:
        """Anyone can send a file again, so that must not take a good checklist from it."""
        result, wanted = replace(self, checklists=()), self.registration.resources
        for der in dict.fromkeys((*self.checklists, *earlier.checklists)):
            more = replace(self, checklists=(*result.checklists, der))
            fits = (
                len(more.checklists) <= MOST_CHECKLISTS and len(more.encode()) <= MOST_UPLOAD_BYTES
            )
            with suppress(CheckFailed):
                if fits and self._signed_by(der, validator).overlaps(wanted):
                    result = more
        return result

    def _signed_by(self, der: bytes, validator: Validator) -> Resources:
        checklist = validator.checklist(der)
        is_listed = checklist.lists(self.file)
        require(is_listed, Check.FILE_HASH, "a checklist was made for another file")
        return checklist.resources


def _read(kind: type[_S], data: bytes, what: str) -> _S:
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
