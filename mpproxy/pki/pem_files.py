"""Reads PEM files as people put them together: in any order, and however the lines were joined."""

import re
import warnings
from contextlib import suppress
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from mpproxy.system.text_files import read_text

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----((?:(?!-----).)*)(-----END \1-----)?", re.DOTALL)


def certificate_blocks(path: Path) -> list[str]:
    """Returns each certificate in a file, as tidy PEM. Raises ValueError if there is none."""
    if not (blocks := _blocks(path, "CERTIFICATE")):
        raise ValueError(f"{path} holds no certificate; give a PEM file with BEGIN CERTIFICATE")
    return blocks


def key_block(path: Path) -> str:
    """Returns the first private key in a file, as tidy PEM. Raises ValueError if there is none."""
    if not (blocks := _blocks(path, "PRIVATE KEY")):
        raise ValueError(f"{path} holds no private key; give a PEM file with BEGIN PRIVATE KEY")
    return blocks[0]


def in_chain_order(blocks: list[str], key: str) -> dict[str, x509.Certificate | None]:
    """Puts the key's certificate first, then each one's issuer, and then any others.

    Each block comes with its certificate, or with None if only OpenSSL may be able to read it.
    """
    parsed = {block: _parse(block) for block in blocks}
    waiting = {block: each for block, each in parsed.items() if each}
    ordered: dict[str, x509.Certificate | None] = {}
    following = _blocks_for(key, waiting)
    while following:
        ordered[following[0]] = last = waiting.pop(following[0])
        following = [block for block, each in waiting.items() if each.subject == last.issuer]
    return ordered | parsed


def _blocks_for(key: str, certificates: dict[str, x509.Certificate]) -> list[str]:
    """Returns the blocks that certify this key. OpenSSL explains later why there are none."""
    blocks = []
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        # Only the public half is used here, and validating an RSA key takes a tenth of a second.
        private = load_pem_private_key(key.encode(), None, unsafe_skip_rsa_key_validation=True)
        for block, certificate in certificates.items():
            with suppress(ValueError, UnsupportedAlgorithm):
                blocks += [block] * (certificate.public_key() == private.public_key())
    return blocks


def _parse(block: str) -> x509.Certificate | None:
    # Some old roots have odd serial numbers.
    with suppress(ValueError, x509.InvalidVersion), warnings.catch_warnings(action="ignore"):
        return x509.load_pem_x509_certificate(block.encode())
    return None


def _blocks(path: Path, kind: str) -> list[str]:
    try:
        text = read_text(path).encode("ascii", "ignore").decode()
    except OSError as error:
        raise ValueError(
            f"cannot read {path}: {error.strerror}; check the path and its permissions"
        ) from None
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}; is it the right file?") from None
    if "-----BEGIN" not in text:
        raise ValueError(f"{path} is not in PEM format; convert it with openssl")
    blocks = []
    read_to = 0
    for block in _BLOCK.finditer(text):
        line_start = text.rfind("\n", 0, block.start()) + 1
        if text[max(read_to, line_start) : block.start()].strip():
            continue  # Other text comes first on its line, so it is commented out.
        read_to = block.end()
        label, body, end = block.groups()
        if not label.endswith(kind):
            continue
        if not end:
            line = text.count("\n", 0, block.start()) + 1
            raise ValueError(f"{path}: the {kind.lower()} at line {line} has no end; copy it again")
        # Only a key with a passphrase has headers, and those need their spaces and empty line.
        body = body.strip() if ":" in body else "\n".join(body.split())
        blocks.append(f"-----BEGIN {label}-----\n{body}\n{end}\n")
    return blocks
