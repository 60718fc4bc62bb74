"""Passes ASes' registrations between mboxes. Each mbox validates every one for itself."""

import asyncio
import json
import time
from collections.abc import Mapping
from contextlib import suppress

from mpproxy.auth.refusals import Check, CheckFailed
from mpproxy.config.schema.source_as import SourceAsSettings
from mpproxy.fleet.replication import ReplicatedEntry
from mpproxy.gate.registration_endpoint import RegistrationEndpoint
from mpproxy.peers.registration_upload import RegistrationUpload
from mpproxy.peers.registry import MOST_FOR_ONE_AS
from mpproxy.peers.store import RegistrationStore

_POLL_S = 0.5
_RETRY_S = 60.0  # How long until an upload that our registrar refused is offered again.

#: Uploads, keyed by their encoded text.
_Uploads = dict[str, RegistrationUpload]


class Registrations:
    """The `ReplicatedMap` of registrations. Each entry is one AS's signed uploads."""

    name = "registrations"

    def __init__(self, settings: SourceAsSettings, endpoint: RegistrationEndpoint) -> None:
        self.unsent: set[str] = set()
        self._store = RegistrationStore(settings.folder)
        self._endpoint = endpoint
        self._written: dict[int, int] = {}  # By AS: its file's change time when we last read it.
        self._own: dict[str, _Uploads] = {}  # By AS: what our registrar has accepted.
        # By AS: the stamp and the uploads of the fleet's entry.
        self._theirs: dict[str, tuple[int, _Uploads]] = {}
        self._due: dict[str, float] = {}  # When to offer each upload that we lack to our registrar.

    def keys(self) -> list[str]:
        return list(self._own)

    def entry(self, key: str) -> ReplicatedEntry | None:
        """Returns our uploads for an AS merged with the fleet's, stamped to replace the fleet's."""
        own = self._own.get(key, {})
        stamp, theirs = self._theirs.get(key, (0, {}))
        others = sorted(
            theirs.keys() - own.keys(), key=lambda text: theirs[text].registration.serial
        )
        if not (both := {text: theirs[text] for text in others[-MOST_FOR_ONE_AS:]} | own):
            return None
        until = max(upload.registration.not_after for upload in both.values())
        return ReplicatedEntry(
            max(time.time_ns(), stamp + 1), json.dumps(list(both)), until.timestamp()
        )

    async def take(self, entries: Mapping[str, ReplicatedEntry]) -> None:
        for key, entry in entries.items():
            with suppress(ValueError, TypeError, AttributeError, CheckFailed):
                uploads = {
                    text: RegistrationUpload.decode(text.encode())
                    for text in json.loads(entry.body)
                }
                self._theirs[key] = entry.stamp, uploads
                self._queue_if_fleet_lacks(key)

    async def run(self) -> None:
        """Watches our own store for changes, and offers the fleet's uploads to our registrar."""
        while True:
            self._read_store()
            serials = {
                text: uploads[text].registration.serial
                for key, (_, uploads) in self._theirs.items()
                for text in uploads.keys() - self._own.get(key, {}).keys()
            }
            # The latest first, or a registration that it has replaced would briefly be in force.
            wanted = sorted(serials, key=serials.__getitem__, reverse=True)
            self._due = {text: self._due.get(text, 0) for text in wanted}
            for text in [text for text, due in self._due.items() if due <= time.monotonic()]:
                # Try again after a refusal, since our RPKI cache may only be out of date.
                self._due[text] = time.monotonic() + _RETRY_S
                with suppress(CheckFailed):
                    answer = json.loads(await self._endpoint.submit(text.encode()))
                    if answer.get("check") in (None, Check.SERIAL):
                        self._due[text] = float("inf")  # Accepted, or refused for its serial.
            await asyncio.sleep(_POLL_S)

    def _read_store(self) -> None:
        for asn in self._store.asns():
            with suppress(OSError):
                written = self._store.path(asn).stat().st_ctime_ns
                if written != self._written.get(asn) and (record := self._store.read(asn)):
                    self._written[asn] = written
                    self._own[str(asn)] = {each.encode().decode(): each for each in record.uploads}
                    self._queue_if_fleet_lacks(str(asn))

    def _queue_if_fleet_lacks(self, key: str) -> None:
        if self._own.get(key, {}).keys() - self._theirs.get(key, (0, {}))[1].keys():
            self.unsent.add(key)
