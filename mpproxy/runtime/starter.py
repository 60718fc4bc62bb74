"""The files that `mpproxy init` writes."""

import json
import re
import secrets
from pathlib import Path

from mpproxy.config.values import Origin
from mpproxy.system.atomic_write import create

_MBOX = """\
# The mbox: `mpproxy mbox -c mbox.yaml`. Paths are relative to this file.
version: 2
listen: ["127.0.0.1:8080"]
secret_file: mbox.key
sites:
  - host: {host}
    origin: {origin}
    redirect: {{when: auto}}  # Nobody needs a token, and nobody is redirected while all is calm.
    policy: per_sender
    # To police packets, run the CHM at the victim, copy site.key there, and uncomment:
    # tunnel:
    #   key_file: site.key
"""

_CHM = """\
# The victim's side: `mpproxy chm -c chm.yaml`, as root. Paths are relative to this file.
version: 1
key_file: site.key
mboxes: [198.18.1.1]  # Replace with your mboxes' addresses.
protect: [tcp/{port}]  # Reachable only through an mbox. Other ports are untouched.
"""


def _quoted(text: str) -> str:
    return text if re.fullmatch(r"\w[\w.:/-]*", text) else json.dumps(text)


def new_key() -> str:
    """Returns the text of a key file: 64 random hex digits."""
    return secrets.token_hex(32) + "\n"


def write_starter(folder: Path, host: str, origin: Origin) -> dict[Path, bool]:
    """Writes the starter files that do not exist yet. Returns whether each was written."""
    folder.mkdir(parents=True, exist_ok=True)
    files = (
        ("mbox.yaml", _MBOX.format(host=_quoted(host), origin=_quoted(str(origin))), 0o644),
        ("chm.yaml", _CHM.format(port=origin.endpoint.port or 80), 0o644),
        ("mbox.key", new_key(), 0o600),
        ("site.key", new_key(), 0o600),
    )
    return {folder / name: create(folder / name, text, mode) for name, text, mode in files}
