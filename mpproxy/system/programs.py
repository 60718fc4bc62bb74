"""Runs external programs, such as iptables."""

import os
import shutil
import subprocess

from mpproxy.system.errors import SetupError

PATH = os.pathsep.join((os.environ.get("PATH", ""), "/usr/sbin", "/sbin"))
_TIMEOUT_S = 45


def find(name: str) -> str | None:
    """Returns the program's path, or None.

    The sbin folders are searched even if PATH lacks them.
    """
    return shutil.which(name, path=PATH)


def run(name: str, *arguments: str, package: str = "", stdin: str = "") -> str:
    """Runs a program, and returns its standard output. Raises `SetupError` if it fails.

    The program gets its own session, so that Ctrl-C cannot stop it half-way. `package` is what to
    install if the program is missing.
    """
    if (command := find(name)) is None:
        remedy = f"install the {package} package" if package else "correct the command"
        raise SetupError(f"{name} is not installed; {remedy}")
    try:
        done = subprocess.run(
            [command, *arguments],
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            start_new_session=True,
            timeout=_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        raise SetupError(f"{name} did not end within {_TIMEOUT_S} s") from None
    if done.returncode:
        raise SetupError(f"{name} failed: {(done.stderr or done.stdout).strip()}")
    return done.stdout
