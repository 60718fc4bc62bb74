"""Tells the fleet of the pseudonyms in this mbox's `revoked_file`s."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from mpproxy.admin.blocklist_store import Block, BlocklistStore
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.pki.credential_files import read_revoked
from mpproxy.system.watched_file import WatchedFile

_POLL_S = 1.0


async def share_revocations(
    blocklist: BlocklistStore, name: str, config: Callable[[], MboxConfig | None]
) -> None:
    """Keeps a permanent block for each pseudonym in a `revoked_file`, for the fleet to replicate.

    The blocks have this mbox's `name` as their source. A block is lifted when its pseudonym is
    removed from the file.
    """
    known: MboxConfig | None = None
    files: dict[str, WatchedFile[set[bytes]]] = {}
    is_due = False
    while True:
        with suppress(ValueError, OSError):  # The workers log what is wrong with a file.
            if (front := config()) and front is not known:
                paths = {site.host: site.pseudonyms.revoked_file for site in front.sites}
                files = {
                    host: WatchedFile(read_revoked, path) for host, path in paths.items() if path
                }
                known = front
                is_due = True
            # A list, not a generator, so that every file is refreshed.
            is_due |= any([file.refresh() for file in files.values()])  # noqa: C419
            if is_due:
                listed = {(host, each.hex()) for host, file in files.items() for each in file.value}
                told = {(b.site, b.target) for b in blocklist.in_force() if b.source == name}
                changes = [
                    Block(
                        target=target,
                        site=host,
                        source=name,
                        expires=0 if (host, target) in told else None,
                    )
                    for host, target in listed ^ told
                ]
                if changes:
                    await blocklist.write(changes)
                is_due = False
        await asyncio.sleep(_POLL_S)
