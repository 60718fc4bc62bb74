"""The names and addresses of the testbed for proofs.

client --+-- core --+-- thief --+-- mbox a
 proxy --+          |           +-- mbox b
origin --+          +-- mbox c
"""

from mpproxy.lab.testbed.addresses import AddressPlan

#: Each machine but the core, with the one above it and the network between the two.
TREE = {
    "client": ("core", 0),
    "proxy": ("core", 1),
    "origin": ("core", 2),
    "thief": ("core", 3),
    "a": ("thief", 10),
    "b": ("thief", 11),
    "c": ("core", 12),
}
MBOXES = "a", "b", "c"
SITES = {"host": "host.test", "cookie": "cookie.test"}
DOMAIN = "lab.test"  # Each machine has its name under it.


def address_of(machine: str, host: int = 1) -> str:
    return AddressPlan(4).address(TREE[machine][1], host)
