"""The memory that an mbox's processes have in common. It is made before they are forked."""

from mpproxy.core.board import Board
from mpproxy.core.census import Census
from mpproxy.core.ledger import FirstShares
from mpproxy.core.memory import Memory
from mpproxy.core.ports import PortMap
from mpproxy.core.pressure import Pressure
from mpproxy.core.shuns import Shuns
from mpproxy.core.table import SenderTable


class Shared:
    def __init__(
        self, max_senders: int, sites: int, workers: int, salt: bytes, kernel: Memory | None = None
    ) -> None:
        self.table = SenderTable(max_senders, sites, salt, kernel)
        self.ports = PortMap(self.table, kernel)
        self.shuns = Shuns(kernel, self.table.scatter) if kernel else None
        self.pressure = Pressure(sites)
        self.connections = Census(workers)
        self.streams = Census(workers)
        self.boards = [Board(workers) for _ in range(sites)]
        self.first_shares = [FirstShares() for _ in range(sites)]
