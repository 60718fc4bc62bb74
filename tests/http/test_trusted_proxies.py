import json
import socket
from contextlib import ExitStack

import pytest

from mpproxy.lab.testbed.loopback import Loopback, free_port
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.mbox import AWAY, HOME, SITE, Mbox
from tests.support.wire import Origin, Wire, request

PROXY, BALANCER = "127.0.5.1", "127.0.6.1"
SETTINGS = {"trusted_proxies": "127.0.5.0/24", "proxy_protocol": BALANCER, "https": True}
CLAIMS = ["X-Forwarded-For: 10.0.0.1", "X-Forwarded-Proto: https", "X-Real-IP: 10.0.0.1"]


def test_a_strangers_claims_are_ignored(mbox, origin):
    more = ["X_Forwarded_For: 10.0.0.1", "Forwarded: for=10.0.0.1", "X-Forwarded-User: admin"]
    assert mbox.get(fields=CLAIMS + more).status == 200
    assert origin.seen[0].fields[1:] == [
        (b"X-Forwarded-For", HOME.encode()),
        (b"X-Forwarded-Proto", b"http"),
    ]


@pytest.mark.parametrize("name", ["X.Real.IP", "X.Forwarded.Host", "x_real.ip", "X~Real+IP"])
def test_a_claim_is_removed_in_every_spelling_that_cgi_reads(mbox, origin, name):
    assert mbox.get(fields=[f"{name}: forged"]).status == 200
    assert b"forged" not in dict(origin.seen[0].fields).values()


@pytest.mark.parametrize(
    ("lines", "scheme"),
    [
        (["https, http"], "http"),
        (["https", "http"], "http"),
        (["https,"], "http"),
        (["http,HTTPS"], "https"),
    ],
)
def test_the_scheme_is_the_trusted_proxys_own_value(mbox, lines, scheme):
    fields = [f"X-Forwarded-Proto: {line}" for line in lines]
    assert mbox.ask(SITE, source=PROXY, fields=fields).location.scheme == scheme


@pytest.mark.parametrize(
    ("addresses", "schemes", "scheme"),
    [
        ("10.0.0.1, 127.0.5.9", "https, http", "https"),
        ("10.0.0.1, 127.0.5.9", "https", "https"),
        ("10.0.0.1, 127.0.5.9", "https, http, http", "http"),
        ("127.0.5.9, 10.0.0.1", "https, http", "http"),
        ("unknown, 127.0.5.9", "https, http", "http"),
    ],
)
def test_the_scheme_is_that_of_the_proxy_that_saw_the_client(mbox, addresses, schemes, scheme):
    fields = [f"X-Forwarded-For: {addresses}", f"X-Forwarded-Proto: {schemes}"]
    assert mbox.ask(SITE, source=PROXY, fields=fields).location.scheme == scheme


def test_a_trusted_proxy_is_believed_even_about_a_private_address(mbox, origin):
    location = mbox.ask(SITE, source=PROXY, fields=CLAIMS).location
    assert location.scheme == "https"
    assert mbox.ask(location.netloc, source=PROXY).status == 302
    assert mbox.ask(location.netloc, source="127.0.5.2", fields=CLAIMS).status == 200
    (seen,) = origin.seen
    assert (seen["X-Forwarded-For"], seen["X-Forwarded-Proto"]) == ("10.0.0.1, 127.0.5.2", "https")


@pytest.mark.parametrize(
    ("lines", "client"),
    [
        ([f"9.9.9.9, {AWAY}"], AWAY),
        (["9.9.9.9", f"{AWAY}:5000 ,127.0.5.9"], AWAY),
        ([f"[::ffff:{AWAY}]:80"], AWAY),
        ([f"{AWAY}, unknown"], PROXY),
        (["999.1.1.1"], PROXY),
        ([], PROXY),
    ],
)
def test_the_client_is_the_last_stranger_in_the_chain(mbox, lines, client):
    fields = [f"X-Forwarded-For: {line}" for line in lines]
    assert mbox.ask(SITE, source=PROXY, fields=fields).location.netloc == mbox.host(client)


