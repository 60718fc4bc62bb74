"""Our own iptables chains. The only change to any other chain is one jump into ours."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from mpproxy.core.wire import icmp
from mpproxy.system.errors import SetupError
from mpproxy.system.programs import run

_COMMANDS = {4: "iptables", 6: "ip6tables"}
_TABLES = ("raw", "mangle")
_run = partial(run, package="iptables")

#: The IP version, the table, the built-in chain, and the rule itself.
Rule = tuple[int, str, str, str]
#: For each IP version, the rules for each (table, built-in chain).
Rules = Mapping[int, Mapping[tuple[str, str], Sequence[str]]]


class Firewall:
    """Owns the chains whose names begin with `MPPROXY-<role>-`, whichever run made them."""

    def __init__(self, role: str) -> None:
        self._prefix = f"MPPROXY-{role.upper()}-"
        self._applied: Rules = {}

    def apply(self, rules: Rules) -> None:
        """Replaces all our rules. Each table changes atomically, so no port is briefly open."""
        for version in _COMMANDS:
            wanted = rules.get(version, {})
            if wanted == self._applied.get(version):
                continue  # Running iptables is slow, and packets may be waiting for it.
            if script := "".join(self._script(version, table, wanted) for table in _TABLES):
                _run(f"{_COMMANDS[version]}-restore", "--wait", "--noflush", stdin=script)
        self._applied = {version: rules.get(version, {}) for version in _COMMANDS}

    def remove(self) -> None:
        """Removes all our chains, and the jumps into them."""
        self._applied = {}
        self.apply({})

    def _script(
        self, version: int, table: str, rules: Mapping[tuple[str, str], Sequence[str]]
    ) -> str:
        """Returns the iptables-restore input that replaces our chains in one table, or ""."""
        wanted = {hook: chain_rules for (name, hook), chain_rules in rules.items() if name == table}
        try:
            present = _run(_COMMANDS[version], "--wait", "-t", table, "-S").splitlines()
        except SetupError:
            if wanted:
                raise
            return ""  # A kernel with no such table, or no IPv6, holds nothing of ours.
        old = [line.split()[1] for line in present if line.startswith(f"-N {self._prefix}")]
        new = [self._prefix + hook for hook in wanted]
        # Declaring a chain creates it, or flushes it if it exists.
        lines = [f":{chain} - [0:0]" for chain in sorted({*old, *new})]
        lines += [f"-D{line[2:]}" for line in present if f" -j {self._prefix}" in line]
        lines += [f"-X {chain}" for chain in old if chain not in new]
        for chain, (hook, chain_rules) in zip(new, wanted.items(), strict=True):
            lines += [f"-A {chain} {rule}" for rule in chain_rules]
            lines.append(f"-I {hook} -j {chain}")
        return "\n".join([f"*{table}", *lines, "COMMIT", ""]) if lines else ""


def by_version(rules: Iterable[Rule]) -> Rules:
    """Groups rules by IP version and then by (table, built-in chain), keeping their order."""
    grouped: dict[int, dict[tuple[str, str], list[str]]] = {}
    for version, table, hook, rule in rules:
        grouped.setdefault(version, {}).setdefault((table, hook), []).append(rule)
    return grouped


def port_pair(source_port: int, destination_port: int) -> str:
    """Returns the match for UDP with these ports."""
    return f"-p udp --sport {source_port} --dport {destination_port}"


def icmp_errors(version: int) -> list[str]:
    """Returns one match for each type of ICMP error in this IP version."""
    match = "-p icmp --icmp-type" if version == 4 else "-p icmpv6 --icmpv6-type"
    return [f"{match} {kind}" for kind in icmp.ERRORS[version]]
