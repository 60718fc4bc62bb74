"""One release's folder of fixtures, and a working copy of its files with the keys beside them.

No key is stored. Each comes from its name, so every run has the keys that the release had.
"""

import hashlib
import io
import json
import os
import shutil
import socket
from contextlib import chdir, redirect_stdout
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from unittest import mock

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)
from typer.main import get_command

from tests.compat.internals import app

RELEASES = Path(__file__).parent / "releases"
HOST = "victim.test"
#: The Unix time, in 2096, at which the fixtures were issued. None expires before it.
ISSUED_S = 4_000_000_000
VALIDITY = datetime(2020, 1, 1, tzinfo=UTC), datetime(2120, 1, 1, tzinfo=UTC)


def secret(name):
    return hashlib.sha256(f"compatibility tests: {name}".encode()).digest()


@cache
def root_command():
    return get_command(app)


class Release:
    def __init__(self, name, folder):
        """The working copy is made in `folder`, where daemons may change it."""
        self.stored, self.folder = RELEASES / name, folder
        shutil.copytree(self.stored / "files", folder, dirs_exist_ok=True)
        for key in ("mbox", "site", "other", "deployment", "proxy"):
            (folder / f"{key}.key").write_text(secret(key).hex() + "\n")
        for password in ("admin-token", "credential", "redis-password"):
            (folder / password).write_text(secret(password).hex() + "\n")
        (folder / "chm.yaml").write_text("{key_file: site.key, mboxes: 192.0.2.1, protect: tcp/80}")
        (folder / "filter.key").write_text(self.run("filter key -c chm.yaml"))
        signer = ed25519.Ed25519PrivateKey.from_private_bytes(secret("pseudonyms"))
        public = signer.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        (folder / "pseudonyms.key").write_bytes(_pem(signer))
        (folder / "pseudonyms.pub").write_bytes(public)
        _write_certificates(folder / "certs")
        self.ca_file = folder / "certs/ca.crt"

    def load(self, name):
        return json.loads((self.stored / f"{name}.json").read_text())

    def path(self, name):
        return str(self.folder / name)

    def run(self, line, **environment):
        """What `mpproxy LINE` prints in the working copy, on a machine with three CPUs."""
        with (
            chdir(self.folder),
            redirect_stdout(io.StringIO()) as printed,
            mock.patch.dict(os.environ, {"STATE_DIRECTORY": ""} | environment),
            mock.patch.object(os, "sched_getaffinity", return_value={0, 1, 2}),
            # `check` tries each listener's port, which something on this machine may have.
            mock.patch.object(socket.socket, "bind"),
        ):
            status = root_command().main(line.split(), "mpproxy", standalone_mode=False)
        assert not status, f"`mpproxy {line}` failed"
        return printed.getvalue().replace(str(self.folder), ".")

    def output(self, line):
        """In the form in which it is stored. A secret is stored only as its digest."""
        text = self.run(line)
        if line.startswith(("token ", "filter key ")):
            return {"sha256": hashlib.sha256(text.encode()).hexdigest()}
        if "--json" in line:
            return json.loads(text)
        return [row for row in text.splitlines() if not row.lstrip().startswith(("#", "!"))]


def _pem(key):
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def _write_certificates(folder):
    folder.mkdir(exist_ok=True)
    ca_key, key = (
        ec.derive_private_key(int.from_bytes(secret(name)[:31]), ec.SECP256R1())
        for name in ("authority", "certificate")
    )
    names = x509.SubjectAlternativeName(map(x509.DNSName, (HOST, f"*.{HOST}", "victim.localhost")))
    signs_certificates = x509.KeyUsage(*[False] * 5, True, True, False, False)
    ca = _certify("CA", ca_key, ca_key, x509.BasicConstraints(True, 0), signs_certificates)
    (folder / "ca.crt").write_bytes(ca)
    for name in (HOST, "victim.localhost"):
        (folder / f"{name}.crt").write_bytes(_certify("site", key, ca_key, names))
        (folder / f"{name}.key").write_bytes(_pem(key))


def _certify(subject, key, ca_key, *extensions):
    issuer, subject = (x509.Name.from_rfc4514_string(f"CN={name}") for name in ("CA", subject))
    builder = x509.CertificateBuilder(issuer, subject, key.public_key(), 1, *VALIDITY)
    for extension in (
        *extensions,
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()),
    ):
        builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
    return builder.sign(ca_key, hashes.SHA256()).public_bytes(Encoding.PEM)
