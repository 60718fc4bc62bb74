"""Multi-context TLS with the real client, mbox and victim's end."""

import asyncio
import json
import os
import socket
import subprocess
import threading
import time
from contextlib import ExitStack

import pytest
from websockets.sync.client import connect
from websockets.sync.server import serve

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.admission import AdmissionRequest, AdmissionResponse
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.auth.mctls.parts import Context
from mpproxy.client import Client, ContextError, Refused
from mpproxy.client.connector import Connector
from mpproxy.client.proxy import error_reply
from mpproxy.lab.experiments.mctls import run_contexts
from mpproxy.lab.experiments.tampering import TRICKS, first_answer
from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.mctls import USUAL, MctlsTestbed
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.pki.dev_ca import write_certificate
from tests.support.deployments import Multipath
from tests.support.files import certificate_settings, mpproxy, problems, read_config
from tests.support.mbox import SITE, log_lines, memory_mb
from tests.support.wire import Wire, request, response

CREDENTIAL = "a-credential-long-enough"


class World(MctlsTestbed):
    def start(self, origin, site=None, **settings):
        self.end, self.end_port = self.start_end(origin)
        self.port = free_port()
        site, tls = (
            self.site_at_mbox(self.end_port) | (site or {}),
            {"listen": f"127.0.0.1:{self.port}"},
        )
        self.mbox = self.start_mbox(site, tls=tls, workers=1, **settings)
        return self

    def client(self, **options):
        return Client(SITE, connect_to=f"127.0.0.1:{self.port}", ca_file=self.ca_file, **options)

    def outcomes(self):
        return [line["outcome"] for line in log_lines(self.mbox) if "outcome" in line]


@pytest.fixture(scope="module")
def world(module_origin):
    with ExitStack() as stack:
        world = World(stack)
        world.sign()
        (world.folder / "credentials").write_text(CREDENTIAL)
        site = {
            "premium": {"gold": {"weight": 2, "credentials_file": "credentials"}},
            "pseudonyms": {"lifetime": "2s"},
            "redirect": {"lifetime": "1s", "carrier": "cookie"},
        }
        world.start(module_origin.url, site, block="127.0.0.66", log={"access_per_second": 10_000})
        world.proxy = world.start_client(world.port, "--certs", str(world.folder / "local"))
        yield world
        assert "Traceback" not in world.mbox.log + world.end.log + world.proxy.log


def local(world):
    return Wire(socket.create_connection(("127.0.0.1", world.proxy.port)))


def curl(*arguments, **options):
    return subprocess.run(
        ["curl", "-qsSL", *map(str, arguments)], capture_output=True, timeout=60, **options
    )


async def fetch(client, method="GET", **options):
    async with client.request(method, "/", **options) as answer:
        return await answer.read()


@pytest.mark.network
def test_a_dishonest_mbox_learns_nothing_private_and_is_found_out():
    result = run_contexts(0, lambda *_: None)
    assert result["causes"] == TRICKS
    assert result["private_bytes_seen"] == result["unproved_reached_victim"] == 0
    assert len(result["readable_fields_seen"]) == 4
    assert result["bytes_seen_under_ordinary_https"] > 100_000


def test_the_origin_gets_plain_http_and_the_program_its_answer(world, origin):
    origin.answer = response(
        201, ["Set-Cookie: a=1", "Set-Cookie: b=2", f"Location: https://{SITE}/x"], b"made"
    )
    fields = [
        "Cookie: c=\xe9",
        "X-Forwarded-For: 192.0.2.1",
        "X-Real-IP: 192.0.2.1",
        "Proxy-Connection: x",
    ]
    with local(world) as wire:
        answer = wire.send(request(SITE, f"http://{SITE}/a%2f?b", "PUT", fields, b"body")).read()
    assert answer.head + answer.body == origin.answer
    assert origin.seen[0].line == b"PUT /a%2f?b HTTP/1.1"
    assert (origin.seen[0].body, dict(origin.seen[0].fields)) == (
        b"body",
        {
            b"Host": SITE.encode(),
            b"Cookie": b"c=\xe9",
            b"Content-Length": b"4",
            b"Mpproxy-Changed": b"x-forwarded-for",
            b"X-Forwarded-For": b"127.0.0.1",
            b"X-Forwarded-Proto": b"https",
        },
    )