@pytest.mark.parametrize("version", ["send-proxy", "send-proxy-v2"])
@pytest.mark.once
def test_haproxy_names_its_client_in_the_proxy_protocol(mbox, origin, version):
    with ExitStack() as stack:
        rules = f"server mbox 127.0.0.1:{mbox.port} {version} source {BALANCER}"
        haproxy = Loopback(stack).start_haproxy(rules)
        with mbox.connect(AWAY, haproxy.port) as wire:
            assert wire.send(request(mbox.host(AWAY), fields=CLAIMS)).read().status == 200
    assert origin.seen[0]["X-Forwarded-For"] == AWAY


def test_a_proxy_header_may_come_before_tls(mbox, origin):
    header = b"PROXY TCP6 2001:db8::7 2001:db8::1 1234 443\r\n"
    mbox.ask(SITE, "/robots.txt", source=BALANCER, tls=True, first=header)
    assert origin.seen[0]["X-Forwarded-For"] == "2001:db8::7"


@pytest.mark.once
def test_a_proxy_header_is_required_of_a_balancer_and_refused_from_others(mbox, origin):
    with mbox.connect(BALANCER) as wire:
        assert wire.send(request(SITE, "/robots.txt")).is_closed()
    with mbox.connect() as wire:
        header = b"PROXY TCP4 10.0.0.1 10.0.0.2 1 2\r\n"
        assert wire.send(header + request(SITE, "/robots.txt")).read().status == 400
    assert not origin.seen


def test_the_next_origin_serves_while_the_first_is_down(origin):
    port = free_port()
    with Mbox([f"http://127.0.0.1:{port}", origin.url]) as mbox:
        assert [mbox.get(method="POST", body=b"once").status for _ in range(3)] == [200] * 3
        assert [seen.body for seen in origin.seen] == [b"once"] * 3
        with Origin(port=port) as first:
            wait_until(lambda: mbox.get() and first.seen, "the first origin to be used again")
            assert [mbox.get().status for _ in range(3)] == [200] * 3
            assert len(first.seen) == 4
        assert (
            len(mbox.events("an origin is down")) == len(mbox.events("an origin is up again")) == 1
        )


@pytest.mark.network
def test_ipv6_works_on_both_sides():
    port = free_port()
    with Origin(host="::1") as origin, Mbox(origin, listen=[f"[::1]:{port}"]) as mbox:
        with Wire(socket.create_connection(("::1", port))) as wire:
            host = wire.send(request(SITE)).read().location.netloc
            assert wire.send(request(host)).read().status == 200
        assert origin.seen[0]["X-Forwarded-For"] == "::1"
        assert mbox.ask(host).status == 302


def test_the_access_log_holds_a_clients_text_as_text_and_no_token(mbox, http_version):
    agent, host = '"}\t{"event": "forged\xff', mbox.host()
    path = f"/logged<b>{http_version.alpn}"
    mbox.ask(host, f"{path}?secret", fields=[f"User-Agent: {agent}"])
    wait_until(lambda: path in mbox.server.log, "the line")
    line = mbox.events("request")[-1]
    assert (line["client"], line["status"], line["path"]) == (HOME, 200, path)
    assert line["user_agent"] == agent.replace("\xff", "\ufffd")
    assert "secret" not in json.dumps(line)
    assert host not in mbox.server.log


def test_a_flood_is_counted_and_not_logged(origin):
    def counted():
        return sum(line["redirect"] for line in mbox.events("requests not logged"))

    with Mbox(origin, log={"access_per_second": 5}) as mbox, mbox.connect() as wire:
        for _ in range(2000):
            wire.send(request(SITE)).read()
        wait_until(lambda: len(mbox.events("request")) + counted() == 2000, "the counts")
        assert len(mbox.events("request")) <= 5 * (len(mbox.events("requests not logged")) + 1)
