"""An origin that has a name: its addresses may be dead, may change, or may not be found."""

import asyncio
import socket
import ssl
from contextlib import ExitStack, contextmanager

import pytest

from mpproxy.config.schema.tls import OriginTls
from mpproxy.config.values import parse_origin
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.net.named_hosts import NamedHosts
from mpproxy.pki.dev_ca import write_certificate
from mpproxy.proxy.upstream.pool import KeepalivePool
from tests.support.mbox import Mbox
from tests.support.wire import Origin

pytestmark = pytest.mark.network

NAME, OLD, NEW = "origin.test", "127.0.0.11", "127.0.0.12"


class Network:
    """Stands in for the running loop's resolver, and can move its clock on."""

    def __init__(self, stack, monkeypatch):
        loop = asyncio.get_running_loop()
        self.answer = [OLD]  # Addresses, an error, or None for a resolver that hangs.
        self.lookups = self.skipped_s = 0
        self.names, self.connections = NamedHosts(), ConnectionSet()
        stack.callback(self.connections.close)
        self.port = stack.enter_context(Origin(host=NEW)).port
        clock = loop.time
        monkeypatch.setattr(loop, "time", lambda: clock() + self.skipped_s)
        monkeypatch.setattr(loop, "getaddrinfo", self._look_up)

    async def _look_up(self, name, port, **_):
        self.lookups += 1
        if self.answer is None:
            await asyncio.Event().wait()
        if isinstance(self.answer, OSError):
            raise self.answer
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (each, port)) for each in self.answer]

    def pool(self, scheme="http", **tls):
        origin = parse_origin(f"{scheme}://{NAME}:{self.port}")
        named = self.names.get(NAME, self.port)
        return KeepalivePool(origin, OriginTls(**tls), self.connections, named)

    async def use(self, pool):
        """Gives the address that a request would go to."""
        upstream = pool.reuse(None, can_retry=True) or await pool.connect(None, 10)
        pool.release(upstream)
        await asyncio.sleep(0)
        return upstream.transport.get_extra_info("peername")[0]


@pytest.fixture
async def network(monkeypatch):
    with ExitStack() as stack:
        yield Network(stack, monkeypatch)


@contextmanager
def dropping(address):
    """A listener whose queue is full drops each SYN, as a firewall does."""
    with socket.create_server(address, backlog=0), socket.create_connection(address):
        yield


@pytest.mark.parametrize("death", ["refuses", "drops"])
async def test_a_dead_first_address_is_passed_over_and_then_tried_last(network, death):
    network.answer = [OLD, NEW]
    with dropping((OLD, network.port)) if death == "drops" else ExitStack():
        pool = network.pool()
        assert await network.use(pool) == NEW
    with Origin(host=OLD, port=network.port):
        network.skipped_s += 2
        assert (await pool.connect(None, 10)).address == NEW
        assert network.lookups == 2


async def test_an_address_that_fails_at_tls_is_passed_over(network, tmp_path):
    ca_file, *files = write_certificate(tmp_path, [NAME])
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(*files)
    stranger = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)  # It has no certificate.
    with Origin(context, NEW) as origin, Origin(stranger, OLD, origin.port):
        network.answer, network.port = [OLD, NEW], origin.port
        assert await network.use(network.pool("https", ca_file=ca_file)) == NEW


@pytest.mark.parametrize("gap_s", [0.5, 4, 29])
async def test_a_move_is_followed_though_the_old_address_keeps_its_connection(network, gap_s):
    with Origin(host=OLD, port=network.port):
        pool = network.pool()
        assert await network.use(pool) == OLD
        network.answer = [NEW]
        while network.skipped_s < 15:
            network.skipped_s += gap_s
            address = await network.use(pool)
        assert address == NEW
        assert network.lookups <= 5


@pytest.mark.parametrize("failure", [socket.gaierror(socket.EAI_AGAIN, "try again"), None])
async def test_the_last_addresses_outlast_the_resolver_and_a_reload(network, failure):
    network.answer = [NEW]
    await network.use(network.pool())
    network.answer = failure
    for _ in range(3):
        network.skipped_s += 10
        assert await network.use(network.pool()) == NEW


async def test_a_name_that_was_never_found_says_so_and_is_asked_for_again(network):
    network.answer = socket.gaierror(socket.EAI_NONAME, "not known")
    with pytest.raises(OSError, match=f"cannot look up {NAME}: not known"):
        await network.use(pool := network.pool())
    network.answer = [NEW]
    network.skipped_s += 1.1
    assert await network.use(pool) == NEW


def test_an_mbox_reaches_an_origin_by_name(origin):
    with Mbox(f"http://localhost:{origin.port}") as mbox:
        assert [mbox.get().status for _ in range(3)] == [200] * 3
    assert origin.connections == 1
