"""The upload that carries an AS's registration to an mbox, with the checklists that sign it."""

import base64
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, Self

from mpproxy.auth.refusals import Check, CheckFailed, require
from mpproxy.auth.rpki.checklists import Checklist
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

    def check_signatures(self, validator: Validator, *, is_stored: bool = False) -> None:
        """Raises `CheckFailed` unless the checklists together cover the AS and every prefix.

        If the upload `is_stored`, invalid checklists are ignored if the valid ones suffice.
        """
        held = Resources()
        faults = []
        for der in self.checklists:
            try:
                held |= self._validated(der, validator, is_stored=is_stored).resources
            except CheckFailed as refusal:
                faults.append(refusal)
        beyond = self.registration.resources.outside(held)
        if faults and (beyond or not is_stored):
            raise faults[0]
        require(not beyond.asns, Check.ASN, f"no checklist has AS{self.registration.asn}")
        require(not beyond, Check.PREFIX, f"no checklist has all of {beyond}")

    def joined_with(self, earlier: "RegistrationUpload", validator: Validator) -> Self:
        """Returns this valid upload with the checklists of both, as far as they fit the limits.

        Anyone can upload a file again, so doing that must not remove a better checklist from it.
        """
        wanted = self.registration.resources
        held = Resources()
        needed: list[bytes] = []
        spares: list[bytes] = []
        for der, checklist in self._distinct((*earlier.checklists, *self.checklists), validator):
            more = held | checklist.resources
            is_needed = wanted.overlap(more) > wanted.overlap(held)
            (needed if is_needed else spares).append(der)
            held = more
        result = replace(self, checklists=needed)
        if not result._fits():
            return self
        waiting = (der for der in earlier.checklists if _waits_for_the_cache(der, validator))
        for der in (*spares, *waiting):
            if (larger := replace(self, checklists=[*result.checklists, der]))._fits():
                result = larger
        return result

    def _distinct(
        self, ders: Iterable[bytes], validator: Validator
    ) -> list[tuple[bytes, Checklist]]:
        """Returns the valid and useful checklists, one for each signer, last to expire first.

        A wrapper is not signed, so one checklist can come in many forms. The shortest is kept.
        """
        by_signer: dict[object, tuple[bytes, Checklist]] = {}
        for der in sorted(dict.fromkeys(ders), key=len):
            with suppress(CheckFailed):
                checklist = self._validated(der, validator, is_stored=True)
                signer = checklist.signer.issuer_key_id, checklist.signer.serial
                if checklist.resources.overlap(self.registration.resources):
                    by_signer.setdefault(signer, (der, checklist))
        return sorted(by_signer.values(), key=lambda each: each[1].signer.dates[::-1], reverse=True)

    def _fits(self) -> bool:
        return len(self.checklists) <= MOST_CHECKLISTS and len(self.encode()) <= MOST_UPLOAD_BYTES

    def _validated(self, der: bytes, validator: Validator, *, is_stored: bool) -> Checklist:
        checklist = validator.checklist(der, is_stored=is_stored)
        is_listed = checklist.lists(self.file)
        require(is_listed, Check.FILE_HASH, "a checklist was made for another file")
        return checklist


def _waits_for_the_cache(der: bytes, validator: Validator) -> bool:
    """Whether a checklist is invalid only until the cache has its issuer and a current CRL."""
    try:
        validator.checklist(der, is_stored=True)
    except CheckFailed as refusal:
        return refusal.check in (Check.CHAIN, Check.CRL)
    return False