def test_chunks_trailers_and_head_requests_keep_their_framing(world, origin):
    chunked = b"Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\nSum: 1\r\n\r\n"
    origin.answer = b"HTTP/1.1 103 Early\r\n\r\nHTTP/1.1 200 OK\r\n" + chunked
    with local(world) as wire:
        answer = wire.send(request(SITE, method="POST")[:-2] + chunked).read()
        for message in (answer, origin.seen[0]):
            assert (message.body, message.trailers) == (b"ab", b"Sum: 1\r\n")
        origin.answer = b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n"
        assert wire.send(request(SITE, method="HEAD")).head()["Content-Length"] == "5"
        origin.answer = response(body=b"next")
        assert wire.send(request(SITE)).read().body == b"next"


@pytest.mark.parametrize("way", ["http", "connect", "ordinary"])
def test_curl_gets_through_unchanged(world, origin, way):
    body = os.urandom(3 << 20)
    origin.answer = lambda wire, seen: wire.send(response(body=wire.body(seen).body))
    proxy = "--noproxy", "", "-x", f"127.0.0.1:{world.proxy.port}"
    direct = "--noproxy", "*", "--connect-to", f"::127.0.0.1:{world.port}", "-HExpect:"
    options = {
        "http": (*proxy, f"http://{SITE}/"),
        "connect": (*proxy, "--cacert", world.folder / "local/ca.crt", f"https://{SITE}/"),
        "ordinary": (*direct, "--cacert", world.ca_file, f"https://{SITE}/"),
    }[way]
    done = curl("--interface", "127.0.0.7", "--data-binary", "@-", *options, input=body)
    assert (done.stderr, done.stdout == body) == (b"", True)
    assert origin.seen[0]["X-Forwarded-For"] == ("127.0.0.7" if way == "ordinary" else "127.0.0.1")


def test_a_request_that_is_given_up_does_not_spoil_the_next(world, origin):
    def after(wire, seen):
        time.sleep(float(seen.target[1:]))
        return wire.send(response(body=b"late"))

    origin.answer = after
    with local(world) as wire:
        wire.send(request(SITE, "/0.2")).sock.shutdown(socket.SHUT_WR)
        assert wire.read().body == b"late"
    with local(world) as wire:
        assert wire.send(request(SITE, "/2.4")).read().body == b"late"


def test_the_refusal_of_a_post_that_has_left_does_not_invite_a_repeat():
    refusal = Refused(408, "client_too_slow")
    assert error_reply(refusal).status == 408
    refusal.may_have_arrived = True
    assert (error_reply(refusal).status, error_reply(Refused(200, "proved")).status) == (502, 502)


def test_the_local_proxy_serves_only_its_sites(world):
    for said in (request("other.test"), request("other.test:443", "other.test:443", "CONNECT")):
        with local(world) as wire:
            assert wire.send(said).read().status == 421
    with local(world) as wire:
        assert f'["{SITE}"]' in wire.send(request("localhost", "/proxy.pac")).read().body.decode()


def test_a_reader_that_stalls_holds_the_origin_back(world, origin):
    sent = [0]

    def endless(wire, _):
        wire.send(b"HTTP/1.1 200 OK\r\n\r\n")
        while sent[0] < 1000:
            wire.send(bytes(1 << 20))
            sent[0] += 1

    def has_stalled():
        before = sent[0]
        time.sleep(0.3)
        return before and sent[0] == before

    origin.answer, before = endless, memory_mb(world.proxy.process.pid)
    with local(world) as wire:
        assert wire.send(request(SITE)).head().status == 200
        wait_until(has_stalled, "the origin to stall")
        assert sent[0] < 100
        assert memory_mb(world.proxy.process.pid) < before + 20


