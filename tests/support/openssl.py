"""Certificates as an operator makes them, with plain `openssl` commands."""

import subprocess
from pathlib import Path
from typing import NamedTuple

NEW_KEY = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"


class Issued(NamedTuple):
    cert_file: Path
    key_file: Path

    @property
    def pem(self):
        return self.cert_file.read_text()


def issue(folder, name, issuer=None, names=""):
    """Makes a CA with no key usage, or with `names` like "DNS:a.test", a server or a client."""
    made = Issued(folder / f"{name}.crt", folder / f"{name}.key")
    command = ["openssl", "req", "-x509", *NEW_KEY, "-subj", f"/CN={name}"]
    command += "-out", made.cert_file, "-keyout", made.key_file
    if issuer:
        command += "-CA", issuer.cert_file, "-CAkey", issuer.key_file
    if names:
        command += "-addext", f"subjectAltName={names}", "-addext", "basicConstraints=CA:FALSE"
    subprocess.run(command, check=True, capture_output=True)
    return made
