"""The context policy: a site's signed list of its mboxes, and of what they may read or change."""

import base64
import hashlib
import json
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import pack
from mpproxy.auth.mctls.parts import Context, Contexts

VERSION = 1
_MOST_PARTS = 32
_MOST_MBOXES = 64
_LONGEST_CHAIN = 8
# The prefix of what is signed. As in RFC 9345, it keeps a TLS handshake's signature from ever being
# valid for a policy.
_SIGNED_AS = b" " * 64 + b"mpproxy context policy v1\0"
_LINE = {"request": (parts.METHOD, parts.PATH), "response": (parts.STATUS,)}
_NEVER_VISIBLE = b"connection", b"transfer-encoding", b"upgrade", parts.fold(parts.MARK)
# These parts say whose message it is or where it ends, so an mbox may not change them.
_NEVER_WRITTEN = parts.HOST, parts.PSEUDONYM, parts.METHOD, parts.STATUS, parts.LENGTH
_LONGEST_REASON = 200  # The library's reason may quote a stranger's certificate.
_USE_ANOTHER_KEY = "use a CA with an RSA or ECDSA key, and SHA-2"
# The library takes fewer kinds of authority than OpenSSL does for HTTPS. These are its words for a
# chain that may be genuine, and ours.
_AUTHORITY_FAULTS = {
    "Forbidden public key algorithm": (
        f"its kind of key, such as Ed25519, Ed448 or RSA-PSS, is not supported; {_USE_ANOTHER_KEY}"
    ),
    "Forbidden signature algorithm": f"its kind of signature is not supported; {_USE_ANOTHER_KEY}",
    "malformed DNS name constraint": (
        "a name constraint has a form that is not supported; write it with no leading dot"
    ),
    "name constraint": "its name constraints do not allow every name in the site's certificate",
}


@dataclass(frozen=True)
class ContextPolicy:
    """One site's policy. Constructing or decoding it does not verify its signature."""

    site: str
    expiry_s: int
    mboxes: tuple[bytes, ...]  # The mboxes' raw Ed25519 public keys.
    request: Contexts
    response: Contexts
    chain: tuple[x509.Certificate, ...] = ()
    signature: bytes = b""

    def __post_init__(self) -> None:
        """Sorts the parts by name. Raises ValueError if the policy is not valid."""
        if not 0 < len(self.mboxes) <= _MOST_MBOXES or {len(key) for key in self.mboxes} != {32}:
            raise ValueError(f"it needs from 1 to {_MOST_MBOXES} mboxes' keys")
        if not 0 <= self.expiry_s < 1 << 37 or len(self.chain) > _LONGEST_CHAIN:
            raise ValueError("its expiry or its chain is out of bounds")
        if parts.HOST not in self.request or parts.PSEUDONYM not in self.request:
            raise ValueError("the mbox must be able to read Host and X-Pseudonym")
        for direction, line in _LINE.items():
            _check(contexts := getattr(self, direction), (*line, parts.BODY))
            object.__setattr__(self, direction, dict(sorted(contexts.items())))

    @cached_property
    def _terms(self) -> bytes:
        directions = (
            pack(*(bytes((context,)) + name for name, context in contexts.items()))
            for contexts in (self.request, self.response)
        )
        return pack(self.site.encode(), pack(*self.mboxes), *directions)

    @cached_property
    def digest(self) -> bytes:
        """The hash by which the ends agree on a policy.

        It leaves out the expiry, so that the parties need not renew their copies at the same time.
        """
        return hashlib.sha256(self._terms).digest()

    @property
    def _signed(self) -> bytes:
        return _SIGNED_AS + self.expiry_s.to_bytes(8) + self._terms

    def signed(self, key: Any, chain: list[x509.Certificate]) -> "ContextPolicy":
        """Returns a copy that is signed with `key`, the private key of the site's certificate."""
        signature = key.sign(self._signed, *_scheme(key.public_key()))
        return replace(self, chain=tuple(chain), signature=signature)

    def check_signature(self) -> None:
        """Checks the signature against the first certificate, but not whether that is trusted."""
        try:
            key: Any = self.chain[0].public_key()
            key.verify(self.signature, self._signed, *_scheme(key))
        except (InvalidSignature, UnsupportedAlgorithm, ValueError, IndexError):
            raise ContextError("policy_altered", "its signature is wrong") from None

    def check_date(self, now_s: float) -> None:
        if now_s >= self.expiry_s:
            raise ContextError("policy_expired", str(datetime.fromtimestamp(self.expiry_s, UTC)))

    def verify(self, site: str, authorities: verification.Store, now_s: float) -> None:
        """Checks the site, the signature, the expiry and the chain. Raises `ContextError`."""
        if self.site != site:
            raise ContextError("policy_altered", f"it is not for {site}")
        self.check_signature()
        self.check_date(now_s)
        builder = verification.PolicyBuilder().store(authorities)
        builder = builder.time(datetime.fromtimestamp(now_s, UTC)).extension_policies(**_LIKE_TLS)
        try:
            verifier = builder.build_server_verifier(x509.DNSName(site))
            verifier.verify(self.chain[0], list(self.chain[1:]))
        except (verification.VerificationError, ValueError) as error:
            raise _chain_error(site, str(error)) from None

    def encode(self) -> bytes:
        document = {
            "version": VERSION,
            "site": self.site,
            "expires": self.expiry_s,
            "mboxes": [key.hex() for key in self.mboxes],
            "request": _to_json(self.request),
            "response": _to_json(self.response),
            "chain": [base64.b64encode(c.public_bytes(Encoding.DER)).decode() for c in self.chain],
            "signature": base64.b64encode(self.signature).decode(),
        }
        return json.dumps(document, indent=1).encode() + b"\n"

    @classmethod
    def decode(cls, data: bytes | str) -> "ContextPolicy":
        """Parses a policy without verifying it. Raises `ContextError`."""
        try:
            document = json.loads(data)
            if document["version"] != VERSION:
                raise ContextError("malformed", "the policy has another version; upgrade mpproxy")
            site, expiry_s = document["site"], document["expires"]
            if type(expiry_s) is not int or not site.isascii():
                raise ValueError
            return cls(
                site,
                expiry_s,
                tuple(map(bytes.fromhex, document["mboxes"])),
                _from_json(document["request"]),
                _from_json(document["response"]),
                chain=tuple(
                    x509.load_der_x509_certificate(base64.b64decode(each))
                    for each in document["chain"]
                ),
                signature=base64.b64decode(document["signature"]),
            )
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise ContextError("policy_altered", "it cannot be read") from None
        except x509.InvalidVersion:
            raise ContextError("policy_altered", "its chain cannot be read") from None


