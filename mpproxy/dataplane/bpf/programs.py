"""What the mbox's and the CHM's programs both need: loading, keys, map updates and events."""

import ctypes as c
import hashlib
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.base.verdicts import Refusal, Verdict
from mpproxy.dataplane.bpf import hooks, layout
from mpproxy.dataplane.bpf.layout import Event, EventHeader, KeyContext
from mpproxy.dataplane.bpf.libbpf import Map, Object, Ring, Unsupported, path_of

#: In the order of `enum reason`.
REASONS: list[Verdict | Refusal] = [*Verdict, *Refusal]
PURPOSES = 4
# The most events that one drain takes from each ring. An attacker can fill all but the first.
_DRAIN_LIMITS = {"verified": 2048, "control": 64, "client_hellos": 64, "slow_path": 64}

#: Called with an event's kind, its link's or its mbox's number, its numbers and its data.
Handler = Callable[[Event, int, list[int], bytes], None]


def load(
    role: str,
    sizes: Mapping[str, int],
    settings: Any,
    kept: Collection[str],
    fingerprint: bytes | None,
) -> tuple[Object, Any]:
    """Loads a role's programs, and returns them with their settings.

    They reuse the `kept` maps of a killed run that had the same fingerprint.
    """
    left, fingerprint = (hooks.maps_left_by(role), fingerprint) if fingerprint else ({}, b"")
    try:
        is_ours = "settings" in left and fingerprint in bytes(left["settings"].array(c.c_uint8))
        reused = {name: left[name] for name in ("settings", *kept)} if is_ours else {}
        loaded = Object(role, sizes, reused)
    except OSError as error:
        raise Unsupported(f"its maps cannot be made: {error.strerror}") from None
    finally:
        for each in left.values():
            os.close(each.descriptor)
    shared_settings = loaded.map("settings").array(settings)[0]
    layout.write(shared_settings.fingerprint, fingerprint)
    return loaded, shared_settings


def fingerprint_of(
    role: str, sizes: Mapping[str, int], kept: Collection[str], identity: object
) -> bytes:
    """It covers the compiled object, so no build ever reads the maps of another."""
    about = path_of(role).read_bytes() + repr(([sizes[name] for name in kept], identity)).encode()
    return hashlib.sha256(about).digest()[:16]


def install_keys(loaded: Object, link: int, keys: TunnelKeys) -> None:
    for purpose, key in enumerate(keys.aes_keys):
        context = KeyContext(number=link * PURPOSES + purpose)
        layout.write(context.bytes, key)
        layout.write(context.subkeys, _cmac_subkeys(key))
        if loaded.program("install_key").run(context=context)[0]:
            raise Unsupported("the kernel cannot make an AES cipher for eBPF")


def _cmac_subkeys(key: bytes) -> bytes:
    """RFC 4493, section 2.3."""
    block = int.from_bytes(
        Cipher(algorithms.AES128(key), modes.ECB()).encryptor().update(bytes(16))
    )
    subkeys = b""
    for _ in range(2):
        block = block << 1 ^ (1 << 128 | 0x87) * (block >> 127)
        subkeys += block.to_bytes(16)
    return subkeys


class Entries:
    """Keeps some of a map's entries equal to a mapping, by writing only the differences."""

    def __init__(self, table: Map, present: Iterable[tuple[bytes, bytes]] = ()) -> None:
        self._map, self._present = table, dict(present)

    def sync(self, wanted: Mapping[bytes, int | bytes]) -> None:
        """Makes the entries equal to `wanted`. Entries that others wrote are left alone."""
        values = {
            k: v if isinstance(v, bytes) else layout.NUMBER.pack(v) for k, v in wanted.items()
        }
        for key in self._present.keys() - values.keys():
            self._map.remove(key)
        for key, value in values.items() - self._present.items():
            with suppress(OSError):  # The map is full of a dead engine's entries.
                self._map.put(key, value)
        self._present = values


class Reader:
    """Reads the programs' event rings and counters."""

    def __init__(self, loaded: Object, links: int, handle: Handler) -> None:
        self._handle, self._counters = handle, loaded.map("counters")
        self._rings = {
            Ring(loaded.map(name), self._on_record): n for name, n in _DRAIN_LIMITS.items()
        }
        self._counted = [self._counters.sums(link) for link in range(links)]

    def drain(self) -> None:
        for ring, most in self._rings.items():
            ring.drain(most)

    def counts(self, link: int) -> Counter[Any]:
        """The link's packets by reason, since the last call."""
        before, self._counted[link] = self._counted[link], self._counters.sums(link)
        each = zip(REASONS, self._counted[link], before, strict=True)
        return Counter({reason: new - old for reason, new, old in each if new > old})

    def _on_record(self, record: bytes) -> None:
        header = EventHeader.from_buffer_copy(record)
        self._handle(header.kind, header.peer, header.numbers[:], record[c.sizeof(header) :])