def test_a_response_that_the_origin_cuts_short_does_not_look_whole(world, origin):
    def cut(wire, _):
        wire.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n")

    origin.answer = cut
    with local(world) as wire, pytest.raises(ConnectionError):
        wire.send(request(SITE)).read()
    world.proxy.wait_for("truncated")


async def test_one_connection_serves_many_and_a_lapsed_token_loses_no_request(world, origin):
    async def body():
        yield b"once"

    before = len(world.outcomes())
    async with world.client() as client:
        posts = 0
        deadline = time.monotonic() + 20
        while world.outcomes()[before:].count("opened") < 2:
            assert time.monotonic() < deadline, "no second session was opened"
            assert await fetch(client, "POST", body=body()) == b"ok"
            posts += 1
            await asyncio.sleep(0.05)
    assert [seen.body for seen in origin.seen] == [b"once"] * posts
    assert posts > 3


async def test_a_token_that_lapses_as_a_session_opens_still_admits_its_first_request(
    world, origin, monkeypatch
):
    async def dial_slowly(*arguments):
        dials.append(connection := await dial(*arguments))
        if len(dials) == 1:
            await asyncio.sleep(2.1)  # The token lasts for 2 s at most.
        return connection

    dial, dials = Connector.dial, []
    monkeypatch.setattr(Connector, "dial", dial_slowly)
    async with world.client() as client:
        assert (await fetch(client, "POST", body=b"once"), len(dials)) == (b"ok", 1)
        assert (await fetch(client), len(dials)) == (b"ok", 2)


async def test_a_credential_is_traded_and_traded_again(world, origin):
    before = len(world.outcomes())
    async with world.client(credential=CREDENTIAL) as client:
        deadline = time.monotonic() + 20
        while world.outcomes()[before:].count("traded") < 2:
            assert time.monotonic() < deadline, "the credential was not traded twice"
            assert await fetch(client) == b"ok"
            await asyncio.sleep(0.1)
    assert "redirect" not in world.outcomes()[before:]
    assert origin.seen[0]["X-Pseudonym"] is None
    async with world.client(credential="not on the list at all") as client:
        with pytest.raises(Refused, match="403 bad_credential"):
            await fetch(client)


async def test_bad_arguments_are_refused_before_they_are_sent(world, origin):
    async def short():
        yield b"ab"

    async with world.client() as client:
        with pytest.raises(ValueError, match="X-A"):
            await fetch(client, headers={"X-A": "1\r\nX-B: 2"})
        with pytest.raises(ValueError, match="shorter"):
            await fetch(client, "POST", headers={"Content-Length": "3"}, body=short())
        assert await fetch(client) == b"ok"
    assert [seen.line for seen in origin.seen] == [b"GET / HTTP/1.1"]


def test_the_mbox_bounds_what_an_unauthenticated_client_may_send(world):
    large = Frame(FrameKind.KNOCK, bytes(20_000)).encode()[:100]
    assert first_answer(world.port, large) == Frame(FrameKind.ALERT, b"too_large")
    for admission, source, reason in (
        (AdmissionRequest(SITE.encode()), "127.0.0.66", "blocked"),
        (AdmissionRequest(b"other.test"), "127.0.0.2", "unknown_host"),
    ):
        assert (
            AdmissionResponse.read(
                first_answer(world.port, admission.encode(), source).payload
            ).reason
            == reason
        )


