"""One key for each purpose, derived from a configured secret, and the MAC of the capabilities."""

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

BLOCK_BYTES = 16
FIRST_UNPRIVILEGED_PORT = 1024


def derive(secret: bytes, purpose: str, length: int = 32) -> bytes:
    """HKDF-SHA256 with no salt: the secret is already uniform."""
    info = f"mpproxy v1 {purpose}".encode()
    return HKDF(hashes.SHA256(), length, salt=None, info=info).derive(secret)


class CbcMac:
    """AES-128 CBC-MAC. It can be forged across lengths, so each key serves a single length."""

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


class TunnelKeys:
    """All that an mbox and a CHM derive from the key they share."""

    def __init__(self, secret: bytes) -> None:
        self.key_id = derive(secret, "key id", 1)[0]
        self.capability = CbcMac(derive(secret, "capability", 16), blocks=2)
        self.flow4 = CbcMac(derive(secret, "flow 4", 16), blocks=1)
        self.flow6 = CbcMac(derive(secret, "flow 6", 16), blocks=3)
        self.feedback = derive(secret, "feedback")
        filter_key = derive(secret, "filter")
        self.mbox_port = _port(derive(filter_key, "mbox port", 4))
        self.chm_port = _port(derive(filter_key, "chm port", 4))


def _port(random: bytes) -> int:
    # Providers block many low UDP ports outright, because reflection attacks use them.
    return FIRST_UNPRIVILEGED_PORT + int.from_bytes(random) % (65536 - FIRST_UNPRIVILEGED_PORT)
