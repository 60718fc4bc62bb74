"""What the mbox's and the CHM's programs both need from Python: a start, keys, and a reader."""

import ctypes as c
import hashlib
import os
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.base.verdicts import Refusal, Verdict
from mpproxy.dataplane.bpf import hooks, layout
from mpproxy.dataplane.bpf.layout import EVENT, Event
from mpproxy.dataplane.bpf.libbpf import Map, Object, Ring, Unsupported, path_of

#: In the order of `enum reason`.
REASONS: list[Verdict | Refusal] = [*Verdict, *Refusal]
PURPOSES = 4
# Records in one turn. Strangers can fill all but the first ring.
_TURNS = {"trusted": 2048, "control": 64, "proofs": 64, "doubtful": 64}

#: Is told the kind of event, its link or its mbox, its numbers and its data.
Handler = Callable[[Event, int, list[int], bytes], None]


def load(
    role: str,
    sizes: Mapping[str, int],
    settings: Any,
    kept: Collection[str],
    fingerprint: bytes | None,
) -> tuple[Object, Any]:
    """The programs, and their settings. They get the maps that a killed run left, if those have the
    same fingerprint."""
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
    own = loaded.map("settings").array(settings)[0]
    layout.write(own.fingerprint, fingerprint)
    return loaded, own


def fingerprint_of(
    role: str, sizes: Mapping[str, int], kept: Collection[str], identity: object
) -> bytes:
    about = path_of(role).read_bytes() + repr(([sizes[name] for name in kept], identity)).encode()
    return hashlib.sha256(about).digest()[:16]


def install_keys(loaded: Object, link: int, keys: TunnelKeys) -> None:
    for purpose, key in enumerate(keys.aes_keys):
        context = struct.pack("=16s32sI4x", key, _cmac_subkeys(key), link * PURPOSES + purpose)
        buffer = c.create_string_buffer(context, len(context))
        if loaded.program("install_key").run(context=buffer)[0]:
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
    """Those of a map that change while the programs run."""

    def __init__(self, table: Map, present: Iterable[tuple[bytes, bytes]] = ()) -> None:
        self._map, self._present = table, dict(present)

    def become(self, wanted: Mapping[bytes, int | bytes]) -> None:
        values = {
            k: v if isinstance(v, bytes) else layout.NUMBER.pack(v) for k, v in wanted.items()
        }
        for key in self._present.keys() - values.keys():
            self._map.remove(key)
        for key, value in values.items() - self._present.items():
            with suppress(OSError):  # It is full of what an engine that died has left.
                self._map.put(key, value)
        self._present = values


class Reader:
    """Of what the programs tell, and count."""

    def __init__(self, loaded: Object, links: int, handle: Handler) -> None:
        self._handle, self._tallies = handle, loaded.map("tallies")
        self._rings = {Ring(loaded.map(name), self._on_record): n for name, n in _TURNS.items()}
        self._counted = [self._tallies.sums(link) for link in range(links)]

    def drain(self) -> None:
        for ring, most in self._rings.items():
            ring.drain(most)

    def counts(self, link: int) -> Counter[Any]:
        """Since it was last asked."""
        before, self._counted[link] = self._counted[link], self._tallies.sums(link)
        each = zip(REASONS, self._counted[link], before, strict=True)
        return Counter({reason: new - old for reason, new, old in each if new > old})

    def _on_record(self, record: bytes) -> None:
        kind, which, *numbers = EVENT.unpack_from(record)
        self._handle(kind, which, numbers, record[EVENT.size :])
