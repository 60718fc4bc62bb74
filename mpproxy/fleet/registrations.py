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

_LOOK_S, _RETRY_S = 0.5, 60.0

#: By their text.
_Uploads = dict[str, RegistrationUpload]


class Registrations:
    """A `Shelf`, with an entry for each AS."""

    name = "registrations"

    def __init__(self, settings: SourceAsSettings, endpoint: RegistrationEndpoint) -> None:
        self.unsent: set[str] = set()
        self._store, self._endpoint = RegistrationStore(settings.folder), endpoint
        self._written: dict[int, int] = {}
        self._own: dict[str, _Uploads] = {}
        self._theirs: dict[str, tuple[int, _Uploads]] = {}
        self._due: dict[str, float] = {}  # When to offer each to our registrar.

    def keys(self) -> list[str]:
        return list(self._own)

    def entry(self, key: str) -> ReplicatedEntry | None:
        own, (stamp, theirs) = self._own.get(key, {}), self._theirs.get(key, (0, {}))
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
                self._compare(key)

    async def run(self) -> None:
        while True:
            self._look()
            wanted = [
                text
                for key, (_, uploads) in self._theirs.items()
                for text in uploads.keys() - self._own.get(key, {}).keys()
            ]
            self._due = {text: self._due.get(text, 0) for text in wanted}
            for text in [text for text, due in self._due.items() if due <= time.monotonic()]:
                self._due[text] = time.monotonic() + _RETRY_S  # Our RPKI cache may be behind.
                with suppress(CheckFailed):
                    answer = json.loads(await self._endpoint.submit(text.encode()))
                    if answer.get("check") in (None, Check.SERIAL):
                        self._due[text] = float("inf")
            await asyncio.sleep(_LOOK_S)

    def _look(self) -> None:
        for asn in self._store.asns():
            with suppress(OSError):
                written = self._store.path(asn).stat().st_ctime_ns
                if written != self._written.get(asn) and (record := self._store.read(asn)):
                    self._written[asn] = written
                    self._own[str(asn)] = {each.encode().decode(): each for each in record.uploads}
                    self._compare(str(asn))

    def _compare(self, key: str) -> None:
        if self._own.get(key, {}).keys() - self._theirs.get(key, (0, {}))[1].keys():
            self.unsent.add(key)
