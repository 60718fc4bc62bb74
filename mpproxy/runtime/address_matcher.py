"""The part of a match that depends only on the client's address. No I/O."""

from mpproxy.config.schema.match import Match
from mpproxy.core.base.addresses import Address
from mpproxy.routing.tables import AsTable


class AddressMatcher:
    """Tests a match's `network`, `network_file` and `asn`."""

    def __init__(self, match: Match, as_table: AsTable | None) -> None:
        self._networks = match.network
        self._lists = [file.table for file in match.network_file]
        self._asns = frozenset(match.asn)
        self._as_table = as_table

    def __call__(self, address: Address) -> bool:
        if self._asns and not (self._as_table and self._as_table(address) in self._asns):
            return False
        if not (self._networks or self._lists):
            return True
        return address in self._networks or any(table(address) for table in self._lists)
