"""Our own iptables chains. The only change to any other chain is one jump into ours."""

import os
import shutil
import subprocess
from collections.abc import Iterable, Mapping, Sequence

from mpproxy.packets.errors import SetupError

_COMMANDS = {4: "iptables", 6: "ip6tables"}
_TABLES = ("raw", "mangle")
_PATH = os.pathsep.join((os.environ.get("PATH", ""), "/usr/sbin", "/sbin"))

#: For each IP version, the rules for each (table, built-in chain).
Rules = Mapping[int, Mapping[tuple[str, str], Sequence[str]]]


class Firewall:
    """Owns the chains whose names begin with `MPPROXY-<role>-`, whichever run made them."""

    def __init__(self, role: str) -> None:
        self._prefix = f"MPPROXY-{role.upper()}-"

    def apply(self, rules: Rules) -> None:
        """Replaces all our rules. Each table changes at once, so nothing is briefly open."""
        for version in _COMMANDS:
            wanted = rules.get(version, {})
            if script := "".join(self._script(version, table, wanted) for table in _TABLES):
                _run(f"{_COMMANDS[version]}-restore", "--wait", "--noflush", stdin=script)

    def remove(self) -> None:
        self.apply({})

    def _script(
        self, version: int, table: str, rules: Mapping[tuple[str, str], Sequence[str]]
    ) -> str:
        wanted = {hook: own for (name, hook), own in rules.items() if name == table}
        try:
            present = _run(_COMMANDS[version], "--wait", "-t", table, "-S").splitlines()
        except SetupError:
            if wanted:
                raise
            return ""  # A kernel with no such table, or no IPv6, holds nothing of ours.
        old = [line.split()[1] for line in present if line.startswith(f"-N {self._prefix}")]
        new = [self._prefix + hook for hook in wanted]
        lines = [f":{chain} - [0:0]" for chain in sorted({*old, *new})]  # Makes it, or empties it.
        lines += [f"-D{line[2:]}" for line in present if f" -j {self._prefix}" in line]
        lines += [f"-X {chain}" for chain in old if chain not in new]
        for chain, (hook, own) in zip(new, wanted.items(), strict=True):
            lines += [f"-A {chain} {rule}" for rule in own]
            lines.append(f"-I {hook} -j {chain}")
        return "\n".join([f"*{table}", *lines, "COMMIT", ""]) if lines else ""


def by_version(rules: Iterable[tuple[int, str, str, str]]) -> Rules:
    """Groups (IP version, table, built-in chain, rule), keeping their order."""
    grouped: dict[int, dict[tuple[str, str], list[str]]] = {}
    for version, table, hook, rule in rules:
        grouped.setdefault(version, {}).setdefault((table, hook), []).append(rule)
    return grouped


def _run(name: str, *arguments: str, stdin: str = "") -> str:
    command = shutil.which(name, path=_PATH)
    if command is None:
        raise SetupError(f"{name} is not installed; install the iptables package")
    done = subprocess.run(
        [command, *arguments], input=stdin, capture_output=True, text=True, start_new_session=True
    )
    if done.returncode:
        raise SetupError(f"{name} failed: {done.stderr.strip()}")
    return done.stdout
