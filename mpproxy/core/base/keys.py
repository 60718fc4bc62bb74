"""Derives a separate key for each purpose from a configured secret, and computes the AES MACs."""

from typing import NamedTuple

from cryptography.hazmat.primitives import cmac, hashes
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

BLOCK_BYTES = 16
FIRST_UNPRIVILEGED_PORT = 1024


def derive(secret: bytes, purpose: str, length: int = 32) -> bytes:
    """Returns the key for `purpose`, by HKDF-SHA256. The secret is uniform, so there is no salt."""
    info = f"mpproxy v1 {purpose}".encode()
    return HKDF(hashes.SHA256(), length, salt=None, info=info).derive(secret)


class CbcMac:
    """AES-128 CBC-MAC. Each key serves one message length, since mixing lengths allows forgery."""

    def __init__(self, key: bytes, blocks: int) -> None:
        # Chaining by hand over one ECB context saves a key schedule for each packet.
        self._encrypt = Cipher(algorithms.AES128(key), modes.ECB()).encryptor().update
        self._length = blocks * BLOCK_BYTES

    def __call__(self, message: bytes) -> bytes:
        if len(message) != self._length:
            raise ValueError(f"this key authenticates {self._length} bytes, not {len(message)}")
        tag = self._encrypt(message[:BLOCK_BYTES])
        for start in range(BLOCK_BYTES, self._length, BLOCK_BYTES):
            block = int.from_bytes(message[start : start + BLOCK_BYTES])
            tag = self._encrypt((int.from_bytes(tag) ^ block).to_bytes(BLOCK_BYTES))
        return tag


class Cmac:
    """AES-128 CMAC, for messages of any length. Unlike HMAC, it can be computed in eBPF."""

    def __init__(self, key: bytes) -> None:
        self._fresh = cmac.CMAC(algorithms.AES128(key))

    def __call__(self, message: bytes) -> bytes:
        context = self._fresh.copy()
        context.update(message)
        return context.finalize()


class PortPair(NamedTuple):
    """The tunnel's two UDP ports: the secret that a filter checks."""

    mbox: int
    chm: int


class FilterKeys:
    """The keys and port pairs that an upstream filter derives from its own key."""

    def __init__(self, key: bytes) -> None:
        self.key = key
        self.name = derive(key, "name", 8).hex()
        self.announcement = derive(key, "announcement")
        self.receipt = derive(key, "receipt")

    def ports(self, number: int) -> PortPair:
        """Returns the port pair with this number. Pair 0 is fixed, and needs no announcement."""
        random = derive(self.key, f"ports {number}", 8)
        return PortPair(_port(random[:4]), _port(random[4:]))


class TunnelKeys:
    """The keys that an mbox and a CHM derive from their shared secret."""

    def __init__(self, secret: bytes) -> None:
        self.key_id = derive(secret, "key id", 1)[0]
        purposes = "capability", "flow 4", "flow 6", "feedback"
        self.aes_keys = capability, flow4, flow6, feedback = [
            derive(secret, p, 16) for p in purposes
        ]
        self.capability = CbcMac(capability, blocks=2)
        self.feedback = Cmac(feedback)
        self.flow4, self.flow6 = CbcMac(flow4, blocks=1), CbcMac(flow6, blocks=3)
        # This differs from the filters' key, so a filter cannot forge an announcement to an mbox.
        self.announcement = derive(secret, "announcement")
        self.gate = derive(secret, "gate")
        self.filter = FilterKeys(derive(secret, "filter"))
        self.fixed_ports = self.filter.ports(0)


def _port(random: bytes) -> int:
    # Providers block many low UDP ports outright, because reflection attacks use them.
    return FIRST_UNPRIVILEGED_PORT + int.from_bytes(random) % (65536 - FIRST_UNPRIVILEGED_PORT)
