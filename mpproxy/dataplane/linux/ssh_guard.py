"""Stops an engine from taking over the SSH port, which would lock the operator out."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpproxy.system.errors import SetupError

_SETTING = re.compile(
    r"^\s*(?:Port[\s=]+|ListenAddress[\s=]+(?:[^\s:]+|\[\S+\]):)(\d+)\b", re.I | re.M
)


def refuse_ssh_ports(
    tcp_ports: set[int], listed_in: str, settings: Path = Path("/etc/ssh")
) -> None:
    """Raises `SetupError` if SSH uses one of `tcp_ports`. `listed_in` names their setting."""
    if taken := tcp_ports.intersection(_ssh_ports(settings)):
        raise SetupError(
            f"SSH uses tcp/{min(taken)}, and taking it would lock you out; "
            f"remove it from {listed_in}"
        )


def _ssh_ports(settings: Path) -> Iterator[int]:
    """Yields the server port of the current SSH session, and the ports in sshd's settings."""
    # sshd sets this to: client address, client port, server address, server port.
    if (port := os.environ.get("SSH_CONNECTION", "").rpartition(" ")[2]).isdigit():
        yield int(port)
    for path in (settings / "sshd_config", *settings.glob("sshd_config.d/*.conf")):
        with suppress(OSError):
            yield from map(int, _SETTING.findall(path.read_text(errors="replace")))
