import signal
import socket
import time
from contextlib import ExitStack
from urllib.request import urlopen

import pytest

from mpproxy.auth.tickets import Tickets
from mpproxy.auth.tokens import Tokens
from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import metric
from tests.support.deployments import OTHER_SITE, Multipath
from tests.support.files import mpproxy
from tests.support.mbox import AWAY, HOME, SITE
from tests.support.routes import table_dump
from tests.support.wire import OK, request

COOKIE = {"redirect": {"carrier": "cookie"}}
EXEMPT = "/robots.txt"


@pytest.fixture(scope="module")
def module_three(module_origin):
    with Multipath(module_origin) as deployment:
        yield deployment


@pytest.fixture
def three(module_three, http_version):
    return module_three


def arrival(deployment, source=HOME, **where):
    """The last step's URL up to its query, the ticket, and the shares."""
    url = deployment.visitor(source).walk(deployment.url(**where), "/arrive?")
    start, _, query = url.partition("?")
    return f"{start}?", *query.split(".")


def tickets_of(deployment):
    return Tickets([bytes.fromhex((deployment.folder / "mbox.key").read_text())])


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("entry", "abc")
def test_a_visitor_passes_every_mbox_and_its_token_is_good_at_all(three, origin, entry, scheme):
    visitor = three.visitor()
    assert visitor.visit(three.url(entry, scheme), method="POST", body=b"form") == "ok"
    assert sorted(entry + three.attesters(visitor)) == list("abc")
    assert all(url.startswith(f"{scheme}:") for url in visitor.urls)
    assert [(seen.target, seen.body) for seen in origin.seen] == [("/page?x=1", b"form")]
    for address in three.addresses.values():
        assert visitor.ask(visitor.urls[-1], port=address.ports[scheme]).body == b"ok"


def test_a_chain_may_end_at_another_mbox_than_it_began(three):
    start, *parts = arrival(three)
    answer = three.visitor().ask(start + ".".join(parts), port=three.addresses["c"].ports["http"])
    assert three.visitor().visit(answer["Location"]) == "ok"


@pytest.mark.parametrize("order", ["", "0", "01", "02", "011", "000", "021", "0122", "210"])
def test_no_share_may_be_skipped_repeated_or_moved(three, origin, order):
    start, ticket, *attestations = arrival(three)
    url = start + ".".join([ticket, *(attestations[int(n)] for n in order)])
    assert three.visitor().visit(url) == "bad_proof"
    assert not origin.seen


@pytest.mark.parametrize("other", [{"source": AWAY}, {"site": OTHER_SITE}, {}])
def test_a_share_from_another_address_site_or_time_is_no_good(three, other):
    start, *parts = arrival(three)
    url = start + ".".join([*parts[:-1], arrival(three, **other)[-1]])
    assert three.visitor().visit(url) == "bad_proof"


def test_a_whole_chain_is_good_for_its_own_address_and_site_alone(three):
    start, *parts = arrival(three)
    url = start + ".".join(parts)
    assert "/share?" in three.visitor(AWAY).ask(url)["Location"]
    assert three.visitor().visit(url.replace(SITE, OTHER_SITE)) == "bad_proof"


def test_an_old_chain_begins_again(three):
    start, sealed, *_ = arrival(three)
    tickets = tickets_of(three)
    ticket = tickets.open(sealed.encode())
    old = tickets.seal(ticket._replace(expiry_s=int(time.time()) - 1))
    query = b".".join([old, *(tickets.attest(old, name) for name in ticket.attesters)])
    assert "/share?" in three.visitor().ask(start + query.decode())["Location"]


def test_an_mbox_adds_no_share_out_of_its_turn(three):
    url = three.visitor().ask(three.url())["Location"]
    others = [a for a in three.addresses.values() if a.name not in url]
    assert [three.visitor().ask(url, port=a.ports["http"]).status for a in others] == [403, 403]


def test_a_plain_token_does_not_pass(three):
    sender = tickets_of(three).open(arrival(three)[1].encode()).sender
    secret = bytes.fromhex((three.folder / "mbox.key").read_text())
    token = Tokens([secret]).issue(SITE, sender, int(time.time()), 600)
    assert "/share?" in three.visitor().ask(three.url(site=f"{token}.{SITE}"))["Location"]


def test_an_address_that_differs_between_mboxes_gets_a_page(three):
    end = three.visitor().visit(three.url(), lambda url: AWAY if "//c." in url else HOME)
    assert end == "address_differs"


def test_an_address_that_never_stays_gets_a_page(three):
    sources = (f"127.0.4.{number}" for number in range(1, 30))
    assert three.visitor().visit(three.url(), lambda _: next(sources)) == "address_changes"


