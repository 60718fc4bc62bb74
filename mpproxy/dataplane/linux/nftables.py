"""Undoes what the `nft` command can do to iptables' tables, and iptables cannot undo.

The usual iptables keeps its tables in nftables. Where `nft` is not installed, none of this happens.
"""

import json
from contextlib import suppress

from mpproxy.system import programs
from mpproxy.system.errors import SetupError

_FAMILIES = {4: "ip", 6: "ip6"}


def is_dormant(version: int, table: str) -> bool:
    """Whether the table is switched off. iptables still lists its rules."""
    with suppress(SetupError):
        listing = programs.run("nft", "--terse", f"list table {_FAMILIES[version]} {table}")
        return "\tflags dormant" in listing
    return False


def wake(version: int, table: str) -> None:
    programs.run("nft", f"add table {_FAMILIES[version]} {table}")


def delete_chains(version: int, table: str, prefix: str) -> None:
    """Deletes the chains whose names have the prefix, and the jumps into them, if it can.

    Whoever saves `nft list ruleset` and loads it again puts our rules back in nftables' own terms.
    iptables then refuses to read the table.
    """
    place = f"{_FAMILIES[version]} {table}"
    with suppress(SetupError, ValueError):
        entries = json.loads(programs.run("nft", "--json", f"list table {place}"))["nftables"]
        names = (entry["chain"]["name"] for entry in entries if "chain" in entry)
        chains = [name for name in names if name.startswith(prefix)]
        script = [
            f"delete rule {place} {rule['chain']} handle {rule['handle']}"
            for rule in (entry["rule"] for entry in entries if "rule" in entry)
            if any({"jump": {"target": chain}} in rule["expr"] for chain in chains)
        ]
        script += [
            f"{verb} chain {place} {chain}" for chain in chains for verb in ("flush", "delete")
        ]
        programs.run("nft", "--file", "-", stdin="\n".join(script) + "\n")
