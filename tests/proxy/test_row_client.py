import asyncio
import socket

from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.table import SenderTable
from mpproxy.proxy.row_client import RowClient


async def test_a_supervisor_that_dies_with_a_request_unread_causes_no_traceback():
    loop, errors = asyncio.get_running_loop(), []
    loop.set_exception_handler(lambda _, context: errors.append(context))
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with ours:
        client = RowClient(SenderTable(16, 1, b"salt"), ours)
        sender = SenderProfile(Sender(SenderKind.IPV4, bytes(16)))
        finding = asyncio.create_task(client.find(0, sender))
        await asyncio.sleep(0)
        theirs.close()
        for _ in range(3):
            await asyncio.sleep(0)
        finding.cancel()
        assert (errors, loop.remove_reader(ours)) == ([], False)