def _chain_error(site: str, reason: str) -> ContextError:
    """Explains why the library has refused a chain. It tells its reasons apart only by text."""
    reason = ascii(reason.removeprefix("validation failed: ")[:_LONGEST_REASON])[1:-1]
    for words, fault in _AUTHORITY_FAULTS.items():
        if words in reason:
            return ContextError("unusable_authority", fault)
    detail = f"no trusted authority says that {site} signed it; a private one needs a ca_file"
    return ContextError("policy_altered", f"{detail}; {reason}")


def _to_json(contexts: Contexts) -> dict[str, str]:
    return {name.decode(): context.name.lower() for name, context in contexts.items()}


def _from_json(contexts: Any) -> Contexts:
    return {name.encode(): Context[text.upper()] for name, text in contexts.items()}


def _check(contexts: Contexts, others: tuple[bytes, ...]) -> None:
    if len(contexts) > _MOST_PARTS:
        raise ValueError(f"at most {_MOST_PARTS} parts can be visible in each direction")
    for name, context in contexts.items():
        if name not in others and not (parts.NAME.fullmatch(name) and name == parts.fold(name)):
            raise ValueError(f"{parts.spell(name)!r} is no part in that direction")
        if name in _NEVER_VISIBLE or (context is Context.WRITE and name in _NEVER_WRITTEN):
            raise ValueError(f"an mbox may not {context.name.lower()} {parts.spell(name)}")


def _scheme(key: object) -> tuple[Any, ...]:
    """Returns the further arguments that `sign` and `verify` take for this type of key."""
    if isinstance(key, ec.EllipticCurvePublicKey):
        return (ec.ECDSA(hashes.SHA256()),)
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048:
        return padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256()
    if isinstance(key, ed25519.Ed25519PublicKey):
        return ()
    raise ValueError("the certificate's key must be ECDSA, Ed25519, or RSA of 2,048 bits or more")


def _signs_certificates(_: object, __: object, usage: x509.KeyUsage | None) -> None:
    if usage and not usage.key_cert_sign:
        raise ValueError("not for signing certificates")


def _is_for_servers(_: object, __: object, usage: x509.ExtendedKeyUsage | None) -> None:
    if usage and ExtendedKeyUsageOID.SERVER_AUTH not in usage:
        raise ValueError("not for servers")


def _is_an_authority(_: object, __: object, constraints: x509.BasicConstraints) -> None:
    if not constraints.ca:
        raise ValueError("not an authority")


# The library's default rules are for public CAs, and most private CAs break them. These are looser,
# like the checks of a TLS client.
_ANY = verification.Criticality.AGNOSTIC
_EVERY = verification.ExtensionPolicy.permit_all().may_be_present(
    x509.ExtendedKeyUsage, _ANY, _is_for_servers
)
_LIKE_TLS = {
    "ee_policy": _EVERY.require_present(x509.SubjectAlternativeName, _ANY, None),
    "ca_policy": _EVERY.require_present(
        x509.BasicConstraints, _ANY, _is_an_authority
    ).may_be_present(x509.KeyUsage, _ANY, _signs_certificates),
}