def test_a_link_may_be_passed_on_and_on(three):
    url = three.url()
    for number in range(1, 8):
        visitor = three.visitor(f"127.0.8.{number}")
        assert visitor.visit(url) == "ok"
        url = visitor.urls[-1]


def test_the_fallback_lets_it_in_and_a_cookie_is_good_for_its_own_scheme(origin):
    with Multipath(origin, COOKIE | {"multipath": {"fallback": "redirect"}}, "ab") as two:
        visitor = two.visitor()
        assert visitor.visit(two.url(), lambda url: AWAY if "//b." in url else HOME) == "ok"
        assert origin.seen[0]["X-Forwarded-For"] == HOME

        visitor = two.visitor()
        assert visitor.visit(two.url()) == "ok"
        visitor.jar = {"__Host-mpproxy": visitor.jar["mpproxy"]}
        assert "/share?" in visitor.ask(two.url(scheme="https"))["Location"]


def test_the_paths_choose_the_set_wherever_the_client_enters(origin):
    routes = {"a": [1, 7, 9], "b": [2, 7, 8, 9], "c": [3, 8, 9]}
    paths = {name: table_dump({"127.0.0.0/8": [path]}) for name, path in routes.items()}
    with Multipath(origin, {"multipath": {"count": 2}}, paths=paths) as deployment:
        for entry, further in (("a", "c"), ("b", "ac"), ("c", "a")):
            for number in range(1, 6):
                visitor = deployment.visitor(f"127.0.5.{number}")
                assert visitor.visit(deployment.url(entry)) == "ok"
                assert "".join(sorted(deployment.attesters(visitor))) == further


def test_a_dead_mbox_is_routed_around_down_to_the_minimum(origin):
    admin = f"http://127.0.0.1:{free_port()}"
    with Multipath(origin, at_a={"admin": {"listen": admin[7:]}}) as deployment:
        deployment.mboxes["c"].server.stop(signal.SIGKILL)
        deployment.wait_until_down("a", "c")
        assert "multipath: DOWN: c\n" in mpproxy("status", "--url", admin).stdout
        with urlopen(f"{admin}/metrics") as answer:
            text = answer.read().decode()
        assert [metric(text, "multipath_mbox_up", mbox=name) for name in "abc"] == [1, 1, 0]
        visitor = deployment.visitor()
        assert visitor.visit(deployment.url()) == "ok"
        assert deployment.attesters(visitor) == "b"
        reduced = visitor.urls[-1]

        deployment.mboxes["b"].server.stop()
        deployment.wait_until_down("a", "bc")
        assert deployment.visitor().visit(deployment.url()) == "too_few_mboxes"
        assert visitor.ask(reduced).body == b"ok"

        (other := deployment.folder / "other.key").write_text("c" * 64)
        deployment.start("c", secret_file=str(other))
        deployment.start("b")
        deployment.wait_until_down("a", "c")
        deployment.mboxes["c"].server.stop()
        deployment.start("c")
        deployment.wait_until_down("a", "")
        assert "/share?" in visitor.ask(reduced)["Location"]

        deployment.mboxes["b"].server.stop()  # One is down again, but c has never seen the sender.
        deployment.wait_until_down("a", "b")
        assert f"//c.{SITE}" in (visitor.ask(reduced)["Location"] or "")
        assert visitor.visit(reduced) == "ok"


@pytest.mark.once
def test_strangers_cannot_make_an_mbox_seem_dead(three):
    with ExitStack() as stack:
        for port in three.addresses["b"].ports.values():
            for number in range(300):
                source = f"127.0.6.{number % 200 + 1}", 0
                sock = socket.create_connection(("127.0.0.1", port), 20, source)
                stack.enter_context(sock).sendall(b"x")
        # The health port hangs up on a stranger after just as long as makes an mbox dead.
        while sock.recv(100):
            pass
    assert (visitor := three.visitor()).visit(three.url()) == "ok"
    assert sorted(three.attesters(visitor)) == ["b", "c"]


def test_requests_without_the_proof_do_not_use_up_the_owners_connections(origin):
    origin.answer = lambda wire, seen: wire.is_closed() if seen.target == EXEMPT else wire.send(OK)
    at_a = {"limits": {"connections_per_sender": 3}}
    with Multipath(origin, names="ab", at_a=at_a) as two, ExitStack() as stack:
        for _ in range(3):
            stack.enter_context(two.mboxes["a"].connect()).send(request(SITE, EXEMPT))
        wait_until(lambda: len(origin.seen) == 3, "the exempt requests")
        assert two.visitor().visit(two.url()) == "ok"
