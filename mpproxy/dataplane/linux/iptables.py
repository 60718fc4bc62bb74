"""Our own iptables chains. The only change to any other chain is one jump into ours."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial

from mpproxy.core.wire import icmp
from mpproxy.dataplane.linux import nftables, notifications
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
        self._wanted: Rules = {}
        # Our rules in each IP version and table, as iptables itself spells them.
        self._listings: dict[tuple[int, str], list[str]] = {}

    def apply(self, rules: Rules) -> None:
        """Replaces all our rules. Each table changes atomically, so no port is briefly open."""
        before = self._wanted
        self._wanted = {version: rules.get(version, {}) for version in _COMMANDS}
        for version, wanted in self._wanted.items():
            if wanted != before.get(version):  # iptables is slow, and packets may be waiting.
                self._write(version)

    def remove(self) -> None:
        """Removes all our chains, and the jumps into them."""
        self._wanted = {}
        self.apply({})

    def find_damage(self) -> str:
        return next(filter(None, (self._damage_in(*place) for place in self._places())), "")

    def restore(self) -> None:
        for version in self._wanted:
            self._write(version)
        for place in self._places():
            if nftables.is_dormant(*place):
                nftables.wake(*place)

    def _places(self) -> list[tuple[int, str]]:
        """Returns the IP version and the name of each table that has rules of ours."""
        return sorted({(version, name) for version, own in self._wanted.items() for name, _ in own})

    def _damage_in(self, version: int, table: str) -> str:
        where = f"the {table} table of {_COMMANDS[version]}"
        try:
            listing = [line for line in _list(version, table) if self._prefix in line]
        except SetupError as error:
            return str(error)
        # Besides its rules, a chain has a line that declares it, and a jump into it.
        chains = (rules for (name, _), rules in self._wanted[version].items() if name == table)
        is_complete = len(listing) == sum(len(rules) + 2 for rules in chains)
        if not is_complete or listing != self._listings.setdefault((version, table), listing):
            return f"our chains {'differ in' if listing else 'are gone from'} {where}"
        return f"{where} is dormant" if nftables.is_dormant(version, table) else ""

    def _write(self, version: int) -> None:
        for table in _TABLES:
            self._listings.pop((version, table), None)
        wanted = self._wanted[version]
        if script := "".join(self._script(version, table, wanted) for table in _TABLES):
            _run(f"{_COMMANDS[version]}-restore", "--wait", "--noflush", stdin=script)

    def _list_or_reclaim(self, version: int, table: str) -> list[str]:
        try:
            return _list(version, table)
        except SetupError:
            nftables.delete_chains(version, table, self._prefix)
        try:
            return _list(version, table)
        except SetupError as error:
            if "incompatible" not in str(error):
                raise
            remedy = f"give your own nftables table `{table}` another name"
            raise SetupError(f"{error}; {remedy}") from None

    def _script(
        self, version: int, table: str, rules: Mapping[tuple[str, str], Sequence[str]]
    ) -> str:
        """Returns the iptables-restore input that replaces our chains in one table, or ""."""
        wanted = {hook: chain_rules for (name, hook), chain_rules in rules.items() if name == table}
        try:
            present = self._list_or_reclaim(version, table)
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


def _list(version: int, table: str) -> list[str]:
    return _run(_COMMANDS[version], "--wait", "-t", table, "-S").splitlines()


def on_rule_changes(stack: ExitStack) -> notifications.CheckSchedule:
    """Returns the schedule on which to check our rules."""
    if "nf_tables" in _run("iptables", "--version"):
        return notifications.on_nftables_changes(stack)
    return notifications.polling()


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
