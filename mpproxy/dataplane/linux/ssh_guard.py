"""Keeps an engine from closing the door that the operator came in by, on whatever port that is."""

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
    if taken := tcp_ports.intersection(_ssh_ports(settings)):
        raise SetupError(
            f"SSH uses tcp/{min(taken)}, and taking it would lock you out; "
            f"remove it from {listed_in}"
        )


def _ssh_ports(settings: Path) -> Iterator[int]:
    # sshd sets this to: client address, client port, server address, server port.
    if (port := os.environ.get("SSH_CONNECTION", "").rpartition(" ")[2]).isdigit():
        yield int(port)
    for path in (settings / "sshd_config", *settings.glob("sshd_config.d/*.conf")):
        with suppress(OSError):
            yield from map(int, _SETTING.findall(path.read_text(errors="replace")))
