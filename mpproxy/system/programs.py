"""Runs the machine's own programs."""

import os
import shutil
import subprocess

from mpproxy.system.errors import SetupError

PATH = os.pathsep.join((os.environ.get("PATH", ""), "/usr/sbin", "/sbin"))
_PATIENCE_S = 45


def find(name: str) -> str | None:
    """The program's path. It may be in an sbin folder that this user's PATH lacks."""
    return shutil.which(name, path=PATH)


def run(name: str, *arguments: str, package: str = "", stdin: str = "") -> str:
    """What it prints. Ctrl-C does not reach it, so it never stops half-way."""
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
            timeout=_PATIENCE_S,
        )
    except subprocess.TimeoutExpired:
        raise SetupError(f"{name} did not end within {_PATIENCE_S} s") from None
    if done.returncode:
        raise SetupError(f"{name} failed: {(done.stderr or done.stdout).strip()}")
    return done.stdout
