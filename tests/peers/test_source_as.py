import signal
import socket
import ssl
import subprocess
import time
from ipaddress import ip_address

import pytest

from mpproxy.auth.peer_keys import Identity
from mpproxy.auth.seals import Seal, SealingKey
from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.peers import control
from tests.support.deployments import OTHER_SITE, SourceAs
from tests.support.mbox import AWAY, HOME, SITE

OUTSIDE = "127.1.0.1"
BACK = f"https://{SITE}/.well-known/mpproxy/arrive?ticket"


def register(world, **settings):
    proxy = world.start_proxy()
    world.start_mbox(**settings)
    world.submit(world.upload())
    world.wait_for("by p")
    return proxy


@pytest.fixture(scope="module")
def running(module_origin):
    with SourceAs(module_origin) as world:
        world.proxy_process = register(world)
        yield world


def key_from_proxy(world, identity):
    context = control.pinned_context(identity, [Identity(b"p".ljust(32)).public], is_server=False)
    there = "127.0.0.1", world.addresses["p"].ports["peers"]
    with context.wrap_socket(socket.create_connection(there, 20)) as sock:
        sock.sendall(control.HELLO.pack(1, int(time.time())))
        offer = sock.recv(control.OFFER.size)
    return offer and SealingKey(*control.OFFER.unpack(offer)[1:])


def down_because(world):
    wait_until(lambda: world.mbox.events("an AS's proxy is down"), "the log")
    return world.mbox.events("an AS's proxy is down")[0]["cause"]


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_covered_visitor_goes_by_its_proxy_and_no_other_does(running, origin, scheme):
    for source, redirects in ((HOME, 3), (OUTSIDE, 1)):
        visitor = running.visitor(source)
        assert visitor.visit(running.url(scheme=scheme), method="PUT", body=b"form") == "ok"
        assert len(visitor.urls) == 1 + redirects
        assert (origin.seen[-1].target, origin.seen[-1].body) == ("/page?x=1", b"form")


@pytest.mark.parametrize("attacker", [AWAY, OUTSIDE])
def test_a_seal_opens_only_for_its_own_address(running, attacker):
    url = running.visitor().walk(running.url(), "/seal?")
    assert running.visitor(attacker).visit(url) == "wrong_address"
    assert running.visitor().visit(url[:-5]) == "bad_proof"
    assert running.visitor().visit(url) == "ok"


def test_the_site_wants_the_proxys_attestation(running):
    one, other = (running.visitor().walk(running.url(), "/arrive?") for _ in range(2))
    start = one.rpartition(".")[0]
    for url in (start, f"{start}.{other.rpartition('.')[2]}"):
        assert running.visitor().visit(url) == "bad_proof"


def test_the_proxy_serves_only_the_sites_that_it_lists(running):
    assert running.visitor().visit(running.url(site=OTHER_SITE)) == "bad_proof"


@pytest.mark.parametrize(
    ("source", "age_s", "back", "status"),
    [
        (HOME, 0, BACK, 302),
        (OUTSIDE, 0, BACK, 403),
        (HOME, 70, BACK, 403),
        (HOME, 0, BACK.replace(SITE, f"not{SITE}"), 403),
        (HOME, 0, BACK.replace(SITE, f"{SITE}@other.test"), 403),
        (HOME, 0, f"https://{SITE}/elsewhere?", 403),
        (HOME, 0, f"{BACK}\r\nSet-Cookie: a=b", 403),
    ],
)
def test_the_proxy_does_not_take_an_mboxs_word(running, source, age_s, back, status):
    seal = Seal(ip_address(source).packed, int(time.time()) + 60 - age_s, b"share", back.encode())
    sealed = key_from_proxy(running, running.identity).seal(seal).decode()
    url = f"{running.addresses['p'].urls[0]}/.well-known/mpproxy/seal?{sealed}"
    assert running.visitor(source).ask(url).status == status


def test_the_proxy_gives_an_unknown_mbox_no_key(running):
    try:
        key = key_from_proxy(running, Identity(bytes(32)))
    except (ssl.SSLError, ConnectionResetError, BrokenPipeError):  # An alert, or the close after.
        key = None
    assert not key
    running.proxy_process.wait_for("a handshake failed")
    assert key_from_proxy(running, running.identity)


def test_the_mbox_takes_no_key_from_another_than_the_registered_proxy(world):
    world.start_mbox(), world.start_proxy()
    world.submit(world.upload(key=Identity(bytes(32)).public.hex()))
    assert "does not have the key" in down_because(world)
    assert world.fate() == "as_proxy_down"


def test_a_registration_ends_weaker_tokens(world):
    world.start_mbox(), world.start_proxy()
    assert (visitor := world.visitor()).visit(world.url()) == "ok"
    world.submit(world.upload())
    world.wait_for("by p")
    assert "/seal?" in visitor.ask(visitor.urls[-1])["Location"]


def test_keys_are_replaced_and_a_seal_outlives_its_key(world):
    def seal():
        return world.visitor().walk(world.url(), "/seal?")

    register(world, rekey="1s")
    first = seal()
    wait_until(lambda: seal().split("?")[1][:12] != first.split("?")[1][:12], "a new key")
    assert [world.visitor().visit(url) for url in (first, seal())] == ["ok", "ok"]
    assert not world.mbox.events("an AS's proxy is down")


def test_while_the_proxy_is_down_only_those_with_a_token_get_in(world):
    proxy = register(world)
    (visitor := world.visitor()).visit(world.url())
    proxy.stop(signal.SIGKILL)
    down_because(world)
    wait_until(lambda: world.visitor().ask(world.url()).status == 503, "the workers to know")
    assert visitor.ask(visitor.urls[-1]).body == b"ok"
    world.start_proxy()
    world.wait_for("by p")


@pytest.mark.parametrize("world", [{"when_down": "weaker"}], indirect=True)
def test_or_a_weaker_token_does_until_it_is_back(world):
    register(world).stop()
    wait_until(lambda: "/seal?" not in world.visitor().ask(world.url())["Location"], "the loss")
    assert (visitor := world.visitor()).visit(world.url()) == "ok"
    world.start_proxy()
    world.wait_for("by p")
    assert "/seal?" in visitor.ask(visitor.urls[-1])["Location"]


@pytest.mark.parametrize("world", [{"bodies": "refuse"}], indirect=True)
def test_a_site_may_keep_bodies_from_the_proxy(world):
    register(world)
    assert world.visitor().visit(world.url(), method="POST", body=b"form") == "body_withheld"


@pytest.mark.network
def test_an_ipv6_customer_is_sent_to_the_proxys_ipv6_listener(world):
    site_port, proxy_port = free_port(), free_port()
    own = {"prefixes": ["127.0.0.0/24", "::1/128"], "ipv6_url": [f"http://[::1]:{proxy_port}"]}
    (path := world.folder / "pinned.json").write_bytes(world.registration(**own))
    world.start_proxy(listen=f"[::1]:{proxy_port}", **own)
    world.start_mbox({"listen": [f"[::1]:{site_port}"]}, pinned=str(path))
    curl = ["curl", "-qfsL", "--noproxy", "*", "--connect-to", "::[::1]:"]
    curl += ["-w", " %{num_redirects}", f"http://{SITE}:{site_port}/"]
    wait_until(lambda: subprocess.run(curl, capture_output=True).stdout == b"ok 3", "the proof")
