"""Accepted registrations on disk: one file for each AS, replaced whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from mpproxy.auth.refusals import CheckFailed
from mpproxy.peers.registration_upload import RegistrationUpload
from mpproxy.system.atomic_write import replace


@dataclass(frozen=True)
class Record:
    """One AS's accepted registrations."""

    uploads: tuple[RegistrationUpload, ...] = ()
    #: The highest serial that has been replaced. A new registration needs a higher one, which stops
    #: replays.
    floor: int = -1


class _RecordFile(BaseModel):
    """A `Record` as it is stored, in JSON."""

    version: Literal[1]
    floor: int
    uploads: list[str]


class RegistrationStore:
    """The folder of records. Writes are atomic."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder

    def path(self, asn: int) -> Path:
        return self._folder / f"AS{asn}.json"

    def asns(self) -> Iterator[int]:
        """Returns the numbers of the ASes that have a file."""
        numbers = (path.stem[2:] for path in sorted(self._folder.glob("AS*.json")))
        return (int(number) for number in numbers if number.isdecimal())

    def read(self, asn: int) -> Record | None:
        """Returns the AS's record, or None if its file is unreadable or is from a later version."""
        try:
            file = _RecordFile.model_validate_json(self.path(asn).read_bytes())
            return Record(
                tuple(RegistrationUpload.decode(text.encode()) for text in file.uploads), file.floor
            )
        except (OSError, ValueError, CheckFailed):
            return None

    def write(self, asn: int, record: Record) -> None:
        uploads = [upload.encode().decode() for upload in record.uploads]
        file = _RecordFile(version=1, floor=record.floor, uploads=uploads)
        replace(self.path(asn), file.model_dump_json(indent=1), 0o644)
