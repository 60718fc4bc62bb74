"""Which registrations an mbox has, and which of them are in force."""

from collections.abc import Collection, Iterator
from datetime import datetime

import structlog

from mpproxy.auth.refusals import Check, CheckFailed, require
from mpproxy.auth.rpki.validation import Validator
from mpproxy.config.schema.registration import Registration
from mpproxy.config.schema.source_as import SourceAsSettings, read_pinned
from mpproxy.core.base.prefix_map import prefix_set
from mpproxy.peers.registration_upload import RegistrationUpload
from mpproxy.peers.store import Record, RegistrationStore
from mpproxy.pki.rpki_cache import RpkiCache, read_locator

MOST_FOR_ONE_AS = 32
MOST_REGISTRATIONS = 1000
MOST_PREFIXES = 100_000
_MOST_ASES = 10_000

_log = structlog.get_logger()


class Registry:
    """Validates registrations, stores those that pass, and suspends those that later fail.

    It is made before the fork, while the configured files are known to be good.
    """

    def __init__(self, settings: SourceAsSettings) -> None:
        self._deployment = settings.identity.public
        self._locators = [read_locator(path) for path in settings.tals]
        self._cache = RpkiCache(settings.cache or settings.folder)
        self._allowed = prefix_set(settings.allow_control)
        self._pinned = [read_pinned(path) for path in settings.pinned]
        self._store = RegistrationStore(settings.folder)
        self._records: dict[int, Record] = {}
        self._unreadable: set[int] = set()  # The ASes whose stored files could not be read.
        #: Why each registration is suspended, or None if it is in force. The key is an uploaded
        #: registration's file, or a pinned one's index. One that is yet to be validated has no
        #: entry.
        self._faults: dict[bytes | int, CheckFailed | None] = {}

    def load(self) -> None:
        """Reads the stored registrations. None is in force until `revalidate` has checked it."""
        for asn in self._store.asns():
            if record := self._store.read(asn):
                self._records[asn] = record
            else:
                self._unreadable.add(asn)
                about = {"file": str(self._store.path(asn)), "remedy": "restore it, or remove it"}
                _log.error("a file of registrations cannot be read", **about)

    def in_force(self) -> list[Registration]:
        """Returns the valid registrations: the pinned ones, then the uploaded, latest first.

        Where two have exactly the same prefix, the first in this order counts.
        """
        uploaded = [u.registration for u in self._uploads() if self._is_good(u.file)]
        pinned = [each for number, each in enumerate(self._pinned) if self._is_good(number)]
        return pinned + sorted(uploaded, key=lambda r: (r.not_before, r.asn), reverse=True)

    def accept(self, data: bytes, now: datetime) -> Registration:
        """Validates an upload, writes it to disk, and puts it in force.

        Raises `CheckFailed`, and then nothing has changed.
        """
        upload = RegistrationUpload.decode(data)
        validator = Validator(self._locators, self._cache, now)
        asn = upload.registration.asn
        self._check(upload, validator, now)
        # Cap the serial by the clock. However high a serial was used, by mistake or with a stolen
        # key, the AS can then soon use a higher one.
        most = int(now.timestamp() * 1e6)
        detail = f"the serial is over {most}, the Unix time in microseconds"
        require(upload.registration.serial <= most, Check.SERIAL, detail)
        if asn in self._unreadable and self._store.path(asn).exists():
            raise CheckFailed(
                Check.STORAGE, f"the mbox's operator must repair its file for AS{asn}"
            )
        old = self._records.get(asn, Record())
        for earlier in old.uploads:
            if earlier.file == upload.file:
                upload = upload.joined_with(earlier, validator)
        revoked = [each for each in old.uploads if self._fault_of(each) is Check.REVOKED]
        self._check_room(asn, new := _with_upload(old, upload, revoked))
        try:
            self._store.write(asn, new)
        except OSError as error:
            _log.error("a registration cannot be stored", cause=str(error))
            raise CheckFailed(
                Check.STORAGE, f"the mbox cannot store it: {error.strerror}"
            ) from None
        self._unreadable.discard(asn)
        self._records[asn] = new
        for replaced in (each for each in old.uploads if each not in new.uploads):
            self._faults.pop(replaced.file, None)
        self._faults[upload.file] = None
        return upload.registration

    def revalidate(self, now: datetime) -> bool:
        """Validates every registration again. Returns True if the set in force has changed."""
        validator = Validator(self._locators, self._cache, now)
        is_changed = False
        for number, registration in enumerate(self._pinned):
            is_changed |= self._judge(number, registration, None, validator, now)
        for upload in list(self._uploads()):
            registration = upload.registration
            is_changed |= self._judge(upload.file, registration, upload, validator, now)
            # Forget an expired registration. It stays on disk until its AS's file is next written.
            if registration.not_after < now:
                record = self._records[registration.asn]
                rest = tuple(each for each in record.uploads if each is not upload)
                self._records[registration.asn] = Record(rest, record.floor)
                del self._faults[upload.file]
        return is_changed

    def _judge(
        self,
        name: bytes | int,
        registration: Registration,
        upload: RegistrationUpload | None,
        validator: Validator,
        now: datetime,
    ) -> bool:
        """Validates one registration. Returns True if it has come into force or been suspended."""
        fault = None
        was_good = self._is_good(name)
        about = {"asn": registration.asn, "serial": registration.serial}
        try:
            if upload:
                self._check(upload, validator, now, is_stored=True)
            else:
                registration.check_terms(self._deployment, now)
        except CheckFailed as refusal:
            fault = refusal.with_traceback(None)
            if was_good or name not in self._faults:
                _log.warning(
                    "a registration is suspended",
                    **about,
                    check=str(fault.check),
                    cause=fault.detail,
                )
        if not (fault or was_good):
            _log.info("a registration is in force", **about)
        self._faults[name] = fault
        return was_good != (fault is None)

    def _check(
        self,
        upload: RegistrationUpload,
        validator: Validator,
        now: datetime,
        *,
        is_stored: bool = False,
    ) -> None:
        registration = upload.registration
        registration.check_terms(self._deployment, now)
        require(self._locators, Check.ANCHOR, "this mbox has no trust anchors")
        upload.check_signatures(validator, is_stored=is_stored)
        address = registration.control_address
        require(
            address in prefix_set(registration.prefixes) or address in self._allowed,
            Check.CONTROL_ADDRESS,
            f"{address} is outside the prefixes, and not under this mbox's allow_control",
        )

    def _check_room(self, asn: int, record: Record) -> None:
        """Raises `CheckFailed` if giving the AS this record would exceed a limit."""
        records = self._records | {asn: record}
        uploads = [upload for record in records.values() for upload in record.uploads]
        for count, most, what in (
            (len(record.uploads), MOST_FOR_ONE_AS, "registrations for one AS"),
            (len(uploads), MOST_REGISTRATIONS, "registrations"),
            (
                sum(len(upload.registration.prefixes) for upload in uploads),
                MOST_PREFIXES,
                "prefixes",
            ),
            (len(records), _MOST_ASES, "ASes"),
        ):
            require(count <= most, Check.CAPACITY, f"this mbox keeps at most {most} {what}")

    def _uploads(self) -> Iterator[RegistrationUpload]:
        return (upload for record in self._records.values() for upload in record.uploads)

    def _fault_of(self, upload: RegistrationUpload) -> Check | None:
        return fault.check if (fault := self._faults.get(upload.file)) else None

    def _is_good(self, name: bytes | int) -> bool:
        return self._faults.get(name, True) is None


def _with_upload(
    record: Record, upload: RegistrationUpload, revoked: Collection[RegistrationUpload]
) -> Record:
    """Returns an AS's record with the upload added, and the registrations it replaces removed.

    Raises `CheckFailed` if the serial is too low. A file that is already in the record may come
    again, with new checklists. If the record is full, the revoked registrations make room.
    """
    new = upload.registration
    others = [each for each in record.uploads if each.file != upload.file]
    rivals = [each for each in others if each.registration.is_rival_of(new)]
    floor = max([record.floor, *(each.registration.serial for each in rivals)])
    # The upload does not replace registrations with wider prefixes. But the longest prefix wins, so
    # it would take addresses from them, and its serial must be higher than theirs too.
    wider = (each.registration for each in others if each.registration.encloses(new))
    highest = max([floor, *(each.serial for each in wider)])
    is_newer = new.serial > highest or len(others) < len(record.uploads)
    require(is_newer, Check.SERIAL, f"AS{new.asn} has used serial {highest}; use a higher one")
    kept = [each for each in others if each not in rivals]
    if len(kept) >= MOST_FOR_ONE_AS:
        kept = [each for each in kept if each not in revoked]
    return Record((*kept, upload), floor)
