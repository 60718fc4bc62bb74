"""The upload that carries an AS's registration to an mbox, with the checklists that sign it."""

import base64
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, Self

from mpproxy.auth.refusals import Check, CheckFailed, require
from mpproxy.auth.rpki.resources import Resources
from mpproxy.auth.rpki.validation import Validator
from mpproxy.config.base import Section
from mpproxy.config.schema.registration import MOST_UPLOAD_BYTES, Registration, parse_json

MOST_CHECKLISTS = 8


class _Envelope(Section):
    """An upload's JSON. The files in it are in base 64."""

    version: Literal[1]
    registration: str
    checklists: list[str]


@dataclass(frozen=True)
class RegistrationUpload:
    """A registration's file, its parsed form, and the RPKI signed checklists that list the file."""

    file: bytes
    checklists: Sequence[bytes]
    registration: Registration

    @classmethod
    def of(cls, file: bytes, checklists: Sequence[bytes]) -> Self:
        """Parses the file, but checks no signature. Raises `CheckFailed`."""
        detail = f"an upload has from 1 to {MOST_CHECKLISTS} checklists"
        require(0 < len(checklists) <= MOST_CHECKLISTS, Check.SIZE, detail)
        return cls(file, checklists, Registration.parse(file))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Parses an upload's JSON, but checks no signature. Raises `CheckFailed`."""
        envelope = parse_json(_Envelope, data, "the upload")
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
        """Raises `CheckFailed` unless the checklists together cover the AS and every prefix.

        With `has_spares`, invalid checklists are ignored if the valid ones suffice.
        """
        held = Resources()
        faults = []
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
        """Returns this upload with the valid checklists of both, as far as they fit the limits.

        Anyone can upload a file again, so doing that must not remove a good checklist from it.
        """
        result = replace(self, checklists=())
        wanted = self.registration.resources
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
