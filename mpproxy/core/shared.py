"""The memory that an mbox's processes have in common. It is made before they are forked."""

from mpproxy.core.board import Board
from mpproxy.core.census import Census
from mpproxy.core.ledger import FirstShares
from mpproxy.core.ports import PortMap
from mpproxy.core.pressure import Pressure
from mpproxy.core.table import SenderTable


class Shared:
    def __init__(self, max_senders: int, sites: int, workers: int, salt: bytes) -> None:
        self.table = SenderTable(max_senders, sites, salt)
        self.ports = PortMap(self.table)
        self.pressure = Pressure(sites)
        self.connections = Census(workers)
        self.streams = Census(workers)
        self.boards = [Board(workers) for _ in range(sites)]
        self.first_shares = [FirstShares() for _ in range(sites)]