@pytest.mark.network
def test_a_websocket_passes():
    def echo(websocket):
        websocket.send(websocket.recv())

    with ExitStack() as stack, serve(echo, "127.0.0.1", 0, max_size=None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        (world := World(stack)).sign()
        world.start(f"http://127.0.0.1:{server.socket.getsockname()[1]}")
        sock = socket.create_connection(("127.0.0.1", world.start_client(world.port).port))
        with connect(f"ws://{SITE}/", sock=sock, max_size=None) as client:
            client.send(message := os.urandom(1 << 20))
            assert client.recv(20) == message


async def test_a_new_policy_is_applied_and_the_victim_has_the_last_word(origin):
    async def cause():
        try:
            async with world.client() as client:
                return await fetch(client, "POST", body=b"x")
        except ContextError as error:
            return error.cause

    with ExitStack() as stack:
        (world := World(stack)).sign()
        world.sign(name="shown.json")
        site = world.site_at_mbox(1, policy_files="shown.json")["contexts"]
        world.end, end_port = world.start_end(origin.url)
        world.port, site["victim"] = free_port(), f"127.0.0.1:{end_port}"
        settings = world.site_at_mbox(end_port) | {"contexts": site}
        world.mbox = world.start_mbox(
            settings, tls={"listen": f"127.0.0.1:{world.port}"}, workers=1
        )
        assert await cause() == b"ok"
        visible = dict.fromkeys((parts.METHOD, parts.PATH, parts.BODY), Context.READ)
        wider = USUAL | visible, {parts.STATUS: Context.READ, parts.BODY: Context.WRITE}
        world.sign(*wider, name="shown.json")
        world.mbox.wait_for("a changed file is in use")
        assert await cause() == "policy_differs"
        world.sign(*wider)
        world.end.wait_for("a changed file is in use")
        assert await cause() == b"ok"
        world.mbox.wait_for(
            '"status": 200, "outcome": "relayed", "site": "victim.test", "method": "POST"'
        )
        world.end.stop()
        assert await cause() == "refused"
        world.port = free_port()
        assert await cause() == "unreachable"


async def test_the_client_follows_multipath(origin):
    with ExitStack() as stack:
        ends, fleet = World(stack), Multipath(origin, names="ab")
        ends.ca_file, ends.cert_file, ends.key_file = (
            fleet.folder / name for name in ("ca.crt", f"{SITE}.crt", f"{SITE}.key")
        )
        key = mpproxy("contexts", "key", fleet.folder / "mbox.key").stdout.strip()
        files = "--cert-file", ends.cert_file, "--key-file", ends.key_file, "-o", ends.policy_file
        signed = mpproxy(
            "contexts", "sign", "--site", SITE, "--mbox", key, *files, "--read", "response:Status"
        )
        assert "may read: request:host, request:x-pseudonym, response:status" in signed.stdout
        site = ends.site_at_mbox(ends.start_end(origin.url)[1], policy_files=str(ends.policy_file))
        fleet._sites[0] |= site
        for name, address in fleet.addresses.items():  # So that the client can resolve them.
            fleet._members[name]["url"] = f"https://localhost:{address.ports['https']}"
        _, cert_file, key_file = write_certificate(fleet.folder, ["localhost"])
        fleet._certificate = certificate_settings(cert_file, key_file)
        stack.enter_context(fleet)
        ends.port = fleet.addresses["a"].ports["https"]
        async with ends.client() as client:
            assert await fetch(client) == b"ok"
        assert any("share" in line.get("path", "") for line in fleet.mboxes["b"].events("request"))


def test_check_says_what_a_deployment_lacks(world, tmp_path):
    def settings(contexts, **others):
        site = {"host": SITE, "contexts": {"policy_files": str(world.policy_file)} | contexts}
        usual = {"secret_file": "mbox.key", "tls": {"listen": f"127.0.0.1:{free_port()}"}}
        return json.dumps(usual | {"sites": [site | others.pop("site", {})]} | others)

    at_mbox = {"victim": "127.0.0.1:443"}
    assert "signed with --mbox" in problems(tmp_path, settings(at_mbox))[0]
    lacks = " ".join(problems(tmp_path, settings({}, site={"origin": "http://127.0.0.1:1"})))
    assert "needs a certificate" in lacks and "proxy_protocol" in lacks
    files = certificate_settings(world.cert_file, world.key_file)
    tls = {"listen": f"127.0.0.1:{free_port()}", "certificates": files}
    config = read_config(
        tmp_path, settings(at_mbox, tls=tls, secret_file=str(world.folder / "mbox.key"))
    )
    assert "could pose as the victim" in next(config.warnings())[1]
