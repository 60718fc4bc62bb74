"""The names and addresses of the testbed for proofs.

client --+-- core --+-- attacker --+-- mbox a
 proxy --+          |              +-- mbox b
origin --+          +-- mbox c
"""

from mpproxy.lab.testbed.addresses import AddressPlan

#: For each machine but the core router: its parent, and the number of the network between them.
TREE = {
    "client": ("core", 0),
    "proxy": ("core", 1),
    "origin": ("core", 2),
    "attacker": ("core", 3),
    "a": ("attacker", 10),
    "b": ("attacker", 11),
    "c": ("core", 12),
}
MBOXES = "a", "b", "c"
SITES = {"host": "host.test", "cookie": "cookie.test"}
DOMAIN = "lab.test"  # Each machine's host name is in this domain.


def address_of(machine: str, host: int = 1) -> str:
    return AddressPlan(4).address(TREE[machine][1], host)
